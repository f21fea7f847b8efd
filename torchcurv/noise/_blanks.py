"""Pixels that hold no reading: fill values, padding, and what a mask has blanked."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._utils.modes import has_values, some
from ..ops._padding import neighbours
from ..ops._pointwise import spatial
from ._border import in_all_colours, padding
from ._patch_features import sample_patches

_GAP = 16  # Times the step between the two nearest readings. Counts and grey levels have no gap.
_SHARE = 0.02  # Of the distance to the farthest reading.
# A value that is rarer than _FEWEST must lie this many times the readings' range from them.
_FEWEST, _REMOTE = 16, 16
# A spike lies this many times the image's usual range outside it, and at most this share does.
_TOWERS, _FEW = 8, 0.01
# Samples at once. A CPU's temporaries then fit in the gaps that the tiles leave in its heap.
_PART, _DEVICE_PART = 1 << 18, 1 << 26
_PATCHES = 256
AREA = 32
"""The height of a band is a multiple of this."""


def _extremes(parts: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """The least and the greatest value of each channel over its bands, without NaN."""
    lows, highs = [], []
    for part in parts:
        lows.append(part.nan_to_num(torch.inf).amin(spatial(part), keepdim=True))
        highs.append(part.nan_to_num(-torch.inf).amax(spatial(part), keepdim=True))
    return torch.stack(lows).amin(0), torch.stack(highs).amax(0)


@torch.no_grad()
def fill_values(x: Tensor) -> Tensor | None:
    """Where ``x`` is zero, least or greatest, and all its other values lie far from that; or None.

    Such are the holes of a depth map, and the −3024 round a CT scan. A greatest value that occurs
    once is a reading, such as a star. NaN is passed over.
    """
    if not has_values(x) or x.numel() == 0:
        return None
    axes, parts = spatial(x), [x[..., rows, :] for rows in bands(x)]
    low, high = _extremes(parts)
    values = torch.zeros_like(low), low.masked_fill(low == 0, torch.nan), high
    counts = torch.stack([sum((p == v).sum(axes, True) for p in parts) for v in values])  # type: ignore[misc]
    counts[0] *= _FEWEST  # A single zero is enough.

    def nearest(value: Tensor, beyond: Tensor | float) -> Tensor:
        gaps = ((part - value).abs_() for part in parts)
        found = [gap.masked_fill_(~(gap > beyond), torch.inf).amin(axes, True) for gap in gaps]
        return torch.stack(found).amin(0)

    found, occurs = None, torch.stack((counts[0] > 0, counts[1] > 0, counts[2] > 1))
    for value, count, exists, is_present in zip(
        values, counts, occurs, occurs.flatten(1).any(1).tolist(), strict=True
    ):
        if not is_present:
            continue
        gap, reach = nearest(value, 0), torch.maximum(high - value, value - low)
        is_common = (count >= _FEWEST) & (gap > _SHARE * reach)
        is_far = exists & (is_common | (gap > _REMOTE * (reach - gap)))
        if not is_far.any():
            continue
        # Beside a value like −3e38 all readings are equally far, but they still differ.
        is_varied = torch.lt(*_extremes(p.masked_fill(p == value, torch.nan) for p in parts))
        is_far &= (gap > _GAP * (nearest(value, gap) - gap)) | (is_varied & (gap == reach))
        here = in_all_colours((x == value) & is_far)
        found = here if found is None else found | here
    return found if found is not None and found.any() else None


def no_readings(x: Tensor) -> Tensor | None:
    """The :func:`fill_values` and the padding of a batch in which NaN is missing; or None."""
    fills = fill_values(x)
    border = padding(x if fills is None else x.masked_fill(fills, torch.nan))
    if fills is None or border is None:
        return border if fills is None else fills
    return fills | border


def without_fill(x: Tensor) -> Tensor:
    """``x`` with NaN where it has :func:`no_readings`."""
    found = no_readings(x)
    return x if found is None else x.masked_fill(found, torch.nan)


@torch.no_grad()
def spikes(x: Tensor) -> Tensor | None:
    """The few pixels that tower over both the image and a neighbour, as hot ones do; or None."""
    if not has_values(x) or x.shape[2:].numel() < 1 / _FEW:
        return None
    step = math.ceil(x.shape[2:].numel() / 4096) | 1
    sample = x.flatten(2)[..., ::step].sort().values
    count = sample.isfinite().sum(2, keepdim=True)
    ranks = torch.cat((count // 100, count - 1 - count // 100), 2).clamp(min=0)
    low, high = sample.gather(2, ranks).view(*x.shape[:2], 2, *(1,) * (x.ndim - 2)).unbind(2)
    reach = torch.where(high > low, _TOWERS * (high - low), torch.inf)
    found = (x > high + reach) | (x < low - reach)
    if not found.any():
        return None
    found &= functools.reduce(torch.logical_or, ((x - y).abs() > reach / 2 for y in neighbours(x)))
    found &= found.sum(spatial(x), keepdim=True) <= _FEW * x.shape[2:].numel()
    return found if found.any() else None


def bands(x: Tensor) -> list[slice]:
    """Runs of rows. Working on one at a time, a large image needs no temporary of its own size."""
    part = _PART if x.is_cpu else _DEVICE_PART
    rows = max(1, part * x.shape[-2] // x[0].numel() // AREA) * AREA
    return [slice(top, top + rows) for top in range(0, x.shape[-2], rows)]


def _solid(x: Tensor, values: Tensor, strict: Tensor) -> Tensor:
    """Where ``x`` has solid areas of any of a stack of values.

    A ``strict`` value must fill whole areas; of any other, a frame one pixel wide will do.
    """

    @functools.lru_cache(1)
    def matches(top: int, stop: int) -> tuple[Tensor, Tensor]:
        """In these rows, which pixels have each value, and how many of their neighbours do."""
        same = in_all_colours(x[..., max(0, top - 1) : stop + 1, :] == values, 2)
        m = F.pad(same.view(torch.uint8), (1, 1, int(top == 0), int(stop >= x.shape[-2])))
        around = m[..., 1:-1, 2:] + m[..., 1:-1, :-2]
        return m[..., 1:-1, 1:-1] > 0, around.add_(m[..., 2:, 1:-1]).add_(m[..., :-2, 1:-1])

    counts: Any = 0
    for band in bands(x):
        same, around = matches(band.start, band.stop)
        rim = (around > 0) & ~same
        masks = same & (around >= 2 + 2 * strict), same, rim & (around >= 3), rim
        counts += torch.stack([m.sum(spatial(m)[1:], True, dtype=torch.float32) for m in masks])
    inner, area, enclosed, rim = counts
    is_solid = (inner > (0.8 - 0.3 * strict) * area) & ~(enclosed > 0.2 * rim)
    found = x.new_empty(len(x), same.shape[2], *x.shape[2:], dtype=torch.bool)
    for band in bands(x):
        same, around = matches(band.start, band.stop)
        found[..., band, :] = (same & (around > 0) & is_solid).amax(0)
    return found


def _flat_areas(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The pixels of a solid area with one exact value: the least, the greatest or the typical.

    The zeros of a few photons are no such area, since lone counts are strewn all over them. Nor is
    a highlight that is clipped in one of R, G and B alone.
    """
    sample = sample_patches(x, _PATCHES)
    is_flat = (sample.roll(1, -1) == sample) & (sample.roll(1, -2) == sample)
    flat = sample.masked_fill(~in_all_colours(is_flat), torch.inf)[..., 1::5, 1::5]
    flat = flat.flatten(2).sort(2).values
    usual = flat.gather(2, flat.isfinite().sum(2, keepdim=True).clamp(min=1).sub(1) // 2)
    values = torch.stack((low, high, usual.view_as(low)))
    # A value between the extremes also occurs by chance.
    strict = (torch.arange(3, dtype=torch.uint8, device=x.device) // 2).view(3, *(1,) * x.ndim)
    return _solid(x, values, strict).expand_as(x).contiguous().logical_or_(low == high)


@torch.no_grad()
def solid_areas(x: Tensor, any_value: bool) -> Tensor | None:
    """Those of zeros, or with ``any_value`` of any value; or None. Noise leaves no such area."""
    if any_value:
        found = _flat_areas(x, x.amin(spatial(x), True), x.amax(spatial(x), True))
    elif has_values(x) and not x.all():
        zero = x.new_zeros((1,) * (x.ndim + 1))
        found = _solid(x, zero, zero.to(torch.uint8))
    else:
        return None
    return found if some(found) else None
