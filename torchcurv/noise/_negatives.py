"""Negatives: images whose noise falls with the brightness, as in an inverted fluorescence image.

Noise that rises with it is the commoner kind, so the networks are shown such an image inverted.
"""

from torch import Tensor

from .._utils.modes import has_values
from ._profile import NoiseProfile, either
from ._units import Noise

_FALLS = 1.6  # The noise near the darkest values, over that near the brightest.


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
