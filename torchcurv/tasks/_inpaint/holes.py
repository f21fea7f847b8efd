"""Filling holes in a batch scaled to [0, 1]. Holes of any size are filled together."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._utils.modes import has_values
from ...ops._filters import enlarged
from ...ops._morphology import depths, dilate, erode
from ...solvers import ElasticaBCD, TotalVariation
from .._shared.fill import halve
from .._shared.tiling import groups
from .level_lines import biharmonic, extend
from .unknowns import Unknowns
from .windows import windows

Fill = Callable[[Tensor, Tensor], Tensor]
Tiler = Callable[..., Tensor]
"""``tiler(fill, u, missing, overlap=...)`` applies a fill tile by tile."""

_DEEPEST = 22  # A deeper hole is first filled at half the resolution.
_THIN = 2  # Up to this depth a hole has no room for curvature to act.
_RIM = 4  # How far round a hole the elastica is measured.
_ROUNDS = 12  # Of diffusion along the level lines, each with its directions measured anew.
_SWEEPS = 3  # Steps of a round for each pixel of the hole's depth, so that they reach its middle.
_SMOOTHING = 1.5  # Likewise for the biharmonic fill, for each squared pixel of depth.
_DESCENT = 3  # Iterations of BCD, which only polishes that start.
# Curvature rules over length, and the known pixels are all but fixed.
_MODEL: dict[str, Any] = {"a": 0.1, "b": 20.0, "lam": 1000.0, "penalty": 5.0, "eps": 0.003}


def _around(
    margin: int, fill: Fill, u: Tensor, missing: Tensor, grain: int | None = None
) -> Tensor:
    """Apply ``fill`` to the box that holds each image's missing pixels, with a margin."""
    for box in windows(missing, margin, grain):
        u = box.paste(fill(box.cut(u), box.cut(missing)), u)
    return u


def _join(started: bool, u: Tensor, missing: Tensor, deepest: list[int]) -> Tensor:
    """Join level lines across holes, trusting a wide neighbourhood first and a narrow one last."""
    firsts, rounds = ([3.0], 3) if started else ([max(0.8 * d, 2.0) for d in deepest], _ROUNDS)
    unknowns, sweeps = Unknowns(missing), [round(_SWEEPS * d) for d in deepest]
    if not started:
        u = biharmonic(u, unknowns, [round(_SMOOTHING * d**2) for d in deepest])
    for index in range(rounds):
        reach = [first * (2 / first) ** min(1, 1.25 * index / (rounds - 1)) for first in firsts]
        contrast = [0.003 * (2 / r) ** 0.5 for r in reach]
        u = extend(u, unknowns, reach, contrast, 0.2, sweeps)
    return u


def _listed(depth: Tensor) -> list[int]:
    """A fake tensor has no values, so it gets the depth that takes the most work."""
    return depth.flatten().tolist() if has_values(depth) else [_DEEPEST - 2] * len(depth)


def _join_around(started: bool, u: Tensor, missing: Tensor, depth: Tensor) -> Tensor:
    for box in windows(missing, 12 if started else 4 + max(2 * max(_listed(depth)), 5)):
        deepest = _listed(depth[box.images])
        u = box.paste(_join(started, box.cut(u), box.cut(missing), deepest), u)
    return u


def _first_guess(u: Tensor, missing: Tensor, tiler: Tiler) -> Tensor:
    depth = depths(missing, _DEEPEST).view(-1, 1, 1, 1)
    depth = depth + depth % 2
    for started, images in groups([d == _DEEPEST for d in _listed(depth)]).items():
        index = torch.tensor(images, device=u.device)
        part, hole = u[index], missing[index]
        if started:
            coarse, unknown = halve(part, hole)
            coarse = torch.where(unknown, halve(part, torch.zeros_like(hole))[0], coarse)
            part = torch.where(hole, enlarged(_first_guess(coarse, unknown, tiler), 2, part), part)
        join = functools.partial(_join_around, started)
        u = u.index_copy(0, index, tiler(join, part, hole, depth[index], overlap=96))
    return u


def _interpolate(u: Tensor, missing: Tensor) -> Tensor:
    """For thin holes. The two fills err in different ways, and their mean beats both."""
    unknowns = Unknowns(missing)
    u = directed = biharmonic(u, unknowns, [30])
    for _ in range(3):
        directed = extend(directed, unknowns, [1.5], [0.03], 0.4, [8])
    return (u + directed) / 2


def by_elastica(u: Tensor, missing: Tensor, tiler: Tiler, fused: bool) -> Tensor:
    deep = missing & dilate(erode(missing, _THIN), _THIN + 2)
    with torch.device(u.device):
        solver = ElasticaBCD(**_MODEL, hole_eps=0, num_iters=_DESCENT, fused=fused)

    def descend(u: Tensor, hole: Tensor) -> Tensor:
        # Away from the hole all is flat and costs nothing, so the size of the box has no effect.
        near = dilate(hole, _RIM)
        seen, weight = u * dilate(near, 2), near.to(u.dtype)
        result = solver(seen, missing=hole, init=seen, a=solver.a * weight, b=solver.b * weight)
        return torch.where(hole, result, u)

    u = _first_guess(u, missing & deep.flatten(1).any(1).view(-1, 1, 1, 1), tiler)
    u = tiler(functools.partial(_around, _RIM + 20, descend), u, deep)
    return tiler(functools.partial(_around, 8, _interpolate), u, missing & ~deep)


def by_total_variation(u: Tensor, missing: Tensor, tiler: Tiler, fused: bool) -> Tensor:
    with torch.device(u.device):
        solver = TotalVariation(a=0.002, num_iters=400, fused=fused, checkpoint=True)
    # The spectral solve feels the whole box, so each hole has a box of its own size.
    fill = functools.partial(_around, 40, lambda u, hole: solver(u, missing=hole), grain=32)
    return tiler(fill, u, missing, overlap=96)
