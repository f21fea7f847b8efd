"""The learned energy at one resolution: its weights, and its value and gradient for some planes.

The gradient is written out, as the forward steps in reverse. So it is ordinary tensor code, which
compiles and exports, and training needs no second derivative from autograd.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..ops._fusion import stage
from ..ops._lattice import Boundary
from ..ops._transforms import exact_product
from ._filters import SteeredFilters
from ._sampling import Neighbourhoods, doubled, halved

CONDITIONS = 3
_MAX_LOG = 12.0  # No optimiser step can make a weight overflow.


class Weights(NamedTuple):
    """Of one level, for one call. ``pools`` and ``heights`` have an axis for the images."""

    filters: Tensor
    pools: Tensor
    """Each row mixes the squared responses, this level's and then the finer one's, into one t."""
    heights: Tensor
    roots: Tensor
    """The energy is ``Σ heights·log(1 + t) + roots·(√(1 + t) − 1)``."""
    floor: Tensor | None
    """The squared slope under which the frame fades out; None if there is no frame."""
    colours: Tensor
    """The gains on the mean of R, G and B, and on their differences from it."""


class Frame(NamedTuple):
    """cos 2θ and sin 2θ, which shrink where the direction is unsure; and what divided them."""

    cos: Tensor
    sin: Tensor
    inverse: Tensor


def _positive(raw: Tensor) -> Tensor:
    return raw.clamp(-2 * _MAX_LOG, _MAX_LOG).exp()


class Level(nn.Module):
    """``units`` potentials ``h·log(1 + a·q / (1 + b·q))`` of the squared responses q.

    Only the first ``ratios`` have a b. Each of the sums also enters the energy under a root.
    """

    def __init__(self, filters: SteeredFilters, units: int, ratios: int, finer: int) -> None:
        super().__init__()
        self.filters, self.ratios, rows = filters, ratios, units + ratios
        self.own = filters.responses - filters.vectors
        self.pools = nn.Parameter(torch.zeros(rows, self.own + finer))
        nn.init.normal_(self.pools, -4, 2)
        with torch.no_grad():
            self.pools[:, self.own :] -= 1.4  # The finer level's squares come as sums of four.
        self.heights = nn.Parameter(torch.full((units,), -3.0))
        self.roots = nn.Parameter(torch.full((rows,), -3.0))  # As shares of the heights.
        # How the conditions change the logarithms of each row's weights and of each height.
        self.pool_slopes = nn.Parameter(torch.zeros(CONDITIONS, rows))
        self.height_slopes = nn.Parameter(torch.zeros(CONDITIONS, units))
        self.floor = None if filters.slopes is None else nn.Parameter(torch.zeros(1))
        self.colours = nn.Parameter(torch.tensor([0.0, 0.5]))

    @stage
    def forward(
        self, conditions: Tensor, finer_vectors: int, spacing: Sequence[float] | None
    ) -> Weights:
        """``conditions`` is ``(B, CONDITIONS)``."""

        def conditioned(slopes: Tensor) -> Tensor:
            return (conditions[:, :, None] * slopes.to(conditions)).sum(1)

        raw = self.pools.to(conditions) + conditioned(self.pool_slopes)[:, :, None]
        own, total, pools = self.own, raw.shape[2], _positive(raw)
        # A vector's two components share their weight.
        columns = pools[..., :own], pools[..., own - self.filters.vectors :]
        pools = torch.cat((*columns, pools[..., total - finer_vectors :]), 2)
        heights = _positive(self.heights.to(conditions) + conditioned(self.height_slopes))
        # log(1 + a·q / (1 + b·q)) is log(1 + (a + b)·q) − log(1 + b·q).
        n = self.ratios
        pools = torch.cat((pools[:, :n] + pools[:, -n:], pools[:, n:]), 1)
        roots = torch.cat((heights, heights[:, :n]), 1) * _positive(self.roots.to(conditions))
        heights = torch.cat((heights, -heights[:, :n]), 1)
        floor = None if self.floor is None else _positive(self.floor.to(conditions))
        colours = _positive(self.colours.to(conditions))
        return Weights(self.filters(conditions, spacing), pools, heights, roots, floor, colours)


def _squares(responses: Tensor, finer: Tensor | None) -> Tensor:
    """Summed over the channels; and after them, those of the finer level."""
    x = responses * responses
    x = x if x.shape[1] == 1 else x.sum(1, keepdim=True)
    return x if finer is None else torch.cat((x, finer), 2)


def _recoloured(x: Tensor, gains: Tensor) -> Tensor:
    """Three channels are RGB, whose differences vary less than their mean. Its own adjoint."""
    if x.shape[1] != 3:
        return x
    return gains[1] * x + (gains[0] - gains[1]) * x.mean(1, keepdim=True)


def _mixed(matrix: Tensor, x: Tensor) -> Tensor:
    """The rows of ``(B, C, rows, H, W)``, mixed by one matrix or by one for each image."""
    planes = x.reshape(-1, x.shape[2], x.shape[3] * x.shape[4])
    mixed = exact_product(matrix.expand(planes.shape[0], -1, -1), planes)
    return mixed.reshape(*x.shape[:2], mixed.shape[1], *x.shape[3:])


@stage
def _structure_tensor(along: Tensor, down: Tensor) -> Tensor:
    """``|∇u|²`` times cos 2θ, sin 2θ and one."""
    xx, yy = along * along, down * down
    return torch.stack((xx - yy, 2 * along * down, xx + yy), 1).sum((2, 3))


@stage
def _steer(
    banks: tuple[Tensor, ...], tensor: Tensor, floor: Tensor, finer: Tensor | None
) -> tuple[Tensor, Tensor, Frame]:
    """The responses, their :func:`_squares`, and the frame that they are taken in."""
    cos, sin, size = tensor[:, None].split(1, 2)
    inverse = (size + floor).reciprocal()
    cos, sin = cos * inverse, sin * inverse
    responses = torch.addcmul(torch.addcmul(banks[0], cos, banks[1]), sin, banks[2])
    return responses, _squares(responses, finer), Frame(cos, sin, inverse)


@stage
def _potentials(t: Tensor, heights: Tensor, roots: Tensor) -> tuple[Tensor, Tensor]:
    """Each image's energy, and its gradient in t."""
    t, axes = t + 1, (1, 3, 4)  # On a CPU, log1p takes ten times as long as log.
    inverse, pixels = t.rsqrt(), t.shape[3] * t.shape[4]
    energy = t.log().sum(axes) * heights + ((t * inverse).sum(axes) - pixels) * roots
    heights, roots = heights[:, None, :, None, None], roots[:, None, :, None, None]
    return energy.sum(1), inverse * torch.addcmul(roots / 2, heights, inverse)


