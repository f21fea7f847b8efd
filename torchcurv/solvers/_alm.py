"""Euler's elastica by the augmented Lagrangian method of Tai, Hahn and Chung."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import torch
from torch import Tensor

from .._utils.pickles import public
from ..data._term import DataTerm
from ..ops import norm, project_ball, shrink
from ..ops._differences import Field, div, div_inline, grad, grad_inline, stored_field
from ..ops._fusion import stage
from ..ops._lattice import Lattice
from ..ops._pointwise import add, dot, pooled, scale, subtract, within, zero_field
from ._core.energies import elastica_objective
from ._core.keywords import Given, Options, Restoring
from ._core.parameters import SCALAR, SPECTRAL, WEIGHT, Value
from ._core.problem import Problem
from ._core.solver import Solver

PENALTIES = {"r1": SCALAR, "r2": SPECTRAL, "r3": SPECTRAL, "r4": SPECTRAL}


class State(NamedTuple):
    """The splits ``v = u``, ``p = ∇u``, ``|p| = m·p`` and ``n = m``, with their multipliers."""

    v: Tensor
    p: Field
    m: Field
    n: Field
    lambda1: Tensor
    lambda2: Field
    lambda3: Tensor
    lambda4: Field


@stage
def _u_rhs(pull: Tensor, p: Field, lambda2: Field, r2: Tensor, grid: Lattice) -> Tensor:
    """The right-hand side of the u-step, over r₂."""
    return pull / r2 - div_inline(add(p, lambda2, 1 / r2), grid)


@stage
def _p_and_m_steps(
    u: Tensor, state: State, a: Tensor, b: Tensor, r: tuple[Tensor, ...], grid: Lattice
) -> tuple[Field, Field, Tensor, Field, Tensor, Tensor]:
    """The p- and m-steps and their multipliers. Also returns ``w = 2b|p|`` and ``div n``."""
    r1, r2, r4 = r
    slope, curvature, coupling = grad(u, grid), div(state.n, grid), r1 + state.lambda1
    p = add(slope, subtract(scale(coupling, state.m), state.lambda2), 1 / r2)
    bending = pooled(b * curvature * curvature, grid.coupled)
    p = shrink(p, (a + bending + coupling) / r2, grid.coupled)
    m = project_ball(add(state.n, add(state.lambda4, p, coupling), 1 / r4), grid.coupled)
    length = norm(p, grid.coupled)
    lambda1 = state.lambda1 + r1 * (length - dot(m, p, grid.coupled))
    return p, m, lambda1, add(state.lambda2, subtract(p, slope), r2), 2 * b * length, curvature


@stage
def _n_rhs(
    m: Field, lambda4: Field, w: Tensor, curvature: Tensor, c: Tensor, r4: Tensor, grid: Lattice
) -> tuple[Field, Tensor]:
    """g in ``r₄n − c∇div n = g``, where the constant c stands in for w; and ``div g / c``."""
    g = add(subtract(scale(r4, m), lambda4), grad_inline((w - c) * curvature, grid))
    g = stored_field(g)
    return g, div_inline(g, grid) / c


@stage
def _n_step(
    g: Field, curvature: Tensor, m: Field, lambda4: Field, c: Tensor, r4: Tensor, grid: Lattice
) -> tuple[Field, Field]:
    """n from its divergence, and its multiplier."""
    n = scale(1 / r4, add(g, grad_inline(curvature, grid), c))
    return n, add(lambda4, subtract(n, m), r4)


def start(u: Tensor, problem: Problem) -> State:
    zero = torch.zeros_like
    p = grad(u, problem.grid)
    return State(u, p, zero_field(u), zero_field(u), zero(u), zero_field(u), zero(u), zero_field(u))


def step(state: State, problem: Problem, fit: Callable[[Tensor], Tensor] | None) -> State:
    """One iteration. With ``fit``, a pixelwise proximal map, the data term acts on the split v."""
    r1, r2, r3, r4 = (problem[name] for name in PENALTIES)
    solve, grid, lambda3 = problem.spectrum.solve, problem.grid, state.lambda3
    if fit is None:
        lam, data = problem["lam"], problem.data
        rhs = _u_rhs(lam * data.back_projection, state.p, state.lambda2, r2, grid)
        v = u = data.solve(rhs, lam / r2, state.v)
    else:
        u = solve(_u_rhs(r3 * state.v + lambda3, state.p, state.lambda2, r2, grid), r3 / r2)
        v = fit(u - lambda3 / r3)
        lambda3 = lambda3 + r3 * (v - u)
    p, m, lambda1, lambda2, w, curvature = _p_and_m_steps(
        u, state, problem["a"], problem["b"], (r1, r2, r4), grid
    )
    # The divergence of the n-equation is a scalar screened Poisson equation for div n.
    c = w.amax(within(problem.f), keepdim=True) + 1e-4 * r4
    g, rhs = _n_rhs(m, state.lambda4, w, curvature, c, r4, grid)
    n, lambda4 = _n_step(g, solve(rhs, r4 / c), m, state.lambda4, c, r4, grid)
    return State(v, p, m, n, lambda1, lambda2, lambda3, lambda4)


@public()
class ElasticaALM(Solver[State]):
    r"""Euler's elastica by the augmented Lagrangian method: the baseline of the newer papers.

    .. math:: \sum (a + b \kappa^2) |\nabla u| + \frac{\mathrm{lam}}{2} \|Au - f\|^2,
        \qquad \kappa = \operatorname{div} \frac{\nabla u}{|\nabla u|}

    It lowers this energy with two pairs of FFTs an iteration. Its penalties must be retuned when
    ``a`` or ``b`` changes much, so prefer :class:`ElasticaSplitting` unless you are comparing
    methods.

    X.-C. Tai, J. Hahn and G. J. Chung, *A fast algorithm for Euler's elastica model using augmented
    Lagrangian method*, SIAM J. Imaging Sci. 4(1), 2011.

    Args:
        a: weight of the level lines' length; may be a map.
        b: weight of their squared curvature; may be a map.
        lam: weight of the data.
        r1, r2, r3, r4: penalties on ``|p| = m·p``, ``p = ∇u``, ``v = u`` and ``n = m``;
            ``r3`` acts only with a mask, weights or bounds, and no kernel or operator.
        num_iters, **options: see :class:`Solver`.

    >>> tc.ElasticaALM(num_iters=10)(torch.rand(16, 16), missing=torch.eye(16).bool()).shape
    torch.Size([16, 16])
    """

    ranges = {"a": WEIGHT, "b": WEIGHT, "lam": SPECTRAL, **PENALTIES}
    extras = DataTerm.keywords
    can_couple = True

    if TYPE_CHECKING:

        class _Call(Restoring, total=False):
            r1: Given
            r2: Given
            r3: Given
            r4: Given

        def __call__(self, f: Any, physics: Any = ..., /, **arguments: Unpack[_Call]) -> Tensor: ...

    def __init__(
        self,
        a: Value = 0.05,
        b: Value = 0.01,
        lam: Value = 1.0,
        r1: Value = 0.01,
        r2: Value = 1.0,
        r3: Value = 0.5,
        r4: Value = 0.1,
        *,
        num_iters: int = 100,
        **options: Unpack[Options],
    ) -> None:
        values = {"a": a, "b": b, "lam": lam, "r1": r1, "r2": r2, "r3": r3, "r4": r4}
        super().__init__(values, num_iters, **options)

    def init(self, problem: Problem) -> State:
        return start(problem.data.start, problem)

    def step(self, state: State, problem: Problem) -> State:
        data = problem.data

        def fit(x: Tensor) -> Tensor:
            lam = data.weighted(problem["lam"])
            return data.project(x + lam / (lam + problem["r3"]) * (problem.f - x))

        return step(state, problem, fit if data.is_pointwise and not data.is_plain else None)

    def energy(self, state: State, problem: Problem) -> Tensor:
        return elastica_objective(state.v, problem)
