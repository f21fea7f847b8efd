"""The Gaussian curvature model by operator splitting. Equation numbers follow the paper."""

from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import torch
from torch import Tensor

from .._utils.checks import check_choice, check_count, check_level
from .._utils.pickles import public
from ..data._term import DataTerm
from ..ops._densities import determinant, gaussian_curvature_density, hessian
from ..ops._differences import Field, div_inline, grad
from ..ops._filters import enlarged, reduced
from ..ops._fusion import stage
from ..ops._lattice import Boundary
from ..ops._pointwise import dot, norm, prox_determinant, scale, shrink, total
from ..ops._spectral import Spectrum
from ._core.keywords import Data, Given, Options
from ._core.parameters import MOMENTUM, SPECTRAL, WEIGHT, Value
from ._core.problem import Problem
from ._core.result import Run
from ._core.solver import Solver

_KEPT_DETAIL = 0.125  # Of what a coarse start cannot hold; most of it is noise.
_DAMPING = 0.8  # The paper's ρ₁.
_LEAST_DENOMINATOR = 0.25  # (3.26) reaches zero for large heights or time steps.


class State(NamedTuple):
    u: Tensor
    p: Field
    """The slope after step 3, whose backward gradient is H."""


def steepening(square: Tensor, push: Tensor, method: str, iters: int) -> Tensor:
    """The factor s with which ``q = s·p`` solves (3.21); ``push`` is ``3τ|det H| / γ``.

    Both of the paper's iterations keep q parallel to p, so they reduce to this scalar.
    """
    s = torch.ones_like(square)
    for index in range(iters):
        flatness = torch.rsqrt(1 + s * s * square)
        squared = flatness * flatness
        bend = push * flatness * squared * squared
        if method == "newton":  # (3.24)
            derivative = 1 - bend * (5 * squared - 4)
            s = s - (s * (1 - bend) - 1) / derivative.clamp(min=_LEAST_DENOMINATOR)
            s = s.clamp(1, 1 / _LEAST_DENOMINATOR)
        else:  # (3.26) to (3.28); the first step is undamped, as it may be the only one.
            target = 1 / (1 - bend).clamp(min=_LEAST_DENOMINATOR)
            s = target if index == 0 else s + _DAMPING * (target - s)
    return s


@stage
def _differentiate(state: State, boundary: Boundary) -> tuple[Field, tuple[Field, ...]]:
    return grad(state.u, boundary), hessian(state.p, boundary)


@stage
def _pixelwise_steps(
    p: Field,
    rows: tuple[Field, ...],
    alpha: Tensor,
    tau: Tensor,
    gamma: Tensor,
    inner: tuple[str, int],
) -> tuple[Field, tuple[Field, ...]]:
    """Step 1, (3.20) and (3.29); then step 2, (3.51)."""
    p = scale(steepening(dot(p, p), 3 * tau / gamma * determinant(rows).abs(), *inner), p)
    flatness = torch.rsqrt(1 + dot(p, p))
    rows = prox_determinant(rows, tau * flatness * flatness * flatness)
    return shrink(p, tau * alpha / gamma), rows


@stage
def _slope_rhs(p: Field, rows: tuple[Field, ...], gamma: Tensor, boundary: Boundary) -> Field:
    """The right-hand sides of step 3, (4.7)."""
    down = gamma * p[0] - div_inline(rows[0], boundary, backward=True)
    return down, gamma * p[1] - div_inline(rows[1], boundary, backward=True)


@stage
def _height_rhs(p: Field, f: Tensor, shift: Tensor, boundary: Boundary) -> Tensor:
    """The right-hand side of step 4, (4.11), over γ."""
    return shift * f - div_inline(p, boundary)


