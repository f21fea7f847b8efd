"""Descent on the learned curvature energy."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import torch
from torch import Tensor, nn

from .._utils.pickles import public
from ..data._arguments import image_argument
from ..data._likelihoods import NAMES, Camera, Custom, Likelihood, Robust, check_likelihood
from ..data._newton import newton_step, relative_curvature
from ..data._operators import Layout
from ..data._term import DataTerm
from ..ops._differences import div_inline, grad_inline
from ..ops._fusion import stage
from ..ops._lattice import Lattice
from ..ops._linear import is_at_rest
from ..priors._curvature import NOISE, SCALE, CurvaturePrior
from ..priors._custom import Energy, check_prior, energy_of
from ._core.keywords import Data, Given, Options
from ._core.parameters import SCALAR, SPECTRAL, Range, Value
from ._core.problem import Problem, tensors_in
from ._core.solver import Solver
from ._tuning.descent import ITERATIONS, layer_settings
from ._tuning.settings import TAU

MOMENTUM = 0.93
_FOR_COUNTS = 0.5, 0.6  # lam and scale. The square root of a count has a noise of about 0.5.
# Steps of conjugate gradients. In the plain metric, two would take three times the iterations on
# MRI. A Gauss–Newton step on a linear operator needs fewer, and fewer still in plain denoising.
_INNER_STEPS, _LINEAR_STEPS, _PLAIN_STEPS = 6, 4, 2
# Factors on the step size: after a step that fails even without momentum; after one that fails
# through the prior, which would otherwise swing in flat areas for ever; and after any other.
_DEEP_CUT, _CUT, _GROWTH = 0.3, 0.6, 1.03
_RUNNING_START = 20  # Good steps that ``previous`` counts for, so that momentum is there at once.
_ROUNDING = 30  # Times the precision: an energy that rises by less has not truly failed.


class Point(NamedTuple):
    """An image, and what is known of the energy there."""

    u: Tensor
    gradient: Tensor
    """The prior's gradient, in the variable that it sees."""
    prior: Tensor
    misfit: Tensor
    prior_settings: Tensor
    """The ``scale`` and ``noise`` under which the prior was evaluated."""


class State(NamedTuple):
    u: Tensor
    """The best image so far."""
    gradient: Tensor
    prior: Tensor
    misfit: Tensor
    prior_settings: Tensor
    target: Tensor
    """Where the last step led, before momentum was added."""
    age: Tensor
    """The number of good steps in a row."""
    step_fraction: Tensor
    """The fraction of ``tau`` that the next step takes."""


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
def _accept_or_reject(
    old: Point,
    new: Point,
    targets: tuple[Tensor, Tensor],
    lam: Tensor,
    age: Tensor,
    fraction: Tensor,
) -> State:
    """The state that keeps the better of the two points, with its own one of ``targets``."""
    before, after = old.prior + lam * old.misfit, new.prior + lam * new.misfit
    # Two values of different priors cannot be compared, as when scale follows a schedule.
    is_better = (after <= before) | (new.prior_settings != old.prior_settings).any(1, keepdim=True)
    rounding = _ROUNDING * torch.finfo(lam.dtype).eps * before.abs()
    has_failed = ~is_better & ~(after <= before + rounding)
    swings = new.prior - old.prior > lam * (new.misfit - old.misfit).abs()
    factor = torch.where(
        has_failed & (age == 0), _DEEP_CUT, torch.where(has_failed & swings, _CUT, _GROWTH)
    )
    fraction = (factor * fraction).clamp(max=1)
    kept = Point(*[torch.where(is_better, x, y) for x, y in zip(new, old, strict=True)])
    return State(
        *kept, torch.where(is_better, targets[1], targets[0]), (age + 1) * is_better, fraction
    )


def _seen_by_prior(u: Tensor, data: DataTerm) -> Tensor:
    return u if data.root is None else data.root(u)


def _image_of(v: Tensor, data: DataTerm) -> Tensor:
    return data.project(v if data.root is None else data.root.image(v))


