"""Hot pixels, dead pixels and impulses: single values that their neighbours do not bear out."""

import torch
from torch import Tensor

from ...ops._filters import local_mean
from ...ops._padding import neighbours

OVERLAP = 48
"""What tiles need, since a pixel is judged by how rough and how spoilt its surroundings are."""

_PASSES = 3
_DIRECTED = 0.3  # Beside the median of four, which another outlier cannot spoil.
_CROWDED = 0.015  # From this share of outliers on, they often lie side by side.


def _ranked(values: list[Tensor]) -> list[Tensor]:
    """Eight tensors sorted pixel by pixel, by Batcher's network."""
    pairs = "01 23 45 67 02 13 46 57 12 56 04 15 26 37 24 35 12 34 56"
    for low, high in ((int(pair[0]), int(pair[1])) for pair in pairs.split()):
        a, b = values[low], values[high]
        values[low], values[high] = torch.minimum(a, b), torch.maximum(a, b)
    return values


def _middle_of_four(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    lower = torch.maximum(torch.minimum(a, b), torch.minimum(c, d))
    return (lower + torch.minimum(torch.maximum(a, b), torch.maximum(c, d))) / 2


def _along_the_edge(around: list[Tensor]) -> Tensor:
    """The mean of the two opposite neighbours that agree best."""
    pairs = [(around[k], around[7 - k]) for k in range(4)]
    gaps = torch.stack([(a - b).abs() for a, b in pairs])
    return torch.stack([a + b for a, b in pairs]).gather(0, gaps.argmin(0, keepdim=True))[0] / 2


def without_outliers(x: Tensor, low: Tensor, high: Tensor, sigma: Tensor | None) -> Tensor:
    """Interpolate each pixel that lies far beyond all eight of its neighbours.

    Impulses gather at the image's extremes, ``low`` and ``high``, so a pixel there may have one
    like neighbour, or three where they are crowded. Without ``sigma``, the neighbours' own spread
    stands in for the noise.
    """
    found = torch.zeros_like(x, dtype=torch.bool)
    for _ in range(_PASSES):
        around = neighbours(x)
        ranked = _ranked(list(around))
        spread = ranked[5] - ranked[2]
        noise = local_mean(spread, 2) / 2 if sigma is None else sigma
        rough = local_mean(torch.minimum((x - ranked[3]).abs(), 2 * (noise + spread)), 2)
        crowded, margin = local_mean(found.to(x.dtype), 8) > _CROWDED, 2.5 * noise + rough
        guess = torch.lerp(
            _middle_of_four(*(around[k] for k in (1, 3, 4, 6))), _along_the_edge(around), _DIRECTED
        )
        for sign, order, extreme in ((1, ranked, high), (-1, ranked[::-1], low)):
            near = sign * (extreme - x) <= 4 * noise
            excess = sign * (
                x - torch.where(near, torch.where(crowded, order[4], order[6]), order[7])
            )
            bad = excess > torch.where(near, margin, margin + 0.7 * rough)
            found = found | bad  # Earlier guesses are made again, from neighbours that are mended.
            x = torch.where(found, guess, x)
    return x
