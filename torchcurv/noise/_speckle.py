"""Speckle multiplies the picture, so it is plain noise in the picture's logarithm."""

import torch
from torch import Tensor

from ._profile import NoiseProfile

_PEDESTAL = 0.02  # Of the mean, added before the logarithm so that black stays finite.


def to_logs(x: Tensor, mean: Tensor) -> Tensor:
    return (x.clamp(min=0) / torch.where(mean > 0, mean, 1) + _PEDESTAL).log()


def from_logs(logs: Tensor) -> Tensor:
    """Up to a factor: the mean of a logarithm is below the logarithm of the mean."""
    return torch.relu(logs.exp() - _PEDESTAL)


def log_sigma(variance: Tensor) -> Tensor:
    """The standard deviation of the logarithm of a gamma-distributed multiplier."""
    return torch.special.polygamma(1, 1 / variance).sqrt()


def is_linear(profile: NoiseProfile) -> Tensor:
    """For each image, whether its noise grows about in proportion to the brightness."""
    at, sigma = profile.brightness[:, 0], profile.sigma[:, 0]
    growth = sigma[:, -3] / torch.where(sigma[:, 1] > 0, sigma[:, 1], 1)
    contrast = at[:, -3] / torch.where(at[:, 1] > 0, at[:, 1], 1)
    return (at[:, 1] > 0) & (growth * growth > contrast)
