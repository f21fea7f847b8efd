"""Image quality measures. Each gives ``(B,)`` for a batch and a scalar for a single image.

A tensor with five axes is a batch of volumes, whose SSIM is the mean over the slices.
"""

import torch
from torch import Tensor

from ._utils.checks import as_batch, check_level, dims_of, per_image
from .ops._pointwise import total

__all__ = ["dice", "psnr", "relative_error", "snr", "ssim"]


def _pair(estimate: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    dims = dims_of(estimate)
    x, y = as_batch(estimate, "estimate", dims), as_batch(reference, "reference", dims)
    if x.shape != y.shape:
        raise ValueError(
            f"estimate has shape {tuple(estimate.shape)} and reference {tuple(reference.shape)}; "
            "they must agree"
        )
    dtype = torch.promote_types(x.dtype, y.dtype)
    return x.to(dtype), y.to(dtype)


def psnr(estimate: Tensor, reference: Tensor, data_range: float = 1.0) -> Tensor:
    """Peak signal-to-noise ratio in dB.

    >>> tc.metrics.psnr(torch.full((4, 4), 0.1), torch.zeros(4, 4))
    tensor(20.)
    """
    check_level(data_range, "data_range", zero=False)
    x, y = _pair(estimate, reference)
    return per_image(
        -10 * (((x - y) / data_range) ** 2).flatten(1).mean(1).log10(), estimate, dims_of(estimate)
    )


def snr(estimate: Tensor, reference: Tensor) -> Tensor:
    """Signal-to-noise ratio in dB as Zhang et al. (2021) define it: over the *estimate's* energy.

    >>> tc.metrics.snr(torch.full((4, 4), 10.0), torch.full((4, 4), 9.0))
    tensor(20.)
    """
    x, y = _pair(estimate, reference)
    return per_image(10 * (total(x**2) / total((x - y) ** 2)).log10(), estimate, dims_of(estimate))


def relative_error(estimate: Tensor, reference: Tensor) -> Tensor:
    """``‖estimate − reference‖ / ‖reference‖``.

    >>> tc.metrics.relative_error(torch.full((4, 4), 3.0), torch.full((4, 4), 2.0))
    tensor(0.5000)
    """
    x, y = _pair(estimate, reference)
    return per_image(
        (x - y).flatten(1).norm(dim=1) / y.flatten(1).norm(dim=1), estimate, dims_of(estimate)
    )


def dice(estimate: Tensor, reference: Tensor) -> Tensor:
    """The Dice overlap of two masks, boolean or thresholded at 0.5; one if both are empty.

    >>> tc.metrics.dice(torch.tensor([[1.0, 1.0]]), torch.tensor([[1.0, 0.0]]))
    tensor(0.6667)
    """
    x, y = _pair((estimate > 0.5).float(), (reference > 0.5).float())
    size = total(x + y)
    return per_image(torch.where(size > 0, 2 * total(x * y) / size, 1), estimate, dims_of(estimate))


def ssim(estimate: Tensor, reference: Tensor, data_range: float = 1.0) -> Tensor:
    """Structural similarity (Wang et al., 2004): an 11×11 Gaussian window, averaged over channels.

    >>> x = torch.rand(16, 16)
    >>> round(tc.metrics.ssim(x, x).item(), 4)
    1.0
    """
    check_level(data_range, "data_range", zero=False)
    x, y = (z / data_range for z in _pair(estimate, reference))
    if min(x.shape[-2:]) < 11:
        raise ValueError(f"estimate has shape {tuple(estimate.shape)}; SSIM needs at least 11×11")
    window = torch.softmax(-(torch.arange(-5, 6, device=x.device, dtype=x.dtype) ** 2) / 4.5, 0)

    def local_mean(z: Tensor) -> Tensor:
        # Not a convolution, which a GPU may round to TF32: the variances are small differences.
        for dim in (-2, -1):
            parts = [z.narrow(dim, k, z.shape[dim] - 10) for k in range(11)]
            z = window[0] * parts[0]
            for tap, part in zip(window[1:], parts[1:], strict=True):
                z = torch.addcmul(z, tap, part)
        return z

    mx, my = local_mean(x), local_mean(y)
    spread = local_mean(x * x + y * y) - mx * mx - my * my
    covariance = local_mean(x * y) - mx * my
    index = (2 * mx * my + 1e-4) / (mx * mx + my * my + 1e-4)
    index = index * (2 * covariance + 9e-4) / (spread + 9e-4)
    return per_image(index.flatten(1).mean(1), estimate, dims_of(estimate))
