"""A quick smooth fill, for pixels whose values must merely not disturb their neighbours."""

import torch
import torch.nn.functional as F
from torch import Tensor


def halve(f: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
    """Average the known pixels of each 2×2 block; a block with none is missing."""
    known = F.avg_pool2d((~missing).to(f.dtype), 2, ceil_mode=True)
    sums = F.avg_pool2d(f.masked_fill(missing, 0), 2, ceil_mode=True)
    return sums / known.clamp(min=0.25), known == 0


def double(coarse: Tensor, like: Tensor) -> Tensor:
    fine = F.interpolate(coarse, scale_factor=2, mode="bilinear")
    return fine[..., : like.shape[-2], : like.shape[-1]]


def pyramid_fill(f: Tensor, missing: Tensor) -> Tensor:
    """Give each missing pixel the value of the finest level that knows it; zero if none does."""
    if f.shape[-2:] == (1, 1) or not missing.any():
        return f.masked_fill(missing, 0)
    return torch.where(missing, double(pyramid_fill(*halve(f, missing)), f), f)
