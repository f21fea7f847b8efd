"""The learned energy at one resolution: its weights, and its value and gradient on one tile.

The gradient is written out, as the forward steps in reverse. So it is ordinary tensor code, which
compiles and exports, and training needs no second derivative from autograd.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..ops._fusion import stage
from ..ops._lattice import Boundary
from ._autograd import spare
from ._correlation import convolved, correlated, mixed
from ._filters import SteeredFilters
from ._sampling import doubled, halved, smoothed

CONDITIONS = 3
_MAX_LOG = 12.0  # No optimiser step can make a weight overflow.


class Weights(NamedTuple):
    """One level's weights for one call. ``pools`` and ``heights`` have an axis for the planes."""

    filters: Tensor
    pools: Tensor
    """Each row mixes the squared responses, this level's and then the finer one's, into one t."""
    heights: Tensor
    roots: Tensor
    """The energy is ``Σ heights·(log(1 + t) + roots·(√(1 + t) − 1))``."""
    floor: Tensor | None
    """The squared slope under which the frame fades out; None if there is no frame."""
    colours: Tensor
    """The gains on the mean of R, G and B, and on their differences from it."""

    def split(self, size: int, planes: int) -> list["Weights"]:
        """The weights for each group of ``size`` planes."""
        if len(self.pools) == 1:
            return [self] * len(range(0, planes, size))
        groups = zip(self.pools.split(size), self.heights.split(size), strict=True)
        return [self._replace(pools=pools, heights=heights) for pools, heights in groups]


class Window(NamedTuple):
    """One level of a tile."""

    wide: Tensor
    """Its pixels, extended by half a filter."""
    weights: Weights
    mask: Tensor
    """One at the pixels whose energy counts, and zero elsewhere."""
    outside: tuple[int, ...]
    """How far it reaches past the plane's edges, in the order of ``F.pad``."""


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
        # How the conditions change the logarithms of each weight and of each height.
        self.pool_slopes = nn.Parameter(torch.zeros(CONDITIONS, *self.pools.shape))
        self.height_slopes = nn.Parameter(torch.zeros(CONDITIONS, units))
        self.floor = None if filters.slopes is None else nn.Parameter(torch.zeros(1))
        self.colours = nn.Parameter(torch.tensor([0.0, 0.5]))

    @stage
    def forward(
        self, conditions: Tensor, finer_vectors: int, spacing: Sequence[float] | None
    ) -> Weights:
        """``conditions`` is ``(B, CONDITIONS)``."""

        def conditioned(slopes: Tensor) -> Tensor:
            flat = (conditions[:, :, None] * slopes.to(conditions).flatten(1)).sum(1)
            return flat.unflatten(1, slopes.shape[1:])

        raw = self.pools.to(conditions) + conditioned(self.pool_slopes)
        own, total, pools = self.own, raw.shape[2], _positive(raw)
        # A vector's two components share their weight.
        columns = pools[..., :own], pools[..., own - self.filters.vectors :]
        pools = torch.cat((*columns, pools[..., total - finer_vectors :]), 2)
        heights = _positive(self.heights.to(conditions) + conditioned(self.height_slopes))
        # log(1 + a·q / (1 + b·q)) is log(1 + (a + b)·q) − log(1 + b·q).
        n = self.ratios
        pools = torch.cat((pools[:, :n] + pools[:, -n:], pools[:, n:]), 1)
        roots = _positive(self.roots.to(conditions))
        roots = torch.cat((roots[:-n], -roots[-n:]))  # Their heights are negative too.
        heights = torch.cat((heights, -heights[:, :n]), 1)
        floor = None if self.floor is None else _positive(self.floor.to(conditions))
        colours = _positive(self.colours.to(conditions))
        filters = self.filters(conditions, spacing)
        return Weights(filters, pools, heights, roots, floor, colours)


def _parts(filtered: Tensor, count: int) -> tuple[Tensor, ...]:
    """The outputs of F; of G and H, on an axis of their own; and of the slopes' two components."""
    slopes = (filtered.shape[2] - 3 * count) // 2
    fixed, turning, along, down = filtered.split((count, 2 * count, slopes, slopes), 2)
    return fixed, turning.view(*fixed.shape[:2], 2, *fixed.shape[2:]), along, down


def _squares(responses: Tensor, finer: Tensor | None) -> Tensor:
    """Summed over the channels; and after them, those of the finer level."""
    first, *others = responses.split(1, 1)
    x = first * first
    for channel in others:
        x = torch.addcmul(x, channel, channel, out=spare(x))
    return x if finer is None else torch.cat((x, finer), 2)


_smoothed = stage(smoothed)


@stage
def _structure_tensor(along: Tensor, down: Tensor) -> Tensor:
    """``|∇u|²`` times cos 2θ, sin 2θ and one."""
    xx, yy, xy = [(a * b).sum((1, 2)) for a, b in ((along, along), (down, down), (along, down))]
    return torch.stack((xx - yy, 2 * xy, xx + yy), 1)


