"""Euler's elastica by penalty relaxation and block coordinate descent."""

from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import torch
from torch import Tensor

from ..._utils.checks import check_count, check_level
from ..._utils.pickles import public
from ...data._term import DataTerm
from ...ops._differences import Field, div_inline, grad, shifted, stored_field
from ...ops._fusion import stage
from ...ops._lattice import Boundary
from ...ops._linear import conjugate_gradient
from ...ops._pointwise import add, dot, scale, soft_normal, total
from .._core.keywords import Given, Options, Restoring
from .._core.parameters import FRACTION, SCALAR, WEIGHT, Value
from .._core.problem import Problem
from .._core.solver import Solver
from .penalty import Weights, density, gradient_in_u, gradient_in_w, length_weight, penalty
from .sweep import make_grid, sweep

_PROXIMITY = 0.01  # The paper's c.
_LEAST_DECAY = 0.01  # μ stops at this share of its first value.
_STEP_SIZES = (1 / 16, 1 / 3, 1.0)

Tensor2x2 = tuple[Tensor, Tensor, Tensor]


class State(NamedTuple):
    u: Tensor
    w: Field
    decay: Tensor
    """θᵏ."""


@stage
def _quadratic_model(
    u: Tensor, w: Field, weights: Weights, boundary: Boundary
) -> tuple[Tensor, Tensor, Tensor, Tensor2x2]:
    """The weight on length, the regulariser's density and gradient, and its diffusion tensor.

    The tensor is the lagged diffusivity plus a Gauss–Newton bound on the penalty.
    """
    slope, weight = grad(u, boundary), length_weight(w, weights, boundary)
    here = penalty(slope, w, weights)
    lagged = (weight + here.rate) / here.length
    j = add(w, slope, -1 / here.length)
    k = scale(here.bound, j)
    diffusion = lagged + k[0] * j[0], k[0] * j[1], lagged + k[1] * j[1]
    gradient = gradient_in_u(slope, w, weight, here, boundary)
    return weight, weight * here.length + here.value, gradient, diffusion


@stage
def _jacobi(diffusion: Tensor2x2, data: Tensor, boundary: Boundary) -> Tensor:
    d11, d12, d22 = diffusion
    neighbours = shifted(d11, -2, -1, boundary) + shifted(d22, -1, -1, boundary)
    return 1 / (d11 + 2 * d12 + d22 + neighbours + data + _PROXIMITY)


@stage
def _hessian_product(
    d: Tensor, normal: Tensor, lam: Tensor, diffusion: Tensor2x2, boundary: Boundary
) -> Tensor:
    """The model's matrix times d, given ``KᵀK d``."""
    (d11, d12, d22), (down, along) = diffusion, grad(d, boundary)
    flux = d11 * down + d12 * along, d12 * down + d22 * along
    return lam * normal + _PROXIMITY * d - div_inline(stored_field(flux), boundary)


@stage
def _regulariser_change(
    u: Tensor, w: Field, weight: Tensor, before: Tensor, weights: Weights, boundary: Boundary
) -> Tensor:
    """How much the regulariser has grown, summed after the subtraction to keep its digits."""
    return total(density(grad(u, boundary), w, weight, weights) - before)


