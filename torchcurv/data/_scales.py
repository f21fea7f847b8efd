"""The sizes of an inverse problem, by which it is made free of units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops._filters import local_mean
from ..ops._fusion import stage
from ..ops._pointwise import total, within
from ._probing import probe, quotient
from ._term import DataTerm


class Scales(NamedTuple):
    """One value for each image."""

    contrast: Tensor
    """Of a smooth least-squares fit, against its local mean."""
    gain: Tensor
    """The typical eigenvalue of ``AᵀA``, among those that are not zero."""
    trace: Tensor
    measurements: Tensor
    """How many of them are not zero."""


@stage
def rms(x: Tensor, count: Tensor | None = None) -> Tensor:
    """Over each image, or over ``count`` of its values; in any unit, and smooth at zero."""
    size = x.detach().abs().amax(within(x), keepdim=True)
    square = total(quotient(x, size) ** 2) + 1e-12
    mean = square / math.prod(x.shape[1:]) if count is None else quotient(square, count) + 1e-30
    return size * mean.sqrt()


@stage
def contrast_of(u: Tensor) -> Tensor:
    """Of each image against its local mean; never zero."""
    contrast = rms(u - local_mean(u, 8)) + 1e-4 * rms(u)
    return torch.where(contrast > 0, contrast, 1)


@stage
def _sizes(noise: Tensor, answer: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The last three :class:`Scales`, from what ``AᵀA`` makes of white noise."""
    mean = (noise * answer).mean(within(noise), keepdim=True)
    mean = torch.where(mean > 0, mean, 1)
    gain = mean * (rms(answer / mean) ** 2).clamp(min=1)
    return gain, mean * noise[0].numel(), total((y != 0).to(noise.dtype)).clamp(min=1)


def scales_of(data: DataTerm) -> Scales:
    noise = probe(data.start)
    noise = noise / rms(noise)
    contrast = contrast_of(data.project(data.smooth_fit()))
    return Scales(contrast, *_sizes(noise, data.normal(noise), data.weighted(data.y)))
