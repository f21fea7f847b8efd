"""A two-means threshold that finds a rare or dim phase, and that outliers cannot take over."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.modes import some
from ...ops._filters import gaussian_blur
from ...ops._lattice import Lattice
from ...ops._padding import neighbours
from ...ops._pointwise import spatial, within
from ...solvers._core import chan_vese

WIDEST = 4.0
"""In pixels, of any blur that quiets the noise."""

DISTINCT = 4.0
"""The least distance of two phases, over their scatter. Halved noise has 2.7, and shading 3.5."""

_TAIL = 0.01  # The share of the pixels, at each end, that does not count towards the range.
_RANGE_SAMPLES = 1 << 12
_ROUNDS = 6
_AMPLE = 200
_CLEAR = 5.5  # The contrast, over the blurred noise, from which no more blur is needed.


class Split(NamedTuple):
    mask: Tensor
    """One in the brighter phase, and else zero."""
    contrast: Tensor
    """The distance between the two means."""
    scatter: Tensor
    """The root mean square distance of the pixels from their own phase's mean."""


def average(x: Tensor, weight: Tensor) -> Tensor:
    """The weighted mean of each channel."""
    total = weight.sum(spatial(weight), keepdim=True)
    return (x * weight).sum(spatial(x), keepdim=True) / total.clamp(min=1e-12)


def noise_level(x: Tensor, weight: Tensor) -> Tensor:
    """Of each channel. Edges are rare, so the mean step between neighbours measures the noise."""
    x, weight = x.flatten(2), weight.flatten(2)
    return math.sqrt(math.pi) / 2 * average(x.diff().abs(), weight[..., 1:] * weight[..., :-1])


@torch.no_grad()
def usual_range(x: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's bounds, beyond which a value is an outlier or belongs to a rare phase."""
    stride = min(math.ceil((x.shape[2:].numel() / _RANGE_SAMPLES) ** 0.5), min(x.shape[-2:]))
    around = torch.stack(neighbours(x, stride))
    sample, known = (y[..., ::stride, ::stride] for y in (x, known))
    # A pixel counts only as far as a neighbour bears it out, which keeps thin lines.
    values = sample.clamp(around.amin(0), around.amax(0)).masked_fill(known == 0, torch.inf)
    values, count = values.flatten(2).sort().values, known.flatten(2).sum(2, keepdim=True)
    ranks = torch.cat((_TAIL * count, count - 1 - (_TAIL * count).floor()), 2).long().clamp(min=0)
    ends = values.gather(2, ranks.expand(-1, x.shape[1], -1)).nan_to_num(posinf=0)
    low, high = (end.view(*x.shape[:2], *(1,) * (x.ndim - 2)) for end in ends.unbind(2))
    margin = (high - low).amax(1, keepdim=True)
    margin = torch.where(margin > 1e-5 * high.abs().amax(1, keepdim=True), margin, torch.inf)
    return low - margin, high + margin


@torch.no_grad()
def two_means(x: Tensor, weight: Tensor) -> Split:
    """Split a blurred image along its principal colour.

    From the mean, the iteration halves the noise round a rare phase. From the far tail, it stops at
    a few outliers. So it runs from both, and the split under which the values are likelier wins.
    """
    centred = (x - average(x, weight)) * (weight > 0)
    unit = centred.abs().amax(within(x), keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
    centred = centred / unit
    whole = chan_vese.main_axis(centred)
    # Neighbours in a blurred image say the same, so in a large one every other pixel will do.
    every = slice(None, None, 2 if min(x.shape[-2:]) >= _AMPLE else 1)
    s, centred, weight = (y[..., every, every].contiguous() for y in (whole, centred, weight))
    # The length of the principal axis is arbitrary, so the scale is taken from the image.
    variance = average(s * s, weight)
    scale = unit * (average(centred**2, weight).sum(1, True) / (variance + 1e-30)).sqrt()
    weight = weight / weight.sum(spatial(s), keepdim=True).clamp(min=1e-6)
    low, high = s.amin(spatial(s), keepdim=True), s.amax(spatial(s), keepdim=True)
    threshold = torch.cat((0 * high, 0.6 * torch.where(high >= -low, high, low)), 1)
    for _ in range(_ROUNDS):
        above = torch.where(s > threshold, weight, 0)
        share = above.sum(spatial(s), keepdim=True).clamp(1e-7, 1 - 1e-7)
        moment = (above * s).sum(spatial(s), keepdim=True)
        inside, outside = moment / share, -moment / (1 - share)
        threshold = (inside + outside) / 2
    contrast = inside - outside
    scatter = torch.maximum(variance - moment * contrast, 1e-6 * variance).sqrt()
    cost = scatter.log() - share * share.log() - (1 - share) * (1 - share).log()
    is_rare = (cost[:, 1:] < cost[:, :1]) & (contrast > DISTINCT * scatter)[:, 1:]
    threshold, contrast, scatter = (
        torch.where(is_rare, both[:, 1:], both[:, :1]) for both in (threshold, contrast, scatter)
    )
    return Split((whole > threshold).to(x.dtype), scale * contrast, scale * scatter)


def _either(flags: Tensor, first: Split, second: Split) -> Split:
    return Split(*(torch.where(flags, a, b) for a, b in zip(first, second, strict=True)))


def _at_finest_scale(x: Tensor, known: Tensor, grid: Lattice) -> tuple[Split, Tensor]:
    """The split under the least blur that lifts it out of the noise, and whether any does."""
    noise = noise_level(x, known).amax(1).view(-1, *(1,) * (x.ndim - 1))
    found, is_clear = None, torch.zeros_like(noise, dtype=torch.bool)
    for width in (1.0, 2.0, WIDEST):
        split = two_means(gaussian_blur(x, width, round(2.5 * width), grid), known)
        found = split if found is None else _either(is_clear, found, split)
        # Along each axis, a Gaussian averages so many pixels.
        count = math.prod(
            max(1, min(size, 2 * math.sqrt(math.pi) * width / step))
            for size, step in zip(x.shape[2:], grid.steps(), strict=True)
        )
        is_clear |= split.contrast >= _CLEAR * noise / math.sqrt(count)
        if not some(~is_clear):
            break
    assert found is not None
    return found, is_clear & (found.contrast > 0)


@torch.no_grad()
def robust_split(
    x: Tensor, known: Tensor, grid: Lattice, low: Tensor, high: Tensor
) -> tuple[Split, Tensor, Tensor]:
    """The split, whether it stands out from the noise, and ``known`` without the outliers.

    ``low`` and ``high`` are the :func:`usual_range`.
    """
    split, is_clear = _at_finest_scale(x.clamp(low, high), known, grid)
    excess = torch.maximum(x - high, low - x).amax(1, keepdim=True)
    beyond = known * (excess > 0)
    if not some(beyond > 0):
        return split, is_clear, known
    # Where the pixels beyond the range give the smaller phase its contrast, they are no outliers.
    smaller = known * (split.mask - (average(split.mask, known) > 0.5).to(x.dtype)).abs()
    is_phase = average(beyond, smaller) * (high - low).amax(1, True) / 2 > 0.25 * split.contrast
    if some(is_phase):
        typical = average(torch.relu(excess).sqrt(), smaller * beyond) ** 2
        margin = torch.where(is_phase, 4 * typical, 0)
        wider, _ = _at_finest_scale(x.clamp(low - margin, high + margin), known, grid)
        split, beyond = _either(is_phase, wider, split), known * (excess > margin)
    return split, is_clear, known - beyond
