"""Finite differences over the last two or three axes, and their exact adjoints."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._utils.modes import compiling, plain, recorded, writable
from ._fusion import pinned, stored
from ._lattice import Boundary, Geometry, Lattice, lattice

Field = tuple[Tensor, ...]
"""A vector field, one tensor for each axis: across the slices, down the rows, along the columns."""


def _pad(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    return F.pad(x, (0, 0) * (-1 - dim) + (before, after))


def _at_edge(x: Tensor, dim: int, last: bool) -> Tensor:
    """A mask of the first or last slice, row or column.

    It is built from the other axes too, so that Inductor gives the differences along each axis the
    same loop nest and can fuse them into one pass over memory.
    """

    def index(axis: int) -> Tensor:
        count = torch.arange(x.shape[axis], device=x.device, dtype=torch.int32)
        return count.view(-1, *(1,) * (-1 - axis))

    mask = index(dim) == (x.shape[dim] - 1 if last else 0)
    for axis in (-2, -1):
        mask = mask if axis == dim else mask & (index(axis) >= 0)
    return mask


def shifted(x: Tensor, dim: int, step: int, boundary: Boundary) -> Tensor:
    """``x[i + step]`` along ``dim`` for a step of ±1; past the edge it wraps, or is zero."""
    size = x.shape[dim]
    ahead = step > 0
    inner = x.narrow(dim, int(ahead), size - 1)
    if boundary == "neumann":
        return _pad(inner, dim, int(not ahead), int(ahead))
    wrapped = x.narrow(dim, 0 if ahead else size - 1, 1)
    if not compiling():
        return torch.cat((inner, wrapped) if ahead else (wrapped, inner), dim)
    # Compiled, joining the two turns into indexing that does not vectorise.
    return torch.where(
        _at_edge(x, dim, ahead), wrapped, _pad(inner, dim, int(not ahead), int(ahead))
    )


def _steps(x: Tensor, dim: int, out: Tensor | None = None) -> Tensor:
    count = x.shape[dim] - 1
    return torch.sub(x.narrow(dim, 1, count), x.narrow(dim, 0, count), out=out)


def _difference(x: Tensor, dim: int, boundary: Boundary, backward: bool) -> Tensor:
    if boundary == "neumann" and writable(x):
        result = torch.empty_like(x)
        _steps(x, dim, result.narrow(dim, int(backward), x.shape[dim] - 1))
        result.select(dim, 0 if backward else -1).zero_()
        return result
    if boundary == "neumann" and not compiling():
        return _pad(_steps(x, dim), dim, int(backward), int(not backward))
    steps = x - shifted(x, dim, -1, boundary) if backward else shifted(x, dim, 1, boundary) - x
    return steps if boundary == "periodic" else steps.masked_fill(_at_edge(x, dim, not backward), 0)


def _adjoint_difference(x: Tensor, dim: int, boundary: Boundary, backward: bool) -> Tensor:
    if boundary == "periodic":
        return _difference(x, dim, boundary, not backward)
    if compiling():
        inside = x.masked_fill(_at_edge(x, dim, not backward), 0)
        if backward:
            return shifted(x, dim, 1, boundary) - inside
        return inside - shifted(x, dim, -1, boundary)
    inside = x.narrow(dim, int(backward), x.shape[dim] - 1)
    if not writable(x) or x.shape[dim] < 2:
        return _steps(_pad(inside, dim, 1, 1), dim)
    result = torch.empty_like(x)
    _steps(inside, dim, result.narrow(dim, 1, x.shape[dim] - 2))
    result.select(dim, 0).copy_(inside.select(dim, 0))
    torch.neg(inside.select(dim, -1), out=result.select(dim, -1))
    return result


def _per_length(x: Tensor, grid: Lattice, dim: int) -> Tensor:
    return x if grid.spacing is None or grid.spacing[dim] == 1 else x / grid.spacing[dim]


# Lists, since torch.compile cannot trace a generator inside an autograd function.
def _differences(u: Tensor, axes: Sequence[int], boundary: Boundary, backward: bool) -> Field:
    return tuple([_difference(u, dim, boundary, backward) for dim in axes])


def _adjoints(p: Field, axes: Sequence[int], boundary: Boundary, backward: bool) -> Field:
    return tuple([_adjoint_difference(p[k], dim, boundary, backward) for k, dim in enumerate(axes)])


class _Grad(torch.autograd.Function):
    """Names the adjoint, so that the backward pass is the same cheap stencil.

    The spacing stays outside: compiled, it is a symbol, which an autograd function cannot take.
    """

    @staticmethod
    def forward(ctx: Any, u: Tensor, *scheme: Any) -> Field:
        ctx.scheme = scheme
        return _differences(u, *scheme)

    @staticmethod
    def backward(ctx: Any, *p: Tensor) -> tuple[Tensor | None, ...]:
        first, *others = _adjoints(tuple([pinned(c) for c in p]), *ctx.scheme)
        return -pinned(sum(others, first)), None, None, None


class _Div(torch.autograd.Function):
    """Likewise for the terms of the divergence."""

    @staticmethod
    def forward(ctx: Any, axes: Any, boundary: Boundary, backward: bool, *p: Tensor) -> Field:
        ctx.axes, ctx.scheme = axes, (boundary, backward)
        return _adjoints(p, axes, boundary, backward)

    @staticmethod
    def backward(ctx: Any, *u: Tensor) -> tuple[Tensor | None, ...]:
        p = [-pinned(_difference(pinned(u[k]), d, *ctx.scheme)) for k, d in enumerate(ctx.axes)]
        return None, None, None, *p


def _uses_own_adjoint(*inputs: Tensor) -> bool:
    return (plain() or compiling()) and recorded(*inputs)


def grad_inline(
    u: Tensor, grid: Geometry, backward: bool = False, axes: Sequence[int] | None = None
) -> Field:
    """:func:`grad` that stores nothing when compiled: for a cheap input and a result read once."""
    grid = lattice(grid)
    axes = axes or grid.axes()
    p = (_Grad.apply if _uses_own_adjoint(u) else _differences)(u, axes, grid.boundary, backward)
    return tuple([_per_length(c, grid, dim) for c, dim in zip(p, axes, strict=True)])


def div_inline(
    p: Field, grid: Geometry, backward: bool = False, axes: Sequence[int] | None = None
) -> Tensor:
    """Likewise for :func:`div`. With ``axes``, only their terms."""
    grid = lattice(grid)
    scheme = axes or grid.axes(), grid.boundary, backward
    terms = _Div.apply(*scheme, *p) if _uses_own_adjoint(*p) else _adjoints(p, *scheme)
    first, *others = [_per_length(t, grid, dim) for t, dim in zip(terms, scheme[0], strict=True)]
    return sum(others, first)


def stored_field(p: Field) -> Field:
    return tuple(stored(component) for component in p)


def grad(
    u: Tensor,
    boundary: Geometry = "neumann",
    *,
    backward: bool = False,
    spatial_dims: int | None = None,
    spacing: Sequence[float] | None = None,
) -> Field:
    """Forward (or backward) differences along the last two axes, or three, over their spacing.

    With the Neumann boundary, a difference that would cross the edge is zero.

    >>> tc.ops.grad(torch.tensor([[0.0, 1.0, 3.0]]))[1]
    tensor([[1., 2., 0.]])
    >>> len(tc.ops.grad(torch.rand(4, 5, 6), spacing=(3, 1, 1)))
    3
    """
    grid = lattice(boundary, spatial_dims, spacing)
    if u.ndim < len(grid.axes()):
        raise ValueError(f"u has shape {tuple(u.shape)}; it needs {len(grid.axes())} axes or more")
    return stored_field(grad_inline(stored(u), grid, backward))


def div(
    p: Field,
    boundary: Geometry = "neumann",
    *,
    backward: bool = False,
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """Divergence of two or three components: minus the adjoint of :func:`grad`.

    >>> tc.ops.div(tc.ops.grad(torch.tensor([[0.0, 1.0, 3.0]])))
    tensor([[ 1.,  1., -2.]])
    """
    return stored(div_inline(stored_field(p), lattice(boundary, len(p), spacing), backward))


def laplacian(u: Tensor, grid: Geometry) -> Tensor:
    return div(grad(u, grid), grid)


def at_edges(x: Tensor, dim: int, grid: Lattice) -> Tensor:
    """The mean of each pixel and the next along ``dim``: where their forward difference lies."""
    return (x + shifted(x, dim, 1, grid.boundary)) / 2


def at_pixels(p: Field, grid: Lattice) -> Field:
    """Forward differences, each averaged with the one before it: their values at the pixels."""
    pairs = zip(p, grid.axes(), strict=True)
    return stored_field(tuple([(c + shifted(c, dim, -1, grid.boundary)) / 2 for c, dim in pairs]))
