"""Joining the ends of broken strokes in a mask."""

import functools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...ops._morphology import dilate, erode

_DIRECTIONS = 16
_ASKEW = 5  # Directions this many steps apart, or more, cross each other.
_ASPECT = 1.8  # A wall that is this much longer than deep is a stroke's side, not its end.
_SLACK = 4  # A slit is followed where it is this much too wide, or a ragged one would look short.


def _along(x: Tensor, angle: float, reach: int) -> list[list[Tensor]]:
    """``x`` as seen 1 to ``reach`` pixels away in a direction, and in the opposite one."""
    padded, (height, width) = F.pad(x, (reach,) * 4), x.shape[-2:]

    def seen(distance: int) -> Tensor:
        row, col = (reach + round(distance * f(angle)) for f in (math.sin, math.cos))
        return padded[..., row : row + height, col : col + width]

    return [[seen(sign * k) for k in range(1, reach + 1)] for sign in (1, -1)]


def _follow(inside: list[Tensor], wall: list[Tensor]) -> tuple[Tensor, Tensor]:
    """How many views of ``inside`` are set one after another, and whether ``wall`` then is."""
    going, count, hit = torch.ones_like(wall[0]), torch.zeros_like(wall[0].short()), wall[0] & False
    for free, blocked in zip(inside, wall, strict=True):
        hit |= going & blocked
        going &= free
        count += going
    return count, hit


def _between(
    inside: Tensor, wall: Tensor, angle: float, reach: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The chord of ``inside`` through each pixel, and whether each end meets ``wall``."""
    sides = zip(_along(inside, angle, reach), _along(wall, angle, reach), strict=True)
    (ahead, first), (behind, second) = (_follow(*side) for side in sides)
    return ahead + behind + 1, first, second


def bridges(mask: Tensor, gap: int) -> Tensor:
    """The pixels that lie between two ends of strokes, up to ``gap`` apart.

    Such a slit has walls that are about as deep as they are wide, unlike the side of a stroke. It
    is open at both ends, unlike a fork or a bay, and no longer than its walls are deep.
    """
    found, reach = torch.zeros_like(mask), max(4 * gap, 24)
    angles = [math.pi * k / _DIRECTIONS for k in range(_DIRECTIONS if gap else 0)]
    chords = [_between(mask, mask, angle, reach)[0] for angle in angles]
    for k, angle in enumerate(angles):
        across = (chords[k - turn] for turn in range(_ASKEW, _DIRECTIONS - _ASKEW + 1))
        side = mask & (functools.reduce(torch.maximum, across) > _ASPECT * chords[k])
        side = torch.stack([view for views in _along(side, angle, 2) for view in views]).any(0)
        width, first, second = _between(~mask, mask, angle, gap + _SLACK)
        slit = ~mask & first & second & (width <= gap + _SLACK)
        _, first, second = _between(~mask, mask & ~side, angle, gap + 1)
        length, closed, shut = _between(slit, mask, angle + math.pi / 2, reach)
        depths = (torch.stack(views).sum(0) for views in _along(mask, angle, reach))
        short = length <= torch.minimum(*depths).clamp(min=1.75 * gap)
        slit &= short & ~closed & ~shut
        bridge = slit & first & second & (width <= gap + 1)
        for _ in range(_SLACK - 1):  # Out to the slit's mouths, where corners are round.
            bridge = slit & dilate(bridge, 1)
        found |= bridge
    found = erode(dilate(found, 1), 1)  # Without pinholes, and then without hairs.
    return found & ~mask & dilate(erode(found | mask, 1), 1)
