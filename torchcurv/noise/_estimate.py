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
from ._known_noise import profile_from_pair
from ._network import Estimator, knot_shares
from ._patch_features import MOST_PATCHES, patch_features, patches_of
from ._profile import NoiseProfile, effective_level, joined, normalised, white

_SURE = 3.0  # The log odds of there being noise, from which all of it is counted.
_UNLIKELY = -3.0  # Down to these, noise still counts if it is so faint that a mistake does no harm:
_FAINT = 10 ** (-46 / 20)  # under this share of the image's range.
_WHITE = 0.33  # The probability from which noise counts as white; other noise is rarely in doubt.
_BIAS = 0.01  # The network reads white noise this much too high on the training photographs.
_SMALL = 32**2  # Pixels in a slice, under which noise cannot be told from texture.
_NARROW = 10  # Likewise for a strip's width.
_TOO_SMALL = (
    "the image is too small to measure its noise, so only the finest grain is counted; "
    "give sigma if you know it"
)
_GAP = 16  # Times the next step between values. Counts and grey levels are evenly spaced.
_SLICES = 12  # Of a volume, evenly spread.
_CPU_PATCHES = 1 << 13  # At a time, which bounds the memory that a large batch takes.
_DEVICE_PATCHES = 1 << 18


def _estimator(*, weights: bool = True) -> Estimator:
    if not weights:
        return Estimator()
    with resources.as_file(resources.files(__package__) / "estimator.safetensors") as path:
        return load_model(path, lambda *_: Estimator())[0]


def _is_small(x: Tensor) -> bool:
    return x.shape[-2:].numel() < _SMALL or min(x.shape[-2:]) < _NARROW


def _some_slices(x: Tensor) -> list[Tensor]:
    if x.ndim == 4:
        return [x]
    depth = x.shape[2]
    count = min(depth, max(_SLICES, 2**19 // x.shape[-2:].numel()), MOST_PATCHES // 8)
    return [x[:, :, (2 * k + 1) * depth // (2 * count)] for k in range(count)]


def sample_patches(x: Tensor, most: int = MOST_PATCHES) -> Tensor:
    """``(B, C, N, 16, 16)``, spread evenly over a batch of images or volumes."""
    slices = _some_slices(x)
    return torch.cat([patches_of(plane, max(1, most // len(slices))) for plane in slices], 2)


def _without_gaps(patches: Tensor) -> Tensor:
    """Put the data's least value for a fill far outside them, like the −3024 round a CT scan.

    It would stretch the scale of brightness, and its rim would pass for the picture's contrast.
    """
    signed, infinity = torch.stack((patches, -patches)), patches.new_full((), torch.inf)

    def next_value(bound: Tensor | float) -> Tensor:
        return torch.where(signed > bound, signed, infinity).amin((3, 4, 5), keepdim=True)

    first = next_value(-torch.inf)
    second = next_value(first)
    third = next_value(second)
    is_far = second - first > _GAP * (third - second)
    least = torch.where(is_far, second, first)[0]
    return torch.where(((signed == first) & is_far).amax(0), least, patches)


def _profile(x: Tensor) -> NoiseProfile:
    features = patch_features(_without_gaps(sample_patches(x)), x.shape[2:].numel())
    predicted = cached_module(_estimator, x)(features)
    octaves = normalised(predicted.octaves.exp())
    curve = predicted.levels - effective_level(octaves)[..., None].log()
    # Noise that is likely white is given as exactly that, and doubtful noise is left alone.
    whiteness = (predicted.white.sigmoid() / _WHITE * 2 - 1).clamp(0, 1)[..., None]
    odds = predicted.noisy.amax(1, keepdim=True) if x.shape[1] == 3 else predicted.noisy
    relative = torch.lerp(curve, predicted.white_level[..., None] - _BIAS, whiteness).exp()
    level = torch.sqrt((knot_shares(features) * relative * relative).sum(-1) + 1e-20)
    span = features.knots[..., -1] - features.knots[..., 0]
    is_small = _is_small(x)
    harmless = (_FAINT * span / (level * features.unit)).clamp(max=float(not is_small))
    presence = torch.maximum((odds / _SURE).clamp(0, 1), harmless * (odds - _UNLIKELY).clamp(0, 1))
    unit = presence * features.live.any(-1) * features.unit
    octaves = normalised(torch.lerp(octaves, torch.ones_like(octaves), whiteness))
    if is_small:
        unit, octaves = unit * octaves[..., 0].clamp(max=1), torch.ones_like(octaves)
    return NoiseProfile(features.knots, unit[..., None] * relative, octaves, unit * level)


def profile_of(batch: Tensor, apart: bool = False) -> NoiseProfile:
    """For a batch in which NaN and Inf are missing; ``apart`` takes each channel for an image."""
    if _is_small(batch):
        warn_of(torch.ones(len(batch), dtype=torch.bool, device="cpu"), _TOO_SMALL, 5)
    batch = batch.flatten(0, 1)[:, None] if apart else batch
    if len(batch) == 0 or batch.shape[-2:].numel() < 4:
        return white(batch.new_zeros(batch.shape[:2]))
    each = batch.shape[1] * min(MOST_PATCHES, math.ceil(batch.shape[2:].numel() / 64))
    group = max(1, (_CPU_PATCHES if batch.is_cpu else _DEVICE_PATCHES) // each)
    with full_precision(batch):
        return joined([_profile(part) for part in batch.split(group)])


def _profile_from_exposures(first: Tensor, second: Tensor) -> NoiseProfile:
    """Their difference is noise alone, once any slow change of the light is taken out."""
    first, second = (torch.cat(_some_slices(x), -2) for x in (first, second))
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
        return profile_of(batch.movedim(axis, 2))
    second = float_batch(as_tensor(repeat, "repeat", dims), dims)
    if second.shape != batch.shape:
        raise ValueError(
            f"repeat has shape {tuple(repeat.shape)}; give it the input's, {tuple(x.shape)}"
        )
    return _profile_from_exposures(batch.movedim(axis, 2), second.to(batch).movedim(axis, 2))
