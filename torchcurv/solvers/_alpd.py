"""Euler's elastica by the augmented Lagrangian primal-dual method, mended so that it converges."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import torch
from torch import Tensor

from .._utils.pickles import public
from ..data._term import DataTerm
from ..ops._differences import Field, div, div_inline, grad
from ..ops._fusion import stage
from ..ops._lattice import Lattice
from ..ops._pointwise import (
    add,
    dot,
    pooled,
    project_ball,
    scale,
    solve_rank_two,
    subtract,
    zero_field,
)
from ._core.energies import elastica_objective
from ._core.keywords import Given, Options, Restoring
from ._core.parameters import SCALAR, WEIGHT, Value
from ._core.problem import Problem
from ._core.solver import Solver

_DUAL_STEP = 0.3 / 8  # A safe share of the primal-dual bound; 8 is the squared norm of ∇.
_PHI_INERTIA = 0.01  # The proximal weight on φ, which keeps its step defined where ∇u·n is zero.
_LEAST_DETERMINANT = 0.1  # Lemma 4's matrix can be singular.


class State(NamedTuple):
    u: Tensor
    n: Field
    phi: Tensor
    beta: Field
    q: Field
    bending: Tensor | None = None
    """The weight on the length, less a. A state that was stored without it goes on from zero."""


@stage
def _regulariser_force(
    state: State, a: Tensor, b: Tensor, gamma: Tensor, relaxation: float, grid: Lattice
) -> tuple[Tensor, Tensor, Tensor]:
    """``div F`` of the u-subproblem, the weight h inside F, and its part that is due to b."""
    _, n, phi, beta, _, before = state
    bending = relaxation * pooled(b * phi * (2 * div_inline(n, grid) - phi), grid.coupled)
    bending = bending if before is None else bending + (1 - relaxation) * before
    h = torch.relu(a + bending)
    flux = add(scale(h + gamma * dot(n, beta, grid.coupled), n), beta, -gamma)
    return div(flux, grid), h, bending


@stage
def _n_step(
    u: Tensor, state: State, h: Tensor, a: Tensor, tau: Tensor, gamma: Tensor, grid: Lattice
) -> tuple[Field, Tensor, Field, Field]:
    """The n-subproblem, as projected ascent; then β and the multiplier. Also returns ``∇u·n``."""
    # Looking one step ahead keeps the iteration from cycling where the data term is linear.
    slope, beta = grad(2 * u - state.u, grid), state.beta
    stride = _DUAL_STEP * min(1.0, *grid.steps()) ** 2
    x = add(state.n, slope, stride * tau / (torch.maximum(h, a) + 1e-6))
    x = solve_rank_two(scale(gamma / tau, slope), beta, x, _LEAST_DETERMINANT, grid.coupled)
    n = project_ball(x, grid.coupled)  # Lemma 4
    along = dot(slope, n, grid.coupled)
    q = add(state.q, subtract(scale(along, n), slope), gamma)
    return n, along, add(beta, subtract(q, beta), 1 / (1 + tau)), q


@stage
def _phi_step(phi: Tensor, n: Field, along: Tensor, b: Tensor, grid: Lattice) -> Tensor:
    """The φ-subproblem."""
    theta = _PHI_INERTIA / (_PHI_INERTIA + 2 * b * torch.relu(along))
    return theta * phi + (1 - theta) * div_inline(n, grid)


@stage
def _u_step(u: Tensor, force: Tensor, f: Tensor, lam: Tensor, tau: Tensor) -> Tensor:
    return (tau * u + lam * f + force) / (tau + lam)


def check_relaxation(value: float) -> float:
    if not 0 < value <= 1:
        raise ValueError(f"relaxation={value!r} is out of range; give a number over 0 and up to 1")
    return float(value)


def restore(self: Any, state: dict[str, Any]) -> None:
    """A solver that was pickled without a relaxation goes on as it did."""
    Solver.__setstate__(self, {"relaxation": 1.0, **state})


def start(u: Tensor) -> State:
    phi, bending = torch.zeros_like(u), torch.zeros_like(u)
    return State(u, zero_field(u), phi, zero_field(u), zero_field(u), bending)


def step(
    state: State, problem: Problem, relaxation: float, move: Callable[[Tensor], Tensor]
) -> State:
    """One iteration, in which ``move`` makes the new u from the regulariser's force."""
    a, b, gamma, grid = problem["a"], problem["b"], problem["gamma"], problem.grid
    force, h, bending = _regulariser_force(state, a, b, gamma, relaxation, grid)
    u = move(force)
    n, along, beta, q = _n_step(u, state, h, a, problem["tau"], gamma, grid)
    return State(u, n, _phi_step(state.phi, n, along, b, grid), beta, q, bending)


