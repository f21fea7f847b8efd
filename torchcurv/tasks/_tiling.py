"""Running a local operation over groups of images and overlapping tiles, within memory."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

LEAST_TILE = 128
_ALIGN = 4  # Tiles start on CurvNet's coarsest grid, so that they agree where they overlap.
_CPU_PIXELS = 1 << 18
_DEVICE_PIXELS = 1 << 24


def default_tile(x: Tensor) -> int:
    """The side at which a tile has a million samples, so that colour takes no more memory."""
    return max(LEAST_TILE, round(1024 / math.sqrt(x.shape[1])))


def out_of_memory(error: BaseException) -> bool:
    text = str(error)
    return isinstance(error, (MemoryError, torch.OutOfMemoryError)) or (
        isinstance(error, RuntimeError) and ("out of memory" in text or "can't allocate" in text)
    )


def _spans(size: int, tile: int, overlap: int) -> list[slice]:
    """As few equal spans of about ``tile`` as cover ``size``, each overlapping the next."""
    if size <= tile:
        return [slice(0, size)]
    count = math.ceil((size - overlap) / (tile - overlap))
    step = math.ceil((size - overlap) / count / _ALIGN) * _ALIGN
    return [slice(i, min(i + step + overlap, size)) for i in range(0, size - overlap, step)]


def _window(span: slice, size: int, overlap: int, like: Tensor) -> Tensor:
    """Weights that sum to one with the neighbours', and ignore the pixels nearest a cut."""
    at = torch.arange(span.start, span.stop, device=like.device, dtype=like.dtype) + 0.5
    window = torch.ones_like(at)
    for cut in (span.start, span.stop):
        if 0 < cut < size:
            window = window * ((at - cut).abs() * (3 / overlap) - 1).clamp(0, 1)
    return window


def _cut(x: Tensor, images: slice, rows: slice, cols: slice) -> Tensor:
    """Slice each axis, except those that broadcast."""
    parts = images, slice(None), rows, cols
    return x[tuple(p if n > 1 else slice(None) for p, n in zip(parts, x.shape, strict=True))]


def _run(
    function: Callable[..., Tensor], tensors: Sequence[Tensor], group: int, tile: int, overlap: int
) -> Tensor:
    count, _, height, width = tensors[0].shape
    pieces = list(
        itertools.product(
            [slice(i, i + group) for i in range(0, count, group)],
            _spans(height, tile, overlap),
            _spans(width, tile, overlap),
        )
    )
    if len(pieces) == 1:
        return function(*tensors)
    out = None
    for images, rows, cols in pieces:
        part = function(*(_cut(x, images, rows, cols) for x in tensors))
        if out is None:
            out = part.new_zeros(count, part.shape[1], height, width)
        if part.shape[-2:] != out.shape[-2:]:
            down = _window(rows, height, overlap, part)[:, None]
            part = part * (down * _window(cols, width, overlap, part))
        out[images, :, rows, cols] += part
    assert out is not None
    return out


def tiled(
    function: Callable[..., Tensor], x: Tensor, *others: Tensor, tile: int, overlap: int = 72
) -> Tensor:
    """``function(x, *others)``, piece by piece; the others are 4-D and broadcast against x.

    On running out of memory it tries again with fewer images at a time, then with smaller tiles.
    """
    least = max(LEAST_TILE, 2 * overlap + _ALIGN)
    tile = max(tile, least)
    pixels = x.shape[1] * min(tile, x.shape[2]) * min(tile, x.shape[3])
    group = min(len(x), max(1, (_CPU_PIXELS if x.is_cpu else _DEVICE_PIXELS) // pixels))
    while True:
        try:
            return _run(function, (x, *others), group, tile, overlap)
        except (RuntimeError, MemoryError) as error:
            side = min(tile, max(x.shape[-2:]))
            if not out_of_memory(error) or (group == 1 and side <= least):
                raise
        group, tile = (group // 2, tile) if group > 1 else (1, max(least, side // 2))
