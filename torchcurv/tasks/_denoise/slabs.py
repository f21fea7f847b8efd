"""A denoiser for images, applied to a volume so that neighbouring slices help each other.

A cosine transform along each run of four slices gathers what they share into one image, and leaves
white noise white. Each of the four is denoised as an image. Where slices have little in common that
does harm, so the result is blended, place by place, with that of the plain slices.
"""

import functools
import itertools
from typing import Any

import torch
from torch import Tensor

from ..._utils.modes import traced
from ...noise._profile import LocalNoise
from ...noise._units import Residual
from ...ops._differences import grad
from ...ops._filters import local_mean
from ...ops._pointwise import dot, guarded
from ...ops._transforms import along_axis, dct_matrix
from .._shared.tiling import Blocks, samples_at_once

SLABS = Blocks(voxels=1 << 23, side=512, overlap=72, depth_overlap=8)
RUN = 4
_AREA = 16  # Pixels each way, over which the two results are compared.
# The runs' result weighs up to _TRUST times that of the slices, and half that where the transform
# leaves _EVEN of the slices' variation.
_TRUST, _EVEN, _STEEP = 3.0, 0.97, 40.0


def by_slices(residual: Residual, x: Tensor, noise: LocalNoise) -> Tensor:
    """The residual of each slice as an image, with as many at once as suits the device."""
    count, _, depth = x.shape[:3]

    def slices(y: Any) -> Any:
        return y if y is None else y.expand(count, -1, depth, -1, -1).transpose(1, 2).flatten(0, 1)

    octaves = None if noise.octaves is None else slices(noise.octaves[:, :, None, None])[:, :, 0]
    parts = slices(x), slices(noise.sigma), slices(noise.growth), octaves
    groups, results = [slice(None)], []
    if not traced():
        size = max(1, samples_at_once(x) // x[0, :, 0].numel())
        groups = [slice(first, first + size) for first in range(0, count * depth, size)]
    for group in groups:
        planes, *local = (y if y is None else y[group] for y in parts)
        results.append(residual(planes, LocalNoise(*local)))  # type: ignore[arg-type]
    return torch.cat(results).unflatten(0, (count, depth)).transpose(1, 2)


def _transposed(residual: Residual, x: Tensor, noise: LocalNoise) -> Tensor:
    """A network errs differently on the transposed image, which the mean of the two gains from."""
    growth = None if noise.growth is None else noise.growth.mT
    return residual(x.mT.contiguous(), LocalNoise(noise.sigma.mT, growth, noise.octaves)).mT


def _runs(depth: int, offset: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The transform along the runs, and the mean over each, as matrices."""
    cuts = sorted({0, *range(offset, depth, RUN), depth})
    lengths = [stop - start for start, stop in itertools.pairwise(cuts)]
    bases = {n: dct_matrix(n, like) for n in set(lengths)}
    means = (like.new_full((n, n), 1 / n) for n in lengths)
    return torch.block_diag(*(bases[n] for n in lengths)), torch.block_diag(*means)


def _local_variation(u: Tensor) -> Tensor:
    """The total variation around each pixel, in units of the noise."""
    slope = grad(u)
    return local_mean((dot(slope, slope) + 0.01).sqrt(), _AREA)


def across_slices(of_image: Residual, residual: Residual, x: Tensor, noise: LocalNoise) -> Tensor:
    """The residual of a batch of volumes. The plain slices are denoised as any image is."""
    plain, depth = by_slices(of_image, x, noise), x.shape[2]
    if depth == 1:
        return plain
    sigma = noise.sigma.expand(-1, -1, depth, -1, -1)
    unit = sigma.mean((2, 3, 4), keepdim=True)
    unit = torch.where(unit > 0, unit, 1)
    total, weights = plain, torch.ones_like(plain[:, :1])
    for offset in (0, RUN // 2) if depth > 2 else (0,):
        basis, mean = _runs(depth, offset, x)
        variance = guarded(along_axis(mean, (sigma / unit) ** 2, -3), 1e-12)
        # What was taken from the slices is their noise, and shows if it runs on through them.
        found = local_mean(along_axis(basis, plain / unit, -3) ** 2, _AREA) + 1e-6
        share = found / along_axis(mean, found, -3)
        share = share - (share - 1).clamp(-0.3, 0.3)
        growth = None if noise.growth is None else along_axis(basis, noise.growth, -3) / RUN
        bands = LocalNoise(unit * (variance * share).sqrt(), growth, noise.octaves)
        view = functools.partial(_transposed, residual) if offset else residual
        result = along_axis(basis.T, by_slices(view, along_axis(basis, x, -3), bands), -3)
        first = (x + plain) / unit
        pair = first, along_axis(basis, first, -3)
        apart, together = (
            along_axis(mean, _local_variation(u).mean(1, keepdim=True), -3) for u in pair
        )
        weight = _TRUST * torch.sigmoid(_STEEP * (_EVEN - together / apart))
        total, weights = total + weight * result, weights + weight
    return total / weights
