"""Growing and shrinking masks, and joining the ends of their strokes."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

_DIRECTIONS = 16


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


def depths(masks: Tensor, most: int) -> list[int]:
    """For each mask of a batch, how far its deepest pixel is from the outside, up to ``most``."""
    counts = torch.zeros(len(masks), dtype=torch.long, device=masks.device)
    for _ in range(most):
        counts, masks = counts + masks.flatten(1).any(1), erode(masks, 1)
    return counts.tolist()


def _along(x: Tensor, angle: float, reach: int) -> list[list[Tensor]]:
    """``x`` as seen 1 to ``reach`` pixels away in a direction, and in the opposite one."""
    padded, (height, width) = F.pad(x, (reach,) * 4), x.shape[-2:]

    def seen(distance: int) -> Tensor:
        row, col = (reach + round(distance * f(angle)) for f in (math.sin, math.cos))
        return padded[..., row : row + height, col : col + width]

    return [[seen(sign * k) for k in range(1, reach + 1)] for sign in (1, -1)]


def _run_length(views: list[Tensor]) -> Tensor:
    """How many of them are set, one after another from the first."""
    going, count = views[0], views[0].short()
    for view in views[1:]:
        going = going & view
        count += going
    return count


def bridges(mask: Tensor, gap: int, share: float = 0.55) -> Tensor:
    """The pixels that lie between two ends of strokes, up to ``gap`` apart.

    A line across a gap goes on within a stroke for about as far as any line could from there. One
    between two strokes side by side soon leaves them again.
    """
    if gap == 0:
        return torch.zeros_like(mask)
    reach = max(4 * gap, 24)
    angles = [math.pi * k / _DIRECTIONS for k in range(_DIRECTIONS)]
    chords = [sum(map(_run_length, _along(mask, angle, reach)), mask.short()) for angle in angles]
    chords = [(chord * mask).clamp(max=reach) for chord in chords]
    longest, found = torch.stack(chords).amax(0), torch.zeros_like(mask)
    for angle, chord in zip(angles, chords, strict=True):
        lengthwise = mask & (chord >= share * longest) & (chord > 3)
        ahead, behind = map(_run_length, _along(~lengthwise, angle, gap + 1))
        # Past the frame both run on, as there is no stroke to meet.
        met = [torch.stack(views).any(0) for views in _along(lengthwise, angle, gap + 1)]
        found |= met[0] & met[1] & (ahead + behind < gap + 1)
    return found & ~mask
