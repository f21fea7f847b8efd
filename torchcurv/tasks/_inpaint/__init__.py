"""Inpainting."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from ..._utils.arrays import Array
from ..._utils.modes import full_precision, has_values
from ...data._scales import without_extremes
from ...noise._blanks import no_readings
from ...ops._morphology import dilate
from ...solvers import Solver
from .._shared.fill import pyramid_fill
from .._shared.job import Image, Job
from .._shared.learned import check_model
from .._shared.tiling import tiled
from .holes import by_elastica, by_total_variation
from .learned import by_learned_curvature

_METHODS: dict[str, Any] = {
    "elastica": by_elastica,
    "learned-curvature": by_learned_curvature,
    "tv": by_total_variation,
}


def _compressed(u: Tensor) -> Tensor:
    """The identity on [0, 1], and logarithmic outside it, so that a lamp does not rule the rest."""
    return u.clamp(0, 1) + torch.asinh(u - u.clamp(0, 1))


def _expanded(u: Tensor) -> Tensor:
    return u.clamp(0, 1) + torch.sinh(u - u.clamp(0, 1))


def _range(f: Tensor, ignored: Tensor) -> tuple[Tensor, Tensor]:
    low = f.masked_fill(ignored, torch.inf).amin((1, 2, 3), keepdim=True)
    return low, f.masked_fill(ignored, -torch.inf).amax((1, 2, 3), keepdim=True)


def _without_padding(f: Tensor, hole: Tensor) -> Tensor:
    """With padding and fill values smoothed over, but not a background that a hole meets."""
    if (blanks := no_readings(f.masked_fill(hole, torch.nan))) is None:
        return f
    low, high = _range(f, hole | blanks)
    is_far = (f - f.clamp(low, high)).abs() > 3 * (high - low)
    is_apart = ~(blanks & dilate(hole, 2)).any((1, 2, 3), keepdim=True)
    return pyramid_fill(f, hole | (blanks & (is_apart | is_far) & (high > low)))


def inpaint(
    x: Image,
    missing: Array,
    *,
    method: str | nn.Module = "learned-curvature",
    prior: Any = None,
    tile: int | None = None,
    fused: bool = False,
) -> Image:
    """Fill holes, scratches or scattered pixels; known pixels come back unchanged.

    ``missing`` is True where a pixel is unknown, and the values there do not matter, NaN included.
    ``"elastica"`` continues edges smoothly across a hole. ``"learned-curvature"`` goes on from
    there, and is better on photographs, but takes about ten times as long. ``"tv"`` takes the
    shortest way, even if that breaks a stroke. None invents texture. If the known pixels have just
    two values, so has the result. ``method`` may also be any solver, which runs as it is set up,
    and ``prior`` any that :class:`LearnedCurvature` takes. For the other arguments see
    :func:`denoise`; by default the learned energy works in tiles of 256, and passes over those
    that have no hole.

    >>> bar, hole = torch.zeros(48, 48), torch.zeros(48, 48, dtype=torch.bool)
    >>> bar[20:28], hole[:, 16:32] = 1, True
    >>> tc.inpaint(bar.masked_fill(hole, torch.nan), hole)[24, 24]
    tensor(1.)
    """
    check_model(method, list(_METHODS), prior, network=None)
    if missing is None:
        raise TypeError("missing is None; give a boolean mask, True where a pixel is unknown")
    job = Job(x, missing, tile)
    if job.missing is None or job.is_empty:
        return job.finish(job.pixels, keep=torch.ones_like(job.pixels[:, :1], dtype=torch.bool))
    if has_values(job.missing) and job.missing.all((-2, -1)).any():
        raise ValueError("missing covers a whole image; True marks unknown pixels, so invert it")
    f, hole = job.pixels, job.missing.expand(len(job.pixels), -1, -1, -1)
    if isinstance(method, Solver):
        filled = job.run(lambda u, hole: method(u, missing=hole), hole)
        return job.finish(filled, keep=~job.missing)
    f = _without_padding(f, hole)
    low, high = _range(f, hole | (without_extremes(f) != f))
    unit = torch.where(high > low, high - low, 1)
    u = _compressed((f - low) / unit)
    binary = ((u == 0) | (u == 1) | hole).all((1, 2, 3), keepdim=True)
    fill = _METHODS[str(method)]
    fill = fill if prior is None else functools.partial(by_learned_curvature, prior=prior)
    with full_precision(u):
        u = fill(u, hole, functools.partial(tiled, tile=job.tile), fused).clamp(*_range(u, hole))
    # Rounded in value only, so that gradients still pass.
    u = torch.where(binary, u.round().detach() + (u - u.detach()), u)
    return job.finish(low + unit * _expanded(u), keep=~job.missing)
