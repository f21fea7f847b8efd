"""Finite differences over the last two axes, and their exact adjoints."""

from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from ._fusion import pinned, stored

Boundary = Literal["neumann", "periodic"]
Field = tuple[Tensor, Tensor]
"""A vector field as two tensors: the component down the rows, then along the columns."""


def check_boundary(boundary: str) -> None:
    if boundary not in ("neumann", "periodic"):
        raise ValueError(f"boundary={boundary!r} is unknown; use 'neumann' or 'periodic'")


def _pad(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    return F.pad(x, (before, after) if dim == -1 else (0, 0, before, after))


def _at_edge(x: Tensor, dim: int, last: bool) -> Tensor:
    """A mask of the first or last row or column.

    It is built from both axes, so that Inductor gives the differences along either axis the same
    loop nest and can fuse them into one pass over memory.
    """
    rows = torch.arange(x.shape[-2], device=x.device, dtype=torch.int32)[:, None]
    cols = torch.arange(x.shape[-1], device=x.device, dtype=torch.int32)
    own, other = (cols, rows) if dim == -1 else (rows, cols)
    return (own == (x.shape[dim] - 1 if last else 0)) & (other >= 0)


def shifted(x: Tensor, dim: int, step: int, boundary: Boundary) -> Tensor:
    """``x[i + step]`` along ``dim`` for a step of ±1; past the edge it wraps, or is zero."""
    size = x.shape[dim]
    if boundary == "periodic" and not torch.compiler.is_compiling():
        return x.roll(-step, dim)
    ahead = step > 0
    inner = _pad(x.narrow(dim, int(ahead), size - 1), dim, int(not ahead), int(ahead))
    if boundary == "neumann":
        return inner
    # Compiled, `roll` turns into modular indexing, which does not vectorise.
    return torch.where(_at_edge(x, dim, ahead), x.narrow(dim, 0 if ahead else size - 1, 1), inner)


def _difference(x: Tensor, dim: int, boundary: Boundary, backward: bool) -> Tensor:
    if boundary == "neumann" and not torch.compiler.is_compiling():
        return _pad(x.diff(dim=dim), dim, int(backward), int(not backward))
    steps = x - shifted(x, dim, -1, boundary) if backward else shifted(x, dim, 1, boundary) - x
    return steps if boundary == "periodic" else steps.masked_fill(_at_edge(x, dim, not backward), 0)


def _flux_balance(x: Tensor, dim: int, boundary: Boundary, backward: bool) -> Tensor:
    if boundary == "periodic":
        return _difference(x, dim, boundary, not backward)
    if not torch.compiler.is_compiling():
        return _pad(x.narrow(dim, int(backward), x.shape[dim] - 1), dim, 1, 1).diff(dim=dim)
    inside = x.masked_fill(_at_edge(x, dim, not backward), 0)
    if backward:
        return shifted(x, dim, 1, boundary) - inside
    return inside - shifted(x, dim, -1, boundary)


def _grad(u: Tensor, boundary: Boundary, backward: bool) -> Field:
    return _difference(u, -2, boundary, backward), _difference(u, -1, boundary, backward)


def _div(p: Field, boundary: Boundary, backward: bool) -> Tensor:
    return _flux_balance(p[0], -2, boundary, backward) + _flux_balance(p[1], -1, boundary, backward)


class _Grad(torch.autograd.Function):
    """Names the adjoint, so that a compiled backward pass is the same cheap stencil."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, boundary: Boundary, backward: bool) -> Field:
        ctx.scheme = boundary, backward
        return _grad(u, boundary, backward)

    @staticmethod
    def backward(ctx: Any, *p: Tensor) -> tuple[Tensor | None, ...]:
        return -pinned(_div((pinned(p[0]), pinned(p[1])), *ctx.scheme)), None, None


class _Div(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, down: Tensor, along: Tensor, boundary: Boundary, backward: bool
    ) -> Tensor:
        ctx.scheme = boundary, backward
        return _div((down, along), boundary, backward)

    @staticmethod
    def backward(ctx: Any, *u: Tensor) -> tuple[Tensor | None, ...]:
        down, along = _grad(pinned(u[0]), *ctx.scheme)
        return -pinned(down), -pinned(along), None, None


def grad_inline(u: Tensor, boundary: Boundary, backward: bool = False) -> Field:
    """:func:`grad` that stores nothing when compiled: for a cheap input and a result read once."""
    if torch.compiler.is_compiling():
        return _Grad.apply(u, boundary, backward)
    return _grad(u, boundary, backward)


def div_inline(p: Field, boundary: Boundary, backward: bool = False) -> Tensor:
    """Likewise for :func:`div`."""
    if torch.compiler.is_compiling():
        return _Div.apply(p[0], p[1], boundary, backward)
    return _div(p, boundary, backward)


def stored_field(p: Field) -> Field:
    return stored(p[0]), stored(p[1])


def grad(u: Tensor, boundary: Boundary = "neumann", *, backward: bool = False) -> Field:
    """Forward (or backward) differences down the rows and along the columns.

    With the Neumann boundary, a difference that would cross the edge is zero.

    >>> tc.ops.grad(torch.tensor([[0.0, 1.0, 3.0]]))[1]
    tensor([[1., 2., 0.]])
    """
    check_boundary(boundary)
    return stored_field(grad_inline(stored(u), boundary, backward))


def div(p: Field, boundary: Boundary = "neumann", *, backward: bool = False) -> Tensor:
    """Divergence: minus the adjoint of :func:`grad` with the same arguments.

    >>> tc.ops.div(tc.ops.grad(torch.tensor([[0.0, 1.0, 3.0]])))
    tensor([[ 1.,  1., -2.]])
    """
    check_boundary(boundary)
    return stored(div_inline(stored_field(p), boundary, backward))


def laplacian(u: Tensor, boundary: Boundary) -> Tensor:
    return div(grad(u, boundary), boundary)
