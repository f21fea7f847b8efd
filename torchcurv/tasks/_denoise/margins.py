"""How a denoiser should take a measured profile.

Coarse noise hides in the picture and is underrated, and a network loses more by being told too
little than too much. The further the noise is from white, the wider the margin.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...noise._profile import NoiseProfile, normalised

COARSE_FACTOR = 4
_NEARLY = 0.02  # Levels that differ by this share count as equal.
_MARGIN = 1.7
_SLIGHT_RISE = 1.15  # From the finest octave to the next; the finest gets no margin up to here.
_LEFT = 0.6  # The share of the coarse noise that is taken to survive a pass at full resolution.


def is_white(profile: NoiseProfile) -> Tensor:
    """For each image, whether its noise is about the same at every scale and brightness."""
    flat = (profile.octaves - 1).abs() <= _NEARLY
    even = (profile.sigma - profile.level[..., None]).abs() <= _NEARLY * profile.sigma
    alike = (profile.level - white_level(profile).flatten(1)).abs() <= 5 * _NEARLY * profile.level
    return flat.all(2).all(1) & even.all(2).all(1) & alike.all(1)


def white_level(profile: NoiseProfile) -> Tensor:
    """``(B, C, 1, 1)``; for RGB, one level for all three."""
    level = profile.level
    return (level.mean(1, keepdim=True) if level.shape[1] == 3 else level)[..., None, None]


def _margins(profile: NoiseProfile) -> Tensor:
    """For each octave; colours follow the luminance."""
    octaves = profile.octaves[:, :1] if profile.level.shape[1] == 3 else profile.octaves
    rise = octaves[..., 1:] / octaves[..., :1].clamp(min=1e-6)
    return torch.cat((rise[..., :1] / _SLIGHT_RISE, rise**4), -1).clamp(1, _MARGIN)


def _scaled(profile: NoiseProfile, gain: Tensor, octaves: Tensor) -> NoiseProfile:
    sigma = gain[..., None] * profile.sigma
    return replace(profile, sigma=sigma, octaves=octaves, level=gain * profile.level)


def with_margin(profile: NoiseProfile) -> NoiseProfile:
    levels = profile.octaves * _margins(profile)
    octaves = normalised(levels)
    return _scaled(profile, levels.sum(-1) / octaves.sum(-1).clamp(min=1e-6), octaves)


def coarse_rest(profile: NoiseProfile) -> NoiseProfile:
    """The blotches that remain, as white noise in the result reduced by ``COARSE_FACTOR``."""
    share = _LEFT * (_margins(profile)[..., 2] - 1) / (_MARGIN - 1)
    gain = share * profile.octaves[..., 2:].mean(-1) / COARSE_FACTOR
    return _scaled(profile, gain, torch.ones_like(profile.octaves))
