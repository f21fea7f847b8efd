"""The variance of the noise, and how it grows with the signal, from the residual of a fit.

Everything here is flat, ``(B, M)``, with a value for each measurement.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._likelihoods import LEAST_COUNT, PoissonGaussian
from ._probing import quotient

FEWEST = 12
"""Measurements that make a group."""
CHANCE = 5.0
"""Standard deviations, which noise does not reach."""
_ROOT_MEAN = 0.822  # Of √|x| for unit Gaussian noise. It heeds outliers less than the mean square.
# Where each bin of the signal begins, by rank. The last ones are for stars on an empty sky.
_BINS = (*(k / 8 for k in range(1, 8)), 31 / 32, 127 / 128, 511 / 512)
# The noise grows if that of the bright bins is so many times that of the dark ones, beyond chance.
# Under white noise the first stays below 0.9.
_GROWTH = {"bright over dim": 1.2, "bright over darkest": 2.0, "peaks over median": 2.5}
_STRONG = (
    6.0  # Times the floor. A weaker residual also grows where the bright parts have more detail.
)
_SMOOTHER = 1.25
_LEAST_KEPT = 0.04  # Of the noise, in the residual. A smaller estimate is itself mostly noise.


class Residuals(NamedTuple):
    seen: Tensor
    r: Tensor
    """The data less ``seen``, times the root of its weight."""
    kept: Tensor
    """The fraction of the noise's variance that the fit has left in r. Only its means are exact."""
    valid: Tensor


