"""The w-step of the block coordinate descent: exact 2×2 solves, a third of the pixels at a time."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import norm, project_ball
from ...ops._differences import Field, grad, shifted, stored_field
from ...ops._fusion import stage
from ...ops._lattice import Boundary
from ...ops._pointwise import (
    add,
    at_least,
    dot,
    exceeds,
    guarded,
    scale,
    subtract,
    symmetric_solver,
    tiny,
)
from .._core.problem import map_tensors
from .penalty import Weights, gradient_in_w, penalty

_NEWTON_STEPS = 2
_RIDGE = 1e-4  # Of the trace: keeps each block well conditioned in single precision.


class Colour(NamedTuple):
    """Every third pixel of each row, packed into tables a third as wide as the image."""

    columns: Tensor
    inside: Tensor
    """Zero where a row has run out; ``columns`` there names a pixel of another colour."""

    def pick(self, x: Tensor) -> Tensor:
        return x.gather(-1, self.columns.expand(*x.shape[:-1], -1))

    def put(self, x: Tensor, values: Tensor) -> Tensor:
        return x.scatter(-1, self.columns.expand_as(values), values)


class Grid(NamedTuple):
    """Constant tables of the image's rows and columns."""

    colours: tuple[Colour, ...]
    """A divergence joins a pixel to those above and left; ``(row − col) mod 3`` parts them."""
    active: Field
    """Zero for a component of w that no divergence contains."""
    crowding: Tensor
    """Three along a periodic seam, where the pixels of a divergence can share a colour."""


def make_grid(like: Tensor, boundary: Boundary) -> Grid:
    rows = torch.arange(like.shape[-2], device=like.device)[:, None]
    cols = torch.arange(like.shape[-1], device=like.device)
    ones = like.new_ones(like.shape[-2:])
    down, along = (shifted(ones, d, 1, boundary) * at.any() for d, at in ((-2, rows), (-1, cols)))
    crowding = ones + 2 * ((rows == 0) | (cols == 0)) if boundary == "periodic" else ones
    last = ones.shape[-1] - 1
    thirds = (cols[::3] + (rows + 3 - k) % 3 for k in range(3))
    colours = tuple(Colour(x.clamp(max=last), (x <= last).to(like.dtype)) for x in thirds)
    return Grid(colours, (down, along), crowding)


class Blocks(NamedTuple):
    """Each pixel's matrix P of (4.9) over its trace."""

    p11: Tensor
    p12: Tensor
    p22: Tensor
    inverse_trace: Tensor

    def times(self, x: Field) -> Field:
        return self.p11 * x[0] + self.p12 * x[1], self.p12 * x[0] + self.p22 * x[1]

    def solver(self, ridge: Tensor) -> Callable[[Field], Field]:
        return symmetric_solver(self.p11 + ridge, self.p12, self.p22 + ridge, _RIDGE / 2)


@stage
def _blocks(
    u: Tensor, w: Field, weights: Weights, grid: Grid, boundary: Boundary
) -> tuple[Blocks, Tensor, Field]:
    """The blocks, and the stiffness and pull that the gradient in w needs."""
    slope = grad(u, boundary)
    here = penalty(slope, w, weights)
    stiffness = 2 * weights.b * here.length
    c = stiffness * grid.crowding
    rise = grad(c, boundary)
    p11 = grid.active[0] * (2 * c + rise[0]) + here.bound * slope[0] * slope[0]
    p22 = grid.active[1] * (2 * c + rise[1]) + here.bound * slope[1] * slope[1]
    p12 = grid.active[0] * grid.active[1] * c + here.bound * slope[0] * slope[1]
    trace = p11 + p22
    inverse = (trace + _RIDGE * weights.sigma * weights.eps).reciprocal()
    # Where the trace all but vanishes, the ridge grows to fill its place.
    ridge = _RIDGE + (1 - trace * inverse) / 2
    blocks = Blocks(p11 * inverse + ridge, p12 * inverse, p22 * inverse + ridge, inverse)
    return blocks, stiffness, scale(here.rate, slope)


@stage
def _select(
    w: Field, blocks: Blocks, stiffness: Tensor, pull: Field, colour: Colour, boundary: Boundary
) -> tuple[Field, Field, Blocks]:
    """w, its gradient and its blocks at the pixels of one colour."""
    gradient = stored_field(gradient_in_w(w, stiffness, pull, boundary))
    return map_tensors(colour.pick, (w, gradient, blocks))


@stage
def _linearise(w: Field, gradient: Field, blocks: Blocks) -> tuple[Field, Tensor, Tensor]:
    """The right-hand side of (4.11); a lower bound on its multiplier, since no eigenvalue of a
    block is much above one; and a guess at the multiplier that is exact at rest."""
    stride = -blocks.inverse_trace
    rhs = add(blocks.times(w), gradient, stride)
    least = torch.relu(norm(rhs) - 1 - 2 * _RIDGE)
    return rhs, least, torch.maximum(stride * dot(gradient, w), least)


@stage
def _newton(multiplier: Tensor, least: Tensor, rhs: Field, blocks: Blocks) -> Tensor:
    """A step towards ``1/|x| = 1``, which is nearly linear in the multiplier."""
    solve = blocks.solver(multiplier)
    x = solve(rhs)
    square = guarded(dot(x, x))
    slope = at_least(dot(x, solve(x)), tiny(square) ** 0.5)
    return torch.maximum(multiplier + (square.sqrt() - 1) * square / slope, least)


@stage
def _accept(w: Field, multiplier: Tensor, rhs: Field, blocks: Blocks, inside: Tensor) -> Field:
    """The new w; where Newton has not got far enough, by a gradient step."""
    x = project_ball(blocks.solver(multiplier)(rhs))
    safe = project_ball(add(w, subtract(rhs, blocks.times(w))))
    with torch.no_grad():
        gradient = subtract(blocks.times(scale(0.5, add(x, safe))), rhs)
        worse = exceeds(dot(subtract(x, safe), gradient), 0)
    moved = (torch.lerp(best, fallback, worse) for best, fallback in zip(x, safe, strict=True))
    return tuple(torch.lerp(old, new, inside) for old, new in zip(w, moved, strict=True))


def sweep(u: Tensor, w: Field, weights: Weights, grid: Grid, boundary: Boundary) -> Field:
    """Step 2 of Algorithm 1. Each block minimises a quadratic that lies above Ψ."""
    terms = _blocks(u, w, weights, grid, boundary)
    for colour in grid.colours:
        own, gradient, blocks = _select(w, *terms, colour, boundary)
        rhs, least, multiplier = _linearise(own, gradient, blocks)
        for _ in range(_NEWTON_STEPS):
            multiplier = _newton(multiplier, least, rhs, blocks)
        w = map_tensors(colour.put, w, _accept(own, multiplier, rhs, blocks, colour.inside))
    return w
