"""The w-step of the block coordinate descent: exact 2×2 solves, a third of the pixels at a time."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops._differences import Field, grad, shifted
from ..ops._fusion import stage
from ..ops._lattice import Boundary
from ..ops._pointwise import (
    add,
    dot,
    exceeds,
    norm,
    project_ball,
    scale,
    solve_symmetric,
    subtract,
    tiny,
)
from ._penalty import Weights, gradient_in_w, penalty

_NEWTON_STEPS = 2
_RIDGE = 1e-4  # Of the trace: keeps each block well conditioned in single precision.


class Grid(NamedTuple):
    """Constant tables of shape ``(H, W)``."""

    colours: tuple[Tensor, ...]
    """A divergence joins a pixel to those above and left; ``(row − col) mod 3`` parts them."""
    active: Field
    """Zero for a component of w that no divergence contains."""
    crowding: Tensor
    """Three along a periodic seam, where the pixels of a divergence can share a colour."""


def make_grid(like: Tensor, boundary: Boundary) -> Grid:
    rows = torch.arange(like.shape[-2], device=like.device)[:, None]
    cols = torch.arange(like.shape[-1], device=like.device)
    ones = like.new_ones(like.shape[-2:])
    down, along = (shifted(ones, d, 1, boundary) * float(like.shape[d] > 1) for d in (-2, -1))
    crowding = ones + 2 * ((rows == 0) | (cols == 0)) if boundary == "periodic" else ones
    return Grid(tuple((rows - cols) % 3 == k for k in range(3)), (down, along), crowding)


class Blocks(NamedTuple):
    """Each pixel's matrix P of (4.9) over its trace, and what its gradient needs."""

    p11: Tensor
    p12: Tensor
    p22: Tensor
    inverse_trace: Tensor
    stiffness: Tensor
    pull: Field

    def times(self, x: Field) -> Field:
        return self.p11 * x[0] + self.p12 * x[1], self.p12 * x[0] + self.p22 * x[1]

    def solve(self, ridge: Tensor, rhs: Field) -> Field:
        return solve_symmetric(self.p11 + ridge, self.p12, self.p22 + ridge, rhs, _RIDGE / 2)


@stage
def _blocks(u: Tensor, w: Field, weights: Weights, grid: Grid, boundary: Boundary) -> Blocks:
    slope = grad(u, boundary)
    here = penalty(slope, w, weights)
    stiffness = 2 * weights.b * here.length
    c = stiffness * grid.crowding
    rise = grad(c, boundary)
    p11 = grid.active[0] * (2 * c + rise[0]) + here.bound * slope[0] * slope[0]
    p22 = grid.active[1] * (2 * c + rise[1]) + here.bound * slope[1] * slope[1]
    p12 = grid.active[0] * grid.active[1] * c + here.bound * slope[0] * slope[1]
    inverse = 1 / (p11 + p22 + _RIDGE * weights.sigma * weights.eps)
    # Where the trace all but vanishes, the ridge grows to fill its place.
    ridge = _RIDGE + (1 - (p11 + p22) * inverse) / 2
    pull = scale(here.rate, slope)
    return Blocks(
        p11 * inverse + ridge, p12 * inverse, p22 * inverse + ridge, inverse, stiffness, pull
    )


def _least(rhs: Field) -> Tensor:
    """A lower bound on the multiplier, since no eigenvalue of a block is much above one."""
    return torch.relu(norm(rhs) - 1 - 2 * _RIDGE)


@stage
def _linearise(w: Field, blocks: Blocks, boundary: Boundary) -> tuple[Field, Tensor]:
    """The right-hand side of (4.11), and a guess at its multiplier that is exact at rest."""
    gradient = gradient_in_w(w, blocks.stiffness, blocks.pull, boundary)
    rhs = add(blocks.times(w), gradient, -blocks.inverse_trace)
    return rhs, torch.maximum(-blocks.inverse_trace * dot(gradient, w), _least(rhs))


@stage
def _newton(multiplier: Tensor, rhs: Field, blocks: Blocks) -> Tensor:
    """A step towards ``1/|x| = 1``, which is nearly linear in the multiplier."""
    x = blocks.solve(multiplier, rhs)
    square = dot(x, x) + tiny(multiplier)
    slope = dot(x, blocks.solve(multiplier, x)).clamp(min=tiny(square) ** 0.5)
    return torch.maximum(multiplier + (square.sqrt() - 1) * square / slope, _least(rhs))


@stage
def _accept(w: Field, multiplier: Tensor, rhs: Field, blocks: Blocks, colour: Tensor) -> Field:
    """Move the pixels of one colour; where Newton has not got far enough, by a gradient step."""
    x = project_ball(blocks.solve(multiplier, rhs))
    safe = project_ball(add(w, subtract(rhs, blocks.times(w))))
    with torch.no_grad():
        gradient = subtract(blocks.times(scale(0.5, add(x, safe))), rhs)
        worse = exceeds(dot(subtract(x, safe), gradient), 0)
    moved = (torch.lerp(best, fallback, worse) for best, fallback in zip(x, safe, strict=True))
    return tuple(torch.where(colour, new, old) for new, old in zip(moved, w, strict=True))


def sweep(u: Tensor, w: Field, weights: Weights, grid: Grid, boundary: Boundary) -> Field:
    """Step 2 of Algorithm 1. Each block minimises a quadratic that lies above Ψ."""
    blocks = _blocks(u, w, weights, grid, boundary)
    for colour in grid.colours:
        rhs, multiplier = _linearise(w, blocks, boundary)
        for _ in range(_NEWTON_STEPS):
            multiplier = _newton(multiplier, rhs, blocks)
        w = _accept(w, multiplier, rhs, blocks, colour)
    return w
