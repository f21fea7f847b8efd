"""Blind noise estimation: patch features go through a small network, which gives a profile."""

import math
from importlib import resources

import torch
from torch import Tensor

from .._utils.archive import load_model
from .._utils.arrays import Array, as_tensor, float_batch, missing_mask, slice_axis, spatial_dims
from .._utils.findings import warn_of
from .._utils.modes import full_precision, has_values
from .._utils.module_cache import cached_module
from ..ops._filters import local_mean
from ._blanks import without_fill
from ._known_noise import profile_from_pair
from ._mosaic import without_mosaics
from ._negatives import falls, inverted
from ._network import Estimator, knot_shares
from ._patch_features import (
    MOST_PATCHES,
    finest_level,
    patch_features,
    sample_patches,
    some_slices,
)
from ._profile import NoiseProfile, effective_level, either, joined, normalised, white

_SURE = 2.5  # The log odds from which a judgement of the network counts in full.
# Margins in log odds. Noise must stand out by the first. Or else its level must be sure by the
# second, and then it may fall short of standing out by the third.
_STANDS_OUT, _LEVEL_SURE, _HIDDEN = 1.5, 1.0, 3.0
# Erasing folds costs more than leaving coarse noise. So noise is taken for white up to the first
# log odds against that, and has its full spectrum from the second.
_WHITE, _SHAPED = 2.8, 3.8
# Coarse or uneven noise looks most like a dense texture. Where the log odds that it is there, and
# that it is not mostly the picture, add up to less than this, the caller is warned.
_BEYOND_DOUBT = 8.0
_FAINT = 10 ** (-40 / 20)  # Of the image's range: fainter noise is not worth a warning.
_LEFT = 0.6  # Of the level that the noise may have: a profile under this is worth a warning.
_SMALL = 32**2  # Pixels in a slice, under which noise cannot be told from texture.
_NARROW = 10  # Likewise for a strip's width.
_TOO_SMALL = (
    "the image is too small to measure its noise, so only white noise is counted; "
    "give sigma if you know it"
)
_IN_DOUBT = (
    "its fine texture cannot be told from noise, so coarse noise may be left, or texture lost; "
    "give sigma= if you know the level, or a profile from a second exposure"
)
_CPU_PATCHES = 1 << 13  # At a time, which bounds the memory that a large batch takes.
_DEVICE_PATCHES = 1 << 18


def _estimator(*, weights: bool = True) -> Estimator:
    if not weights:
        return Estimator()
    with resources.as_file(resources.files(__package__) / "estimator.safetensors") as path:
        return load_model(path, lambda *_: Estimator())[0]


def _is_small(x: Tensor) -> bool:
    return x.shape[-2:].numel() < _SMALL or min(x.shape[-2:]) < _NARROW


def _together(odds: Tensor) -> Tensor:
    """R, G and B are judged together, by the surest."""
    return odds.amax(1, keepdim=True) if odds.shape[1] == 3 else odds


def _belief(odds: Tensor) -> Tensor:
    """From zero to one as the log odds become sure."""
    return (_together(odds) / _SURE).clamp(0, 1)


def _profile(x: Tensor) -> tuple[NoiseProfile, Tensor]:
    """And for each image, whether the profile may leave out much noise, or count much texture."""
    features = patch_features(sample_patches(x), x.shape[2:].numel())
    predicted = cached_module(_estimator, x)(features)
    octaves = normalised(predicted.octaves.exp())
    curve = predicted.levels - effective_level(octaves)[..., None].log()
    shares, is_small = knot_shares(features), _is_small(x)

    def level_of(sigma: Tensor) -> Tensor:
        return torch.sqrt((shares * sigma * sigma).sum(-1) + 1e-20)

    likely = level_of(curve.exp())
    span = (features.knots[..., -1] - features.knots[..., 0]) / features.unit
    # In doubt, only the white part counts, since few pictures look like that; or else nothing.
    sure = torch.minimum(-predicted.overrated, predicted.noisy)
    trust = _belief(sure) * float(not is_small)
    shaped = trust * ((-predicted.white - _WHITE) / (_SHAPED - _WHITE)).clamp(0, 1)
    whiteness = (1 - shaped)[..., None]
    floor = torch.minimum(predicted.white_level, likely.log() + 0.1)
    floor = torch.lerp(torch.minimum(floor, finest_level(features)), floor, trust)
    relative = torch.lerp(curve, floor[..., None], whiteness).exp()
    # Noise under the picture's finest detail does not stand out, yet its level may be sure.
    hidden = torch.minimum(-predicted.overrated - _LEVEL_SURE, predicted.noisy + _HIDDEN)
    odds = torch.maximum(predicted.noisy - _STANDS_OUT, hidden)
    # Either counts only as far as it is surely not the picture.
    presence = _belief(torch.minimum(odds, -predicted.overrated)) * features.live.any(-1)
    if is_small:  # The noise must then be about white as a whole.
        presence = presence * ((octaves[..., 0] - 0.5) / 0.3).clamp(0, 1)
    level, unit = level_of(relative), presence * features.unit
    is_left = (presence * level < _LEFT * likely) & (odds > 0) & (likely > _FAINT * span)
    is_unsure = _together(predicted.noisy - predicted.overrated) < _BEYOND_DOUBT
    is_taken = is_unsure & (presence * shaped > 0.5)
    in_doubt = (is_left | is_taken) & features.live.any(-1)
    octaves = normalised(torch.lerp(octaves, torch.ones_like(octaves), whiteness))
    profile = NoiseProfile(features.knots, unit[..., None] * relative, octaves, unit * level)
    return profile, in_doubt[:, : 1 if x.shape[1] == 3 else None].any(1)


