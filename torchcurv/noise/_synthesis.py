"""Noise added to clean images or volumes. Nothing is clipped."""

import torch
from torch import Tensor

from .._utils.checks import as_batch, batch_parameter, check_level, dims_of, like_input
from .._utils.torch_private import standard_gamma


def _generator(seed: int | None, device: torch.device) -> torch.Generator | None:
    return None if seed is None else torch.Generator(device).manual_seed(seed)


def _level(value: Tensor | float, batch: Tensor, name: str, *, zero: bool = True) -> Tensor:
    check_level(value, name, zero=zero)
    return batch_parameter(value, batch, name)


def _normal(like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def gaussian(x: Tensor, sigma: Tensor | float, *, seed: int | None = None) -> Tensor:
    """``x + N(0, sigma²)``. Without a seed, torch's global generator is used.

    >>> round(tc.noise.gaussian(torch.zeros(256, 256), 0.1, seed=0).std().item(), 2)
    0.1
    """
    batch = as_batch(x, dims=dims_of(x))
    noise = _normal(batch, _generator(seed, x.device))
    return like_input(batch + _level(sigma, batch, "sigma") * noise, x)


def poisson_gaussian(
    x: Tensor, peak: Tensor | float, sigma: Tensor | float = 0.0, *, seed: int | None = None
) -> Tensor:
    """``Poisson(peak·x) / peak + N(0, sigma²)``: ``peak`` is the photon count at ``x = 1``.

    >>> round(tc.noise.poisson_gaussian(torch.ones(256, 256), 100, seed=0).std().item(), 2)
    0.1
    """
    batch, generator = as_batch(x, dims=dims_of(x)), _generator(seed, x.device)
    check_level(batch, "input")
    peak = _level(peak, batch, "peak", zero=False)
    photons = torch.poisson(peak * batch, generator) / peak
    return like_input(photons + _level(sigma, batch, "sigma") * _normal(batch, generator), x)


def speckle(x: Tensor, variance: Tensor | float, *, seed: int | None = None) -> Tensor:
    """``x`` times gamma-distributed noise of mean one: an average of ``1 / variance`` looks.

    >>> round(tc.noise.speckle(torch.ones(256, 256), 0.02, seed=0).var().item(), 2)
    0.02
    """
    batch = as_batch(x, dims=dims_of(x))
    variance = _level(variance, batch, "variance", zero=False)
    draw = standard_gamma((1 / variance).expand_as(batch), _generator(seed, x.device))
    return like_input(batch * draw * variance, x)
