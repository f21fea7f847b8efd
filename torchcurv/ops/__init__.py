"""Differences, spectral solves, proximal maps and conjugate gradients, as pure functions.

A vector field is a tuple of tensors: the component down the rows, then the one along the columns.
In a volume, the one across the slices comes first.
"""

from ._differences import div, grad
from ._linear import conjugate_gradient
from ._pointwise import norm, project_ball, shrink
from ._spectral import solve_screened_poisson

__all__ = [
    "conjugate_gradient",
    "div",
    "grad",
    "norm",
    "project_ball",
    "shrink",
    "solve_screened_poisson",
]
