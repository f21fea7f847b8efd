"""Linear solves that are diagonal in the Fourier (periodic) or cosine (Neumann) basis."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._utils.modes import exporting, traced, transformed
from ._lattice import Geometry, Lattice, lattice
from ._padding import largest_factor
from ._transforms import DCT, Fourier, MatrixTransform, products_are_rounded


def _prefers_products(like: Tensor, grid: Lattice) -> bool:
    """A matrix costs the sum of the sides for each pixel; an FFT is slow at large prime factors."""
    if exporting():  # ONNX has no complex numbers.
        return True
    if traced() or not like.is_cpu or products_are_rounded(like):
        return False
    sides = like.shape[-2:]
    if any(largest_factor(side) > 13 for side in sides):
        return sum(sides) <= 850
    return grid.boundary == "neumann" and sum(sides) <= 400


class Spectrum:
    """The tables that solve ``(shift + S) u = rhs`` on one grid, where S defaults to ``−Δ``.

    A *symbol* describes another S, by its eigenvalue at each of the ``frequencies``. Set ``even``
    to False if that S is periodic and not its own mirror image along each axis.
    """

    def __init__(self, like: Tensor, grid: Geometry, even: bool = True) -> None:
        grid = lattice(grid)
        self.boundary = grid.boundary
        self._transform: MatrixTransform | Fourier | DCT
        if (even or grid.boundary == "neumann") and _prefers_products(like, grid):
            self._transform = MatrixTransform(like, grid)
        else:
            self._transform = (Fourier if grid.boundary == "periodic" else DCT)(like, grid)
        self.frequencies = self._transform.frequencies
        self.stiffness = _stiffness(self.frequencies, grid)
        """The symbol of ``−Δ``."""

    def solve(self, rhs: Tensor, shift: Tensor, symbol: Tensor | None = None) -> Tensor:
        """Solve for u; ``shift`` is constant over each image."""
        recorded = torch.is_grad_enabled() and (rhs.requires_grad or shift.requires_grad)
        if symbol is None and recorded and not traced() and not transformed():
            return _Solve.apply(rhs, shift, self)
        return self._transform.divide(rhs, shift, self.stiffness if symbol is None else symbol)


def _stiffness(frequencies: Sequence[Tensor], grid: Lattice) -> Tensor:
    first, *others = (
        (2 / step * torch.sin(w / 2)).square().view(-1, *(1,) * (-1 - dim))
        for w, dim, step in zip(frequencies, grid.axes(), grid.steps(), strict=True)
    )
    return sum(others, first)


class _Solve(torch.autograd.Function):
    """The solve is its own adjoint: quicker than autograd through the FFTs, and it keeps only u."""

    @staticmethod
    def forward(ctx: Any, rhs: Tensor, shift: Tensor, spectrum: Spectrum) -> Tensor:
        u = spectrum.solve(rhs, shift, spectrum.stiffness)
        ctx.spectrum = spectrum
        ctx.save_for_backward(shift, u)
        return u

    @staticmethod
    def backward(ctx: Any, *gradient: Tensor) -> tuple[Tensor | None, ...]:
        shift, u = ctx.saved_tensors
        with torch.autocast(u.device.type, enabled=False):
            back = ctx.spectrum.solve(gradient[0], shift)
        return back, -(back * u).sum_to_size(shift.shape) if ctx.needs_input_grad[1] else None, None


def solve_screened_poisson(
    rhs: Tensor,
    shift: Tensor | float,
    boundary: Geometry = "neumann",
    *,
    spatial_dims: int | None = None,
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """Solve ``(shift − Δ) u = rhs`` exactly, over the last two axes or three.

    ``shift`` is positive: a float, or a tensor whose size is one along those axes.

    >>> u = torch.rand(5, 7)
    >>> rhs = 2 * u - tc.ops.div(tc.ops.grad(u))
    >>> torch.allclose(tc.ops.solve_screened_poisson(rhs, 2.0), u, atol=1e-5)
    True
    """
    grid = lattice(boundary, spatial_dims, spacing)
    if not isinstance(shift, Tensor):
        if not shift > 0:
            raise ValueError(f"shift={shift} makes the system singular; use a positive value")
        shift = rhs.new_full((), shift)
    elif any(size != 1 for size in shift.shape[grid.axes()[0] :]):
        raise ValueError(
            f"shift has shape {tuple(shift.shape)}, but a spectral solve needs it constant over "
            f"each image; give its last {len(grid.axes())} axes size 1"
        )
    wide = rhs.to(torch.promote_types(rhs.dtype, torch.float32))
    with torch.autocast(rhs.device.type, enabled=False):
        return Spectrum(wide, grid).solve(wide, shift).to(rhs.dtype)
