"""Descent on the learned curvature energy."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import torch
from torch import Tensor

from .._utils.pickles import public
from ..data._term import DataTerm
from ..ops._differences import div_inline, grad_inline
from ..ops._fusion import stage
from ..ops._lattice import Lattice
from ..ops._linear import is_at_rest
from ..priors._curvature import NOISE, SCALE, CurvaturePrior, Tables, energy_and_gradient
from ._core.keywords import Data, Given, Options
from ._core.parameters import SCALAR, SPECTRAL, Range, Value
from ._core.problem import Problem
from ._core.solver import Solver

TAU = 0.125
"""The step size that the shipped prior is trained for."""
MOMENTUM = 0.93
_INNER_STEPS = 6  # Of conjugate gradients. Two would take three times the iterations on MRI.
# After a failed step without momentum the step size is cut, and after a good one it grows back.
_CUT, _GROWTH = 0.3, 1.1
_ROUNDING = 30  # Times the precision: an energy that rises by less has not truly failed.


class Point(NamedTuple):
    """An image, and what is known of the energy there."""

    u: Tensor
    gradient: Tensor
    """Of the prior."""
    prior: Tensor
    misfit: Tensor
    shape: Tensor
    """The ``scale`` and ``noise`` under which the prior was evaluated."""


class State(NamedTuple):
    u: Tensor
    """The best image so far."""
    gradient: Tensor
    prior: Tensor
    misfit: Tensor
    shape: Tensor
    target: Tensor
    """Where the last step led, before momentum was added."""
    age: Tensor
    """The number of good steps in a row."""
    share: Tensor
    """Of ``tau`` that the next step takes."""


@stage
def _right_side(
    u: Tensor, gradient: Tensor, pull: Tensor, weight: Tensor, tau: Tensor, grid: Lattice
) -> Tensor:
    return weight * pull - tau * gradient - div_inline(grad_inline(u, grid), grid)


def gradient_step(u: Tensor, gradient: Tensor, data: DataTerm, lam: Tensor, tau: Tensor) -> Tensor:
    """The x that minimises ``⟨gradient, x⟩ + ‖∇(x − u)‖² / (2 tau) + lam·(the data term)``."""
    weight = tau * lam
    rhs = _right_side(u, gradient, data.back_projection, weight, tau, data.grid)
    return data.solve(rhs, weight, u, _INNER_STEPS)


@stage
def _with_momentum(target: Tensor, previous: Tensor, age: Tensor) -> Tensor:
    return target + (age / (age + 3)).clamp(max=MOMENTUM) * (target - previous)


@stage
def _judged(
    old: Point, new: Point, target: Tensor, lam: Tensor, age: Tensor, share: Tensor
) -> State:
    """The state that keeps the better of the two points."""
    before, after = old.prior + lam * old.misfit, new.prior + lam * new.misfit
    # Two values of different priors cannot be compared, as when scale follows a schedule.
    is_better = (after <= before) | (new.shape != old.shape).any(1, keepdim=True)
    is_too_long = (age == 0) & ~(after <= before * (1 + _ROUNDING * torch.finfo(lam.dtype).eps))
    share = torch.where(is_too_long, _CUT * share, (_GROWTH * share).clamp(max=1))
    kept = Point(*[torch.where(is_better, x, y) for x, y in zip(new, old, strict=True)])
    return State(*kept, torch.where(is_better, target, old.u), (age + 1) * is_better, share)


@public()
class LearnedCurvature(Solver[State]):
    """Lowers ``R(u) + (lam/2)‖Au − f‖²``, where R is a :class:`CurvaturePrior`.

    An iteration takes a gradient step in the metric of the Laplacian, and adds Nesterov's
    momentum. It keeps the new image only if its energy is no higher, so the energy never rises,
    for any operator and weight. A failed step resets the momentum, and a second one shortens the
    step. R is not convex, so the result is a local minimum that can depend on ``init``.

    For noise of level σ, take ``lam = (scale / σ)²``. In denoising, ``scale`` is about σ and
    ``noise`` about one. ``tc.reconstruct(..., method="learned-curvature")`` finds all three.

    Args:
        lam: weight of the data.
        scale, noise: of the prior; see :meth:`CurvaturePrior.forward`.
        tau: the longest step.
        prior: by default the shipped one, which is frozen unless ``learnable`` is True or lists
            ``"prior"``. One that you give is trained like any other module inside this one.
        num_iters, **options: see :class:`Solver`. ``coupled`` is True unless you say otherwise.

    >>> clean = torch.linspace(0, 1, 48).expand(48, 48)
    >>> result = tc.LearnedCurvature().solve(tc.noise.gaussian(clean, 0.05), tol=1e-3, history=True)
    >>> (result.energies.diff() <= 0).all(), tc.metrics.psnr(result.image, clean) > 32
    (tensor(True), tensor(True))
    """

    ranges = {
        "lam": SPECTRAL,
        "scale": SCALAR,
        "noise": Range(zero=True, no_map=SCALAR.no_map),
        "tau": SPECTRAL,
    }
    extras = DataTerm.keywords
    can_couple = coupled = True

    if TYPE_CHECKING:

        class _Call(Data, total=False):
            lam: Given
            scale: Given
            noise: Given
            tau: Given

        def __call__(self, f: Tensor, **arguments: Unpack[_Call]) -> Tensor: ...

    def __init__(
        self,
        lam: Value = 1.0,
        scale: Value = SCALE,
        noise: Value = NOISE,
        tau: Value = TAU,
        *,
        prior: CurvaturePrior | None = None,
        num_iters: int = 50,
        **options: Unpack[Options],
    ) -> None:
        if not isinstance(prior, (CurvaturePrior, type(None))):
            raise TypeError(f"prior is a {type(prior).__name__}; give a tc.CurvaturePrior")
        learnable = options.get("learnable", False)
        learns_prior = learnable is True
        if isinstance(learnable, Iterable):
            names = [learnable] if isinstance(learnable, str) else list(learnable)
            learns_prior, options["learnable"] = (
                "prior" in names,
                [n for n in names if n != "prior"],
            )
        options.setdefault("coupled", True)
        values = {"lam": lam, "scale": scale, "noise": noise, "tau": tau}
        super().__init__(values, num_iters, **options)
        self.prior = CurvaturePrior.pretrained().requires_grad_(False) if prior is None else prior
        if learns_prior:
            self.prior.requires_grad_()

    def constants(self, problem: Problem) -> dict[str, Any]:
        return {"tables": None if "noise" in problem.scheduled else self._tables(problem)}

    def _apart(self, x: Tensor, like: Tensor) -> Tensor:
        """Unless they are coupled, the channels go to the prior as images of their own."""
        if self.coupled:
            return x
        return x.expand(*like.shape[:2], *x.shape[2:]).reshape(-1, 1, *x.shape[2:])

    def _tables(self, problem: Problem) -> Tables:
        u = problem.domain
        return self.prior._tables(self._apart(problem["noise"], u), self._apart(u, u), problem.grid)

    def _point(self, u: Tensor, problem: Problem) -> Point:
        scale, tables = problem["scale"], problem["tables"] or self._tables(problem)
        grid = Lattice(problem.boundary, problem.grid.volume)
        prior, gradient = energy_and_gradient(
            self._apart(u, u), self._apart(scale, u), tables, grid
        )
        misfit = problem.data.misfit(u).detach()
        prior = prior.detach().reshape(u.shape[0], -1)
        prior = (prior if self.coupled else prior.sum(1)).reshape(misfit.shape)
        shape = torch.cat([x.detach().expand_as(prior) for x in (scale, problem["noise"])], 1)
        return Point(u, gradient.reshape(u.shape), prior, misfit, shape)

    def init(self, problem: Problem) -> State:
        here = self._point(problem.data.start, problem)
        return State(*here, here.u, torch.zeros_like(here.prior), torch.ones_like(here.prior))

    def step(self, state: State, problem: Problem) -> State:
        old, lam, data = Point(*state[:5]), problem["lam"], problem.data
        age, share = state.age.detach(), state.share.detach()
        target = gradient_step(old.u, old.gradient, data, lam, share * problem["tau"])
        if is_at_rest():  # At the minimum rounding would decide, and a kept image has no gradient.
            new = self._point(data.project(target + MOMENTUM * (target - state.target)), problem)
            return State(*new, target, age, share)
        new = self._point(data.project(_with_momentum(target, state.target, age)), problem)
        return _judged(old, new, target, lam, age, share)

    def energy(self, state: State, problem: Problem) -> Tensor:
        return state.prior + problem["lam"] * state.misfit
