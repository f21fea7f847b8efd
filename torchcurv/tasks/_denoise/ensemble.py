"""Self-ensembling: a network errs differently on a turned or reduced image, so a mean is better."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._utils.modes import some
from ...data._probing import quotient
from ...models._unet import ProfiledUNet
from ...noise._profile import LocalNoise, NoiseProfile, quartered
from ...noise._units import Residual
from ...ops._filters import binomial, enlarged, local_mean, reduced
from ...ops._padding import cropped, fast_shape, pad_to
from .slabs import by_slices

_REDUCED_SHARE = 0.7
_COARSE = 1.2, 1.8  # The coarsest octave's level at which that share begins, and is full.
_PLAIN = 0.1  # Detail with this share of the reduced noise's variance halves it.


def both_ways_up(residual: Residual, x: Tensor, noise: LocalNoise) -> Tensor:
    """The mean residual of a batch and of its half turn.

    The batch is first padded to the network's grid, so that turned tiles agree with each other.
    """
    height, width = fast_shape(x, ProfiledUNet.stride)

    def views(y: Tensor, factor: int = 1) -> Tensor:
        y = pad_to(y, (height // factor, width // factor))
        return torch.stack((y, y.flip(-2, -1)), 2)

    sigma = views(noise.sigma) if noise.varies() else noise.sigma[:, :, None]
    growth = None if noise.growth is None else views(noise.growth, 2)
    upright, turned = by_slices(
        residual, views(x), LocalNoise(sigma, growth, noise.octaves)
    ).unbind(2)
    return cropped(upright + turned.flip(-2, -1), x) / 2


def at_two_scales(
    denoise: Callable[[Tensor, NoiseProfile], Tensor], x: Tensor, noise: NoiseProfile
) -> Tensor:
    """Where the picture is plain under coarse noise, blend in the result for a reduced image.

    The network sees too little round a pixel to tell the widest blotches from a smooth specimen.
    """
    u, (low, high) = denoise(x, noise), _COARSE
    axes = (..., *(None,) * (x.ndim - 2))
    share = _REDUCED_SHARE * ((noise.octaves[..., -1] - low) / (high - low)).clamp(0, 1)[axes]
    if not some(share):
        return u
    small, noise = reduced(u, 4), quartered(noise)
    detail = quotient(small - binomial(binomial(small)), noise.level[axes]).clamp(-1e3, 1e3)
    share = share / (1 + local_mean(detail**2, 8) / _PLAIN)
    return u + enlarged(share * (denoise(reduced(x, 4), noise) - small), 4, x)
