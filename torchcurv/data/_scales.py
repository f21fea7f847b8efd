"""The sizes of an inverse problem, by which it is made free of units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops._differences import div, grad
from ..ops._filters import local_mean
from ..ops._fusion import stage
from ..ops._lattice import lattice
from ..ops._pointwise import spatial, total, within
from ._probing import probe, quotient, rms
from ._term import DataTerm

_FAR = 20.0  # Mean absolute deviations: no part of an ordinary picture lies farther out.
_CUTS, _SETTLED, _SKIRT = 6, 0.8, 4.0
_UNEVEN = 2.0  # Projectors and masks stay under 1.4.
_PEDESTAL = 50.0  # Times the contrast. Beside a larger mean, single precision loses the picture.


class Scales(NamedTuple):
    """One value for each image."""

    contrast: Tensor
    """Of a smooth least-squares fit, against its local mean."""
    gain: Tensor
    """The typical eigenvalue of ``AᵀA``, among those that are not zero."""
    trace: Tensor
    measurements: Tensor
    """How many of them are not zero."""
    answer: Tensor
    """What ``AᵀwA`` makes of the :func:`probe`, scaled to unit noise."""


@stage
def without_extremes(u: Tensor) -> Tensor:
    """The batch with a few values far outside all others, such as a star's, cut off.

    If the cut never settles they are the picture itself, as a thin line on a blank page is, and
    they stay.
    """
    cut, spreads = u, []
    for _ in range(_CUTS):
        mean = cut.mean(spatial(u), keepdim=True)
        spreads.append((cut - mean).abs().mean(within(u), keepdim=True))
        # The farther out they lie, the more of their skirts is cut too.
        excess = quotient((u - mean).abs().amax(within(u), keepdim=True), _FAR * spreads[-1])
        reach = _FAR * spreads[-1] / excess.clamp(1, _SKIRT)
        cut = u.clamp(mean - reach, mean + reach)
    return torch.where(spreads[-1] > _SETTLED * spreads[-2], cut, u)


@stage
def contrast_of(u: Tensor) -> Tensor:
    """The root mean square of each image about its local mean, but for extremes; never zero."""
    u = without_extremes(u)
    contrast = rms(u - local_mean(u, 8)) + 1e-4 * rms(u)
    return torch.where(contrast > 0, contrast, 1)


def pedestal_of(u: Tensor) -> Tensor:
    """Each channel's mean where it dwarfs the picture, and is best taken off; elsewhere zero."""
    mean = u.detach().mean(spatial(u), keepdim=True)
    return mean * (mean.abs() > _PEDESTAL * rms(u.detach() - mean))


@stage
def _gains(noise: Tensor, answer: Tensor) -> tuple[Tensor, Tensor]:
    """The typical eigenvalue and the trace of a map, from what it makes of unit white noise."""
    mean = (noise * answer).mean(within(noise), keepdim=True)
    mean = torch.where(mean > 0, mean, 1)
    return mean * (rms(answer / mean) ** 2).clamp(min=1), mean * noise[0].numel()


def local_gain(noise: Tensor, answer: Tensor) -> Tensor:
    """A Hessian's gain round each pixel, over its mean, from its answer to noise."""
    grid, answer = lattice("neumann", noise.ndim - 2), quotient(answer, rms(answer))
    gain = quotient(*(local_mean(div(grad(x, grid), grid) ** 2, 2) for x in (answer, noise)))
    gain = (gain + 1e-12).sqrt()
    return gain / gain.mean(within(gain), keepdim=True)


def is_uneven(data: DataTerm, noise: Tensor, answer: Tensor) -> Tensor:
    """Whether some areas are measured far more weakly than others, as far from a surface coil.

    ``answer`` is what ``AᵀwA`` makes of the noise. The whole image's typical eigenvalue is held
    against the geometric mean of those of its areas. Holes do not count, nor does a kernel's rim.
    """
    noise, answer = noise.detach(), quotient(answer.detach(), rms(answer.detach()))
    pairs = (answer, answer), (answer, noise), (noise, noise)
    square, mean, unit = (local_mean((p * q).mean(1, keepdim=True), 4).relu() for p, q in pairs)
    measured = quotient(mean**2, square * unit)
    ratio = quotient(total(square), total(mean)) * quotient(mean, square)
    log = quotient(total(measured * ratio.clamp(1e-4, 1e4).log()), total(measured))
    return (log > math.log(_UNEVEN)) & (data.given.get("kernel") is None)


def scales_of(data: DataTerm) -> Scales:
    count = total((data.weighted(data.y) != 0).to(data.y.dtype)).clamp(min=1)
    contrast = contrast_of(data.project(data.smooth_fit()))
    noise = probe(data.start)
    noise = noise / rms(noise)
    answer = data.normal(noise)
    return Scales(contrast, *_gains(noise, answer), count, answer)
