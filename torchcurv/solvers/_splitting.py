"""Euler's elastica by operator splitting. Equation numbers follow the authors' slides."""

from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from ..ops._differences import Boundary, Field, div, div_once, grad, grad_once
from ..ops._fusion import stage
from ..ops._pointwise import add, dot, norm, normalise, project_aligned, scale, subtract
from ._base import Options, Solver
from ._data import elastica_objective
from ._parameters import SPECTRAL, WEIGHT, Value
from ._problem import Problem, image_argument


class State(NamedTuple):
    u: Tensor
    normal: Field
    """The paper's λ."""


def _slope(u: Tensor, offset: Field | None, boundary: Boundary) -> Field:
    return grad(u, boundary) if offset is None else subtract(grad(u, boundary), offset)


@stage
def _shrink_slope(
    state: State, a: Tensor, b: Tensor, tau: Tensor, offset: Field | None, boundary: Boundary
) -> tuple[Field, Tensor, Tensor]:
    """Step 1 for p, (26). Also returns ``τw`` and ``τw·div λ`` for (28), where ``w = 2b|p|``."""
    p = _slope(state.u, offset, boundary)
    curvature = div(state.normal, boundary)
    length = norm(p)
    shrunk = torch.relu(length - tau * (a + b * curvature * curvature))
    stiffness = 2 * tau * b * shrunk
    return scale(shrunk / length, p), stiffness, stiffness * curvature


@stage
def _bend(
    p: Field, normal: Field, stiffness: Tensor, moment: Tensor, floor: Tensor, boundary: Boundary
) -> Field:
    """Step 1 for λ: one damped Jacobi sweep of (28)."""
    force, rise = grad_once(moment, boundary), grad_once(stiffness, boundary)
    diagonal = _gamma(p, floor) + 4 * stiffness
    down, along = (normal[k] + force[k] / (diagonal + 2 * rise[k]) for k in (0, 1))
    return down, along


@stage
def _project(p: Field, normal: Field, floor: Tensor) -> tuple[Field, Field]:
    """Step 2, (30)."""
    return project_aligned(p, normal, _gamma(p, floor))


def _gamma(p: Field, floor: Tensor) -> Tensor:
    """(50)."""
    return torch.maximum(dot(p, p), floor)


@stage
def _source(
    p: Field, target: Tensor, shift: Tensor, offset: Field | None, boundary: Boundary
) -> Tensor:
    """The right-hand side of step 3, (55)."""
    return shift * target - div_once(p if offset is None else add(p, offset), boundary)


def start(u: Tensor, problem: Problem) -> State:
    return State(u, normalise(_slope(u, problem["offset"], problem.boundary)))


def step(state: State, problem: Problem, target: Tensor, shift: Tensor) -> State:
    """The three fractional steps; the last pulls u towards ``target`` with the weight ``shift``."""
    offset, boundary, tau = problem["offset"], problem.boundary, problem["tau"]
    floor = tau.sqrt()
    p, stiffness, moment = _shrink_slope(state, problem["a"], problem["b"], tau, offset, boundary)
    normal = _bend(p, state.normal, stiffness, moment, floor, boundary)
    p, normal = _project(p, normal, floor)
    u = problem.spectrum.solve(_source(p, target, shift, offset, boundary), shift)
    return State(u, normal)


class ElasticaSplitting(Solver[State]):
    """Euler's elastica denoising by operator splitting.

    Lowers ``Σ (a + b κ²)|∇u| + (lam/2)‖u − f‖²`` with one pair of FFTs an iteration. It is the
    elastica solver to try first. Its time step leaves a splitting error, so at ``b = 0`` it ends
    near the ROF minimiser but not at it: use :class:`TotalVariation` for that.

    L.-J. Deng, R. Glowinski and X.-C. Tai, *A new operator splitting method for the Euler elastica
    model for image smoothing*, SIAM J. Imaging Sci. 12(2), 2019.

    Args:
        a: weight of the level lines' length; may be a map.
        b: weight of their squared curvature; may be a map.
        lam: weight of the data.
        tau: time step; larger is faster and smoother, smaller is closer to the minimiser.
        num_iters, **options: see :class:`Solver`.

    A call also takes ``offset``, a pair of tensors v: the regulariser then acts on ``∇u − v``.

    >>> tc.ElasticaSplitting(a=0.05, b=0.01, num_iters=10)(torch.rand(3, 32, 32)).shape
    torch.Size([3, 32, 32])
    """

    _ranges = {"a": WEIGHT, "b": WEIGHT, "lam": SPECTRAL, "tau": SPECTRAL}
    _extras = ("offset",)

    def __init__(
        self,
        a: Value = 0.05,
        b: Value = 0.01,
        lam: Value = 1.0,
        tau: Value = 0.1,
        *,
        num_iters: int = 100,
        **options: Unpack[Options],
    ) -> None:
        super().__init__({"a": a, "b": b, "lam": lam, "tau": tau}, num_iters, **options)

    def _arguments(self, f: Tensor, extras: dict[str, Any]) -> dict[str, Any]:
        if "offset" not in extras:
            return {}
        offset = extras["offset"]
        if not isinstance(offset, (tuple, list)) or len(offset) != 2:
            raise TypeError(
                f"offset is a {type(offset).__name__}; give a pair of tensors, like tc.ops.grad(u)"
            )
        return {"offset": tuple(image_argument(part, f, "offset") for part in offset)}

    def _start(self, problem: Problem) -> State:
        return start(problem.f, problem)

    def _step(self, state: State, problem: Problem) -> State:
        return step(state, problem, problem.f, problem["tau"] * problem["lam"])

    def _energy(self, state: State, problem: Problem) -> Tensor:
        return elastica_objective(state.u, problem)
