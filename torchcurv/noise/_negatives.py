"""Negatives: images whose noise falls with the brightness, as in an inverted fluorescence image.

The networks have learned noise that rises with it, so they are shown such an image inverted.
"""

import torch
from torch import Tensor

from .._utils.modes import has_values
from ._patch_features import sample_patches
from ._profile import NoiseProfile, either
from ._units import Noise

_ROUGHER = 1.25  # The dark parts' finest detail, over the bright parts', from which it is tried.
_FALLS = 1.6  # The noise near the darkest values, over that near the brightest.


@torch.no_grad()
def may_be_negative(x: Tensor) -> Tensor:
    """For each grey image, a quick look at whether even its plainer dark parts are the rougher."""
    patches = sample_patches(x, 64)
    rough = patches.diff(dim=-1).diff(dim=-2).abs().nanmean((3, 4)).flatten(1)
    order = patches.nanmean((3, 4)).flatten(1).sort(stable=True)
    quarter = order.values.isfinite().sum(1, keepdim=True) // 4
    rank, rough = torch.arange(rough.shape[1], device=x.device), rough.gather(1, order.indices)
    dark, bright = (
        rough.masked_fill(~part, torch.inf).sort().values.gather(1, quarter // share)
        for part, share in ((rank < quarter, 4), (rank // quarter.clamp(min=1) == 3, 2))
    )
    return (dark > _ROUGHER * bright) & (bright > 0)


def falls(profile: NoiseProfile) -> Tensor:
    """``(B, 1)``: whether the noise of a grey image falls steeply with its brightness."""
    return profile.sigma[..., 1] > _FALLS * profile.sigma[..., -2]


def inverted(profile: NoiseProfile) -> NoiseProfile:
    """The profile of minus the image."""
    at, sigma = profile.brightness.flip(-1), profile.sigma.flip(-1)
    return NoiseProfile(-at, sigma, profile.octaves, profile.level)


def right_way_up(x: Tensor, noise: Noise) -> tuple[Tensor | None, Noise]:
    """The signs that invert the negatives of a batch, if it has any; and the noise then."""
    if not isinstance(noise, NoiseProfile) or x.shape[1] != 1 or not has_values(x):
        return None, noise
    if not (is_negative := falls(noise)).any():
        return None, noise
    sign = (1 - 2 * is_negative.to(x.dtype)).view(-1, *(1,) * (x.ndim - 1))
    return sign, either(is_negative, inverted(noise), noise)
