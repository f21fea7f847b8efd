"""The level of white noise in an image, by classical means."""

import math

import torch
from torch import Tensor

from .._utils.checks import as_batch, per_image
from .._utils.modes import full_precision
from ..ops._transforms import dct_matrix, exact_product

_MAX_PATCHES = 12_000


def windows(x: Tensor, side: int) -> Tensor:
    """An even sample ``(B, N, h, w)`` of the patches of a batch."""
    shape = [min(side, n) for n in x.shape[-2:]]
    every = x.unfold(2, shape[0], 1).unfold(3, shape[1], 1)
    stride = math.ceil(math.sqrt(every.shape[1:4].numel() / _MAX_PATCHES))
    stride += stride > 1 and stride % 2 == 0  # Odd, so as not to lock on to a block structure.
    return every[:, :, ::stride, ::stride].flatten(1, 3)


def _patches(image: Tensor, side: int) -> Tensor:
    """Those of a ``(C, H, W)`` image that have no NaN; smaller ones, if that leaves too few."""
    patches = windows(image[None], side)[0]
    whole = patches[patches.sum((1, 2)).isfinite()]
    scarce = len(whole) < min(200, len(patches) / 10)
    return _patches(image, side - 1) if scarce and side > 2 else whole


def band_energies(patches: Tensor) -> tuple[Tensor, Tensor]:
    """Each patch's mean squared cosine coefficient in the finest band, and in the middle one.

    In white noise the two are independent, so choosing patches by one does not bias the other.
    """
    height, width = patches.shape[-2:]
    basis = torch.kron(dct_matrix(height, patches), dct_matrix(width, patches))
    energy = exact_product(patches.flatten(-2), basis.T) ** 2
    down, along = (torch.arange(n, device=patches.device) for n in (height, width))
    band = (down[:, None] + along).flatten() / max(1, height + width - 2)
    fine, middle = band > 0.55, (band > 0.1) & (band <= 0.55)
    middle = middle if height + width > 3 else fine
    return energy @ fine.to(energy) / fine.sum(), energy @ middle.to(energy) / middle.sum()


def _eigenvalue_floor(rows: Tensor) -> Tensor:
    """The mean of the largest set of least eigenvalues that is not skewed upwards.

    Image content fills a few directions of patch space and noise fills all (Chen, Zhu and Heng,
    2015). The rows have zero mean, which empties one direction.
    """
    # The matrix is tiny, and not every accelerator has an eigensolver.
    values = torch.linalg.eigvalsh((exact_product(rows.T, rows) / len(rows)).cpu())[1:].to(
        rows.device
    )
    count = torch.arange(1, len(values) + 1, device=rows.device)
    means = values.cumsum(0) / count
    medians = (values[(count - 1) // 2] + values[count // 2]) / 2
    # The eigenvalues of a finite sample of pure noise are a little skewed themselves.
    slack = 1 + 0.5 * len(values) / len(rows)
    return means[((means <= slack * medians) * count).argmax()]


def _quiet_floor(patches: Tensor) -> Tensor:
    """The fine-band energy of the patches that show no more content than noise would."""
    fine, middle = band_energies(patches)
    fewest = min(len(fine), max(len(fine) // 20, 64))
    least = middle.sort().values[fewest - 1]
    variance = fine.mean()
    for _ in range(6):
        variance = fine[middle <= torch.maximum(1.2 * variance, least)].mean()
    return variance


def _noisy_patches(image: Tensor) -> Tensor:
    """Patches without the blank, drawn or clipped areas that would dilute the estimate."""
    patches = _patches(image, 7 if min(image.shape[-2:]) >= 16 else 4)
    steps = torch.cat((patches.diff(dim=1).flatten(1), patches.diff(dim=2).flatten(1)), 1)
    live = patches[steps.count_nonzero(1) > 0.4 * steps.shape[1]]
    if len(live) <= 0.02 * len(patches):
        return live[:0]
    unclipped = live[(live.amax((1, 2)) < live.max()) & (live.amin((1, 2)) > live.min())]
    return unclipped if len(unclipped) >= max(0.1 * len(live), 500) else live


def _sigma(image: Tensor) -> Tensor:
    patches = _noisy_patches(image)
    if len(patches) == 0:
        return image.new_zeros(())
    patches = patches - patches.mean((1, 2), keepdim=True)
    unit = patches.detach().abs().max()
    patches = patches / unit
    # Content can only raise either estimate: texture the first, and overall busyness the second.
    variance = _quiet_floor(patches)
    if len(patches) >= 20 * patches[0].numel():
        variance = torch.minimum(variance, _eigenvalue_floor(patches.flatten(1)))
    return unit * variance.clamp(min=1e-14).sqrt()


def estimate_sigma(x: Tensor) -> Tensor:
    """The standard deviation of white noise in each image, in the image's own unit.

    It takes the lower of two estimates, since content can only raise either: the floor of the
    eigenvalues of 7×7 patches (Chen, Zhu and Heng, *An efficient statistical method for image noise
    level estimation*, 2015), and the finest cosine band of the plainest patches.

    NaN pixels are ignored. Noise that compression or resampling has smoothed is underestimated;
    :func:`estimate` measures that too.

    >>> ramp = torch.linspace(0, 1, 128).expand(128, 128)
    >>> round(tc.noise.estimate_sigma(tc.noise.gaussian(ramp, 0.1, seed=0)).item(), 2)
    0.1
    """
    batch = as_batch(x)
    if len(batch) == 0:
        return batch.new_zeros(0)
    with full_precision(x):
        return per_image(torch.stack([_sigma(image) for image in batch]), x)