def _either_way_up(x: Tensor) -> tuple[NoiseProfile, Tensor]:
    """As :func:`_profile`, but a negative is measured inverted, and so just as its positive is."""
    profile, in_doubt = _profile(x)
    if x.shape[1] != 1 or not has_values(x) or not (is_negative := falls(profile)).any():
        return profile, in_doubt
    other, other_doubt = _profile(-x)
    in_doubt = torch.where(is_negative[:, 0], other_doubt, in_doubt)
    return either(is_negative, inverted(other), profile), in_doubt


def profile_of(batch: Tensor, apart: bool = False, doubts: bool = False) -> NoiseProfile:
    """For a batch in which NaN and Inf are missing.

    ``apart`` takes each channel for an image. ``doubts`` warns where noise and texture look alike.
    """
    count = len(batch)
    if _is_small(batch):
        warn_of(torch.ones(count, dtype=torch.bool, device="cpu"), _TOO_SMALL, 5)
    batch = batch.flatten(0, 1)[:, None] if apart else batch
    if len(batch) == 0 or batch.shape[-2:].numel() < 4:
        return white(batch.new_zeros(batch.shape[:2]))
    each = batch.shape[1] * min(MOST_PATCHES, math.ceil(batch.shape[2:].numel() / 64))
    group = max(1, (_CPU_PATCHES if batch.is_cpu else _DEVICE_PATCHES) // each)
    with full_precision(batch):
        profiles, in_doubt = zip(
            *map(_either_way_up if doubts else _profile, batch.split(group)), strict=True
        )
    if doubts and not _is_small(batch):
        warn_of(torch.cat(in_doubt).view(count, -1).any(1), _IN_DOUBT, 5)
    return joined(profiles)


def _profile_from_exposures(first: Tensor, second: Tensor) -> NoiseProfile:
    """Their difference is noise alone, once any slow change of the light is taken out."""
    first, second = (torch.cat(some_slices(x), -2) for x in (first, second))
    known = (first - second).isfinite().all(1, keepdim=True)
    mean, noise = (
        x.masked_fill(~known, 0) for x in ((first + second) / 2, (first - second) / math.sqrt(2))
    )
    if len(noise) and has_values(noise) and not noise.flatten(1).any(1).all():
        raise ValueError("repeat is the same as the input; give another exposure of the scene")
    with full_precision(mean):
        return profile_from_pair(mean + noise - local_mean(noise, 32), mean, known=known)


def estimate(
    x: Array,
    *,
    repeat: Array | None = None,
    missing: Array | None = None,
    volume: bool | None = None,
) -> NoiseProfile:
    """Measure the noise of each image, in the image's own unit.

    A small network, trained on simulated noise, tells noise from texture in a sample of patches.
    An image in which it finds no noise gets a level of zero. It needs some thousands of pixels to
    be sure, and it can take a fine, even texture with no plain area beside it for noise.

    Args:
        x: an image, a volume or a batch, as for ``tc.denoise``. A volume has one profile.
        repeat: a second exposure of the same scene, in register. The noise of one exposure is
            then measured from their difference, with no network and no doubt about texture.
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
    axis = slice_axis(batch.shape, None)
    if repeat is None:
        return profile_of(without_mosaics(without_fill(batch).movedim(axis, 2)), doubts=True)
    second = float_batch(as_tensor(repeat, "repeat", dims), dims)
    if second.shape != batch.shape:
        raise ValueError(
            f"repeat has shape {tuple(repeat.shape)}; give it the input's, {tuple(x.shape)}"
        )
    return _profile_from_exposures(batch.movedim(axis, 2), second.to(batch).movedim(axis, 2))
