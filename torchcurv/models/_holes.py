"""Filling holes in a batch scaled to [0, 1]. Like holes are filled together."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..ops._fill import halve
from ..ops._filters import enlarged
from ..ops._level_lines import biharmonic, directions, extend
from ..ops._morphology import depths, dilate, erode
from ..ops._windows import groups, windows
from ..solvers import ElasticaBCD, TotalVariation

Fill = Callable[[Tensor, Tensor], Tensor]
Tiler = Callable[..., Tensor]
"""``tiler(fill, u, missing, overlap=...)`` applies a fill tile by tile."""

_DEEPEST = 22  # A deeper hole is first filled at half the resolution.
_THIN = 2  # Up to this depth a hole has no room for curvature to act.
_ROUNDS, _SWEEPS, _SMOOTHING, _DESCENT = 12, 2.5, 1.5, 3


def _around(margin: int, fill: Fill, u: Tensor, missing: Tensor) -> Tensor:
    """Apply ``fill`` to the box that holds each image's missing pixels, with a margin."""
    for box in windows(missing, margin):
        u = box.paste(fill(box.cut(u), box.cut(missing)), u)
    return u


def _join(deepest: int, started: bool, u: Tensor, missing: Tensor) -> Tensor:
    """Join level lines across holes, trusting a wide neighbourhood first and a narrow one last."""
    first, rounds = (3.0, 3) if started else (max(0.8 * deepest, 2.0), _ROUNDS)
    for box in windows(missing, 2):
        inner, hole = box.cut(u), box.cut(missing)
        if not started:
            inner = biharmonic(inner, hole, round(_SMOOTHING * deepest**2))
        for index in range(rounds):
            reach = first * (2 / first) ** min(1, 1.25 * index / (rounds - 1))
            dominant = box.cut(directions(box.paste(inner, u), reach))
            inner = extend(
                inner, hole, dominant, 0.003 * (2 / reach) ** 0.5, 0.2, round(_SWEEPS * deepest)
            )
        u = box.paste(inner, u)
    return u


def _first_guess(u: Tensor, missing: Tensor, tiler: Tiler) -> Tensor:
    even = [min(_DEEPEST, depth + depth % 2) for depth in depths(missing, _DEEPEST)]
    for deepest, images in groups(even).items():
        assert isinstance(deepest, int)
        index = torch.tensor(images, device=u.device)
        part, hole, started = u[index], missing[index], deepest == _DEEPEST
        if started:
            coarse, unknown = halve(part, hole)
            coarse = torch.where(unknown, halve(part, torch.zeros_like(hole))[0], coarse)
            part = torch.where(hole, enlarged(_first_guess(coarse, unknown, tiler), 2, part), part)
        join = functools.partial(_join, deepest, started)
        margin = 4 + math.ceil(7.5 if started else max(2 * deepest, 5))
        u = u.index_copy(
            0, index, tiler(functools.partial(_around, margin, join), part, hole, overlap=96)
        )
    return u


def _interpolate(u: Tensor, missing: Tensor) -> Tensor:
    """For thin holes. The two fills err in different ways, and their mean beats both."""
    u = directed = biharmonic(u, missing, 30)
    for _ in range(3):
        directed = extend(directed, missing, directions(directed, 1.5), 0.03, 0.4, 8)
    return (u + directed) / 2


def by_elastica(u: Tensor, missing: Tensor, tiler: Tiler, fused: bool) -> Tensor:
    deep = missing & dilate(erode(missing, _THIN), _THIN + 2)
    with torch.device(u.device):
        solver = ElasticaBCD(0.1, 20.0, 1000.0, 5.0, 0.003, num_iters=_DESCENT, fused=fused)

    def descend(u: Tensor, hole: Tensor) -> Tensor:
        return torch.where(hole, solver(u, missing=hole, init=u), u)

    u = _first_guess(u, missing & deep.flatten(1).any(1).view(-1, 1, 1, 1), tiler)
    u = tiler(functools.partial(_around, 8, descend), u, deep)
    return tiler(functools.partial(_around, 8, _interpolate), u, missing & ~deep)


def by_total_variation(u: Tensor, missing: Tensor, tiler: Tiler, fused: bool) -> Tensor:
    with torch.device(u.device):
        solver = TotalVariation(a=0.002, num_iters=400, fused=fused, checkpoint=True)
    fill = functools.partial(_around, 40, lambda u, hole: solver(u, missing=hole))
    return tiler(fill, u, missing, overlap=96)
