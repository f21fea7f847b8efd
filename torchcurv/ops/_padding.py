"""Extending an image past its edge."""

from typing import Any

import torch
from torch import Tensor

from .._utils.modes import is_symbol, traced
from .._utils.torch_private import assume
from ._tables import shared

_SMOOTH = sorted(
    n for i in range(25) for j in range(16) for k in range(11) if (n := 2**i * 3**j * 5**k) <= 2**24
)
_NEEDS_BOUND = torch.__version__ < "2.14"  # To know that a convolution's indices fit 32 bits.


def largest_factor(size: int) -> int:
    """The largest prime factor, which decides how quick an FFT of this size is."""
    factor = 2
    while factor * factor <= size:
        size, factor = (size // factor, factor) if size % factor == 0 else (size, factor + 1)
    return size


def fast_size(size: int, multiple: int = 2) -> int:
    """The smallest multiple from ``size`` up with no prime factor above 5: quick for the FFT."""
    count = (size + multiple - 1) // multiple
    if not is_symbol(size):
        return multiple * next(n for n in _SMOOTH if n >= count)
    # Looked up inside the graph, so that an exported model pads as the original does.
    table = torch.tensor(_SMOOTH)
    found: Any = torch.where(table >= count, table, _SMOOTH[-1]).min()
    if not torch.jit.is_tracing():
        found = found.item()
        assume(found >= 2)
        assume(multiple * found >= size)
        if _NEEDS_BOUND:
            assume(found <= 8192 // multiple)
    return multiple * found


def extension_index(size: int, before: int, after: int, wrap: bool, device: torch.device) -> Tensor:
    """Source indices of an axis extended by wrapping or mirroring, however far."""

    def build() -> Tensor:
        index = torch.arange(-before, size + after, device=device)
        count: Any = torch.ones(size, device=device, dtype=torch.long).sum() if traced() else size
        if wrap:
            return index % count
        index = index % (2 * count)
        return torch.minimum(index, 2 * count - 1 - index)

    return shared(build, size, before, after, wrap, device)


def mirror_axis(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    """Extend one axis, counted from the end, by mirroring, edge pixel included."""
    if not traced() and not (before or after):
        return x
    index = extension_index(x.shape[dim], before, after, False, x.device)
    if dim == -1 and not traced():
        return x.gather(-1, index.expand(*x.shape[:-1], -1))
    return x.index_select(dim, index)


def mirror_pad(x: Tensor, top: int, bottom: int, left: int, right: int) -> Tensor:
    """Likewise the last two axes."""
    return mirror_axis(mirror_axis(x, -2, top, bottom), -1, left, right)


def fast_shape(x: Tensor, multiple: int = 2) -> tuple[int, int]:
    return fast_size(x.shape[-2], multiple), fast_size(x.shape[-1], multiple)


def pad_to(x: Tensor, shape: tuple[int, int]) -> Tensor:
    """Mirror the bottom and right edges out to this height and width."""
    return mirror_pad(x, 0, shape[0] - x.shape[-2], 0, shape[1] - x.shape[-1])


def cropped(x: Tensor, like: Tensor) -> Tensor:
    """Undo :func:`pad_to`."""
    return x.narrow(-2, 0, like.shape[-2]).narrow(-1, 0, like.shape[-1])


def neighbours(x: Tensor, stride: int = 1) -> list[Tensor]:
    """The eight neighbours in the plane, of every so many pixels.

    Past the edge stands the second row or column, so that no pixel is its own neighbour.
    """
    (height, width), padded = x.shape[-2:], x
    for dim in (-2, -1):
        inner = int(x.shape[dim] > 1)
        ends = padded.narrow(dim, inner, 1), padded.narrow(dim, -1 - inner, 1)
        padded = torch.cat((ends[0], padded, ends[1]), dim)
    places = [(row, col) for row in range(3) for col in range(3) if (row, col) != (1, 1)]
    return [padded[..., r : r + height : stride, c : c + width : stride] for r, c in places]
