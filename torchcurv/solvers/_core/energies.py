"""The elastica energy of a problem, as several solvers report it."""

from torch import Tensor

from ...ops._densities import elastica_density
from ...ops._differences import Field, grad
from ...ops._lattice import Lattice
from ...ops._pointwise import subtract, total
from .problem import Problem


def offset_slope(u: Tensor, offset: Field | None, grid: Lattice) -> Field:
    """``∇u − v``, on which the regulariser acts."""
    return grad(u, grid) if offset is None else subtract(grad(u, grid), offset)


def elastica_regulariser(u: Tensor, problem: Problem) -> Tensor:
    slope = offset_slope(u, problem.get("offset"), problem.grid)
    return elastica_density(slope, problem["a"], problem["b"], 0.0, problem.grid)


def elastica_objective(u: Tensor, problem: Problem) -> Tensor:
    return total(elastica_regulariser(u, problem)) + problem["lam"] * problem.data.misfit(u)
