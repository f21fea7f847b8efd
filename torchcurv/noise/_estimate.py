"""Blind noise estimation: patch features go through a small network, which gives a profile."""

import math
from importlib import resources

import torch
from torch import Tensor

from .._utils.archive import load_model
from .._utils.arrays import Array, as_tensor, float_batch, missing_mask, spatial_dims
from .._utils.modes import full_precision
from .._utils.module_cache import cached_module
from ._network import Estimator, knot_shares
from ._patch_features import MOST_PATCHES, patch_features, patches_of
from ._profile import NoiseProfile, effective_level, joined, normalised, white

_SURE = 4.0  # The log odds of there being noise, from which all of it is counted.
_SLICES = 12  # Of a volume, evenly spread.
_CPU_PATCHES = 1 << 13  # At a time, which bounds the memory that a large batch takes.
_DEVICE_PATCHES = 1 << 18


def _estimator(*, weights: bool = True) -> Estimator:
    if not weights:
        return Estimator()
    with resources.as_file(resources.files(__package__) / "estimator.safetensors") as path:
        return load_model(path, lambda *_: Estimator())[0]


def _sample(x: Tensor) -> Tensor:
    if x.ndim == 4:
        return patches_of(x)
    depth = x.shape[2]
    count = min(depth, max(_SLICES, 2**19 // x.shape[-2:].numel()), MOST_PATCHES // 8)
    slices = [(2 * k + 1) * depth // (2 * count) for k in range(count)]
    return torch.cat([patches_of(x[:, :, k], MOST_PATCHES // count) for k in slices], 2)


def _profile(x: Tensor) -> NoiseProfile:
    features = patch_features(_sample(x), x.shape[2:].numel())
    predicted = cached_module(_estimator, x)(features)
    octaves = normalised(predicted.octaves.exp())
    curve = predicted.levels - effective_level(octaves)[..., None].log()
    # Noise that is surely white is given as exactly that, and doubtful noise is left alone.
    whiteness = ((predicted.white.sigmoid() - 0.35) / 0.3).clamp(0, 1)[..., None]
    odds = predicted.noisy.amax(1, keepdim=True) if x.shape[1] == 3 else predicted.noisy
    presence = (odds / _SURE).clamp(0, 1) * features.live.any(-1)
    relative = torch.lerp(curve, predicted.white_level[..., None], whiteness).exp()
    unit = presence * features.unit
    level = torch.sqrt((knot_shares(features) * relative * relative).sum(-1) + 1e-20)
    octaves = normalised(torch.lerp(octaves, torch.ones_like(octaves), whiteness))
    return NoiseProfile(features.knots, unit[..., None] * relative, octaves, unit * level)


def profile_of(batch: Tensor) -> NoiseProfile:
    """For a batch of images or volumes, in which NaN and Inf are missing."""
    if len(batch) == 0 or batch.shape[-2:].numel() < 4:
        return white(batch.new_zeros(batch.shape[:2]))
    each = batch.shape[1] * min(MOST_PATCHES, math.ceil(batch.shape[2:].numel() / 64))
    group = max(1, (_CPU_PATCHES if batch.is_cpu else _DEVICE_PATCHES) // each)
    with full_precision(batch):
        return joined([_profile(part) for part in batch.split(group)])


def estimate(x: Array, *, missing: Array | None = None, volume: bool | None = None) -> NoiseProfile:
    """Measure the noise of each image, in the image's own unit.

    A small network, trained on simulated noise, tells noise from texture in a sample of patches.
    An image in which it finds no noise gets a level of zero. It needs some thousands of pixels to
    be sure, and it can take a fine, even texture with no whiteness area beside it for noise.

    Args:
        x: an image, a volume or a batch, as for ``tc.denoise``. A volume has one profile.
        missing: a mask of pixels to ignore, as NaN, Inf and blank or clipped areas are.
        volume: whether ``x`` is a volume; by default if it is a tensor with five axes.

    >>> ramp = torch.linspace(0.1, 0.9, 256).expand(256, 256)
    >>> profile = tc.noise.estimate(tc.noise.poisson_gaussian(ramp, 100, seed=0))
    >>> profile.sigma[0, 0, -2] > 1.5 * profile.sigma[0, 0, 1]  # More noise where it is bright.
    tensor(True)
    """
    dims = spatial_dims(x, volume)
    batch = float_batch(as_tensor(x, "input", dims), dims)
    if missing is not None:
        batch = batch.masked_fill(missing_mask(missing, batch, x), torch.nan)
    return profile_of(batch)
