"""Noise levels from a single image."""

import math

import torch
from torch import Tensor

from .._checks import as_batch, per_image

_MAX_PATCHES = 12_000


def _patches(image: Tensor, side: int) -> Tensor:
    """An even sample of a ``(C, H, W)`` image's patches; those with a NaN are left out.

    Where that leaves too few, the patches are smaller.
    """
    shape = [min(side, n) for n in image.shape[-2:]]
    windows = image.unfold(1, shape[0], 1).unfold(2, shape[1], 1)
    stride = math.ceil(math.sqrt(windows.shape[:3].numel() / _MAX_PATCHES))
    stride += stride > 1 and stride % 2 == 0  # Odd, so as not to lock on to a block structure.
    patches = windows[:, ::stride, ::stride].reshape(-1, *shape)
    whole = patches[patches.sum((1, 2)).isfinite()]
    scarce = len(whole) < min(200, len(patches) / 10)
    return _patches(image, side - 1) if scarce and side > 2 else whole


def _bands(patches: Tensor) -> tuple[Tensor, Tensor]:
    """Each patch's mean squared cosine coefficient in the finest band, and in the middle one.

    In white noise the two are independent, so choosing patches by one does not bias the other.
    """
    bases, orders = [], []
    for n in patches.shape[1:]:
        k = torch.arange(n, device=patches.device, dtype=patches.dtype)
        basis = torch.cos(math.pi / n * k[:, None] * (k + 0.5))
        bases.append(basis / basis.norm(dim=1, keepdim=True))
        orders.append(k)
    energy = (patches.flatten(1) @ torch.kron(*bases).T) ** 2
    band = (orders[0][:, None] + orders[1]).flatten()
    band = band / band.max()
    fine, middle = band > 0.55, (band > 0.1) & (band <= 0.55)
    middle = middle if middle.any() else fine
    return energy @ fine.to(energy) / fine.sum(), energy @ middle.to(energy) / middle.sum()


def _eigenvalue_floor(rows: Tensor) -> Tensor:
    """The mean of the largest set of least eigenvalues that is not skewed upwards.

    Image content fills a few directions of patch space and noise fills all (Chen, Zhu and Heng,
    2015). The rows have zero mean, which empties one direction.
    """
    # The matrix is tiny, and not every accelerator has an eigensolver.
    values = torch.linalg.eigvalsh((rows.T @ rows / len(rows)).cpu())[1:].to(rows.device)
    count = torch.arange(1, len(values) + 1, device=rows.device)
    means = values.cumsum(0) / count
    medians = (values[(count - 1) // 2] + values[count // 2]) / 2
    # The eigenvalues of a finite sample of pure noise are a little skewed themselves.
    slack = 1 + 0.5 * len(values) / len(rows)
    return means[((means <= slack * medians) * count).argmax()]


def _quiet_floor(patches: Tensor) -> Tensor:
    """The fine-band energy of the patches that show no more content than noise would."""
    fine, middle = _bands(patches)
    fewest = min(len(fine), max(len(fine) // 20, 64))
    least = middle.kthvalue(fewest).values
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

    NaN pixels are ignored. Noise that compression or resampling has smoothed is underestimated.

    >>> ramp = torch.linspace(0, 1, 128).expand(128, 128)
    >>> round(tc.noise.estimate_sigma(tc.noise.gaussian(ramp, 0.1, seed=0)).item(), 2)
    0.1
    """
    batch = as_batch(x)
    with torch.autocast(x.device.type, enabled=False):
        return per_image(torch.stack([_sigma(image) for image in batch]), x)


def _variance_line(image: Tensor) -> Tensor:
    """Fit ``variance = gain·mean + floor``; return both, the floor negative under a dark offset."""
    patches = _patches(image, 8 if min(image.shape[-2:]) >= 32 else 4)
    if (
        len(patches) == 0
        or patches[0].numel() < 2
        or not (unit := patches.detach().abs().max()) > 0
    ):
        return image.new_zeros(2)
    mean = patches.mean((1, 2)) / unit
    variance, texture = _bands(patches / unit - mean[:, None, None])
    design = torch.stack((mean - mean.mean(), torch.ones_like(mean)), 1)
    fitted = variance.mean().expand_as(variance)
    least = 0.02 * variance.mean() + 1e-20
    for _ in range(6):
        # Weighted by inverse variance. Patches whose coarser bands show content count for less.
        expected = torch.maximum(fitted, least)
        weight = (least / expected) ** 2 / (1 + (texture / expected / 2.5) ** 4)
        normal = design.T @ (weight[:, None] * design)
        ridge = 1e-6 * normal[1, 1] * torch.eye(2, device=image.device) + 1e-30
        line = torch.linalg.solve(normal + ridge, design.T @ (weight * variance))
        fitted = design @ line
    return torch.stack((line[0] * unit, (line[1] - line[0] * mean.mean()) * unit**2))


def variance_lines(batch: Tensor) -> tuple[Tensor, Tensor]:
    """Gain and floor of ``variance = gain·mean + floor`` for each image, as two ``(B,)``."""
    with torch.autocast(batch.device.type, enabled=False):
        lines = torch.stack([_variance_line(image) for image in batch])
    return lines[:, 0], lines[:, 1]


def estimate_poisson_gaussian(x: Tensor) -> tuple[Tensor, Tensor]:
    """``(peak, sigma)`` of each image, from how its local variance grows with its local mean.

    ``peak`` is photons for each unit of ``x``; it is infinite if the variance does not grow.
    The image needs both dark and bright areas, and no dark offset.

    >>> ramp = torch.linspace(0, 1, 256).expand(256, 256)
    >>> noisy = tc.noise.poisson_gaussian(ramp, 20, 0.1, seed=0)
    >>> peak, sigma = tc.noise.estimate_poisson_gaussian(noisy)
    >>> round(peak.item(), -1), round(sigma.item(), 1)
    (20.0, 0.1)
    """
    gain, floor = variance_lines(as_batch(x))
    return per_image(1 / gain.clamp(min=0), x), per_image(floor.clamp(min=0).sqrt(), x)
