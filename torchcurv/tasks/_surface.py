"""Smoothing of height maps."""

from typing import Any

import torch
from torch import Tensor

from .._utils.arrays import Array
from .._utils.checks import check_choice
from ..noise._estimate import profile_of
from ..noise._profile import NoiseProfile
from ._denoise.methods import pick
from ._denoise.task import run_tiled
from ._shared.denoising import DenoisingJob
from ._shared.job import Image

_RULES = {"gaussian-curvature": "surface", "elastica": "elastica", "tv": "tv"}


def _tilt(z: Tensor) -> Tensor:
    """The least-squares plane through each channel, less its mean."""
    plane = z.new_zeros(())
    for dim, other in ((-2, -1), (-1, -2)):
        at = torch.arange(z.shape[dim], device=z.device, dtype=z.dtype) - (z.shape[dim] - 1) / 2
        at = at[:, None] if dim == -2 else at
        profile = z.mean(other, keepdim=True)
        moment = ((profile - profile.mean(dim, keepdim=True)) * at).sum(dim, keepdim=True)
        plane = plane + at * moment / at.square().sum().clamp(min=1e-6)
    return plane


def smooth_surface(
    z: Image,
    sigma: Any = None,
    *,
    method: str = "gaussian-curvature",
    missing: Array | None = None,
    tile: int | None = None,
    fused: bool = False,
) -> Image:
    """Remove noise from a height map in any unit, keeping ridges, creases and peaks.

    ``sigma`` is the noise in the unit of ``z``, estimated unless given; a larger one smooths more.
    ``method`` is ``"gaussian-curvature"``, ``"elastica"`` or ``"tv"``. Channels are separate
    surfaces. For the other arguments see :func:`denoise`.

    >>> roof = 900 - 5 * torch.arange(-32.0, 32).abs().expand(64, 64)  # metres
    >>> (tc.smooth_surface(tc.noise.gaussian(roof, 2.0, seed=0)) - roof).std() < 1.3
    tensor(True)
    """
    check_choice(method, "method", _RULES)
    job = DenoisingJob(z, missing, tile, False, None, method)
    if job.is_empty:
        return job.finish(job.pixels.clone())
    heights, noise = job.pixels, job.given_noise(sigma)
    if noise is None:
        noise = profile_of(job.observed(heights), apart=True)
    elif isinstance(noise, NoiseProfile):
        raise TypeError("sigma is a NoiseProfile; give a level, or nothing to have it estimated")
    else:
        noise = noise.expand(*heights.shape[:2], -1, -1).flatten(0, 1)[:, None]
    surfaces = heights.flatten(0, 1)[:, None]
    if isinstance(noise, NoiseProfile):  # An error of height does not follow the height.
        # Rough ground passes for coarse noise, so only the finest octave counts.
        noise = (noise.level * noise.octaves[..., 0])[..., None, None]
    plane = _tilt(surfaces)
    level = run_tiled(pick(_RULES[method], heights, fused), surfaces - plane, noise, job.tile)
    return job.finish((level + plane).reshape(heights.shape), keep=job.blank_pixels(False))
