"""How a denoiser for even white noise is made to serve for any other."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...noise._profile import LocalNoise
from ...noise._units import NOISE_LEVEL, noise_units
from ...ops._differences import grad
from ...ops._filters import enlarged, local_mean, reduced
from ...ops._pointwise import dot, guarded

_LEAST_LEVEL = 0.05  # Of the mean level.
_STEEP = 12 * NOISE_LEVEL
_COARSE = 0.4  # Of what a coarser octave holds in excess, since a reduced image is all detail.


def _fade(f: Tensor, unit: Tensor) -> Tensor:
    """From one to zero as the slopes around a pixel pass ``_STEEP``, where smoothing only harms."""
    slope = grad(f)
    return torch.rsqrt(
        1 + (local_mean(dot(slope, slope), 4) / (_STEEP * unit) ** 2).clamp(max=1e9) ** 2
    )


def _stabilised(
    smooth: Callable[[Tensor], Tensor], x: Tensor, sigma: Tensor, varies: bool
) -> Tensor:
    f, level, scale = noise_units(x, sigma)
    unit = level.clamp(min=_LEAST_LEVEL)
    fade = _fade(f, unit)
    if varies:  # Detail is scaled to the noise around it; the local mean has none to speak of.
        f = torch.lerp(local_mean(f, 8), f, 1 / unit)
    return scale * level * fade * (smooth(f) - f)


def multiscale_residual(smooth: Callable[[Tensor], Tensor], x: Tensor, noise: LocalNoise) -> Tensor:
    """The change that removes ``noise``, given ``smooth`` for white noise at the standard level.

    What a coarser octave holds beyond the level already removed is taken out of a reduced image.
    """
    if noise.octaves is None:
        return _stabilised(smooth, x, noise.sigma, noise.varies())
    power = noise.octaves.square().view(*noise.octaves.shape[:2], *(1,) * (x.ndim - 2), -1)
    done = power[..., :2].amax(-1)
    change = _stabilised(smooth, x, noise.sigma * done.sqrt(), True)
    for octave in (1, 2):
        factor = 2**octave
        wanted = torch.maximum(done, torch.lerp(power[..., octave], power[..., octave + 1], 0.5))
        excess = guarded(wanted - done, 1e-12).sqrt()
        sigma = _COARSE * reduced(noise.sigma, factor) * excess / factor
        rest = _stabilised(smooth, reduced(x + change, factor), sigma, True)
        change, done = change + enlarged(rest, factor, x), wanted
    return change - local_mean(change, 16)  # Uneven scaling shifts the brightness a little.
