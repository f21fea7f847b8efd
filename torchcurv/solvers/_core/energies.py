"""Data terms: what ties an iterate to the input."""

from torch import Tensor

from ...ops._densities import elastica_density
from ...ops._differences import Field, grad
from ...ops._lattice import Lattice
from ...ops._pointwise import spatial, subtract, total
from .problem import Problem


def drop_missing(x: Tensor, missing: Tensor | None) -> Tensor:
    return x if missing is None else x.masked_fill(missing, 0)


def fill_missing(f: Tensor, missing: Tensor | None) -> Tensor:
    """Put each channel's mean over the known pixels under the mask, where ``f`` is zero."""
    if missing is None:
        return f
    known = (~missing).sum(spatial(f), keepdim=True).clamp(min=1)
    return f + missing * (f.sum(spatial(f), keepdim=True) / known)


def offset_slope(u: Tensor, offset: Field | None, grid: Lattice) -> Field:
    """``∇u − v``, on which the regulariser acts."""
    return grad(u, grid) if offset is None else subtract(grad(u, grid), offset)


def elastica_regulariser(u: Tensor, problem: Problem) -> Tensor:
    slope = offset_slope(u, problem.get("offset"), problem.grid)
    return elastica_density(slope, problem["a"], problem["b"], 0.0, problem.grid)


def elastica_objective(u: Tensor, problem: Problem) -> Tensor:
    """``Σ (a + b κ²)|∇u| + (lam/2)‖u − f‖²`` over the known pixels."""
    misfit = drop_missing(u - problem.f, problem.get("missing"))
    return total(elastica_regulariser(u, problem) + problem["lam"] / 2 * misfit**2)
