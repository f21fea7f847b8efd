"""The regularisers, pixel by pixel."""

import torch
from torch import Tensor

from ._differences import Boundary, Field, div, grad
from ._pointwise import dot, norm, scale, tiny


def elastica_density(
    slope: Field, a: Tensor, b: Tensor, eps: Tensor | float, boundary: Boundary
) -> Tensor:
    """``(a + b κ²)|∇u|``, with ``κ = div(∇u / sqrt(|∇u|² + eps²))``."""
    inverse = torch.rsqrt(dot(slope, slope) + eps**2 + tiny(slope[0]))
    return (a + b * div(scale(inverse, slope), boundary) ** 2) * norm(slope)


def hessian(slope: Field, boundary: Boundary) -> tuple[Field, Field]:
    """Row k is the backward gradient of component k of the forward gradient."""
    return grad(slope[0], boundary, backward=True), grad(slope[1], boundary, backward=True)


def determinant(rows: tuple[Field, Field]) -> Tensor:
    return rows[0][0] * rows[1][1] - rows[0][1] * rows[1][0]


def gaussian_curvature_density(slope: Field, boundary: Boundary) -> Tensor:
    """``|det D²u| / (1 + |∇u|²)^(3/2)``: absolute Gaussian curvature times surface area."""
    return determinant(hessian(slope, boundary)).abs() / (1 + dot(slope, slope)) ** 1.5
