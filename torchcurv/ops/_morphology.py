"""Growing and shrinking masks."""

import torch
import torch.nn.functional as F
from torch import Tensor


def dilate(mask: Tensor, radius: int) -> Tensor:
    """Grow a boolean mask by a square."""
    x = mask.half()
    for _ in range(2):  # Along the rows, then the columns: quicker than max_pool2d.
        x = F.max_pool1d(x.flatten(0, -3), 2 * radius + 1, 1, radius).view(x.shape).mT
    return x.bool().contiguous()


def erode(mask: Tensor, radius: int) -> Tensor:
    return ~dilate(~mask, radius)


def depths(masks: Tensor, most: int) -> Tensor:
    """For each mask of a batch, how far its deepest pixel is from the outside, up to ``most``."""
    counts = torch.zeros(len(masks), dtype=torch.long, device=masks.device)
    for _ in range(most):
        counts, masks = counts + masks.flatten(1).any(1), erode(masks, 1)
    return counts
