"""Removal of multiplicative speckle."""

import torch
from torch import Tensor

from .._checks import check_choice
from ..noise import estimate_sigma
from ._denoise import METHODS, denoise_batch
from ._job import Array, Image, Job

_PEDESTAL = 0.02  # Of the mean, added before the logarithm so that black stays finite.


def despeckle(
    x: Image,
    variance: Tensor | float | None = None,
    *,
    method: str = "curvnet",
    missing: Array | None = None,
    tile: int | None = None,
    fused: bool = False,
) -> Image:
    """Remove speckle from linear intensities, as in OCT and ultrasound, keeping mean brightness.

    The logarithm makes the noise additive, and :func:`denoise` removes it with ``method``.
    ``variance`` is that of the multiplier, estimated unless given. An image that the scanner has
    already log-compressed needs :func:`denoise` itself.

    >>> noisy = tc.noise.speckle(torch.full((64, 64), 0.5), 0.02, seed=0)
    >>> tc.despeckle(noisy).std() < noisy.std() / 4
    tensor(True)
    """
    check_choice(method, "method", METHODS)
    job = Job(x, missing, tile)
    mean = job.measured.nanmean((-2, -1), keepdim=True).nan_to_num()
    if (mean < 0).any():
        raise ValueError(
            f"input has the mean {float(mean.min()):g}, but intensities are not negative; "
            "for an image in decibels use tc.denoise"
        )
    unit = torch.where(mean > 0, mean, 1)
    logs = (job.pixels.clamp(min=0) / unit + _PEDESTAL).log()
    if variance is not None:
        sigma = torch.special.polygamma(1, 1 / job.level(variance, "variance", zero=False)).sqrt()
    else:
        sigma = estimate_sigma(job.observed(logs)).view(-1, 1, 1, 1)
    result = torch.relu(denoise_batch(logs, sigma, method, job.tile, fused).exp() - _PEDESTAL)
    # The mean of a logarithm is below the logarithm of the mean; this scaling undoes that.
    found = job.observed(result).nanmean((-2, -1), keepdim=True).nan_to_num()
    return job.finish(result * (mean / found.clamp(min=1e-6)), keep=job.missing)
