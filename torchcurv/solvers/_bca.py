"""Bilinear-constraint ADMM for Poisson-Gaussian noise. Equation numbers follow the paper."""

from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import torch
from torch import Tensor

from .._utils.checks import check_count
from .._utils.pickles import public
from ..data._term import DataTerm
from ..ops import norm, project_ball
from ..ops._differences import Field, div, div_inline, grad, grad_inline
from ..ops._fusion import stage
from ..ops._lattice import Lattice
from ..ops._pointwise import add, positive_root, reflection, scale, tiny, total, zero_field
from ._core.keywords import Given, Options, PhotonCounts
from ._core.parameters import SCALAR, SPECTRAL, Value
from ._core.problem import Problem
from ._core.solver import Solver

FLOOR = 1e-4
"""The paper's ε, the lower bound on v."""

_DUAL_STEP = 1.6  # Over the squared norm of ∇; projected ascent on the dual of TV needs under 2.


class State(NamedTuple):
    u: Tensor
    v: Tensor
    """The Poisson part of the input; it and the next two have the data's shape."""
    w: Tensor
    """``Au / v``."""
    multiplier: Tensor
    """Of the constraint ``Au = v∘w``."""
    field: Field
    """BCA: the dual of the inner TV problem. BCAf: ``∇u − Λp/αp``, from which p and Λp follow."""


def _start(problem: Problem) -> State:
    f, u = problem.f, problem.data.start
    v = problem.data.forward(u).clone()
    return State(u, v, torch.ones_like(f), torch.zeros_like(f), zero_field(u))


@stage
def _target(state: State, lam2: Tensor, alpha: Tensor) -> Tensor:
    """What the u-step pulls Au towards, (3.4)."""
    return state.v * state.w + (state.multiplier - lam2) / alpha


