"""Despeckling. Speckle multiplies the picture, so it is additive noise in its logarithm."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._utils.arrays import Array
from .._utils.modes import has_values
from ..noise._estimate import profile_of
from ..noise._profile import NoiseProfile
from ..noise._units import Noise
from ..solvers import Solver
from ._denoise.methods import check_method, sees_raw_pixels, warn_if_unheeded
from ._denoise.safeguards import safeguarded
from ._denoise.task import denoise_batch
from ._shared.denoising import DenoisingJob
from ._shared.job import Image

_PEDESTAL = 0.02  # Of the mean, added before the logarithm so that black stays finite.


def _to_logs(x: Tensor, mean: Tensor) -> Tensor:
    return (x.clamp(min=0) / torch.where(mean > 0, mean, 1) + _PEDESTAL).log()


def _from_logs(logs: Tensor) -> Tensor:
    """Up to a factor: the mean of a logarithm is below the logarithm of the mean."""
    return torch.relu(logs.exp() - _PEDESTAL)


def _log_sigma(variance: Tensor) -> Tensor:
    """The standard deviation of the logarithm of a gamma-distributed multiplier."""
    return torch.special.polygamma(1, 1 / variance).sqrt()


def _is_linear(profile: NoiseProfile) -> Tensor:
    """For each image, whether its noise grows about in proportion to the brightness."""
    at, sigma = profile.brightness[:, 0], profile.sigma[:, 0]
    growth = sigma[:, -3] / torch.where(sigma[:, 1] > 0, sigma[:, 1], 1)
    contrast = at[:, -3] / torch.where(at[:, 1] > 0, at[:, 1], 1)
    return (at[:, 1] > 0) & (growth * growth > contrast)


def despeckle(
    x: Image,
    variance: Tensor | float | None = None,
    *,
    logarithmic: bool | None = None,
    method: str | nn.Module = "curvnet",
    missing: Array | None = None,
    volume: bool | None = None,
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    fused: bool = False,
) -> Image:
    """Remove the speckle of OCT and ultrasound, keeping the mean brightness.

    The scan may be linear or log-compressed, and its speckle correlated. A linear one is denoised
    as its logarithm.

    Args:
        variance: of a multiplier that is independent from pixel to pixel, in a linear scan.
            Without it, the noise is estimated.
        logarithmic: whether the scanner has taken the logarithm. By default it has, unless the
            noise grows with the brightness or ``variance`` is given.
        x, method, missing, volume, spacing, tile, fused: see :func:`denoise`.

    >>> noisy = tc.noise.speckle(torch.full((64, 64), 0.5), 0.02, seed=0)
    >>> tc.despeckle(noisy).std() < noisy.std() / 4
    tensor(True)
    """
    check_method(method)
    warn_if_unheeded(method, variance=variance)
    if logarithmic and variance is not None:
        raise ValueError("variance is for linear scans; drop it, or give tc.denoise a sigma")
    job = DenoisingJob(x, missing, tile, volume, spacing, method)
    if job.is_empty:
        return job.finish(job.pixels.clone())
    if isinstance(method, Solver) and sees_raw_pixels(method):  # As it was trained.
        return job.finish(job.run(method), keep=job.missing)
    mean = job.known_mean(job.pixels)
    if logarithmic is None and variance is None:
        linear = _is_linear(profile_of(job.observed(job.pixels)))
        linear = linear.view(-1, *(1,) * (mean.ndim - 1))
    else:
        linear = torch.full_like(mean, not logarithmic, dtype=torch.bool)
        if not logarithmic and has_values(mean) and (mean < 0).any():
            raise ValueError(
                f"input has the mean {float(mean.min()):g}, but intensities are not negative; "
                "for a scan in decibels give no variance, and leave logarithmic as it is"
            )
    scan = torch.where(linear, _to_logs(job.pixels, mean), job.pixels)
    if variance is None:
        noise: Noise = profile_of(job.observed(scan), doubts=True)
    else:
        noise = _log_sigma(job.level(variance, "variance", zero=False))
    scan = denoise_batch(scan, noise, method, job.tile, fused, job.spacing)
    light = _from_logs(scan.masked_fill(~linear, 0))
    light = light * (mean / job.known_mean(light).clamp(min=1e-6))
    result = torch.where(linear, light, scan + (mean - job.known_mean(scan)))
    if variance is not None:
        return job.finish(result, keep=job.missing)
    blank = job.blank_pixels(True)
    return job.finish(safeguarded(job.pixels, result, blank), keep=blank)
