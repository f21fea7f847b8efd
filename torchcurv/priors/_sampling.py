"""The linear maps of the learned energy, each beside its adjoint. All act on the last two axes."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._utils.modes import writable
from ..ops._lattice import Boundary
from ..ops._padding import extension_index
from ..ops._tables import shared
from ._correlation import TAPS


def _flat(x: Tensor) -> Tensor:
    return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])


class Extension:
    """Mirrors or wraps planes ``like`` these past each edge, by half a filter and a margin."""

    def __init__(self, like: Tensor, margin: int, boundary: Boundary) -> None:
        (height, width), reach = like.shape[-2:], TAPS // 2 + margin

        def build() -> Tensor:
            rows, cols = (
                extension_index(n, reach, reach, boundary == "periodic", like.device)
                for n in (height, width)
            )
            return rows[:, None] * width + cols

        self._sources = shared(build, Extension, height, width, reach, boundary, like.device)

    def extended(self, x: Tensor) -> Tensor:
        wide = _flat(x).gather(-1, _flat(self._sources).expand(*x.shape[:-2], -1))
        return wide.reshape(*x.shape[:-2], *self._sources.shape)

    def folded_in(self, wide: Tensor, onto: Tensor) -> Tensor:
        """The adjoint of :meth:`extended`, added to ``onto``."""
        sources = _flat(self._sources).expand(*wide.shape[:2], -1)
        return _flat(onto).scatter_add(-1, sources, _flat(wide)).reshape(onto.shape)


def smoothed(x: Tensor, boundary: Boundary) -> Tensor:
    """Blurred by ``[1, 2, 1] / 4`` along each axis; its own adjoint."""
    x = F.pad(x, (1, 1, 1, 1), "circular" if boundary == "periodic" else "replicate")
    for dim in (-2, -1):
        before, at, after = (x.narrow(dim, k, x.shape[dim] - 2) for k in range(3))
        x = (before + after).add_(at, alpha=2)
    return x.div_(16)


def _every_other(x: Tensor, dim: int, first: int) -> Tensor:
    return x[..., first::2, :] if dim == -2 else x[..., first::2]


def _neighbour_means(x: Tensor, dim: int) -> Tensor:
    count = x.shape[dim] - 1
    return torch.lerp(x.narrow(dim, 0, count), x.narrow(dim, 1, count), 0.5)


def halved(x: Tensor) -> Tensor:
    """Sums over blocks of 2×2.

    An odd side first moves by half a pixel, so that a flipped image has the same blocks.
    """
    for dim in (-2, -1):
        even, odd = _every_other(x, dim, 0), _every_other(x, dim, 1)
        if x.shape[dim] % 2:
            odd = torch.cat((x.narrow(dim, 0, 1), odd, x.narrow(dim, -1, 1)), dim)
            odd = _neighbour_means(odd, dim)
        x = even + odd
    return x


def _repeated(x: Tensor, dim: int) -> Tensor:
    shape = list(x.shape)
    shape[dim] *= 2
    if dim == -1 and writable(x):  # On a CPU, this is six times as quick as the stack.
        return torch.view_as_real(torch.complex(x, x)).reshape(shape)
    return torch.stack((x, x), dim).reshape(shape)


def doubled(x: Tensor, shape: Sequence[int]) -> Tensor:
    """The adjoint of :func:`halved`, back to the height and width that ``shape`` ends in."""
    for dim in (-1, -2):
        x = _repeated(x, dim)
        if shape[dim] % 2:
            ends = 2 * x.narrow(dim, 0, 1), 2 * x.narrow(dim, -1, 1)
            x = torch.cat((ends[0], x.narrow(dim, 1, x.shape[dim] - 2), ends[1]), dim)
            x = _neighbour_means(x, dim)
    return x
