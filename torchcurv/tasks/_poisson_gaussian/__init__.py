"""Denoising of photon counts with read noise."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._utils.arrays import Array
from ...noise._estimate import profile_of
from ...noise._poisson_gaussian import PoissonGaussian, fit_poisson_gaussian, photon_profile
from ...noise._profile import either
from ...ops._pointwise import within
from ...solvers import Solver
from .._denoise.methods import check_method, sees_raw_pixels, warn_if_unheeded
from .._denoise.safeguards import safeguarded
from .._denoise.task import denoise_batch
from .._shared.denoising import DenoisingJob
from .._shared.job import Image, Job
from .bca import denoise_by_bca

_CORRELATED = 1.15  # Noise that is this far over the fitted line is not that of plain counts.


def _photons(job: Job, peak: Any, sigma: Any) -> PoissonGaussian:
    gain = None if peak is None else 1 / job.level(peak, "peak", zero=False, power=-1)
    read = None if sigma is None else job.level(sigma, "sigma", power=1) ** 2
    return fit_poisson_gaussian(job.pixels, job.observed(job.pixels), gain, read)


def _by_denoiser(
    job: Job, photons: PoissonGaussian, is_blind: bool, method: str | nn.Module, fused: bool
) -> Tensor:
    x = job.pixels
    planes = x.flatten(0, 1)[:, None]
    model = (value.repeat_interleave(x.shape[1], 0) for value in photons)
    profile = photon_profile(PoissonGaussian(*model), planes)
    if is_blind:
        # The line is the surer on true photon counts, but reads correlated noise far too low.
        seen = profile_of(job.observed(x), apart=True)
        profile = either(seen.level > _CORRELATED * profile.level, seen, profile)
    u = denoise_batch(planes, profile, method, job.tile, fused).reshape(x.shape)
    # The noise leaves the input's mean unbiased.
    return u + (job.known_mean(x) - job.known_mean(u))


def denoise_poisson_gaussian(
    x: Image,
    peak: Any = None,
    sigma: Any = None,
    *,
    method: str | nn.Module = "curvnet",
    missing: Array | None = None,
    volume: bool | None = None,
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    fused: bool = False,
) -> Image:
    """Remove the noise ``Poisson(peak·u) / peak + N(0, sigma²)`` of low-light images.

    ``peak`` is photons for each unit of ``x``, which for raw counts is one over the camera's gain,
    and ``sigma`` is the read noise in the unit of ``x``. Either is estimated unless given, along
    with any dark offset; if you give both, subtract a positive offset first. The result does not
    go under the dark level. ``method`` is ``"curvnet"``, ``"bcaf"``, ``"bca"`` or a model from
    :func:`load`. Channels are denoised one by one. For the rest see :func:`denoise`.

    >>> clean = torch.linspace(0, 1, 64).expand(64, 64)
    >>> noisy = tc.noise.poisson_gaussian(clean, 16, 0.1, seed=0)
    >>> tc.metrics.psnr(tc.denoise_poisson_gaussian(noisy), clean) > 28
    tensor(True)
    """
    check_method(method, ("curvnet", "bcaf", "bca"))
    warn_if_unheeded(method, peak=peak, sigma=sigma)
    job = DenoisingJob(x, missing, tile, volume, spacing, method)
    if job.is_empty:
        return job.finish(job.pixels.clone())
    if isinstance(method, Solver) and sees_raw_pixels(method):  # As it was trained.
        return job.finish(job.run(method), keep=job.missing)
    model, is_blind = _photons(job, peak, sigma), peak is None and sigma is None
    if not isinstance(method, str) or method == "curvnet":
        result = _by_denoiser(job, model, is_blind, method, fused)
    else:
        result = denoise_by_bca(method, job.pixels, model, job.run, fused, job.spacing)
    # Light is not negative. An offset over the least pixel may be an error of the fitted line.
    dark = torch.minimum(model.dark, torch.relu(job.pixels.amin(within(job.pixels), keepdim=True)))
    result = result.clamp(min=dark)
    if is_blind:
        result = safeguarded(job.pixels, result, job.blank_pixels(True)).clamp(min=dark)
    return job.finish(result, keep=job.missing)
