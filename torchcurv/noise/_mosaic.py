"""Raw Bayer frames, whose four colour planes are interleaved in one channel."""

import torch
from torch import Tensor

from .._utils.arrays import select
from .._utils.modes import has_values
from ._patch_features import SIDE, sample_patches

_MOSAIC = 1.25  # Noise has the same steps at both distances, and a picture larger ones at two.


@torch.no_grad()
def find_mosaics(x: Tensor) -> Tensor | None:
    """Flags the images whose pixels are more like their second neighbours than their first."""
    if x.shape[1] != 1 or min(x.shape[-2:]) < SIDE or len(x) == 0 or not has_values(x):
        return None
    patches = sample_patches(x, 64)
    both = torch.stack((patches, patches.mT))
    near, far = ((both[..., k:] - both[..., :-k]).abs().flatten(2).nanmean(2) for k in (1, 2))
    found = (near > _MOSAIC * far).all(0)
    return found.view(-1, *(1,) * (x.ndim - 1)) if found.any() else None


def side_by_side(x: Tensor, mosaics: Tensor | None, undo: bool = False) -> Tensor:
    """Give each plane of the flagged images a quarter of the frame, mirroring its neighbours."""
    if mosaics is None:
        return x
    planes = x
    for dim in (-2, -1):
        at = torch.arange(x.shape[dim], device=x.device)
        order = torch.cat((at[::2], at[1::2].flip(0)))
        planes = planes.index_select(dim, order.argsort() if undo else order)
    return select(mosaics, planes, x)


def without_mosaics(x: Tensor) -> Tensor:
    return side_by_side(x, find_mosaics(x))
