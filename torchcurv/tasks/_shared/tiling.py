"""Running a local operation over groups of images and overlapping tiles, within memory.

A CPU takes one tile at a time, which stays in its cache. On a GPU the launch of an operation costs
more than a tile's arithmetic, so tiles have one size there, and are stacked into large batches.
"""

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
_COPIES = 128  # Of its input: a little more than the hungriest task holds at its peak.
_CPU_SAMPLES, _MOST_SAMPLES = 1 << 18, 1 << 26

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


def _free_bytes(device: torch.device) -> float:
    """What a GPU has free, with what torch's allocator holds idle; infinite if that is unknown."""
    if device.type == "cuda":
        with contextlib.suppress(RuntimeError, AssertionError):  # A fake tensor needs no driver.
            idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
            return torch.cuda.mem_get_info(device)[0] + idle
    return math.inf


def samples_at_once(x: Tensor) -> int:
    """What fits in a CPU's cache, or in a GPU's free memory."""
    if x.is_cpu or x.numel() <= _CPU_SAMPLES // 4:  # So small a batch is not worth the question.
        return _CPU_SAMPLES
    most = _MOST_SAMPLES if x.is_cuda else _MOST_SAMPLES // 4
    fitting = min(most, _free_bytes(x.device) / (_COPIES * x.element_size()))
    # With a power of two, the batches keep their shapes while the free memory wavers.
    return 1 << int(math.log2(max(1, fitting)))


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


