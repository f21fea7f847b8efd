"""The linear maps of the learned energy, each beside its adjoint. All act on the last two axes."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._utils.modes import writable
from ..ops._fusion import gathering_stage, stage
from ..ops._lattice import Boundary
from ..ops._padding import extension_index

TAPS = 5
"""The side of a filter."""


def _sources(like: Tensor, dim: int, reach: int, boundary: Boundary) -> Tensor:
    return extension_index(like.shape[dim], reach, reach, boundary == "periodic", like.device)


def _extended(x: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    x = x.index_select(-2, rows)
    return x.gather(-1, cols.expand(*x.shape[:-1], -1))


@gathering_stage
def _smoothed(x: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    x = _extended(x, rows, cols)
    x = torch.add(x[..., 1:-3, :] + x[..., 3:-1, :], x[..., 2:-2, :], alpha=2)
    return torch.add(x[..., 1:-3] + x[..., 3:-1], x[..., 2:-2], alpha=2) / 16


class Neighbourhoods:
    """The pixels around each pixel of some planes, which are mirrored or wrapped past the edge."""

    def __init__(self, like: Tensor, boundary: Boundary) -> None:
        self._size = like.shape[-2], like.shape[-1]
        self._rows, self._cols = (_sources(like, dim, TAPS // 2, boundary) for dim in (-2, -1))

    def patches(self, x: Tensor) -> Tensor:
        """From ``(B, C, H, W)`` to ``(B, C, TAPS², H·W)``."""
        shape, x = (*x.shape[:2], TAPS**2, -1), _extended(x, self._rows, self._cols)
        if writable(x):  # Six times quicker, but its backward pass is slow.
            return x.unfold(2, self._size[0], 1).unfold(3, self._size[1], 1).reshape(shape)
        return F.unfold(x, TAPS).reshape(shape)

    def overlaid(self, patches: Tensor) -> Tensor:
        """The adjoint of :meth:`patches`."""
        (height, width), (count, channels, _, pixels) = self._size, patches.shape
        wide = height + TAPS - 1, width + TAPS - 1
        x = F.fold(patches.reshape(count, channels * TAPS**2, pixels), wide, TAPS)
        x = torch.zeros_like(x[..., :height, :]).index_add(-2, self._rows, x)
        return torch.zeros_like(x[..., :width]).scatter_add(-1, self._cols.expand_as(x), x)

    def smoothed(self, x: Tensor) -> Tensor:
        """A blur by ``[1, 2, 1] / 4`` along each axis, which is its own adjoint."""
        return _smoothed(x, self._rows, self._cols)


def _neighbour_means(x: Tensor, dim: int) -> Tensor:
    count = x.shape[dim] - 1
    return (x.narrow(dim, 0, count) + x.narrow(dim, 1, count)) / 2


@stage
def halved(x: Tensor) -> Tensor:
    """Sums over blocks of 2×2.

    An odd side first moves by half a pixel, so that a flipped image has the same blocks.
    """
    for dim in (-2, -1):
        if x.shape[dim] % 2:
            x = torch.cat(
                (x.narrow(dim, 0, 1), _neighbour_means(x, dim), x.narrow(dim, -1, 1)), dim
            )
        x = x[..., ::2, :] + x[..., 1::2, :] if dim == -2 else x[..., ::2] + x[..., 1::2]
    return x


@stage
def doubled(x: Tensor, like: Tensor) -> Tensor:
    """The adjoint of :func:`halved`, back to the height and width of ``like``."""
    for dim in (-1, -2):
        shape = list(x.shape)
        shape[dim] *= 2
        x = torch.stack((x, x), dim).reshape(shape)
        if like.shape[dim] % 2:
            ends = 2 * x.narrow(dim, 0, 1), 2 * x.narrow(dim, -1, 1)
            x = _neighbour_means(
                torch.cat((ends[0], x.narrow(dim, 1, shape[dim] - 2), ends[1]), dim), dim
            )
    return x
