"""Hot pixels, dead pixels and impulses: single values that their neighbours do not bear out."""

import torch
from torch import Tensor

from ..ops._padding import mirror_pad

REACH = 3
"""How many passes there are, and so how far one pixel can act on another."""


def _ranked(neighbours: list[Tensor]) -> list[Tensor]:
    """Eight tensors sorted pixel by pixel, by Batcher's network."""
    pairs = "01 23 45 67 02 13 46 57 12 56 04 15 26 37 24 35 12 34 56"
    for low, high in ((int(pair[0]), int(pair[1])) for pair in pairs.split()):
        a, b = neighbours[low], neighbours[high]
        neighbours[low], neighbours[high] = torch.minimum(a, b), torch.maximum(a, b)
    return neighbours


def _neighbours(x: Tensor) -> list[Tensor]:
    height, width = x.shape[-2:]
    padded = mirror_pad(x, 1, 1, 1, 1).clone()
    # Past the edge stands the second row or column, or a pixel there would vouch for itself.
    for dim in (-2, -1):
        if x.shape[dim] > 1:
            padded.select(dim, 0).copy_(padded.select(dim, 2))
            padded.select(dim, -1).copy_(padded.select(dim, -3))
    places = [(row, col) for row in range(3) for col in range(3) if (row, col) != (1, 1)]
    return [padded[..., row : row + height, col : col + width] for row, col in places]


def without_outliers(x: Tensor, low: Tensor, high: Tensor, sigma: Tensor | None) -> Tensor:
    """Give its neighbours' median to each pixel that lies far beyond all of them but one.

    ``low`` and ``high`` are the image's extremes, where impulses gather: a pixel there may have
    two like neighbours. Without ``sigma``, the neighbours' own spread stands in for the noise.
    """
    for _ in range(REACH):
        ranked = _ranked(_neighbours(x))
        spread = ranked[5] - ranked[2]
        margin = 2.5 * spread if sigma is None else 2.5 * sigma + 0.7 * spread
        top = torch.where(x >= high, ranked[5], ranked[6]) + margin
        bottom = torch.where(x <= low, ranked[2], ranked[1]) - margin
        x = torch.where((x > top) | (x < bottom), (ranked[3] + ranked[4]) / 2, x)
    return x