@stage
def _steer(
    fixed: Tensor, turning: Tensor, tensor: Tensor, floor: Tensor, finer: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The responses, their :func:`_squares`, their frame, and what the frame was divided by.

    The frame is cos 2θ and sin 2θ, which shrink where the direction is unsure.
    """
    divisor = tensor[:, 2:] + floor
    frame, responses = tensor[:, :2] / divisor, fixed
    for factor, bank in zip(frame[:, None, None].unbind(3), turning.unbind(2), strict=True):
        responses = torch.addcmul(responses, factor, bank, out=spare(responses))
    return responses, _squares(responses, finer), frame, divisor


@stage
def _potentials(t: Tensor, mask: Tensor, heights: Tensor, roots: Tensor) -> tuple[Tensor, Tensor]:
    """Each plane's energy, and minus its gradient in t over the heights."""
    axes, (height, width) = (1, 3, 4), t.shape[3:]
    root = torch.addcmul(t.new_ones(()), mask, t, out=spare(t))
    root = torch.sqrt(root, out=spare(root))
    # Logarithms are slow, so two pixels share each.
    upper, lower, odd = root.split((height // 2, height // 2, height % 2), 3)
    pairs = upper * lower
    logs = torch.log(pairs, out=spare(pairs)).sum(axes) + odd.log().sum(axes)
    energy = heights * (2 * logs + roots * (root.sum(axes) - height * width))
    inverse = torch.div(mask, root, out=spare(root))
    # This is −inverse·(inverse + roots / 2), in one pass.
    slope = torch.lerp(inverse, -1 - roots[:, None, None] / 2, inverse, out=spare(inverse))
    return energy.sum(1), slope


@stage
def _unsquare(in_squares: Tensor, from_coarser: Tensor, responses: Tensor) -> Tensor:
    """From the two gradients in the squares, half that in the responses."""
    in_squares = torch.add(in_squares, from_coarser, out=spare(in_squares))
    return torch.mul(in_squares, responses, out=spare(responses))


@stage
def _unsteer(d: Tensor, turning: Tensor, frame: Tensor, divisor: Tensor) -> Tensor:
    """From the gradient in the responses, twice that in the smoothed structure tensor."""
    # With both banks in one product, Inductor's backward pass gives wrong gradients on a CPU.
    sums = [torch.mul(bank, d, out=spare(bank)).sum((1, 2)) for bank in turning.unbind(2)]
    in_cos, in_sin = [2 * x / divisor[:, 0] for x in sums]
    return torch.stack((in_cos, in_sin, -(in_cos * frame[:, 0] + in_sin * frame[:, 1])), 1)


@stage
def _unfilter(d: Tensor, frame: Tensor, in_tensor: Tensor, filtered: Tensor) -> Tensor:
    """From the gradients in the responses and in the structure tensor, that in every filter."""
    fixed, turning, along, down = _parts(filtered, d.shape[2])
    cos, sin, size = in_tensor[:, None].split(1, 2)
    in_along = torch.addcmul((size + cos) * along, sin, down)
    in_down = torch.addcmul((size - cos) * down, sin, along)
    in_turning = torch.mul(frame[:, None, :, None], d[:, :, None], out=spare(turning))
    if spare(filtered) is None:
        return torch.cat((d, *in_turning.unbind(2), in_along, in_down), 2)
    # Each gradient takes the place of its filter's output. The largest are there already.
    for part, gradient in ((fixed, d), (along, in_along), (down, in_down)):
        part.copy_(gradient)
    return filtered


def _padded(x: Tensor, outside: Sequence[int], sign: int) -> Tensor:
    """With zeros past the plane's edges, or for a sign of −1 without what lies there."""
    return F.pad(x, [sign * n for n in outside]) if any(outside) else x


def evaluate(
    windows: Sequence[Window], boundary: Boundary, finer: Tensor | None = None
) -> tuple[Tensor, tuple[Tensor, ...], Tensor]:
    """Each plane's energy in all the windows, and half its gradient in each window's pixels.

    ``finer`` holds the squared responses of the level before. The gradient in them comes last.
    """
    wide, (filters, pools, heights, roots, floor, _), mask, outside = windows[0]
    count = pools.shape[2] - (0 if finer is None else finer.shape[2])
    filtered = correlated(filters, wide)
    if floor is None:
        responses, squares = filtered, _squares(filtered, finer)
    else:
        fixed, turning, along, down = _parts(filtered, count)
        tensor = _smoothed(_structure_tensor(along, down), boundary)
        responses, squares, frame, divisor = _steer(fixed, turning, tensor, floor, finer)
    energy, slope = _potentials(mixed(pools, squares), mask, heights, roots)

    in_all = mixed(pools.mT * -heights[:, None], slope)
    del slope  # The coarser levels reuse its memory.
    in_squares, in_finer = in_all.split((count, in_all.shape[2] - count), 2)
    gradients: tuple[Tensor, ...] = ()
    if windows[1:]:
        pooled = _padded(halved(_padded(squares[:, :, :count], outside, -1)), windows[1].outside, 1)
        del squares
        coarser, gradients, in_pooled = evaluate(windows[1:], boundary, pooled)
        inside = mask.shape[0] - sum(outside[2:]), mask.shape[1] - sum(outside[:2])
        in_inside = doubled(_padded(in_pooled, windows[1].outside, -1), inside)
        d = _unsquare(in_squares, _padded(in_inside, outside, 1), responses)
        energy = energy + coarser
        del in_inside
    else:
        d = torch.mul(in_squares, responses, out=spare(responses))
    if floor is not None:
        in_tensor = _smoothed(_unsteer(d, turning, frame, divisor), boundary)
        d = _unfilter(d, frame, in_tensor, filtered)
    return energy, (convolved(filters, d), *gradients), in_finer