def _equal_spans(size: int, tile: int, overlap: int) -> list[slice]:
    """Spans of one length, at most ``tile``, which therefore overlap by ``overlap`` or more."""
    if size <= tile:
        return [slice(0, size)]
    short = -size % _ALIGN  # Each span ends this far before the grid, as the image does.
    cells, longest = (size + short) // _ALIGN, (tile + short) // _ALIGN
    shared = math.ceil(overlap / _ALIGN)
    count = math.ceil((cells - shared) / (longest - shared))
    needed = math.ceil((cells - shared) / count) + shared
    length = min(longest, fast_size(needed * _ALIGN, _ALIGN) // _ALIGN)
    starts = (k * (cells - length) // (count - 1) * _ALIGN for k in range(count))
    return [slice(start, start + length * _ALIGN - short) for start in starts]


def _weights(spans: Sequence[slice], overlap: int, like: Tensor) -> Tensor:
    """A row along the axis for each span. They sum to one, and ignore the pixels nearest a cut."""
    size = spans[-1].stop
    ends = [(s.start or -overlap, s.stop + overlap * (s.stop == size)) for s in spans]
    # The ends go in as numbers, since a CUDA graph cannot capture an upload.
    at = torch.arange(size, device=like.device, dtype=like.dtype) + 0.5
    inside = torch.stack([torch.minimum(at - start, stop - at) for start, stop in ends])
    weights = (inside * (3 / overlap) - 1).clamp(0, 1)
    return weights / weights.sum(0)


class _Piece(NamedTuple):
    """One tile of some images."""

    images: slice
    spans: Sequence[slice]
    ranks: Sequence[int]
    """Which span it is along each axis."""

    def of(self, x: Tensor) -> Tensor:
        """Slice each axis, except those that broadcast."""
        parts = self.images, slice(None), *self.spans
        return x[tuple(p if n > 1 else slice(None) for p, n in zip(parts, x.shape, strict=True))]


def _stacked(x: Any, pieces: Sequence[_Piece], like: Tensor) -> Any:
    """These pieces of a tensor as one batch; of a noise profile, the images that they show.

    Several pieces come together only if each has all the images.
    """
    if not isinstance(x, Tensor):
        if x is None or len(x) == 1:
            return x
        if len(pieces) == 1:
            return x[pieces[0].images]
        return x[torch.arange(len(x), device=like.device).repeat(len(pieces))]
    if len(pieces) == 1:
        return pieces[0].of(x)
    x = x.expand(len(like), *x.shape[1:])
    if x.shape[2:].numel() == 1:
        return x.repeat(len(pieces), *(1,) * (x.ndim - 1))
    return torch.cat([piece.of(x) for piece in pieces])


def _batches(x: Tensor, at_once: int, cuts: Sequence[Sequence[slice]]) -> list[Sequence[_Piece]]:
    """All pieces, in batches that each have at most ``at_once`` tiles of single images."""
    group = min(at_once, len(x))
    pieces = [
        _Piece(slice(i, i + group), [cut[k] for cut, k in zip(cuts, ranks, strict=True)], ranks)
        for i in range(0, len(x), group)
        for ranks in itertools.product(*(range(len(cut)) for cut in cuts))
    ]
    count = math.ceil(len(pieces) / max(1, at_once // len(x)))
    size = math.ceil(len(pieces) / count)
    return [pieces[first : first + size] for first in range(0, len(pieces), size)]


def _run(
    function: Callable[..., Tensor],
    inputs: Sequence[Any],
    at_once: int,
    cuts: Sequence[Sequence[slice]],
    overlaps: Sequence[int],
) -> Tensor:
    x = inputs[0]
    if at_once >= len(x) and all(len(cut) == 1 for cut in cuts):
        return function(*inputs)
    out, watcher = None, _watcher.get() if x.ndim == 5 else None
    batches = _batches(x, at_once, cuts)
    for done, batch in enumerate(batches, 1):
        result = function(*(_stacked(value, batch, x) for value in inputs))
        if out is None:
            out = result.new_zeros(len(x), result.shape[1], *x.shape[2:])
            weights = [_weights(*axis, out) for axis in zip(cuts, overlaps, strict=True)]
        parts = result.unflatten(0, (len(batch), -1))
        for axis, rows in enumerate(weights):
            if len(rows) > 1:
                window = torch.stack([rows[p.ranks[axis], p.spans[axis]] for p in batch])
                shape = [-1 if k == axis else 1 for k in range(len(cuts))]
                parts = parts * window.view(len(batch), 1, 1, *shape)
        for piece, part in zip(batch, parts.unbind(), strict=True):
            piece.of(out).add_(part)
        if watcher is not None:
            watcher(done, len(batches))
    assert out is not None
    return out


def tiled(
    function: Callable[..., Tensor],
    x: Tensor,
    *others: Any,
    tile: int | None,
    overlap: int = OVERLAP,
    blocks: Blocks = Blocks(),  # noqa: B008
    default_tile: int | None = None,
) -> Tensor:
    """``function(x, *others)``, piece by piece; tensors among the others broadcast against x.

    The function must treat the images of a batch apart, since they may be tiles of one. ``tile``
    is the user's choice. Without that or a ``default_tile``, a tile has a million samples, so that
    colour takes no more memory. On running out it tries again with fewer tiles at a time, then
    with smaller ones. A traced graph has none.
    """
    if traced():
        return function(x, *others)
    volume, channels = x.ndim == 5, x.shape[1]
    overlap = blocks.overlap if volume else overlap
    least = max(LEAST_TILE, 2 * overlap + _ALIGN)
    usual = default_tile or round((blocks.side if volume else 1024) / math.sqrt(channels))
    tile, thinnest = max(least, tile or usual), 2 * blocks.depth_overlap + _ALIGN
    voxels, budget = blocks.voxels, samples_at_once(x)
    while True:
        sides, overlaps = [tile, tile], [overlap, overlap]
        if volume:
            area = channels * min(tile, x.shape[-2]) * min(tile, x.shape[-1])
            depth = max(thinnest, min(tile, voxels // area))
            sides, overlaps = [depth, *sides], [blocks.depth_overlap, *overlaps]
        axes = list(zip(x.shape[2:], sides, overlaps, strict=True))
        cuts = [_spans(*axis, volume) if x.is_cpu else _equal_spans(*axis) for axis in axes]
        samples = channels * math.prod(cut[0].stop for cut in cuts)
        most = len(x) * (1 if x.is_cpu else math.prod(map(len, cuts)))
        at_once = max(1, min(most, budget // samples))
        try:
            return _run(function, (x, *others), at_once, cuts, overlaps)
        except (RuntimeError, MemoryError) as error:
            side = min(tile, max(x.shape[-2:]))
            smallest = side <= least and (not volume or min(sides[0], x.shape[2]) <= thinnest)
            if not out_of_memory(error) or (at_once == 1 and smallest):
                raise
        budget = at_once // 2 * samples
        if at_once == 1:
            tile, voxels = max(least, side // 2), samples // 4