def group_means(x: Tensor, valid: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The mean over the valid members of each group, and how many they are; zero if too few.

    The label ``count`` stands for no group.
    """
    labels, zeros = labels.expand_as(x).masked_fill(~valid, count), x.new_zeros(len(x), count + 1)
    sums, members = (zeros.scatter_add(1, labels, t) for t in (x, torch.ones_like(x)))
    is_group = (members >= FEWEST) & (torch.arange(count + 1, device=x.device) < count)
    return quotient(sums, members * is_group), members * is_group


def group_levels(r: Tensor, valid: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The same for a robust standard deviation."""
    roots, members = group_means(r.detach().abs().sqrt(), valid, labels, count)
    return (roots / _ROOT_MEAN) ** 2, members


def valid_mean(x: Tensor, valid: Tensor) -> Tensor:
    return (x * valid).sum(1, keepdim=True) / valid.sum(1, keepdim=True).clamp(min=1)


def robust_level(r: Tensor, valid: Tensor) -> Tensor:
    """A standard deviation for each image. The root's cusp is rounded off, for the gradient."""
    unit = (valid_mean(r.detach().abs().sqrt(), valid) / _ROOT_MEAN) ** 2
    return unit * (valid_mean((quotient(r, unit) ** 2 + 1e-4) ** 0.25, valid) / _ROOT_MEAN) ** 2


def median(x: Tensor, valid: Tensor) -> Tensor:
    """The lower median of the valid values in each row; infinite if there are none."""
    middle = (valid.sum(1, keepdim=True) - 1).clamp(min=0) // 2
    return x.masked_fill(~valid, torch.inf).sort(1).values.gather(1, middle)


def white_variance(fit: Residuals, is_robust: Tensor | None = None) -> Tensor:
    """One variance for each image."""
    square, kept = (valid_mean(x, fit.valid) for x in (fit.r**2, fit.kept))
    if is_robust is not None:
        square = torch.where(is_robust, robust_level(fit.r, fit.valid) ** 2, square)
    return square / kept.clamp(_LEAST_KEPT, 1)


def signal_bins(fit: Residuals) -> Tensor:
    """A label for each measurement, which rises with its signal."""
    order = fit.seen.detach().masked_fill(~fit.valid, torch.inf).argsort(dim=1, stable=True)
    places = torch.arange(order.shape[1], device=order.device).expand_as(order)
    rank, count = torch.empty_like(order).scatter_(1, order, places), fit.valid.sum(1, keepdim=True)
    labels = torch.zeros_like(order)
    for start in _BINS:
        labels += (rank >= start * count) & ((1 - start) * count >= 2 * FEWEST)
    return labels


@torch.no_grad()
def grows_with_signal(fit: Residuals, labels: Tensor, floor: Tensor) -> Tensor:
    """Whether each image's noise does. A level under ``floor`` shows the prior, not the noise."""
    levels, members = group_levels(fit.r, fit.valid, labels, len(_BINS) + 1)
    levels, chance = torch.maximum(levels, floor), 1 + CHANCE * members.clamp(min=1).rsqrt()
    # The top bin alone may hold a few bright details that the image has lost.
    bright = (levels[:, 6] * levels[:, 7]).sqrt()
    ratios = (
        bright / levels[:, :3].amax(1) / chance[:, 0],
        bright / levels[:, 0] / chance[:, 0],
        (levels / chance)[:, 8:].amax(1) / levels[:, :5].amax(1),
    )
    is_uneven = torch.stack([x > g for x, g in zip(ratios, _GROWTH.values(), strict=True)]).any(0)
    return is_uneven[:, None] & (levels.amax(1, keepdim=True) > _STRONG * floor)


@torch.no_grad()
def is_censored(fit: Residuals, y: Tensor, floor: Tensor) -> Tensor:
    """Whether the data is never negative though white noise would make it so: a few photons."""
    level = white_variance(fit._replace(kept=torch.ones_like(fit.kept))).sqrt()
    count, is_negative = fit.valid.sum(1, keepdim=True), (fit.valid & (y < 0)).any(1, keepdim=True)
    is_dim = (fit.valid & (fit.seen.abs() < level)).sum(1, keepdim=True) > 0.6 * count
    return is_dim & ~is_negative & (level > _STRONG * floor) & (count >= 8 * FEWEST)


def line_through_zero(fit: Residuals) -> PoissonGaussian:
    """Pure photon noise, for a signal too even to show the line's slope."""
    gain = quotient(white_variance(fit), valid_mean(fit.seen, fit.valid))
    return PoissonGaussian(gain, torch.zeros_like(gain), LEAST_COUNT * gain**2 + 1e-30)


def _finest_detail(r: Tensor, sides: Sequence[int]) -> Tensor:
    """Fourth differences along the data's last axes, whose ``sides`` these are."""
    detail = r.reshape(len(r), -1, *sides)
    for axis in [-1 - k for k, side in enumerate(reversed(sides)) if side > 4] * 2:
        detail = (detail.roll(1, axis) - 2 * detail + detail.roll(-1, axis)) / 3
    return detail.flatten(1)


def variance_line(fit: Residuals, labels: Tensor, sides: Sequence[int]) -> PoissonGaussian:
    """The straight line through the variances of the bins, as a likelihood of ``(B, 1)`` values.

    Only the point where the line reaches zero can be measured, and not how a camera's offset and
    its read noise share it. That point is taken for the dark, unless zero is nearer to the signal.
    """
    count = len(_BINS) + 1
    unit = (fit.r.detach() * fit.valid).abs().amax(1, keepdim=True)
    unit = torch.where(unit > 0, unit, 1)
    r, seen = fit.r / unit, fit.seen / unit
    most = 2 * CHANCE * group_levels(r, fit.valid, labels, count)[0].gather(1, labels)
    detail = _finest_detail(r * fit.valid, sides)
    (mean, members), (square, _), (fine, _), (kept, _), (bias, _) = (
        group_means(x, fit.valid, labels, count)
        for x in (seen, torch.minimum(r**2, most**2), detail**2, fit.kept, r)
    )
    # Where the fit lags, as at a star, it leaves a residual that is smoother than the noise.
    smoothness = quotient(square[:, :8].sum(1, keepdim=True), fine[:, :8].sum(1, keepdim=True))
    square = torch.minimum(square, _SMOOTHER * smoothness * fine)
    variance, darkest = square / kept.clamp(_LEAST_KEPT, 1), (mean + bias)[:, :1]
    light, expected = mean - darkest, variance
    # A line is surest where the variance is small, but the dark alone must not decide its slope.
    least = 1e-3 * variance.amax(1, keepdim=True) + 1e-12
    for _ in range(4):
        weight = members.sqrt() * (least / (expected + least)) ** 2
        weight = quotient(weight, weight.sum(1, keepdim=True))
        x, y = ((weight * v).sum(1, keepdim=True) for v in (light, variance))
        spread, together = ((weight * (light - x) * v).sum(1, True) for v in (light - x, variance))
        gain = torch.relu(quotient(together, spread))
        base = torch.relu(y - gain * x)
        expected = gain * torch.relu(light) + base + LEAST_COUNT * gain**2
    at_zero = base - gain * darkest
    is_zero_dark = (at_zero > 0) & (darkest > -0.5 * base.detach().sqrt())
    offset = torch.where(is_zero_dark, 0, darkest - quotient(base, gain))
    # Signal under the dark would have next to no variance, and its weight would stall a descent.
    lowest = torch.maximum(seen, seen + r).masked_fill(~fit.valid, torch.inf).amin(1, True)
    offset = torch.minimum(offset, lowest)
    floor = torch.where(is_zero_dark, at_zero, base * (gain == 0)) + LEAST_COUNT * gain**2 + 1e-12
    return PoissonGaussian(gain * unit, offset * unit, floor * unit**2)
