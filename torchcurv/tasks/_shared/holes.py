"""Zeros that stand for "no reading", as in a depth map."""

import torch
from torch import Tensor

from ..._utils.modes import has_values
from ...ops._pointwise import spatial

_GAP = 16  # Times the step between the two least readings. Counts and grey levels have no gap.
_ROWS = 512  # At a time, so that a large image needs no temporary of its own size.
_SHARE = 0.02  # Of the greatest reading.


@torch.no_grad()
def holes_of_zeros(x: Tensor) -> Tensor | None:
    """The zeros of each channel whose other values all lie far from zero, or None."""
    if not has_values(x) or len(x) == 0 or x.count_nonzero() == x.numel():
        return None

    def least_above(bound: Tensor | float) -> Tensor:
        sizes = (part.abs() for part in x.split(_ROWS, -2))
        found = [s.masked_fill_(s <= bound, torch.inf).amin(spatial(x), True) for s in sizes]
        return torch.stack(found).amin(0)

    top = torch.maximum(x.amax(spatial(x), True), -x.amin(spatial(x), True))
    least = least_above(0)
    has_gap = (least > _GAP * (least_above(least) - least)) & (least > _SHARE * top)
    if not has_gap.any():
        return None
    holes = (x == 0) & has_gap
    holes = holes.all(1, keepdim=True) if x.shape[1] == 3 else holes
    return holes if holes.any() else None
