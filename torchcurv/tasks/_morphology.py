"""Growing and shrinking masks."""

import torch
import torch.nn.functional as F
from torch import Tensor


def _spread(mask: Tensor, dim: int) -> Tensor:
    size, grown = mask.shape[dim], mask.clone()
    grown.narrow(dim, 1, size - 1).logical_or_(mask.narrow(dim, 0, size - 1))
    grown.narrow(dim, 0, size - 1).logical_or_(mask.narrow(dim, 1, size - 1))
    return grown


def dilate(mask: Tensor, radius: int) -> Tensor:
    """Grow a boolean mask by a square."""
    for _ in range(radius):
        mask = _spread(_spread(mask, -2), -1)
    return mask


def erode(mask: Tensor, radius: int) -> Tensor:
    return ~dilate(~mask, radius)


def depth(mask: Tensor, most: int) -> int:
    """How far the deepest pixel of the mask is from its outside, up to ``most``."""
    for distance in range(most):
        if not mask.any():
            return distance
        mask = erode(mask, 1)
    return most


def bridge(u: Tensor, gap: int) -> Tensor:
    """Fill whatever lies between two parts of a soft mask up to ``gap`` apart, in any direction."""
    height, width = u.shape[-2:]
    padded, result = F.pad(u, (gap,) * 4), u
    for down, along in ((0, 1), (1, 2), (1, 1), (2, 1), (1, 0), (2, -1), (1, -1), (1, -2)):
        length = (down**2 + along**2) ** 0.5
        sides = []
        for sign in (1, -1):
            nearest = [u]
            for k in range(1, gap + 1):
                row, col = (gap + round(sign * k * d / length) for d in (down, along))
                seen = padded[..., row : row + height, col : col + width]
                nearest.append(torch.maximum(nearest[-1], seen))
            sides.append(nearest)
        for k in range(1, gap + 1):
            result = torch.maximum(result, torch.minimum(sides[0][k], sides[1][gap + 1 - k]))
    return result
