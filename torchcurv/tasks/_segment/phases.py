"""What segmentation measures once on the whole image: the two means, and the noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.modes import some
from ...ops._filters import gaussian_blur
from ...ops._lattice import Lattice
from ...ops._pointwise import within
from ...solvers._core import chan_vese
from .threshold import average, noise_level, robust_split, usual_range

MOST_NOISE = 1.3
"""Where the means lie at ±1, more noise than this must be blurred before a solver can cope."""

_OVERVIEW_PIXELS = 1 << 20


class Overview(NamedTuple):
    """An image, reduced if it is large."""

    pixels: Tensor
    known: Tensor
    """One channel of ones, with zeros where a pixel is missing."""
    grid: Lattice
    stride: int
    """The side of the blocks that were averaged."""
    usual: tuple[Tensor, Tensor]
    """The bounds beyond which a value is an outlier or belongs to a rare phase."""


class Phases(NamedTuple):
    inside: Tensor
    outside: Tensor
    contrast: Tensor
    """The mean squared distance of the two; zero if there is none."""
    noise: Tensor
    """``(B, 1, 1, 1)``: the noise's standard deviation, where the two means lie at ±1."""


def overview(x: Tensor, missing: Tensor | None, grid: Lattice) -> Overview:
    stride, slices = math.ceil(math.sqrt(x.shape[2:].numel() / _OVERVIEW_PIXELS)), slice(None)
    if grid.volume:  # Evenly spread slices stand for the rest.
        thinned = min(stride**2, math.ceil(x.shape[2] / 8))
        slices, stride = slice(thinned // 2, None, thinned), math.ceil(stride / thinned**0.5)
        grid = grid if thinned == 1 else Lattice(volume=True, spacing=(1e3, 1.0, 1.0))

    def reduced(y: Tensor) -> Tensor:
        y = y[:, :, slices].to(x.dtype)
        if stride == 1:
            return y
        blocks = torch.nn.functional.avg_pool2d(y.flatten(1, -3), stride, ceil_mode=True)
        return blocks.unflatten(1, y.shape[1:-2])

    small = reduced(x)
    known = torch.ones_like(small[:, :1])
    if missing is not None:
        known = known * (reduced(missing.any(1, keepdim=True)) < 0.75)
    return Overview(small, known, grid, stride, usual_range(small, known))


def phases_of(view: Overview, thin: bool) -> tuple[Phases, Tensor]:
    """The phases, and their distance over their scatter, which is zero if they are only noise.

    For ``thin`` strokes and dim objects, whose rims would weaken them, the means are the cores'.
    """
    x = view.pixels
    split, is_clear, inliers = robust_split(x, view.known, view.grid, *view.usual)
    centre = average(x, inliers)
    spread = ((x - centre) * inliers).abs().amax(within(x), keepdim=True)
    varied = spread > 8 * torch.finfo(x.dtype).eps * centre.abs().amax(1, keepdim=True)
    f = (x - centre) / torch.where(varied, spread, torch.inf)

    def measured(parts: Tensor) -> Phases:
        inside, outside = (average(f, part * inliers) for part in parts.split(1, 1))
        contrast = (inside - outside).square().mean(1, keepdim=True)
        scores = chan_vese.preference(f, inside, outside) / contrast.clamp(min=1e-12)
        noise = view.stride * noise_level(scores, inliers).view(contrast.shape)
        return Phases(inside, outside, contrast, noise)

    parts = torch.cat((split.mask, 1 - split.mask), 1)
    parts = gaussian_blur(parts, 1.0, 3) ** 8 if thin else parts
    inside, outside, contrast, noise = measured(parts)
    if some(is_dim := noise > MOST_NOISE * view.stride):  # Its mask came from a wide blur.
        cores = torch.where(is_dim, gaussian_blur(parts, 2.0, 5) ** 6, parts)
        inside, outside, contrast, noise = measured(cores)
    phases = Phases(
        centre + spread * inside,
        centre + spread * outside,
        contrast * spread**2,
        noise.clamp(max=8),
    )
    return phases, torch.where(is_clear & varied, split.contrast / split.scatter, 0)
