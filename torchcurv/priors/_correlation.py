"""A bank of filters on extended planes, and its adjoint.

In general that is one matrix product with the planes' patches. Each filter is even or odd along
each axis, so on large planes a CPU that need not record its steps first adds and subtracts mirrored
taps. The products then take under half of the multiplications.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._utils.modes import traced, writable
from ..ops._tables import shared
from ..ops._transforms import exact_product

TAPS = 5
"""The side of a filter."""

Runs = tuple[tuple[int, int], ...]
"""For consecutive filters of one symmetry, how many there are, and which of ``SYMMETRIES``."""

SYMMETRIES = (((1, 1), (-1, -1)), ((1, -1),), ((-1, 1),))
"""The signs of a filter that is mirrored down the columns, and along the rows. The first entry,
for filters that a half turn keeps, has two such pairs."""

# How many sums and differences the taps of an axis give.
_FOLDS = {1: TAPS // 2 + 1, -1: TAPS // 2}
_LEAST = 15_000  # With fewer pixels, folding costs more in Python than it saves.
_GAP = 16  # Maps start an odd number of times this many values apart.
_SIGNS = [signs for symmetry in SYMMETRIES for signs in symmetry]
_SIZES = [sum(_FOLDS[down] * _FOLDS[along] for down, along in each) for each in SYMMETRIES]


def mixed(matrix: Tensor, x: Tensor) -> Tensor:
    """The rows of ``(B, C, rows, H, W)``, mixed by one matrix or by one for each plane."""
    planes = x.reshape(-1, x.shape[2], x.shape[3] * x.shape[4])
    result = exact_product(matrix.expand(planes.shape[0], -1, -1), planes)
    return result.reshape(*x.shape[:2], result.shape[1], *x.shape[3:])


def _prefers_slices(x: Tensor) -> bool:
    """``F.unfold`` and ``F.fold`` are one kernel or node each, but five times as slow on a CPU."""
    return x.is_cpu and not traced()


def _patches(wide: Tensor) -> Tensor:
    """From extended planes to ``(B, C, TAPS², H, W)``."""
    height, width = wide.shape[2] - TAPS + 1, wide.shape[3] - TAPS + 1
    if writable(wide):  # This is one copy, but its backward pass is slow.
        x = wide.unfold(2, height, 1).unfold(3, width, 1)
    elif _prefers_slices(wide):
        x = torch.stack([wide.narrow(-1, k, width) for k in range(TAPS)], 2)
        x = torch.stack([x.narrow(-2, k, height) for k in range(TAPS)], 2)
    else:
        x = F.unfold(wide, TAPS)
    return x.reshape(*wide.shape[:2], TAPS**2, height, width)


def _overlaid(x: Tensor) -> Tensor:
    """The adjoint of :func:`_patches`."""
    count, channels, _, height, width = x.shape
    if not _prefers_slices(x):
        columns = x.reshape(count, channels * TAPS**2, height * width)
        return F.fold(columns, (height + TAPS - 1, width + TAPS - 1), TAPS)
    x = x.reshape(count, channels, TAPS, TAPS, height, width)
    for dim, earlier in ((-2, (0, 0)), (-1, ())):
        first, *others = x.unbind(2)
        x = F.pad(first, (*earlier, 0, TAPS - 1))
        for k, part in enumerate(others, 1):
            if writable(part):
                x.narrow(dim, k, part.shape[dim]).add_(part)
            else:
                x = x + F.pad(part, (*earlier, k, TAPS - 1 - k))
    return x


def _empty_maps(like: Tensor, count: int, *shape: int) -> Tensor:
    """Maps that lie a power of two apart would compete for the same lines of the cache."""
    size = math.prod(shape)
    return like.new_empty(count, size + (_GAP - size) % (2 * _GAP))[:, :size].view(count, *shape)


def _pairs(wide: Tensor, rows: Tensor, folded: Tensor) -> Iterator[tuple[Any, ...]]:
    """The steps from planes to their folded patches, by way of ``rows``, which are folded along.

    Each step is a near tap, a far tap, its sign, and the map that is their signed sum.
    """
    halves = dict(zip(_FOLDS, rows.split(list(_FOLDS.values())), strict=True))
    steps = [(wide, -1, sign, half) for sign, half in halves.items()]
    quarters = folded.split([_FOLDS[down] * _FOLDS[along] for down, along in _SIGNS])
    for (down, along), quarter in zip(_SIGNS, quarters, strict=True):
        steps.append((halves[along], -2, down, quarter.unflatten(0, (_FOLDS[down], -1))))
    for source, dim, sign, target in steps:
        taps = source.unfold(dim, TAPS, 1).unbind(-1)
        for k, total in enumerate(target.unbind()):
            yield taps[k], taps[-1 - k], sign, total


def _folded(wide: Tensor) -> Tensor:
    """The sums and differences of mirrored taps, as ``(TAPS², B, C, H, W)``."""
    *planes, height, width = wide.shape
    rows = wide.new_empty(TAPS, *planes, height, width - TAPS + 1)
    folded = _empty_maps(wide, TAPS**2, *planes, height - TAPS + 1, width - TAPS + 1)
    for near, far, sign, total in _pairs(wide, rows, folded):
        torch.add(near, far, alpha=sign, out=total)
    return folded


def _unfolded(folded: Tensor) -> Tensor:
    """The adjoint of :func:`_folded`."""
    *planes, height, width = folded.shape[1:]
    rows = folded.new_zeros(TAPS, *planes, height + TAPS - 1, width)
    wide = folded.new_zeros(*planes, height + TAPS - 1, width + TAPS - 1)
    for near, far, sign, total in reversed(list(_pairs(wide, rows, folded))):
        near.add_(total)
        far.add_(total, alpha=sign)
    return wide


def _blocks(filters: Tensor, runs: Runs, maps: Tensor, folded: Tensor) -> Iterator[tuple[Any, ...]]:
    """For each run, its taps for the folded patches of its symmetry, those, and its own maps."""

    def build() -> Tensor:
        taps = torch.eye(TAPS**2, dtype=filters.dtype, device=filters.device)
        fold = _folded(taps.view(-1, TAPS, TAPS)).flatten(1)
        return fold.T / fold.square().sum(1)  # Its inverse, since its rows are orthogonal.

    counts, sources = [count for count, _ in runs], folded.flatten(1).split(_SIZES)
    matrix = exact_product(filters, shared(build, _blocks, filters.dtype))
    for (_, kind), rows, own in zip(runs, matrix.split(counts), maps.split(counts), strict=True):
        yield rows.narrow(1, sum(_SIZES[:kind]), _SIZES[kind]), sources[kind], own


def _folds(x: Tensor, filters: Tensor) -> bool:
    is_large = x.is_cpu and writable(x) and x.shape[:2].numel() * x.shape[-2:].numel() > _LEAST
    return is_large and writable(filters)


def correlated(filters: Tensor, runs: Runs, wide: Tensor) -> Tensor:
    """From a matrix of filters and extended planes to ``(B, C, filters, H, W)``."""
    if not _folds(wide, filters):
        return mixed(filters, _patches(wide))
    folded = _folded(wide)
    maps = _empty_maps(wide, len(filters), *folded.shape[1:])
    for taps, source, own in _blocks(filters, runs, maps.flatten(1), folded):
        torch.mm(taps, source, out=own)
    return maps.movedim(0, 2)


def convolved(filters: Tensor, runs: Runs, maps: Tensor) -> Tensor:
    """The adjoint of :func:`correlated`."""
    if not _folds(maps, filters):
        return _overlaid(mixed(filters.T, maps))
    maps = maps.movedim(2, 0)
    folded = _empty_maps(maps, TAPS**2, *maps.shape[1:])
    for k, (taps, total, own) in enumerate(_blocks(filters, runs, maps.flatten(1), folded)):
        total.addmm_(taps.T, own, beta=k >= len(SYMMETRIES))  # The first runs have one of each.
    return _unfolded(folded)
