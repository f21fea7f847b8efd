"""Working on the part of each image that holds its mask, for a whole batch at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.modes import has_values
from .._shared.tiling import groups

_PHASE = 3  # Corners are multiples of this, so a pixel keeps its colour in a three-colour sweep.
_LEAST_ON_GPU = 128  # A smaller box would be no quicker there.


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


def windows(masks: Tensor, margin: int, grain: int | None = None) -> list[Windows]:
    """A box round each mask that is not empty, with at least that margin.

    All have one size, so they suit work that does not look past the margin. With a ``grain``, each
    has its own size instead, rounded up to a multiple of that, and like ones are grouped. A GPU
    pays for each group and hardly for its size, so it gets squares whose side is a power of two.
    """
    sizes, width = masks.shape[-2:], masks.shape[-1]
    lines = [masks.any((1, other)).byte() for other in (3, 2)]
    ends = [t for line in lines for t in (line.argmax(1), line.shape[1] - line.flip(1).argmax(1))]
    extents = torch.stack((lines[0].amax(1).long(), *ends), 1)
    boxes = extents.tolist() if has_values(masks) else [[1, 0, sizes[0], 0, width]] * len(masks)
    marked = [index for index, box in enumerate(boxes) if box[0]]

    def square(box: list[int]) -> int:
        need = max(box[2] - box[1], box[4] - box[3]) + 2 * margin
        return max(_LEAST_ON_GPU, 1 << (need - 1).bit_length())

    def spans(axis: int) -> tuple[list[int], list[int]]:
        size = sizes[axis]
        firsts = [max(0, boxes[k][1 + 2 * axis] - margin) for k in marked]
        needs = [boxes[k][2 + 2 * axis] + margin - at for k, at in zip(marked, firsts, strict=True)]
        if grain is None:
            firsts, most = [at - at % _PHASE for at in firsts], max(needs, default=0) + _PHASE - 1
            lengths = [min(size, most + (size - most) % _PHASE)] * len(marked)
        elif masks.is_cpu:
            lengths = [min(size, -(-need // grain) * grain) for need in needs]
        else:
            lengths = [min(size, square(boxes[k])) for k in marked]
        return [min(at, size - n) for at, n in zip(firsts, lengths, strict=True)], lengths

    (tops, heights), (lefts, widths), found = spans(0), spans(1), []
    for size, members in groups(list(zip(heights, widths, strict=True))).items():
        places = [(marked[k], tops[k] * width + lefts[k]) for k in members]
        index, corners = torch.tensor(places, device=masks.device).unbind(1)
        rows, cols = (torch.arange(n, device=masks.device) for n in size)
        found.append(Windows(index, corners.view(-1, 1, 1, 1) + rows[:, None] * width + cols))
    return found