@public()
class ElasticaALPD(Solver[State]):
    r"""Euler's elastica by an augmented Lagrangian primal-dual method.

    .. math:: \sum (a + b \kappa^2) |\nabla u| + \frac{\mathrm{lam}}{2} \|Au - f\|^2,
        \qquad \kappa = \operatorname{div} \frac{\nabla u}{|\nabla u|}

    It lowers this energy with pixelwise steps alone, so its cost does not depend on the factors of
    the image's size. The printed algorithm diverges; this one ascends in the normal n and keeps it
    in the unit disc. Curvature acts as a weight on the length and does not bend the normals, so it
    is the wrong choice for ``b`` much above ``a``. Its gradient is right up to ``b = 4a``.

    J. Zhang and K. Chen, *A new augmented Lagrangian primal dual algorithm for elastica
    regularization*, J. Algorithms Comput. Technol. 10(4), 2016.

    Args:
        a: weight of the level lines' length; may be a map.
        b: weight of their squared curvature; may be a map.
        lam: weight of the data.
        tau: proximal weight, an inverse step size; 1 to 20 times ``lam``.
        gamma: penalty on the misalignment of n and ∇u. The projection of n aligns them anyway, so
            it has next to no effect under 0.1.
        relaxation: the share of the way that the weight on the length moves in an iteration. At
            one, as in the paper, it oscillates once ``b`` passes ``a``, and the gradient explodes.
        num_iters, **options: see :class:`Solver`.

    >>> tc.ElasticaALPD(num_iters=10)(torch.rand(31, 37)).shape
    torch.Size([31, 37])
    """

    ranges = {"a": WEIGHT, "b": WEIGHT, "lam": SCALAR, "tau": SCALAR, "gamma": SCALAR}
    extras = DataTerm.keywords
    uses_spectrum = False
    can_couple = True
    option_names = ("relaxation",)
    __setstate__ = restore

    if TYPE_CHECKING:

        def __call__(
            self,
            f: Any,
            physics: Any = ...,
            /,
            *,
            tau: Given = ...,
            gamma: Given = ...,
            **rest: Unpack[Restoring],
        ) -> Tensor: ...

    def __init__(
        self,
        a: Value = 0.05,
        b: Value = 0.01,
        lam: Value = 1.0,
        tau: Value = 5.0,
        gamma: Value = 0.01,
        *,
        relaxation: float = 0.02,
        num_iters: int = 100,
        **options: Unpack[Options],
    ) -> None:
        values = {"a": a, "b": b, "lam": lam, "tau": tau, "gamma": gamma}
        super().__init__(values, num_iters, **options)
        self.relaxation = check_relaxation(relaxation)

    def init(self, problem: Problem) -> State:
        return start(problem.data.start)

    def step(self, state: State, problem: Problem) -> State:
        lam, tau, data = problem["lam"], problem["tau"], problem.data

        def move(force: Tensor) -> Tensor:
            if data.is_plain:
                return _u_step(state.u, force, problem.f, lam, tau)
            return data.prox(state.u + force / tau, lam / tau, state.u)

        return step(state, problem, self.relaxation, move)

    def energy(self, state: State, problem: Problem) -> Tensor:
        return elastica_objective(state.u, problem)
