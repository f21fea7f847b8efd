"""Running a local operation over groups of images and overlapping tiles, within memory."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.failures import out_of_memory
from ..._utils.modes import traced
from ...ops._padding import fast_size

LEAST_TILE = 128
OVERLAP = 72
_ALIGN = 8  # Tiles start on CurvNet's coarsest grid, so that they agree where they overlap.

_watcher: ContextVar[Callable[[int, int], None] | None] = ContextVar("watcher", default=None)


class Blocks(NamedTuple):
    """How a volume is cut up."""

    voxels: int = 1 << 22
    """About the most samples in one block."""
    side: int = 176
    """The default of its height and width."""
    overlap: int = 24
    depth_overlap: int = 24


@contextlib.contextmanager
def reporting_progress(watcher: Callable[[int, int], None] | None) -> Iterator[None]:
    """Tell ``watcher`` how many blocks of a volume are done, and of how many."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def samples_at_once(x: Tensor) -> int:
    """What fits in a CPU's cache, or fills a GPU."""
    return 1 << (18 if x.is_cpu else 24)


def groups(keys: Sequence[Any]) -> dict[Any, list[int]]:
    """The indices that have each key."""
    found: dict[Any, list[int]] = {}
    for index, key in enumerate(keys):
        found.setdefault(key, []).append(index)
    return found


def _spans(size: int, tile: int, overlap: int, volume: bool) -> list[slice]:
    """Spans of at most about ``tile`` that cover ``size``, each overlapping the next."""
    if size <= tile:
        return [slice(0, size)]

    def cut(count: int) -> list[slice]:
        step = math.ceil((size - overlap) / count / _ALIGN) * _ALIGN
        if not volume:  # A tile is padded to a size that suits the FFT, so it may as well be that.
            step = max(step, (fast_size(step + overlap, _ALIGN) - overlap) // _ALIGN * _ALIGN)
        return [slice(i, min(i + step + overlap, size)) for i in range(0, size - overlap, step)]

    def padded(spans: list[slice]) -> int:
        return sum(fast_size(span.stop - span.start, _ALIGN) for span in spans)

    count = math.ceil((size - overlap) / (tile - overlap))
    return cut(count) if volume else min(cut(count), cut(count + 1), key=padded)


def _window(span: slice, size: int, overlap: int, like: Tensor) -> Tensor:
    """Weights that sum to one with the neighbours', and ignore the pixels nearest a cut."""
    at = torch.arange(span.start, span.stop, device=like.device, dtype=like.dtype) + 0.5
    window = torch.ones_like(at)
    for cut in (span.start, span.stop):
        if 0 < cut < size:
            window = window * ((at - cut).abs() * (3 / overlap) - 1).clamp(0, 1)
    return window


def _cut(x: Any, images: slice, spans: Sequence[slice]) -> Any:
    """Slice each axis of a tensor, except those that broadcast; of a noise profile, the images."""
    if not isinstance(x, Tensor):
        return x if x is None or len(x) == 1 else x[images]
    parts = images, slice(None), *spans
    return x[tuple(p if n > 1 else slice(None) for p, n in zip(parts, x.shape, strict=True))]


def _run(
    function: Callable[..., Tensor],
    inputs: Sequence[Any],
    group: int,
    sides: Sequence[int],
    overlaps: Sequence[int],
) -> Tensor:
    count, _, *sizes = inputs[0].shape
    batches = [slice(i, i + group) for i in range(0, count, group)]
    volume = len(sizes) == 3
    cuts = (_spans(n, s, o, volume) for n, s, o in zip(sizes, sides, overlaps, strict=True))
    pieces = list(itertools.product(batches, *cuts))
    if len(pieces) == 1:
        return function(*inputs)
    out, watcher = None, _watcher.get() if volume else None
    for index, (images, *spans) in enumerate(pieces):
        part = function(*(_cut(x, images, spans) for x in inputs))
        if out is None:
            out = part.new_zeros(count, part.shape[1], *sizes)
        for dim, span, size, overlap in zip(
            range(-len(sizes), 0), spans, sizes, overlaps, strict=True
        ):
            if part.shape[dim] != size:
                part = part * _window(span, size, overlap, part).view(-1, *(1,) * (-1 - dim))
        out[(images, slice(None), *spans)] += part
        if watcher is not None:
            watcher(index + 1, len(pieces))
    assert out is not None
    return out


def tiled(
    function: Callable[..., Tensor],
    x: Tensor,
    *others: Any,
    tile: int | None,
    overlap: int = OVERLAP,
    blocks: Blocks = Blocks(),  # noqa: B008
) -> Tensor:
    """``function(x, *others)``, piece by piece; tensors among the others broadcast against x.

    By default a tile has a million samples, so that colour takes no more memory. On running out
    it tries again with fewer images at a time, then with smaller tiles. A traced graph has none.
    """
    if traced():
        return function(x, *others)
    volume, channels = x.ndim == 5, x.shape[1]
    overlap = blocks.overlap if volume else overlap
    least = max(LEAST_TILE, 2 * overlap + _ALIGN)
    tile = max(least, tile or round((blocks.side if volume else 1024) / math.sqrt(channels)))
    budget, group = blocks.voxels, len(x)
    while True:
        sides, overlaps = [tile, tile], [overlap, overlap]
        samples = channels * min(tile, x.shape[-2]) * min(tile, x.shape[-1])
        thinnest = 2 * blocks.depth_overlap + _ALIGN
        if volume:
            depth = max(thinnest, min(tile, budget // samples))
            sides, overlaps = [depth, *sides], [blocks.depth_overlap, *overlaps]
            samples *= min(depth, x.shape[2])
        group = min(group, max(1, samples_at_once(x) // samples))
        try:
            return _run(function, (x, *others), group, sides, overlaps)
        except (RuntimeError, MemoryError) as error:
            side = min(tile, max(x.shape[-2:]))
            smallest = side <= least and (not volume or min(sides[0], x.shape[2]) <= thinnest)
            if not out_of_memory(error) or (group == 1 and smallest):
                raise
        if group > 1:
            group //= 2
        else:
            tile, budget = max(least, side // 2), samples // 4