@public()
class ElasticaBCD(Solver[State]):
    r"""Euler's elastica for denoising, inpainting and linear inverse problems.

    .. math:: \sum (a + b \kappa^2) |\nabla u| + \frac{\mathrm{lam}}{2} \|Au - f\|^2,
        \qquad \kappa = \operatorname{div} \frac{\nabla u}{|\nabla u|}

    It relaxes this energy to a smooth objective Ψ in the image and a field of normals w, and lowers
    Ψ in each by turns. Ψ never rises, and it is what ``solve`` reports as the energy. This is the
    solver that joins level lines across a hole. An iteration costs many times one of
    :class:`ElasticaSplitting`, so it is the wrong choice for denoising.

    F. He, X. Wang and X. Chen, *A penalty relaxation method for image processing using Euler's
    elastica model*, SIAM J. Imaging Sci. 14(1), 2021.

    Args:
        a: weight of the level lines' length; may be a map.
        b: weight of their squared curvature; may be a map.
        lam: weight of the data.
        penalty: the paper's σ, the price of w straying from the normal.
        eps: smooths ``|∇u|``; slopes under it are treated as flat.
        mu: smooths the penalty in the first iteration.
        theta: shrinks ``mu`` each iteration, down to a hundredth.
        hole_eps: the least ``eps`` at missing pixels, where no data steadies the normals. Under
            the default, the gradient is too rough to follow.
        inner_iters: conjugate gradient steps for each image update.
        num_iters, **options: see :class:`Solver`.

    >>> layer = tc.ElasticaBCD(a=0.1, b=20, lam=1000, penalty=5, num_iters=5)
    >>> layer(torch.rand(16, 16), missing=torch.eye(16).bool()).shape
    torch.Size([16, 16])
    """

    ranges = {
        "a": WEIGHT,
        "b": WEIGHT,
        "lam": SCALAR,
        "penalty": SCALAR,
        "eps": SCALAR,
        "mu": SCALAR,
        "theta": FRACTION,
    }
    extras = DataTerm.keywords
    uses_spectrum = False
    option_names = ("hole_eps", "inner_iters")
    why_2d_only = "its sweep solves 2×2 blocks, in three colours that part only a square grid"

    if TYPE_CHECKING:

        class _Call(Restoring, total=False):
            penalty: Given
            eps: Given
            mu: Given
            theta: Given

        def __call__(self, f: Any, physics: Any = ..., /, **arguments: Unpack[_Call]) -> Tensor: ...

    def __init__(
        self,
        a: Value = 0.05,
        b: Value = 0.01,
        lam: Value = 1.0,
        penalty: Value = 0.1,
        eps: Value = 0.001,
        mu: Value = 0.1,
        theta: Value = 0.9,
        *,
        hole_eps: float = 0.02,
        inner_iters: int = 6,
        num_iters: int = 50,
        **options: Unpack[Options],
    ) -> None:
        check_level(hole_eps, "hole_eps")
        values = dict(zip(self.ranges, (a, b, lam, penalty, eps, mu, theta), strict=True))
        super().__init__(values, num_iters, **options)
        self.hole_eps = float(hole_eps)
        self.inner_iters = check_count(inner_iters, "inner_iters")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A solver that was pickled without a ``hole_eps`` goes on as it did."""
        super().__setstate__({"hole_eps": 0.0, **state})

    def constants(self, problem: Problem) -> dict[str, Any]:
        grid, data = make_grid(problem.domain, problem.boundary), problem.data
        if not self.hole_eps or data.is_plain or problem["operator"] is not None:
            return {"grid": grid, "holes": None}
        holes = (data.weighted(torch.ones_like(problem.f)) == 0).to(problem.f.dtype)
        # The slope at a pixel also reads the next one along each axis.
        touched = holes + sum(shifted(holes, dim, 1, problem.boundary) for dim in (-2, -1))
        return {"grid": grid, "holes": touched.clamp(max=1)}

    def _eps(self, problem: Problem) -> Tensor:
        holes = problem["holes"]
        return problem["eps"] if holes is None else problem["eps"].clamp(min=self.hole_eps * holes)

    def _weights(self, state: State, problem: Problem) -> Weights:
        mu = problem["mu"] * state.decay
        return Weights(problem["a"], problem["b"], problem["penalty"], self._eps(problem), mu)

    def init(self, problem: Problem) -> State:
        u = problem.data.start
        w = soft_normal(grad(u, problem.boundary), self._eps(problem))
        return State(u, w, u.new_ones(len(u), 1, 1, 1))

    def step(self, state: State, problem: Problem) -> State:
        weights = self._weights(state, problem)
        u = self._descend(state, weights, problem)
        w = sweep(u, state.w, weights, problem["grid"], problem.boundary)
        return State(u, w, (state.decay * problem["theta"]).clamp(min=_LEAST_DECAY))

    def _descend(self, state: State, weights: Weights, problem: Problem) -> Tensor:
        """Algorithm 2: a lagged-diffusivity step on (4.3), shortened until Ψ falls."""
        (u, w, _), boundary = state, problem.boundary
        data, lam = problem.data, problem["lam"]
        weight, before, gradient, diffusion = _quadratic_model(u, w, weights, boundary)
        pull = lam * data.gradient(u)
        force, jacobi = -(gradient + pull), _jacobi(diffusion, lam * data.gain, boundary)
        if data.bounds is not None:  # The step is taken over the pixels that no bound holds.
            jacobi = jacobi * (free := data.free(u, force))
        d = conjugate_gradient(
            lambda x: _hessian_product(x, data.normal(x), lam, diffusion, boundary),
            force,
            self.inner_iters,
            lambda r: jacobi * r,
        )
        d = d if data.bounds is None else data.moved(u, d, free, force) - u
        with torch.no_grad():
            linear, quadratic = (
                total(pull * d),
                lam / 2 * total(data.weighted(data.forward(d) ** 2)),
            )
            size = torch.zeros_like(linear)
            for t in _STEP_SIZES:
                rise = _regulariser_change(u.add(d, alpha=t), w, weight, before, weights, boundary)
                size = torch.where(rise + t * linear + t * t * quadratic <= 0, t, size)
        return data.project(torch.addcmul(u, size, d))

    def energy(self, state: State, problem: Problem) -> Tensor:
        weights, slope = self._weights(state, problem), grad(state.u, problem.boundary)
        weight = length_weight(state.w, weights, problem.boundary)
        misfit = problem["lam"] * problem.data.misfit(state.u)
        return total(density(slope, state.w, weight, weights)) + misfit

    def _residuals(self, state: State, problem: Problem) -> Tensor:
        (u, w, _), data, boundary = state, problem.data, problem.boundary
        weights, slope = self._weights(state, problem), grad(u, boundary)
        here = penalty(slope, w, weights)
        in_u = gradient_in_u(slope, w, length_weight(w, weights, boundary), here, boundary)
        in_u = in_u + problem["lam"] * data.gradient(u)
        in_u = in_u * data.free(u, -in_u)
        in_w = gradient_in_w(w, 2 * weights.b * here.length, scale(here.rate, slope), boundary)
        slack = 1 - dot(w, w)
        multiplier = torch.where(slack < 1e-3, torch.relu(-dot(in_w, w)) / 2, 0)
        stationarity = torch.maximum(*(part.abs() for part in add(in_w, w, 2 * multiplier)))
        parts = in_u.abs(), stationarity, torch.minimum(multiplier, slack).abs()
        return torch.stack([part.amax((1, 2, 3)) for part in parts], -1)
