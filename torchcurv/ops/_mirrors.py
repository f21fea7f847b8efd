"""All mirror images of a batch, side by side along its channels.

Forward differences favour one diagonal. A step that is applied to every mirror image and then
averaged favours none.
"""

import itertools

import torch
from torch import Tensor

from ._differences import Field


def _flips(ndim: int) -> list[tuple[int, ...]]:
    axes = range(2 - ndim, 0)
    return [flip for n in range(len(axes) + 1) for flip in itertools.combinations(axes, n)]


def _flipped(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    return x.flip(axes) if axes else x


def mirrored(x: Tensor, like: Tensor) -> Tensor:
    """``x`` broadcasts to the batch ``like``, and the result to that batch's mirror images."""
    if all(size == 1 for size in x.shape[1:]) and x is not like:
        return x
    x = x.expand(-1, like.shape[1], *x.shape[2:])
    return torch.cat([_flipped(x, axes) for axes in _flips(like.ndim)], 1)


def mirrored_field(p: Field | None, like: Tensor) -> Field | None:
    """Likewise for a field of forward differences, which lie between the pixels."""
    if p is None:
        return None

    def seen(c: Tensor, dim: int, axes: tuple[int, ...]) -> Tensor:
        return -_flipped(c, axes).roll(-1, dim) if dim in axes else _flipped(c, axes)

    flips = _flips(like.ndim)
    return tuple(torch.cat([seen(p[dim], dim, a) for a in flips], 1) for dim in range(-len(p), 0))


def mean_of_mirrors(x: Tensor) -> Tensor:
    flips = _flips(x.ndim)
    parts = zip(x.chunk(len(flips), 1), flips, strict=True)
    first, *others = (_flipped(part, axes) for part, axes in parts)
    return sum(others, first) / len(flips)
