"""The linear maps of the learned energy, each beside its adjoint. All act on the last two axes."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._utils.modes import writable
from ..ops._fusion import gathering_stage
from ..ops._lattice import Boundary
from ..ops._padding import extension_index
from ..ops._tables import shared

TAPS = 5
"""The side of a filter."""


def _sources(like: Tensor, boundary: Boundary) -> Tensor:
    """For each pixel of a plane that is extended by half a filter, the index of its source."""
    (height, width), reach = like.shape[-2:], TAPS // 2

    def build() -> Tensor:
        rows, cols = (
            extension_index(n, reach, reach, boundary == "periodic", like.device)
            for n in (height, width)
        )
        return rows[:, None] * width + cols

    return shared(build, _sources, height, width, boundary, like.device)


def _flat(x: Tensor) -> Tensor:
    return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])


def _extended(x: Tensor, sources: Tensor) -> Tensor:
    wide = _flat(x).gather(-1, _flat(sources).expand(*x.shape[:-2], -1))
    return wide.reshape(*x.shape[:-2], *sources.shape)


@gathering_stage
def _smoothed(parts: tuple[Tensor, ...], sources: Tensor) -> Tensor:
    x = _extended(parts[0] if len(parts) == 1 else torch.cat(parts, 1), sources)
    x = torch.add(x[..., 1:-3, :] + x[..., 3:-1, :], x[..., 2:-2, :], alpha=2)
    return torch.add(x[..., 1:-3] + x[..., 3:-1], x[..., 2:-2], alpha=2) / 16


class Neighbourhoods:
    """The pixels around each pixel of some planes, which are mirrored or wrapped past the edge."""

    def __init__(self, like: Tensor, boundary: Boundary) -> None:
        self._size, self._sources = (like.shape[-2], like.shape[-1]), _sources(like, boundary)

    def extended(self, x: Tensor) -> Tensor:
        """By half a filter on each side."""
        return _extended(x, self._sources)

    def folded_in(self, wide: Tensor, onto: Tensor) -> Tensor:
        """The adjoint of :meth:`extended`, added to ``onto``."""
        sources = _flat(self._sources).expand(*wide.shape[:2], -1)
        return _flat(onto).scatter_add(-1, sources, _flat(wide)).reshape(onto.shape)

    def patches(self, wide: Tensor) -> Tensor:
        """From extended planes to ``(B, C, TAPS², H, W)``."""
        shape = *wide.shape[:2], TAPS**2, *self._size
        if writable(wide):  # Six times quicker, but its backward pass is slow.
            return wide.unfold(2, self._size[0], 1).unfold(3, self._size[1], 1).reshape(shape)
        return F.unfold(wide, TAPS).reshape(shape)

    def overlaid(self, patches: Tensor) -> Tensor:
        """The adjoint of :meth:`patches`."""
        (height, width), (count, channels) = self._size, patches.shape[:2]
        columns = patches.reshape(count, channels * TAPS**2, height * width)
        return F.fold(columns, (height + TAPS - 1, width + TAPS - 1), TAPS)

    def smoothed(self, *parts: Tensor) -> Tensor:
        """Joined as channels, and blurred by ``[1, 2, 1] / 4`` along each axis; its own adjoint."""
        return _smoothed(parts, self._sources)


def _neighbour_means(x: Tensor, dim: int) -> Tensor:
    count = x.shape[dim] - 1
    return (x.narrow(dim, 0, count) + x.narrow(dim, 1, count)) / 2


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
