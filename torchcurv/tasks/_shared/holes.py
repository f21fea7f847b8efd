"""Zeros that stand for "no reading", as in a depth map."""

import torch
from torch import Tensor

from ..._utils.modes import has_values
from ...ops._pointwise import spatial

_GAP = 16  # Times the step between the two least readings. Counts and grey levels have no gap.
_SHARE = 0.02  # Of the greatest reading.


@torch.no_grad()
def holes_of_zeros(x: Tensor) -> Tensor | None:
    """The zeros of each channel whose other values all lie far from zero, or None."""
    if not has_values(x) or x.all():
        return None
    zeros, size = x == 0, x.abs()
    top = size.amax(spatial(x), keepdim=True)
    least = size.masked_fill_(zeros, torch.inf).amin(spatial(x), keepdim=True)
    step = size.masked_fill_(size == least, torch.inf).amin(spatial(x), keepdim=True) - least
    holes = zeros & (least > _GAP * step) & (least > _SHARE * top)
    holes = holes.all(1, keepdim=True) if x.shape[1] == 3 else holes
    return holes if holes.any() else None