@public()
class LearnedCurvature(Solver[State]):
    """Lowers ``R(u) + lam·misfit(Au, f)``, for any prior R, likelihood and operator A.

    By default R is the shipped :class:`CurvaturePrior`, and the misfit is ``½‖Au − f‖²``. An
    iteration takes a gradient step on R in the metric of the Laplacian, and a Gauss–Newton step on
    the misfit, and adds Nesterov's momentum. It keeps the new image only if its energy is no
    higher, so the energy never rises. A failed step resets the momentum, and shortens the next
    steps. The result is a local minimum that can depend on ``init``. A prior with kinks, such
    as plain total variation, is better served by its own solver.

    :meth:`for_data` finds all the parameters. By hand, take ``lam = (scale / σ)²`` for noise of
    level σ. In denoising, ``scale`` is about σ and ``noise`` about one.

    A call also takes ``linear=False``, for an operator that is any differentiable function, and
    ``previous``: the iterate before ``init``, from which the momentum goes on.

    Args:
        lam: weight of the data; by default 1, and 0.5 for counts.
        scale, noise: of the prior; see :meth:`CurvaturePrior.forward`. By default ``scale`` is
            0.05, and 0.6 for counts.
        tau: the longest step.
        prior: a :class:`CurvaturePrior` or a subclass, a deepinv prior, or a function or module
            ``energy(u, scale)`` that gives one value for each image. The shipped one is frozen
            unless ``learnable`` is True or lists ``"prior"``. A module of your own is trained like
            any other inside this one.
        likelihood: ``"gaussian"``; ``"poisson"``, for counts, under which the image is not negative
            and R sees its square root; ``"robust"``, which is Student's t for that σ; or a function
            ``misfit(seen, y)`` that gives one value for each image.
        edge_aware: take longer steps across edges, as lagged diffusivity does. It needs fewer
            iterations, and is always on unless the misfit is a quadratic.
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
    extras = (*DataTerm.keywords, "previous")
    option_names = ("likelihood", "edge_aware")
    can_couple = coupled = takes_any_data_term = True
    likelihood: Any = "gaussian"
    edge_aware = False

    if TYPE_CHECKING:

        class _Call(Data, total=False):
            lam: Given
            scale: Given
            noise: Given
            tau: Given
            previous: Tensor | None

        def __call__(self, f: Any, physics: Any = ..., /, **arguments: Unpack[_Call]) -> Tensor: ...

    def __init__(
        self,
        lam: Value | None = None,
        scale: Value | None = None,
        noise: Value = NOISE,
        tau: Value = TAU,
        *,
        prior: Any = None,
        likelihood: Any = "gaussian",
        edge_aware: bool = False,
        num_iters: int = 50,
        **options: Unpack[Options],
    ) -> None:
        if prior is not None:
            check_prior(prior)
        if not isinstance(likelihood, Camera):
            check_likelihood(likelihood)
        learnable = options.get("learnable", False)
        learns_prior = learnable is True
        if isinstance(learnable, Iterable):
            names = [learnable] if isinstance(learnable, str) else list(learnable)
            learns_prior, options["learnable"] = (
                "prior" in names,
                [n for n in names if n != "prior"],
            )
        options.setdefault("coupled", True)
        defaults = _FOR_COUNTS if likelihood == "poisson" else (1.0, SCALE)
        lam, scale = (
            x if x is not None else d for x, d in zip((lam, scale), defaults, strict=True)
        )
        values = {"lam": lam, "scale": scale, "noise": noise, "tau": tau}
        super().__init__(values, num_iters, **options)
        self.prior = CurvaturePrior.pretrained().requires_grad_(False) if prior is None else prior
        if isinstance(
            likelihood, nn.Module
        ):  # The class's attribute would hide it by its own name.
            self.misfit = likelihood
        else:
            self.likelihood = likelihood
        self.edge_aware = edge_aware
        if learns_prior and isinstance(self.prior, nn.Module):
            self.prior.requires_grad_()

    @classmethod
    def for_data(
        cls, y: Any, operator: Any = None, sigma: Any = None, **keywords: Any
    ) -> "LearnedCurvature":
        """The layer that ``method="learned-curvature"`` would run on this data, to keep or train.

        It has the task's ``lam``, ``scale``, ``noise`` and ``tau``, and its gain and offset for
        photon noise. For a batch those are the medians, so that the layer serves a batch of any
        size. It holds nothing of faulty measurements.

        Args:
            y, operator, sigma: as for :func:`reconstruct`.
            **keywords: the data keywords of the call that is to come, such as ``kernel``,
                ``missing``, ``shape`` or ``linear``, and those of the constructor. ``likelihood``
                is ``"auto"`` by default.

        >>> keep = torch.rand(24, 24) < 0.5
        >>> y = keep * torch.linspace(0, 100, 24).expand(1, 1, 24, 24)
        >>> layer = tc.LearnedCurvature.for_data(y, (keep.mul, keep.mul), sigma=1.0)
        >>> (layer(y, (keep.mul, keep.mul)).mean() - 50).abs() < 1
        tensor(True)
        """
        names = (*DataTerm.keywords, "shape", "linear")
        given = {name: keywords.pop(name) for name in names if name in keywords}
        kind, count = keywords.pop("likelihood", "auto"), keywords.pop("num_iters", ITERATIONS)
        check_likelihood(kind, ("auto", *NAMES))
        if keywords.pop("volume", False):
            keywords["spatial_dims"] = 3
        keywords.setdefault("edge_aware", True)
        layer = cls(**keywords)
        geometry: Any = {"boundary": layer.boundary, "spacing": layer.spacing}
        with torch.inference_mode(False), torch.no_grad():
            data = DataTerm.build(y, operator, volume=layer.spatial_dims == 3, **geometry, **given)
            values = layer_settings(layer.to(data.y.device), data, operator, sigma, kind)
        return cls(**values | keywords, num_iters=count).to(data.y.device, data.y.dtype)

    def _likelihood(self, values: dict[str, Any], layout: Layout, f: Tensor) -> Likelihood | None:
        own = self._modules.get("misfit", self.likelihood)
        if isinstance(own, Camera) or own == "poisson":
            return (Camera() if own == "poisson" else own).likelihood(f)
        if own == "robust":
            scale, lam = (tensors_in(values[name])[-1] for name in ("scale", "lam"))
            return Robust(scale * lam.rsqrt())
        return Custom(own, layout.unpack) if callable(own) else None

    def constants(self, problem: Problem) -> dict[str, Any]:
        data = problem.data
        energy = None if "noise" in problem.scheduled else self._prior_energy(problem)
        if not data.is_quadratic:
            return {"energy": energy, "curvature": relative_curvature(data, data.start)}
        return {"energy": energy, "curvature": 1.0 if self.edge_aware else None}

    def _apart(self, x: Tensor, problem: Problem) -> Tensor:
        """Unless they are coupled, the channels go to the prior as images of their own."""
        like = problem.domain
        if problem.grid.coupled == like.shape[1]:
            return x
        return x.expand(*like.shape[:2], *x.shape[2:]).reshape(-1, 1, *x.shape[2:])

    def _prior_energy(self, problem: Problem) -> Energy:
        noise, like = (self._apart(x, problem) for x in (problem["noise"], problem.domain))
        return energy_of(self.prior, noise, like, problem.grid)

    def _point(self, u: Tensor, problem: Problem) -> Point:
        scale, energy = problem["scale"], problem["energy"] or self._prior_energy(problem)
        v = _seen_by_prior(u, problem.data)
        prior, gradient = energy(self._apart(v, problem), self._apart(scale, problem))
        misfit = problem.data.misfit(u).detach()
        prior = prior.detach().reshape(u.shape[0], -1)
        prior = (prior if self.coupled else prior.sum(1)).reshape(misfit.shape)
        settings = torch.cat([x.detach().expand_as(prior) for x in (scale, problem["noise"])], 1)
        return Point(u, gradient.reshape(u.shape), prior, misfit, settings)

    def init(self, problem: Problem) -> State:
        data = problem.data
        here, target = self._point(data.start, problem), _seen_by_prior(data.start, data)
        age = torch.zeros_like(here.prior)
        if problem["previous"] is not None:
            before = _seen_by_prior(image_argument(problem["previous"], here.u, "previous"), data)
            target, age = torch.lerp(target, before, MOMENTUM), age + _RUNNING_START
        return State(*here, target, age, torch.ones_like(age))

    def step(self, state: State, problem: Problem) -> State:
        old, lam, data = Point(*state[:5]), problem["lam"], problem.data
        age, fraction = state.age.detach(), state.step_fraction.detach()
        tau, v = fraction * problem["tau"], _seen_by_prior(old.u, data)
        if problem["curvature"] is None:
            target = gradient_step(old.u, old.gradient, data, lam, tau)
        else:
            steps = _LINEAR_STEPS if data.is_linear else _INNER_STEPS
            steps = _PLAIN_STEPS if data.is_plain and data.is_quadratic else steps
            metric = problem["scale"], problem["curvature"], steps
            move = newton_step(data, old.u, -tau * old.gradient, tau * lam, *metric)
            move = move if data.is_linear else fraction * move  # Its model may hold only nearby.
            target = _seen_by_prior(_image_of(v + move, data), data)
        if is_at_rest():  # At the minimum rounding would decide, and a kept image has no gradient.
            new = self._point(_image_of(target + MOMENTUM * (target - state.target), data), problem)
            return State(*new, target, age, fraction)
        new = self._point(_image_of(_with_momentum(target, state.target, age), data), problem)
        return _accept_or_reject(old, new, (v, target), lam, age, fraction)

    def energy(self, state: State, problem: Problem) -> Tensor:
        return state.prior + problem["lam"] * state.misfit
