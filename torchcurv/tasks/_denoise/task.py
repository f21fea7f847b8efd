"""Denoising."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._utils.arrays import Array
from ..._utils.checks import check_level
from ...noise._estimate import profile_of
from ...noise._profile import NoiseProfile
from ...noise._units import Noise, amplified, channel_sigma
from ...ops._pointwise import spatial
from .._shared.job import Image, Job
from .methods import check_method, sees_raw_pixels
from .outliers import OVERLAP, without_outliers
from .routes import denoise_batch


def _mend(job: Job, noise: Noise | None) -> Tensor:
    x = job.pixels
    extremes = x.amin(spatial(x), keepdim=True), x.amax(spatial(x), keepdim=True)

    def run(part: Tensor, low: Tensor, high: Tensor, noise: Noise | None) -> Tensor:
        return without_outliers(
            part, low, high, None if noise is None else channel_sigma(noise, part)
        )

    return job.run(run, *extremes, noise, overlap=OVERLAP)


def _estimated(job: Job, outliers: bool) -> NoiseProfile:
    return profile_of(job.observed(_mend(job, None) if outliers else job.pixels))


def found_noise(
    x: Tensor, missing: Tensor | None, outliers: bool, tile: int | None
) -> NoiseProfile:
    """The profile that :func:`denoise` would estimate."""
    job = Job(x, missing, tile, None)
    return job.in_own_unit(_estimated(job, outliers))


def denoise(
    x: Image,
    sigma: Any = None,
    *,
    noise: NoiseProfile | None = None,
    strength: float = 1.0,
    outliers: bool = False,
    method: str | nn.Module = "curvnet",
    missing: Array | None = None,
    volume: bool | None = None,
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    fused: bool = False,
) -> Image:
    """Remove the noise of a camera, a microscope or a scanner, or white noise of a known level.

    All tasks share the conventions of ``x``, ``missing``, ``tile`` and ``fused``.

    Args:
        x: a tensor ``(H, W)``, ``(C, H, W)`` or ``(B, C, H, W)``, or a NumPy array ``(H, W)`` or
            ``(H, W, C)``; float or integer, in any unit. The result is of the same kind. Three
            channels are taken for RGB.
        sigma: the standard deviation of white noise, in the unit of ``x``: a float, one value for
            each image or channel, or a map.
        noise: a profile from ``tc.noise.estimate``. With neither, that of ``x`` is estimated.
        strength: under one, only that share of the noise is removed; over one, the noise is taken
            to be that much stronger.
        outliers: first mend hot pixels, dead pixels and impulses. Stars look the same.
        method: ``"curvnet"``, ``"elastica"``, ``"gaussian-curvature"``, ``"tv"``, or a model
            from :func:`load`.
        missing: a mask of pixels to ignore, which may be NaN and come back as they were.
        volume: ``x`` has an axis D before H, as a tensor with five axes has by default.
        spacing: of a volume's slices, rows and columns. CurvNet has no need of it, since it
            measures how alike the slices are.
        tile: the longest side worked on at once; by default 1024, or 591 for colour.
        fused: compile the solver's steps, which pays off over many images.

    >>> clean = torch.linspace(0.2, 0.8, 96).expand(3, 96, 96)
    >>> noisy = tc.noise.simulate(clean, "camera", 0.04, seed=0)
    >>> tc.metrics.psnr(tc.denoise(noisy), clean) > tc.metrics.psnr(noisy, clean) + 5
    tensor(True)
    """
    check_method(method)
    check_level(strength, "strength")
    job = Job(x, missing, tile, volume, spacing)
    found, pixels = job.given_noise(sigma, noise), job.pixels
    if job.is_empty:
        return job.finish(pixels.clone())
    found = _estimated(job, outliers) if found is None else found
    if outliers:
        pixels = _mend(job, found)
    if strength > 1:
        if sees_raw_pixels(method):
            raise ValueError(
                f"strength={strength} is over one, but this solver was not trained for a level "
                "of white noise; raise its weights instead"
            )
        found = amplified(found, strength)
    result = denoise_batch(pixels, found, method, job.tile, fused, job.spacing)
    result = torch.lerp(pixels, result, strength) if strength < 1 else result
    return job.finish(result, keep=job.missing)
