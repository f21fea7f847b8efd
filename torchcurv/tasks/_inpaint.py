"""Inpainting."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .._checks import check_choice
from ..solvers import ElasticaBCD, TotalVariation
from ._fill import double, halve
from ._job import Array, Image, Job
from ._level_lines import biharmonic, extend
from ._morphology import depth, dilate, erode
from ._tiling import tiled

_DEEPEST = 22  # A deeper hole is first filled at half the resolution.
_THIN = 2  # Up to this depth a hole has no room for curvature to act.
_CONTEXT = 40
_ROUNDS = 20


def _around(fill: Callable[[Tensor, Tensor], Tensor], u: Tensor, missing: Tensor) -> Tensor:
    """Apply ``fill`` to the box that holds the missing pixels and their context."""
    if not missing.any():
        return u
    box = []
    for others in ((0, 1, 3), (0, 1, 2)):
        at = missing.any(others).nonzero()
        box.append(slice(max(0, int(at[0]) - _CONTEXT), int(at[-1]) + _CONTEXT + 1))
    result = u.clone()
    result[..., box[0], box[1]] = fill(u[..., box[0], box[1]], missing[..., box[0], box[1]])
    return result


def _join(deepest: int, started: bool, u: Tensor, missing: Tensor) -> Tensor:
    """Join level lines across holes, trusting a wide neighbourhood first and a narrow one last."""
    if not started:
        u = biharmonic(u, missing, 3 * deepest**2)
    first, rounds = (3.0, 3) if started else (max(0.8 * deepest, 2.0), _ROUNDS)
    for index in range(rounds):
        reach = first * (2 / first) ** min(1, 1.25 * index / (rounds - 1))
        u = extend(u, missing, reach, 0.003 * (2 / reach) ** 0.5, 0.2, 3 * deepest)
    return u


def _first_guess(u: Tensor, missing: Tensor, tile: int) -> Tensor:
    deepest = depth(missing, _DEEPEST)
    started = deepest == _DEEPEST
    if started:
        coarse, unknown = halve(u, missing)
        coarse = torch.where(unknown, halve(u, torch.zeros_like(missing))[0], coarse)
        u = torch.where(missing, double(_first_guess(coarse, unknown, tile), u), u)
    join = functools.partial(_join, deepest, started)
    return tiled(functools.partial(_around, join), u, missing, tile=tile, overlap=96)


def _interpolate(u: Tensor, missing: Tensor) -> Tensor:
    """For thin holes. The two fills err in different ways, and their mean beats both."""
    u = directed = biharmonic(u, missing, 30)
    for _ in range(3):
        directed = extend(directed, missing, 1.5, 0.03, 0.4, 8)
    return (u + directed) / 2


def _elastica(u: Tensor, missing: Tensor, tile: int, fused: bool) -> Tensor:
    deep = missing & dilate(erode(missing, _THIN), _THIN + 2)
    if deep.any():
        solver = ElasticaBCD(0.1, 20.0, 1000.0, 5.0, 0.003, num_iters=6, fused=fused)

        def descend(u: Tensor, hole: Tensor) -> Tensor:
            return torch.where(hole, solver(u, missing=hole, init=u), u)

        u = _first_guess(u, missing, tile)
        u = tiled(functools.partial(_around, descend), u, deep, tile=tile)
    return tiled(functools.partial(_around, _interpolate), u, missing & ~deep, tile=tile)


def _total_variation(u: Tensor, missing: Tensor, tile: int, fused: bool) -> Tensor:
    solver = TotalVariation(a=0.002, num_iters=400, fused=fused, checkpoint=True)
    fill = functools.partial(_around, lambda u, hole: solver(u, missing=hole))
    return tiled(fill, u, missing, tile=tile, overlap=96)


def inpaint(
    x: Image,
    missing: Array,
    *,
    method: str = "elastica",
    tile: int | None = None,
    fused: bool = False,
) -> Image:
    """Fill holes, scratches or scattered pixels; known pixels come back unchanged.

    ``missing`` is True where a pixel is unknown, and the values there do not matter, NaN included.
    ``"elastica"`` continues edges smoothly across a hole, and ``"tv"`` takes the shortest way, even
    if that breaks a stroke. Neither invents texture. If the known pixels have just two values, so
    has the result. For the other arguments see :func:`denoise`.

    >>> bar, hole = torch.zeros(48, 48), torch.zeros(48, 48, dtype=torch.bool)
    >>> bar[20:28], hole[:, 16:32] = 1, True
    >>> tc.inpaint(bar.masked_fill(hole, torch.nan), hole)[24, 24]
    tensor(1.)
    """
    check_choice(method, "method", ("elastica", "tv"))
    if missing is None:
        raise TypeError("missing is None; give a boolean mask, True where a pixel is unknown")
    job = Job(x, missing, tile)
    if job.missing is None:
        return job.finish(job.pixels, keep=torch.ones_like(job.pixels[:, :1], dtype=torch.bool))
    if job.missing.all((-2, -1)).any():
        raise ValueError("missing covers a whole image; True marks unknown pixels, so invert it")
    fill = _elastica if method == "elastica" else _total_variation
    results = []
    for f, hole in zip(job.pixels.split(1), job.missing.split(1), strict=True):
        low, high = f.masked_select(~hole).aminmax()
        span = torch.where(high > low, high - low, 1)
        u = (f - low) / span
        binary = ((u == 0) | (u == 1) | hole).all()
        u = fill(u, hole, job.tile, fused).clamp(0, 1)
        if binary:  # Rounded in value only, so that gradients still pass.
            u = u.round().detach() + (u - u.detach())
        results.append(torch.lerp(low, high, u))
    return job.finish(torch.cat(results), keep=~job.missing)