@public()
class GaussianCurvature(Solver[State]):
    r"""Surface smoothing and denoising with Gaussian curvature.

    .. math:: \sum \frac{|\det D^2 u|}{(1 + |\nabla u|^2)^{3/2}} + \alpha \sum |\nabla u|
        + \frac{1}{2 \beta} \|Au - f\|^2

    It lowers this energy with three pairs of FFTs an iteration. Cones, creases and other
    developable shapes cost no curvature, so they stay sharp. The model depends on the unit of
    height; :func:`smooth_surface` takes care of that.

    H. Liu, X.-C. Tai and R. Glowinski, *An operator-splitting method for the Gaussian curvature
    regularization model with applications to surface smoothing and imaging*, SIAM J. Sci. Comput.
    44(2), 2022.

    Args:
        alpha: weight of the total variation; may be a map.
        beta: inverse weight of the data; larger is smoother.
        tau: time step.
        gamma: inertia of the slope against the Hessian.
        momentum: as in :class:`ElasticaSplitting`.
        inner_method: ``"fixed-point"`` or ``"newton"``, for the slope in the first step.
        inner_iters: how many iterations of it to take.
        presmooth: start from the solution of ``u − presmooth·Δu = f`` instead of from f.
        coarse_iters: first take this many iterations at half the resolution, where the smooth part
            of the result is found for a quarter of the cost.
        num_iters, **options: see :class:`Solver`.

    >>> tc.GaussianCurvature(alpha=0.1, beta=0.6, num_iters=10)(torch.rand(24, 24)).shape
    torch.Size([24, 24])
    """

    ranges = {
        "alpha": WEIGHT,
        "beta": SPECTRAL,
        "tau": SPECTRAL,
        "gamma": SPECTRAL,
        "momentum": MOMENTUM,
    }
    extras = DataTerm.keywords
    option_names = ("inner_method", "inner_iters", "presmooth", "coarse_iters")
    coarse_iters = 0
    why_2d_only = "its step for the Hessian is a closed form for 2×2 matrices on square pixels"

    if TYPE_CHECKING:

        class _Call(Data, total=False):
            alpha: Given
            beta: Given
            tau: Given
            gamma: Given
            momentum: Given

        def __call__(self, f: Any, physics: Any = ..., /, **arguments: Unpack[_Call]) -> Tensor: ...

    def __init__(
        self,
        alpha: Value = 0.1,
        beta: Value = 0.6,
        tau: Value = 0.05,
        gamma: Value = 1.0,
        *,
        momentum: Value = 0.0,
        inner_method: str = "fixed-point",
        inner_iters: int = 1,
        presmooth: float = 0.0,
        coarse_iters: int = 0,
        num_iters: int = 200,
        **options: Unpack[Options],
    ) -> None:
        values = {"alpha": alpha, "beta": beta, "tau": tau, "gamma": gamma, "momentum": momentum}
        super().__init__(values, num_iters, **options)
        check_choice(inner_method, "inner_method", ("fixed-point", "newton"))
        check_level(presmooth, "presmooth")
        self.inner_method, self.presmooth = inner_method, float(presmooth)
        self.inner_iters = check_count(inner_iters, "inner_iters")
        self.coarse_iters = check_count(coarse_iters, "coarse_iters", 0)

    def init(self, problem: Problem) -> State:
        u = problem.data.start
        if self.presmooth:  # (3.60)
            shift = u.new_full((1, 1, 1, 1), 1 / self.presmooth)
            u = problem.spectrum.solve(shift * u, shift)
        if self.coarse_iters:
            u = self._coarse_start(u, problem)
        return State(u, grad(u, problem.boundary))

    def _coarse_start(self, u: Tensor, problem: Problem) -> Tensor:
        """The same model on block means.

        Heights are halved so that slopes stay as they are. Beside the curvature, a pixel then has
        four times the variation and sixteen times the misfit.
        """
        f, grid, alpha = reduced(u, 2) / 2, problem.grid, reduced(problem["alpha"].expand_as(u), 2)
        scaled = {"alpha": 4 * alpha, "beta": problem["beta"] / 16, "tau": problem["tau"] / 4}
        spectrum = Spectrum(f, grid)
        data = DataTerm(f, f, {}, grid, spectrum)
        coarse = Problem(f, f, problem.values | scaled, (), grid, spectrum, data)
        run = Run(State(f, grad(f, grid)), None)
        found = self._advance(run, coarse, 0, self.coarse_iters).state.u
        return enlarged(2 * found, 2, u) + _KEPT_DETAIL * (u - enlarged(2 * f, 2, u))

    def step(self, state: State, problem: Problem) -> State:
        tau, gamma, boundary = problem["tau"], problem["gamma"], problem.boundary
        solve, inner = problem.spectrum.solve, (self.inner_method, self.inner_iters)
        p, rows = _pixelwise_steps(
            *_differentiate(state, boundary), problem["alpha"], tau, gamma, inner
        )
        down, along = _slope_rhs(p, rows, gamma, boundary)
        p = solve(down, gamma), solve(along, gamma)
        shift = tau / (problem["beta"] * gamma)
        rhs = _height_rhs(p, problem.data.back_projection, shift, boundary)
        return State(problem.data.solve(rhs, shift, state.u), p)

    def energy(self, state: State, problem: Problem) -> Tensor:
        slope = grad(state.u, problem.boundary)
        curvature = gaussian_curvature_density(slope, problem.boundary)
        misfit = problem.data.misfit(state.u) / problem["beta"]
        return total(curvature + problem["alpha"] * norm(slope)) + misfit
