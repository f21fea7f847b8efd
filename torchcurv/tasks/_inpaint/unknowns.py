"""Minimising a local quadratic form over some pixels, at a cost that follows their number."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._utils.modes import has_values
from ...ops._linear import LinearMap, chebyshev

_FEW = 1 << 12  # Up to this many, the number of operations counts for more than their size.
_SPARSE = 6  # A listed pixel costs about as much as this many of a whole image.


class Unknowns:
    """The missing pixels of a batch, as a list for each of the mask's planes.

    Slot 0 of a list stands for every known pixel, and a short list ends in unused slots.
    """

    def __init__(self, missing: Tensor) -> None:
        self._missing, flat = missing, missing.flatten(2)
        counts = flat.sum(2, keepdim=True)
        most = int(counts.max()) if has_values(counts) else flat.shape[2]
        self._listed = most <= max(_FEW, flat.shape[2] // _SPARSE)
        if self._listed:
            slots, pixels = (torch.arange(n, device=flat.device) for n in (most + 1, flat.shape[2]))
            self._slots, self._used = flat.cumsum(2) * flat, (slots > 0) & (slots <= counts)
            self._places = counts.new_zeros(self._used.shape).scatter(2, self._slots, pixels * flat)

    def relax(self, u: Tensor, energy: LinearMap, radius: int, steps: Sequence[int]) -> Tensor:
        """Lower the quadratic form of ``energy``: a map of norm one at most, which treats all
        channels alike and looks ``radius`` pixels each way."""
        if not self._listed:
            free = self._missing.to(u.dtype)
            return u + chebyshev(lambda x: free * energy(x), -free * energy(u), steps)
        weights, neighbours = self._stencils(energy, radius, u)
        neighbours = neighbours.expand(-1, u.shape[1], -1, -1)

        def matrix(x: Tensor) -> Tensor:
            near = x.expand_as(neighbours).gather(3, neighbours)
            return (weights * near).sum(2, keepdim=True)

        rhs = self._used * _taken(-energy(u).flatten(2), self._places)
        change = chebyshev(matrix, rhs[:, :, None], steps)[:, :, 0]
        return u + _taken(change, self._slots).view_as(u)

    def _stencils(self, energy: LinearMap, radius: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """The weight and the slot of each neighbour, as ``(B, planes, neighbours, slots)``."""
        side, (height, width) = 2 * radius + 1, like.shape[-2:]
        # No two pixels of one colour share a neighbour, so one probe reads all their weights.
        rows, cols, palette = (
            torch.arange(n, device=like.device) for n in (height, width, side**2)
        )
        probes = rows[:, None] % side * side + cols % side == palette[:, None, None]
        answers = energy(probes[None].to(like.dtype)).expand(len(like), -1, -1, -1)
        places = self._places[:, :, None]
        row = places // width + palette[:, None] // side
        col = places % width + palette[:, None] % side
        colours = (row - radius) % side * side + (col - radius) % side
        weights = answers.flatten(1).gather(1, (colours * (height * width) + places).flatten(1))
        framed = F.pad(self._slots.view_as(self._missing), (radius,) * 4).flatten(2)
        neighbours = framed.gather(2, (row * (width + 2 * radius) + col).flatten(2))
        return self._used[:, :, None] * weights.view_as(row), neighbours.view_as(row)


def _taken(x: Tensor, index: Tensor) -> Tensor:
    return x.gather(2, index.expand(-1, x.shape[1], -1))
