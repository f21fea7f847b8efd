"""Inpainting."""

import functools

import torch

from ..._utils.arrays import Array
from ..._utils.checks import check_choice
from ..._utils.modes import full_precision, has_values
from .._shared.job import Image, Job
from .._shared.tiling import tiled
from .holes import by_elastica, by_total_variation
from .learned import by_learned_curvature

_METHODS = {
    "elastica": by_elastica,
    "learned-curvature": by_learned_curvature,
    "tv": by_total_variation,
}


def inpaint(
    x: Image,
    missing: Array,
    *,
    method: str = "learned-curvature",
    tile: int | None = None,
    fused: bool = False,
) -> Image:
    """Fill holes, scratches or scattered pixels; known pixels come back unchanged.

    ``missing`` is True where a pixel is unknown, and the values there do not matter, NaN included.
    ``"elastica"`` continues edges smoothly across a hole. ``"learned-curvature"`` goes on from
    there, and is better on photographs, but takes about ten times as long. ``"tv"`` takes the
    shortest way, even if that breaks a stroke. None invents texture. If the known pixels have just
    two values, so has the result. For the other arguments see :func:`denoise`; by default the
    learned energy works in tiles of 256, and passes over those that have no hole.

    >>> bar, hole = torch.zeros(48, 48), torch.zeros(48, 48, dtype=torch.bool)
    >>> bar[20:28], hole[:, 16:32] = 1, True
    >>> tc.inpaint(bar.masked_fill(hole, torch.nan), hole)[24, 24]
    tensor(1.)
    """
    check_choice(method, "method", _METHODS)
    if missing is None:
        raise TypeError("missing is None; give a boolean mask, True where a pixel is unknown")
    job = Job(x, missing, tile)
    if job.missing is None or job.is_empty:
        return job.finish(job.pixels, keep=torch.ones_like(job.pixels[:, :1], dtype=torch.bool))
    if has_values(job.missing) and job.missing.all((-2, -1)).any():
        raise ValueError("missing covers a whole image; True marks unknown pixels, so invert it")
    f, hole = job.pixels, job.missing.expand(len(job.pixels), -1, -1, -1)
    low = f.masked_fill(hole, torch.inf).amin((1, 2, 3), keepdim=True)
    high = f.masked_fill(hole, -torch.inf).amax((1, 2, 3), keepdim=True)
    u = (f - low) / torch.where(high > low, high - low, 1)
    binary = ((u == 0) | (u == 1) | hole).all((1, 2, 3), keepdim=True)
    with full_precision(u):
        u = _METHODS[method](u, hole, functools.partial(tiled, tile=job.tile), fused).clamp(0, 1)
    # Rounded in value only, so that gradients still pass.
    u = torch.where(binary, u.round().detach() + (u - u.detach()), u)
    return job.finish(torch.lerp(low, high, u), keep=~job.missing)
