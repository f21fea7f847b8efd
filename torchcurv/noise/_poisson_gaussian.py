"""Photon noise with read noise: a variance that is a straight line in the brightness."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.checks import as_batch, dims_of, per_image
from .._utils.modes import full_precision
from ..ops._filters import reduced
from ..ops._pointwise import within
from ._profile import KNOTS, OCTAVES, NoiseProfile
from ._white_level import band_energies, windows

_BLOCK = 8
_SURE = 5.0  # Standard deviations.


class PoissonGaussian(NamedTuple):
    """``variance = gain·(x − dark) + read``, each with the axes of a batch."""

    gain: Tensor
    read: Tensor
    dark: Tensor


def _fit(patches: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Slope and floor for ``(B, N, h, w)`` patches, and whether enough of them have no NaN."""
    whole = patches.sum((2, 3)).isfinite()
    patches = torch.where(whole[..., None, None], patches, 0)
    unit = patches.detach().abs().amax((1, 2, 3), keepdim=True)
    patches = patches / torch.where(unit > 0, unit, 1)
    mean, count = patches.mean((2, 3)), whole.sum(1, keepdim=True)
    variance, texture = band_energies(patches - mean[..., None, None])
    centre, fitted = (v.sum(1, keepdim=True) / count.clamp(min=1) for v in (mean, variance))
    at, least = mean - centre, 0.02 * fitted + 1e-20
    for _ in range(6):
        # Weighted by inverse variance. Patches whose coarser bands show content count for less.
        expected = torch.maximum(fitted, least)
        weight = (
            whole * (least / expected) ** 2 / (1 + (texture / expected / 2.5).clamp(max=1e6) ** 4)
        )
        weight = weight / weight.sum(1, keepdim=True).clamp(min=1e-18)
        x, y = ((weight * v).sum(1, keepdim=True) for v in (at, variance))
        spread, together = (
            (weight * (at - x) * v).sum(1, keepdim=True) for v in (at - x, variance)
        )
        slope = together / (spread + 1e-6)
        fitted = y + slope * (at - x)
    unit, floor = unit.flatten(), (y - slope * (x + centre))[:, 0]
    return slope[:, 0] * unit, floor * unit**2, count[:, 0] >= min(200, whole.shape[1] / 10)


def variance_lines(batch: Tensor, gaps: bool) -> tuple[Tensor, Tensor]:
    """Gain and floor of ``variance = gain·mean + floor`` for each image, as two ``(B,)``.

    The floor is negative under a dark offset. With ``gaps``, an image whose NaN leave too few
    whole patches is measured in smaller ones.
    """
    gain = floor = batch.new_zeros(len(batch))
    if len(batch) == 0 or batch.shape[-2:].numel() < 2:
        return gain, floor
    planes, largest = batch.flatten(1, -3), 8 if min(batch.shape[-2:]) >= 32 else 4
    planes = planes[:, :: math.ceil(planes.shape[1] / 48)]
    with full_precision(batch):
        for index, side in enumerate(range(2 if gaps else largest, largest + 1)):
            slope, level, enough = _fit(windows(planes, side))
            enough = enough | (index == 0)
            gain, floor = torch.where(enough, slope, gain), torch.where(enough, level, floor)
    return gain, floor


def _is_under_zero(x: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each image lies further under zero than noise of this variance would put it.

    Also returns the mean of its darkest block.
    """
    darkest = reduced(x, _BLOCK).amin(within(x), keepdim=True)
    mean, count = x.mean(within(x), keepdim=True), min(_BLOCK**2, x.shape[-2:].numel())
    sigma = variance.detach().sqrt()
    is_under = darkest < -_SURE * sigma / math.sqrt(count)
    return is_under | (mean < -(0.2 + _SURE / math.sqrt(x[0].numel())) * sigma), darkest


def fit_poisson_gaussian(
    x: Tensor, measured: Tensor, gain: Tensor | None, read: Tensor | None
) -> PoissonGaussian:
    """Complete what is known from ``measured``, which is ``x`` with NaN where that is missing."""
    if gain is not None and read is not None:
        is_under, darkest = _is_under_zero(x, read)
        return PoissonGaussian(gain, read, torch.where(is_under, darkest, 0))
    mean = x.mean(within(x), keepdim=True)
    slope, floor = (v.view(mean.shape) for v in variance_lines(measured, measured is not x))
    # The fitted line is surest at the mean, so it pivots there to meet what is known.
    variance = torch.relu(slope * mean + floor)
    gain = torch.relu(slope) if gain is None else gain
    floor = variance - gain * mean
    per_photon = 1 / torch.where(gain > 0, gain, torch.inf)
    # A line that would cross zero variance at a positive level reveals a camera's dark offset.
    crossing = ((0 if read is None else read) - floor) * per_photon
    dark = torch.minimum(torch.relu(crossing), torch.relu(mean))
    # A negative offset looks like read noise, unless part of the image is plainly negative.
    is_under, darkest = _is_under_zero(x, torch.relu(floor) if read is None else read)
    least = x.amin(within(x), keepdim=True)
    dark = torch.where(is_under, torch.where(gain > 0, crossing, least).clamp(least, darkest), dark)
    if read is None:
        read = torch.relu(floor + gain * dark.clamp(max=0))
    return PoissonGaussian(gain, read, dark)


def photon_profile(model: PoissonGaussian, x: Tensor) -> NoiseProfile:
    """For a batch with one channel."""
    gain, read, dark = (value.view(-1, 1, 1) for value in model)
    values = x.flatten(2)
    top, mean = (torch.relu(v - dark) for v in (values.amax(2, True), values.mean(2, True)))
    light = top * torch.linspace(0, 1, KNOTS, device=x.device, dtype=x.dtype) ** 2.5
    # The brightness is read from few pixels, so where they hold no photon it is not zero.
    seen = light + torch.minimum(gain / 10, mean)
    least = torch.finfo(x.dtype).tiny
    sigma, level = ((gain * v + read).clamp(min=least).sqrt() for v in (seen, mean))
    return NoiseProfile(dark + light, sigma, torch.ones_like(sigma[..., :OCTAVES]), level[..., 0])


def estimate_poisson_gaussian(x: Tensor) -> tuple[Tensor, Tensor]:
    """``(peak, sigma)`` of each image, from how its local variance grows with its local mean.

    ``peak`` is photons for each unit of ``x``; it is infinite if the variance does not grow.
    The image needs both dark and bright areas, and no dark offset.

    >>> ramp = torch.linspace(0, 1, 256).expand(256, 256)
    >>> noisy = tc.noise.poisson_gaussian(ramp, 20, 0.1, seed=0)
    >>> peak, sigma = tc.noise.estimate_poisson_gaussian(noisy)
    >>> round(peak.item(), -1), round(sigma.item(), 1)
    (20.0, 0.1)
    """
    dims = dims_of(x)
    gain, floor = variance_lines(as_batch(x, "input", dims), True)
    return per_image(1 / gain.clamp(min=0), x, dims), per_image(floor.clamp(min=0).sqrt(), x, dims)
