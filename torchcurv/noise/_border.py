"""Padding: one exact value that reaches in from the frame, and ends abruptly at the picture.

Borders, the corners of a rotated picture, the wedges of a deskewed stack and the outside of a
round field of view are padding. The zeros round a few photons are not, since the counts thin out
towards them. Nor is the background of a drawing, whose shapes are as flat as it is.
"""

import torch
from torch import Tensor

from .._utils.modes import has_values
from ..ops._pointwise import spatial

_RUN = 8  # Pixels along the frame, from a corner, that must be equal.
_DEPTH = 6  # Pixels of the picture that are read behind each point of the padding's edge.
_LEAST_SHARE = 1 / 16  # Of the frame: anything smaller is an object on a background.
_CONCAVE = 0.1  # The area of the picture's bays, over its own.
_LEVEL = 0.75  # A pixel is level with another if it is this far from the padding's value, or more.


def in_all_colours(mask: Tensor, dim: int = 1) -> Tensor:
    """R, G and B are judged together, and any other number of channels one by one."""
    return mask.amin(dim, keepdim=True) if mask.shape[dim] == 3 else mask


def _corner_value(x: Tensor) -> Tensor:
    """Each channel's median over the flat runs that start at a corner, or Inf if there are none."""
    ends = slice(_RUN), slice(-_RUN, None)
    runs = torch.stack([y[..., k, end] for y in (x, x.mT) for k in (0, -1) for end in ends], 2)
    low, high = runs.nan_to_num(torch.inf).amin(-1), runs.nan_to_num(-torch.inf).amax(-1)
    values = low.masked_fill(~in_all_colours(low == high), torch.inf).flatten(2).sort(2).values
    middle = (values.isfinite().sum(2, keepdim=True) - 1).clamp(min=0) // 2
    return values.gather(2, middle).view(*x.shape[:2], *(1,) * (x.ndim - 2))


def _from_both_ends(x: Tensor, value: Tensor, differs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each row, its first and last pixel that differs, and what the picture is like behind.

    That is ``(B, C, N, _DEPTH)`` distances from ``value``, with NaN where no padding ends.
    """
    size, is_crossed = x.shape[-1], differs.any(-1, keepdim=True)
    before, after = (
        d.view(torch.uint8).argmax(-1, keepdim=True).masked_fill(~is_crossed, size)
        for d in (differs, differs.flip(-1))
    )
    steps, rims = torch.arange(_DEPTH, device=x.device), []
    for run, index in ((before, before + steps), (after, size - 1 - after - steps)):
        rim = (x.gather(-1, index.clamp(0, size - 1).expand(*x.shape[:-1], -1)) - value).abs()
        rim = rim.mean(1, keepdim=True) if x.shape[1] == 3 else rim
        rims.append(rim.masked_fill((run == 0) | ~is_crossed, torch.nan).flatten(2, -2))
    return before, size - 1 - after, torch.cat(rims, 2)


def _outside(first: Tensor, last: Tensor, size: int) -> Tensor:
    at = torch.arange(size, device=first.device)
    return (at < first) | (at > last)


@torch.no_grad()
def padding(x: Tensor) -> Tensor | None:
    """Where a batch of images or volumes is padded, or None. NaN is passed over."""
    if not has_values(x) or x.numel() == 0 or min(x.shape[-2:]) < 2 * _RUN:
        return None
    value = _corner_value(x)
    if not value.isfinite().any():
        return None
    differs = ~in_all_colours((x == value) | x.isnan())
    left, right, along = _from_both_ends(x, value, differs)
    top, bottom, down = _from_both_ends(x.mT, value, differs.mT)
    rim, (height, width) = torch.cat((along, down), 2), x.shape[-2:]
    each = *differs.shape[:2], *value.shape[2:]

    def share(holds: Tensor, *pixels: Tensor) -> Tensor:
        known = sum(pixels, rim.new_zeros(())).isfinite()
        return ((holds & known).flatten(2).sum(2) / known.flatten(2).sum(2)).view(each)

    edge, near, beside, far = (rim[..., k] for k in (0, 1, -2, -1))
    is_abrupt = share(near > _LEVEL * far, near, far) > 0.5
    is_dense = share(rim[..., 1:] == 0, rim[..., 1:]) < 0.1
    is_picture = share(far != beside, far, beside) > 0.3
    in_rows, in_columns = _outside(left, right, width), _outside(top, bottom, height).mT
    bays = (in_rows ^ in_columns).sum(spatial(x), keepdim=True)
    area = (~(in_rows | in_columns)).sum(spatial(x), keepdim=True)
    is_convex = (bays < _CONCAVE * area) & (area >= _LEAST_SHARE * x.shape[2:].numel())
    is_padded = is_abrupt & is_dense & is_picture & is_convex & in_all_colours(value.isfinite())
    if not is_padded.any():
        return None
    # Interpolation, as in a rotation, leaves one more pixel that is part padding.
    is_mixed = share(edge < _LEVEL * near, edge, near) > 0.55
    left, top = (k + (is_mixed & (k > 0)) for k in (left, top))
    right, bottom = (
        k - (is_mixed & (k < n - 1)).long() for k, n in ((right, width), (bottom, height))
    )
    return (_outside(left, right, width) | _outside(top, bottom, height).mT) & is_padded
