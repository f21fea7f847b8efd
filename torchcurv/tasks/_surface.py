"""Smoothing of height maps."""

from typing import Any

import torch
from torch import Tensor

from .._checks import check_choice
from ._denoise import by_rule
from ._job import Array, Image, Job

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
    job = Job(z, missing, tile)
    plane = _tilt(job.pixels)
    level = by_rule(job.pixels - plane, job.sigma(sigma), _RULES[method], job.tile, fused, False)
    return job.finish(level + plane, keep=job.missing)
