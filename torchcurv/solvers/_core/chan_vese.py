"""The Chan–Vese data term: two phases, each with its own mean colour."""

import torch
from torch import Tensor

from ...ops._differences import div_inline, grad_inline, laplacian
from ...ops._fusion import stage
from ...ops._lattice import Lattice
from ...ops._pointwise import guarded, spatial

_ROUNDS = 6
_LEAST_CONTRAST = 1e-3


def _weighted_mean(f: Tensor, weight: Tensor) -> Tensor:
    """An empty phase takes the image's mean."""
    area = weight.mean(spatial(f), keepdim=True)
    mean = f.mean(spatial(f), keepdim=True)
    return mean + (weight * (f - mean)).mean(spatial(f), keepdim=True) / (area + 1e-7)


def means(f: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """c₁ and c₂, for each image and channel."""
    return _weighted_mean(f, u), _weighted_mean(f, 1 - u)


def preference(f: Tensor, inside: Tensor, outside: Tensor) -> Tensor:
    """``(f − c₂)² − (f − c₁)²``, averaged over channels: positive where a pixel is like c₁."""
    return ((inside - outside) * (2 * f - (inside + outside))).mean(1, keepdim=True)


@stage
def own_preference(f: Tensor, u: Tensor) -> Tensor:
    return preference(f, *means(f, u))


def main_axis(f: Tensor) -> Tensor:
    """The image along its principal colour direction, pointed so that brighter is higher."""
    if f.shape[1] == 1:
        return f
    centred = (f - f.mean(spatial(f), keepdim=True)).flatten(2)
    covariance = centred @ centred.transpose(1, 2)
    # Uneven, so that no plain difference of channels is at right angles to it.
    axis = (2 + torch.arange(f.shape[1], device=f.device, dtype=f.dtype)).rsqrt()[:, None]
    for _ in range(4):
        size = covariance.square().sum((1, 2), keepdim=True)
        covariance = covariance * torch.rsqrt(guarded(size))
        covariance = covariance @ covariance
    return (f * (covariance @ axis).view(*f.shape[:2], *(1,) * (f.ndim - 2))).sum(1, keepdim=True)


def first_guess(f: Tensor, grid: Lattice) -> Tensor:
    """A soft two-means threshold of the lightly smoothed image; the brighter phase is one."""
    plane = Lattice(grid.boundary)
    for _ in range(3):
        f = f + laplacian(f, plane) / 6
        if grid.volume:
            depth = min(1.0, grid.steps()[1] / grid.steps()[0]) ** 2 / 6
            f = f + depth * div_inline(grad_inline(f, plane, axes=(-3,)), plane, axes=(-3,))
    s = main_axis(f)
    inside, outside = s.amax(spatial(f), keepdim=True), s.amin(spatial(f), keepdim=True)
    for _ in range(_ROUNDS):
        gap = torch.sqrt((inside - outside) ** 2 + _LEAST_CONTRAST**2)
        u = torch.sigmoid(20 * (s - (inside + outside) / 2) / gap)
        inside, outside = means(s, u)
    return u