@stage
def _coarser(smooth: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """The next level's image, and its ``finer``."""
    return halved(smooth) / 2, halved(squares)


@stage
def _from_coarser(
    in_image: Tensor, in_finer: Tensor, in_squares: Tensor, responses: Tensor
) -> tuple[Tensor, Tensor]:
    """From the gradients in what :func:`_coarser` gave, those in ``smooth`` and the responses."""
    in_squares = in_squares + doubled(in_finer, responses)
    return doubled(in_image / 2, responses), in_squares * responses


@stage
def _unsteer(d: Tensor, banks: tuple[Tensor, ...], frame: Frame) -> tuple[Tensor, ...]:
    """From the gradient in the responses, that in the smoothed structure tensor."""
    cos, sin, inverse = (x[:, 0] for x in frame)
    to_cos, to_sin = ((d * bank).sum((1, 2))[:, None] * inverse for bank in banks[1:])
    return to_cos, to_sin, -(to_cos * cos + to_sin * sin)


@stage
def _unfilter(d: Tensor, frame: Frame, tensor: Tensor, along: Tensor, down: Tensor) -> Tensor:
    """From the gradients in the responses and in the structure tensor, that in every filter."""
    cos, sin, size = (2 * tensor[:, None]).split(1, 2)
    slopes = (size + cos) * along + sin * down, (size - cos) * down + sin * along
    return torch.cat((d, frame.cos * d, frame.sin * d, *slopes), 2)


def evaluate(
    x: Tensor, levels: Sequence[Weights], boundary: Boundary, finer: Tensor | None = None
) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
    """Each image's energy at this level and at each coarser one, and half the sum's gradient.

    ``finer`` holds the squared responses of the level before. The gradient in them comes last.
    """
    (filters, pools, heights, roots, floor, colours), near = levels[0], Neighbourhoods(x, boundary)
    count = pools.shape[2] - (0 if finer is None else finer.shape[2])
    filtered = _mixed(filters, near.patches(near.extended(_recoloured(x, colours))))
    if floor is None:
        responses, squares = filtered, _squares(filtered, finer)
    else:
        slopes = (filtered.shape[2] - 3 * count) // 2
        *rows, along, down = filtered.split((count, count, count, slopes, slopes), 2)
        banks, tensor = tuple(rows), near.smoothed(_structure_tensor(along, down))
        responses, squares, frame = _steer(banks, tensor, floor, finer)
    energy, slope = _potentials(_mixed(pools, squares), heights, roots)

    in_all = _mixed(pools.mT, slope)
    in_squares, in_finer = in_all.split((count, in_all.shape[2] - count), 2)
    if levels[1:]:
        coarse, pooled = _coarser(near.smoothed(x), squares[:, :, :count])
        energies, in_coarse, in_pooled = evaluate(coarse, levels[1:], boundary, pooled)
        in_smooth, d = _from_coarser(in_coarse, in_pooled, in_squares, responses)
        energies, gradient = (energy, *energies), near.smoothed(in_smooth)
    else:
        energies, gradient, d = (energy,), torch.zeros_like(x), in_squares * responses
    if floor is not None:
        d = _unfilter(d, frame, near.smoothed(*_unsteer(d, banks, frame)), along, down)
    wide = _recoloured(near.overlaid(_mixed(filters.T, d)), colours)
    return energies, near.folded_in(wide, gradient), in_finer
