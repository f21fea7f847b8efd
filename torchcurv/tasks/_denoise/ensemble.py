"""Self-ensembling: a network errs differently on a turned image, so the mean of both is better."""

import torch
from torch import Tensor

from ...models._unet import ProfiledUNet
from ...noise._profile import LocalNoise
from ...noise._units import Residual
from ...ops._padding import cropped, fast_shape, pad_to
from .slabs import by_slices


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
