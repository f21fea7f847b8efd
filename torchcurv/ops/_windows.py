"""Working on the part of each image that holds its mask, for a whole batch at once."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_GRAIN = 8  # Sides are rounded up to this, so that like holes share a window's size.


def groups(keys: Sequence[Hashable]) -> dict[Hashable, list[int]]:
    """The indices that have each key."""
    found: dict[Hashable, list[int]] = {}
    for index, key in enumerate(keys):
        found.setdefault(key, []).append(index)
    return found


class Windows(NamedTuple):
    """Boxes of one size, in some images of a batch."""

    images: Tensor
    pixels: Tensor
    """``(N, 1, h, w)``, counting through the flat image."""

    def cut(self, x: Tensor) -> Tensor:
        index = self.pixels.flatten(2).expand(-1, x.shape[1], -1)
        return x.flatten(2)[self.images].gather(2, index).unflatten(2, self.pixels.shape[2:])

    def paste(self, part: Tensor, x: Tensor) -> Tensor:
        index = self.pixels.flatten(2).expand(-1, x.shape[1], -1)
        changed = x.flatten(2)[self.images].scatter(2, index, part.flatten(2))
        return x.index_copy(0, self.images, changed.view(-1, *x.shape[1:]))


def windows(masks: Tensor, margin: int) -> list[Windows]:
    """A box round each mask that is not empty. Each depends on its own mask alone."""
    height, width = masks.shape[-2:]
    lines = [masks.any((1, other)).byte() for other in (3, 2)]
    ends = [t for line in lines for t in (line.argmax(1), line.shape[1] - line.flip(1).argmax(1))]
    boxes = torch.stack((lines[0].amax(1).long(), *ends), 1).tolist()

    def span(first: int, stop: int, size: int) -> tuple[int, int]:
        length = min(size, -(-(stop - first + 2 * margin) // _GRAIN) * _GRAIN)
        return min(max(0, (first + stop - length) // 2), size - length), length

    spans = [
        (span(top, bottom, height), span(left, right, width)) if some else None
        for some, top, bottom, left, right in boxes
    ]
    found = []
    for size, images in groups([pair and (pair[0][1], pair[1][1]) for pair in spans]).items():
        if isinstance(size, tuple):
            firsts = [pair[0][0] * width + pair[1][0] for k in images if (pair := spans[k])]
            index, corners = torch.tensor([images, firsts], device=masks.device)
            rows, cols = (torch.arange(n, device=masks.device) for n in size)
            found.append(Windows(index, corners.view(-1, 1, 1, 1) + rows[:, None] * width + cols))
    return found