@stage
def _v_and_w_steps(
    u: Tensor, w: Tensor, multiplier: Tensor, f: Tensor, lam1: Tensor, lam2: Tensor, alpha: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The v-step (3.6), the w-step (3.5) and the multiplier (3.3d)."""
    t = u - multiplier / alpha
    v = (lam1 * f + lam2 * (w.log() + 1) + alpha * w * t) / (lam1 + alpha * w * w)
    v = v.clamp(min=FLOOR)
    product = positive_root(t, lam2 / alpha * v)
    return v, product / v, alpha * (product - t)


def _finish(u: Tensor, field: Field, state: State, problem: Problem, alpha: Tensor) -> State:
    """A measurement's weight also scales its penalty, and so drops out of these steps."""
    lam1, lam2, seen = problem["lam1"], problem["lam2"], problem.data.forward(u)
    return State(
        u, *_v_and_w_steps(seen, state.w, state.multiplier, problem.f, lam1, lam2, alpha), field
    )


def _tv_ic_energy(state: State, problem: Problem) -> Tensor:
    """(2.2)."""
    u, v = problem.data.forward(state.u).clamp(min=tiny(state.u)), state.v.clamp(min=FLOOR)
    gaussian = problem["lam1"] / 2 * (problem.f - v) ** 2
    poisson = problem["lam2"] * (u - v * torch.log(u / v) - v)
    return total(problem.data.weighted(gaussian + poisson)) + total(
        norm(grad(state.u, problem.grid))
    )


@stage
def _dual_ascent(dual: Field, target: Tensor, alpha: Tensor, bounds: Any, grid: Lattice) -> Field:
    scaled = alpha * target + div(dual, grid)
    slope = grad(scaled if bounds is None else alpha * (scaled / alpha).clamp(*bounds), grid)
    return project_ball(add(dual, slope, _DUAL_STEP / grid.stiffness()))


@stage
def _u_rhs(pull: Tensor, field: Field, weight: Tensor, alpha_p: Tensor, grid: Lattice) -> Tensor:
    """The right-hand side of (3.27), over αp; ``p + Λp/αp`` is a multiple of the field."""
    return weight * pull - div_inline(scale(reflection(field, 1 / alpha_p), field), grid)


@stage
def _p_step(u: Tensor, field: Field, alpha_p: Tensor, grid: Lattice) -> Field:
    """(3.30) and (3.26f): what shrinkage took off the field is ``−Λp/αp``."""
    return add(grad_inline(u, grid), field, (1 / (alpha_p * norm(field))).clamp(max=1))


@public()
class BCA(Solver[State]):
    r"""Poisson-Gaussian restoration by bilinear-constraint ADMM, with an inner TV solver.

    .. math:: \frac{\mathrm{lam}_1}{2} \|f - v\|^2
        + \mathrm{lam}_2 \sum \Big(u - v \ln \frac{u}{v} - v\Big) + \sum |\nabla u|

    It minimises this, the TV-IC energy, over the image u and its Poisson-only version v. With a
    kernel or an operator, Au stands for u in the second term. The input may be negative. It has a
    convergence proof and needs no FFT, but :class:`BCAf` reaches the same image sooner, and far
    sooner under an operator.

    J. Zhang, Y. Duan, Y. Lu, M. K. Ng and H. Chang, *Bilinear constraint based ADMM for mixed
    Poisson-Gaussian noise removal*, Inverse Probl. Imaging 15(2), 2021.

    Args:
        lam1: weight of the Gaussian part.
        lam2: weight of the Poisson part.
        alpha: penalty on the constraint ``u = v∘w``.
        inner_iters: warm-started dual steps for each TV subproblem.
        num_iters, **options: see :class:`Solver`.

    >>> counts = tc.noise.poisson_gaussian(torch.full((32, 32), 0.5), 16, 0.1, seed=0)
    >>> tc.BCA()(counts).std() < counts.std() / 3
    tensor(True)
    """

    ranges = {"lam1": SCALAR, "lam2": SCALAR, "alpha": SCALAR}
    extras = DataTerm.keywords
    counts_photons = True
    uses_spectrum = False
    option_names = ("inner_iters",)

    if TYPE_CHECKING:

        def __call__(
            self, f: Any, physics: Any = ..., /, *, alpha: Given = ..., **rest: Unpack[PhotonCounts]
        ) -> Tensor: ...

    def __init__(
        self,
        lam1: Value = 14.0,
        lam2: Value = 5.0,
        alpha: Value = 80.0,
        *,
        inner_iters: int = 5,
        num_iters: int = 60,
        **options: Unpack[Options],
    ) -> None:
        super().__init__({"lam1": lam1, "lam2": lam2, "alpha": alpha}, num_iters, **options)
        self.inner_iters = check_count(inner_iters, "inner_iters")

    def init(self, problem: Problem) -> State:
        return _start(problem)

    def constants(self, problem: Problem) -> dict[str, Any]:
        return {"norm": None if problem.data.is_plain else problem.data.norm()}

    def step(self, state: State, problem: Problem) -> State:
        alpha, dual, data = problem["alpha"], state.field, problem.data
        target, weight = _target(state, problem["lam2"], alpha), alpha
        if not data.is_plain:  # A bound on the operator makes the u-step a denoising again.
            slope = data.adjoint(data.weighted(data.forward(state.u) - target))
            target, weight = state.u - slope / problem["norm"], alpha * problem["norm"]
        for _ in range(self.inner_iters):
            dual = _dual_ascent(dual, target, weight, data.bounds, problem.grid)
        u = data.project(target + div(dual, problem.grid) / weight)
        return _finish(u, dual, state, problem, alpha)

    def energy(self, state: State, problem: Problem) -> Tensor:
        return _tv_ic_energy(state, problem)


@public()
class BCAf(Solver[State]):
    """The fully split variant of :class:`BCA`: the same energy, with one pair of FFTs an iteration.

    Args:
        lam1: weight of the Gaussian part.
        lam2: weight of the Poisson part.
        alpha_w: penalty on ``u = v∘w``; about ``20·sqrt(peak)`` for images in [0, 1].
        alpha_p: penalty on ``p = ∇u``.
        num_iters, **options: see :class:`Solver`.

    >>> counts = tc.noise.poisson_gaussian(torch.full((32, 32), 0.5), 16, 0.1, seed=0)
    >>> tc.BCAf()(counts).std() < counts.std() / 3
    tensor(True)
    """

    ranges = {"lam1": SCALAR, "lam2": SCALAR, "alpha_w": SPECTRAL, "alpha_p": SPECTRAL}
    extras = DataTerm.keywords
    counts_photons = True

    if TYPE_CHECKING:

        def __call__(
            self,
            f: Any,
            physics: Any = ...,
            /,
            *,
            alpha_w: Given = ...,
            alpha_p: Given = ...,
            **rest: Unpack[PhotonCounts],
        ) -> Tensor: ...

    def __init__(
        self,
        lam1: Value = 14.0,
        lam2: Value = 5.0,
        alpha_w: Value = 80.0,
        alpha_p: Value = 30.0,
        *,
        num_iters: int = 60,
        **options: Unpack[Options],
    ) -> None:
        values = {"lam1": lam1, "lam2": lam2, "alpha_w": alpha_w, "alpha_p": alpha_p}
        super().__init__(values, num_iters, **options)

    def init(self, problem: Problem) -> State:
        return _start(problem)

    def step(self, state: State, problem: Problem) -> State:
        alpha_w, alpha_p, grid = problem["alpha_w"], problem["alpha_p"], problem.grid
        data, weight = problem.data, alpha_w / alpha_p
        pull = data.adjoint(data.weighted(_target(state, problem["lam2"], alpha_w)))
        u = data.solve(_u_rhs(pull, state.field, weight, alpha_p, grid), weight, state.u)
        return _finish(u, _p_step(u, state.field, alpha_p, grid), state, problem, alpha_w)

    def energy(self, state: State, problem: Problem) -> Tensor:
        return _tv_ic_energy(state, problem)
