"""How planes are cut into tiles, so that the energy's many maps fit a cache or a GPU's memory.

A tile is a small image of its own at every level. It overlaps its neighbours by a halo of one pixel
of the coarsest level, whose energy it leaves to them. Its sides are odd where those of the plane
are, so both are halved alike.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.modes import has_values, plain

_CPU_PIXELS = 140_000  # Smaller tiles lose more to Python and to their halos than the cache gains.
_LEAST_PIXELS = 64 * 64  # The least area of a tile, however many channels it has.
_DEVICE_PIXELS = 1 << 20  # For an accelerator whose memory is unknown.
_SHARE_OF_MEMORY, _MAPS = 0.25, 1000  # The backward pass holds about this many maps of a tile.


class Span(NamedTuple):
    """A tile's pixels along one axis of one level."""

    held: range
    """With the halo, which on a periodic plane may lie past the edge."""
    own: range
    size: int
    """The length of the whole axis."""

    @property
    def outside(self) -> tuple[int, int]:
        """How many pixels lie before the plane's start, and after its end."""
        return max(0, -self.held.start), max(0, self.held.stop - self.size)


Tile = tuple[tuple[Span, Span], ...]
"""The rows and the columns, at each level. An empty tile stands for the whole plane."""


def pixel_budget(x: Tensor) -> int | None:
    """How many values of ``x`` to take at once. A traced graph and ``torch.func`` take them all."""
    if not plain():
        return None
    if x.is_cuda and has_values(x):
        memory = torch.cuda.get_device_properties(x.device).total_memory
        return int(_SHARE_OF_MEMORY * memory / (_MAPS * x.element_size()))
    return _CPU_PIXELS if x.is_cpu else _DEVICE_PIXELS


def _spans(size: int, count: int, levels: int, wrap: bool) -> list[list[Span]]:
    """About ``count`` equally long pieces of an axis, each as its span at every level."""
    factors = [2**k for k in reversed(range(levels))]
    blocks, margin = -(-size // factors[0]), int(wrap and count > 1)  # In the coarsest pixels.
    inner = blocks + 2 * margin - 2
    step = math.ceil(inner / count) if inner > 0 else inner
    cuts = [0, *range(step + 1 - margin, blocks - 1 + margin, max(step, 1)), blocks]

    def span(first: int, last: int, factor: int) -> Span:
        length = -(-size * factor // factors[0])
        start = min(max(first - 1, -margin), inner - step - margin)
        stop = (start + step + 2 - blocks) * factor + length
        own = range(first * factor, min(last * factor, length))
        return Span(range(start * factor, stop), own, length)

    return [[span(a, b, f) for f in factors] for a, b in pairwise(cuts)]


def tiles(x: Tensor, levels: int, wrap: bool) -> list[Tile]:
    """Tiles of one shape that cover the planes of ``x``; none if they fit the budget whole."""
    budget = pixel_budget(x)
    if budget is None or x.numel() <= budget:
        return []
    (height, width), area = x.shape[-2:], max(budget // (x.shape[0] * x.shape[1]), _LEAST_PIXELS)
    across = math.ceil(width / max(2 * math.sqrt(area), area / height))
    down = math.ceil(height * width / (across * area))
    columns = _spans(width, across, levels, wrap)
    return [
        tuple(zip(rows, cols, strict=True))
        for rows in _spans(height, down, levels, wrap)
        for cols in columns
    ]


def own_pixels(rows: Span, cols: Span, like: Tensor) -> Tensor:
    """A mask that is one where the tile counts the energy, and zero in its halo."""
    mask = like.new_zeros(len(rows.held), len(cols.held))
    top, left = rows.own.start - rows.held.start, cols.own.start - cols.held.start
    mask[top : top + len(rows.own), left : left + len(cols.own)].fill_(1)
    return mask
