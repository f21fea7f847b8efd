"""From what a caller says of the noise to the units in which denoisers work."""

from collections.abc import Callable
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._utils.checks import batch_parameter, check_level
from ..ops._colour import decorrelate, recorrelate
from ..ops._pointwise import guarded, spatial, within
from ._profile import LocalNoise, NoiseProfile, effective_level, local_noise

NOISE_LEVEL = 0.1
"""Denoisers are tuned in the unit that puts the noise at this level."""

Noise = Tensor | NoiseProfile
"""A profile, or the standard deviation of white noise as a tensor that broadcasts to the batch."""

Residual = Callable[[Tensor, LocalNoise], Tensor]
"""A denoiser: from a batch in opponent colours and its noise, to what must be added to it."""

_LEAST_GAIN = 0.1  # Channels are balanced no further, or one would drown the others' colour.


def sigma_layout(sigma: Tensor | float, batch: Tensor) -> Tensor | float:
    """Tell one value for each image from one for each channel; images win a tie."""
    if not isinstance(sigma, Tensor) or sigma.ndim == 0 or sigma.ndim >= batch.ndim:
        return sigma
    (count, channels), ones = batch.shape[:2], (1,) * (batch.ndim - 2)
    if all(size == 1 for size in sigma.shape[1:]):
        if sigma.shape[0] == 1 or sigma.shape[0] == count:
            return sigma.reshape(-1)
        if sigma.shape[0] == channels:
            return sigma.reshape(1, channels, *ones)
    if sigma.shape == (count, channels) and sigma.shape != batch.shape[-2:]:
        return sigma.reshape(count, channels, *ones)
    return sigma


def noise_argument(noise: Noise | float, batch: Tensor, name: str = "sigma") -> Noise:
    """Check a profile, a float or a tensor against the batch, without reading a tensor."""
    if not isinstance(noise, NoiseProfile):
        if not isinstance(noise, Tensor):
            check_level(noise, name)
        return batch_parameter(sigma_layout(noise, batch), batch, name)
    count, channels = noise.level.shape
    if channels != batch.shape[1] or count not in (1, batch.shape[0]):
        raise ValueError(
            f"the noise profile is of {count} image(s) with {channels} channel(s), but the input "
            f"has {batch.shape[0]} with {batch.shape[1]}; estimate it from a like image"
        )
    return noise.to(batch)


def amplified(noise: Noise, factor: float) -> Noise:
    if isinstance(noise, NoiseProfile):
        return replace(noise, sigma=factor * noise.sigma, level=factor * noise.level)
    return factor * noise


def channel_sigma(noise: Noise, x: Tensor) -> Tensor:
    """The standard deviation at each pixel of ``x``, in its own channels."""
    if not isinstance(noise, NoiseProfile):
        return noise
    sigma = local_noise(noise, x).sigma
    return sigma.norm(dim=1, keepdim=True) / 3**0.5 if x.shape[1] == 3 else sigma


def plane_levels(noise: Noise, x: Tensor, most: float | None = None) -> Tensor:
    """One white level for each plane of ``x`` that stands for all its noise.

    Coarse noise counts for more than its standard deviation, by a factor of at ``most``.
    """
    if not isinstance(noise, NoiseProfile):
        return noise.clamp(min=0).mean((1, *spatial(x)) if x.shape[1] == 3 else spatial(x), True)
    factor = effective_level(noise.octaves)
    factor = factor if most is None else factor.clamp(max=most)
    return (noise.level * factor)[(..., *(None,) * (x.ndim - 2))]


def _rotated(x: Tensor, source: Tensor, target: Tensor) -> Tensor:
    """Turn the colours by the least rotation that takes one unit vector to another."""
    both = source + target
    along, seen, size = ((v * w).sum(1, True) for v, w in ((x, both), (x, source), (both, source)))
    return x - both * (along / size) + 2 * target * seen


def apply_residual(residual: Residual, x: Tensor, noise: Noise) -> Tensor:
    """Apply a denoiser to a batch. A negative sigma counts as zero."""
    if isinstance(noise, NoiseProfile):
        return x + recorrelate(residual(decorrelate(x), local_noise(noise, x)))
    sigma = noise.clamp(min=0)
    if x.shape[1] != 3 or sigma.shape[1] == 1:
        return x + recorrelate(residual(decorrelate(x), LocalNoise(sigma)))
    # Opponent colours keep white noise white only if R, G and B have the same amount of it.
    mean = sigma.mean(spatial(x), keepdim=True)
    top = mean.amax(1, keepdim=True)
    top = torch.where(top > 0, top, 1)
    gain = (mean / top).clamp(min=_LEAST_GAIN)
    share = sigma / (gain * top)
    # Evening that out tilts the axis of the greys, which a rotation puts back.
    tilted, grey = (F.normalize(axis, dim=1) for axis in (1 / gain, torch.ones_like(gain)))
    alone = torch.eye(3, device=x.device, dtype=x.dtype).view(3, 1, 3, *(1,) * (x.ndim - 2))
    parts = [decorrelate(_rotated(share * one, tilted, grey)) ** 2 for one in alone.unbind()]
    mixed = torch.sqrt(guarded(parts[0] + parts[1] + parts[2], 1e-20))
    step = residual(decorrelate(_rotated(x / gain, tilted, grey)), LocalNoise(top * mixed))
    present = (share / mixed[:, :1]).clamp(max=1)
    return x + gain * present * _rotated(recorrelate(step), grey, tilted)


def noise_units(
    x: Tensor, sigma: Tensor, level: float = NOISE_LEVEL
) -> tuple[Tensor, Tensor, Tensor]:
    """Centre each plane of ``x``, and scale it so that its mean noise is at ``level``.

    Also returns sigma over that mean, and the size of the new unit. A change made to the result
    goes back as their product with it, which is zero where sigma is.
    """
    centred = x - x.mean(spatial(x), keepdim=True)
    mean = sigma.mean(spatial(x), keepdim=True)
    least = 1e-5 * level * centred.detach().abs().mean(within(x), keepdim=True)
    safe = torch.maximum(mean, least)
    safe = torch.where(safe > 0, safe, 1)
    return centred * (level / safe), sigma / safe, safe / level
