"""The regularisers, pixel by pixel."""

import torch
from torch import Tensor

from ._differences import Field, div, grad, shifted
from ._lattice import Geometry, Lattice
from ._pointwise import dot, guarded, norm, pooled, scale


def elastica_density(
    slope: Field, a: Tensor, b: Tensor, eps: Tensor | float | None, grid: Lattice
) -> Tensor:
    """``(a + b κ²)|∇u|``, with ``κ = div(∇u / sqrt(|∇u|² + eps²))``.

    A normal's derivative is one over its own slope, and it enters the curvature of the next pixels,
    weighed by theirs. With ``eps=None`` the ratio of the two is held to two instead.
    """
    length = divisor = norm(slope, grid.coupled)
    if eps is None:
        for dim in grid.axes():
            divisor = torch.maximum(divisor, shifted(length, dim, 1, grid.boundary) / 2)
    else:
        divisor = torch.sqrt(guarded(dot(slope, slope, grid.coupled) + eps**2))
    bending = pooled(div(scale(1 / divisor, slope), grid) ** 2, grid.coupled)
    return (a + b * bending) * length / grid.coupled


def hessian(slope: Field, grid: Geometry) -> tuple[Field, ...]:
    """Row k is the backward gradient of component k of the forward gradient."""
    return tuple(grad(component, grid, backward=True) for component in slope)


def determinant(rows: tuple[Field, ...]) -> Tensor:
    if len(rows) == 2:
        return rows[0][0] * rows[1][1] - rows[0][1] * rows[1][0]
    minors = (tuple((row[k - 2], row[k - 1]) for row in rows[1:]) for k in range(3))
    return dot(rows[0], tuple(determinant(minor) for minor in minors))


def gaussian_curvature_density(slope: Field, grid: Geometry) -> Tensor:
    """``|det D²u| / (1 + |∇u|²)^(3/2)``: absolute Gaussian curvature times surface area."""
    area = (1 + dot(slope, slope)) ** (len(slope) / 2 + 0.5)
    return determinant(hessian(slope, grid)).abs() / area
