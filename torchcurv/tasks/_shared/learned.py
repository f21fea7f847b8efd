"""The one route of the learned methods: a first guess, a look at its residual, and one descent."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._utils.checks import check_level
from ..._utils.modes import full_precision, has_values
from ..._utils.module_cache import cached_module
from ...data._likelihoods import NAMES, PoissonGaussian, check_likelihood
from ...data._probing import quotient, rms
from ...data._scales import scales_of
from ...data._term import DataTerm
from ...data._unknowns import Unknowns
from ...models._reconstructor import Reconstructor, Settings, shipped
from ...ops._pointwise import total
from ...priors._curvature import CurvaturePrior
from ...priors._custom import check_prior
from ...solvers import LearnedCurvature, Solver
from ...solvers._tuning.descent import ITERATIONS, Watcher, from_guess, looks_of, tune
from ...solvers._tuning.settings import read

ENERGY = ("auto", "learned-curvature")
"""The energy from the network's result, and the energy alone."""
LEARNED = (*ENERGY, "curvnet")

_LAST_ITERATIONS = 9  # Of a descent from the start, where the network has run in vain.
_NETWORKS_SHARE = 0.25  # Its errors and the energy's partly cancel.
_FAINT = 0.05  # Of the data's contrast. Under it, finding the noise step by step does better.
_CLIPPED = 0.003  # Of the image's sum. Bounds that change it by more must be part of a solve.


class Choice(NamedTuple):
    """What the caller and the task have chosen."""

    method: str | nn.Module | None
    """None is the network where the noise is white, and the energy elsewhere."""
    prior: Any = None
    likelihood: Any = "auto"
    strength: float = 1.0
    fused: bool = False
    network: str = "reconstructor"
    """The name of the shipped weights."""
    inner_iters: int = 10
    least: float = 0.0
    """A floor under the noise that is found, for an operator that is not exact."""


class Plan(NamedTuple):
    """What was found for each image. Pass it again, so that all the tiles of an image match."""

    stages: Sequence[Settings] = ()
    warm_looks: Tensor | None = None
    """The appearance of the network's result, from which the rule sets the energy."""
    is_plain: Tensor | None = None
    """Whether the noise is white, with nothing amiss, so that the network's result stands."""
    looks: Tensor | None = None
    """The appearance by which the rule sets the energy where it runs alone."""
    sigma: Tensor | None = None
    photons: tuple[Tensor, ...] = ()
    """The arguments of a :class:`PoissonGaussian`."""


class Restored(NamedTuple):
    image: Tensor
    plan: Plan
    unknowns: Unknowns | None


def check_model(
    method: Any,
    names: Sequence[Any],
    prior: Any = None,
    likelihood: Any = "auto",
    network: type | None = Reconstructor,
) -> None:
    """Check the keywords by which a task takes a model of the user's own, or a ``network``."""
    if isinstance(method, Solver) and method.segments:
        raise ValueError(f"method is a {type(method).__name__}, which segments; give a denoiser")
    if not isinstance(method, (Solver, network or Solver)) and method not in list(names):
        given = (
            f"={method!r} is unknown"
            if isinstance(method, str)
            else f" is a {type(method).__name__}"
        )
        raise ValueError(
            f"method{given}; use one of {', '.join(repr(name) for name in names if name)}, a solver"
            + (f" or a {network.__name__}" if network else "")
            + "; an energy goes in as prior="
        )
    check_likelihood(likelihood, ("auto", *NAMES))
    if prior is not None:
        check_prior(prior)
        if method not in (None, *ENERGY):
            raise ValueError("prior is for method='learned-curvature'; drop method, or drop prior")
    if isinstance(method, Solver) and likelihood != "auto":
        raise ValueError("a solver runs as it is set up; give it the likelihood, and not the task")


def check_strength(method: Any, strength: float, sigma: Any) -> None:
    check_level(strength, "strength", zero=False)
    if isinstance(method, Solver) and (sigma is not None or strength != 1):
        raise ValueError(
            "a solver runs as it is set up; drop sigma and strength, and set its weights"
        )


def _shipped_prior(weights: bool = True) -> CurvaturePrior:
    return CurvaturePrior.pretrained() if weights else CurvaturePrior()


def energy_solver(prior: Any, like: Tensor, fused: bool) -> Any:
    """The solver for a task's ``prior`` on the batch ``like``. Each call gives its parameters."""
    prior = cached_module(_shipped_prior, like) if prior is None else prior
    with torch.device(like.device):
        return LearnedCurvature(
            edge_aware=True,
            prior=prior,
            num_iters=ITERATIONS,
            spatial_dims=like.ndim - 2,
            fused=fused,
        )


@torch.no_grad()
def _is_projection(data: DataTerm, answer: Tensor) -> bool:
    """Whether ``AᵀA`` has one eigenvalue beside zero, as for a mask. Its solve is then quick.

    ``answer`` is what ``AᵀA`` makes of noise.
    """
    once = quotient(answer, rms(answer))
    twice = data.normal(once)
    return has_values(once) and bool(rms(quotient(twice, rms(twice)) - once).max() < 1e-4)


class Guess(NamedTuple):
    """The network's image, without regard to the bounds."""

    image: Tensor
    stages: Sequence[Settings]
    is_brief: Tensor | bool
    """Whether the noise is known and not faint. The data then needs no close fit, which spares
    calls of the operator."""


def by_network(
    data: DataTerm,
    choice: Choice,
    sigma: Tensor,
    stages: Sequence[Settings] = (),
    watch: Watcher | None = None,
) -> Guess:
    net: Any = choice.method
    if not isinstance(net, Reconstructor):
        net = cached_module(shipped, data.y, choice.network, choice.fused)
    with full_precision(data.y):
        scales, steps = scales_of(data), choice.inner_iters
    is_loud = sigma > _FAINT * scales.contrast * scales.gain.sqrt()
    # A blurred picture gains from any sigma, however faint.
    if data.given.get("kernel") is None or data.grid.volume:
        sigma = sigma * is_loud
    is_brief: Tensor | bool = False
    if data.operator is not None and _is_projection(data, scales.answer):
        steps = 2
    elif data.operator and choice.method == "auto" and not data.bounds and has_values(is_loud):
        is_brief = bool(is_loud.all()) or (bool(is_loud.any()) and is_loud)
    # Noise that is cut off at a bound misleads the network.
    free = data if data.bounds is None else data.replace(bounds=None)
    used = []
    each = net.iterates(free, sigma, choice.strength, steps, stages, choice.least, is_brief)
    for u, settings in each:
        used.append(settings)
        if watch is not None:
            watch(u)
    return Guess(u, tuple(used), is_brief)


def refined(
    solver: Any,
    data: DataTerm,
    guess: Guess,
    choice: Choice,
    looks: Tensor | None = None,
    watch: Watcher | None = None,
) -> tuple[Tensor, Tensor]:
    """What the method makes of the network's result, and the appearance by which it went."""
    data = data.replace(init=guess.image)
    looks = looks_of(data, data.start) if looks is None else looks
    is_clipped = total((data.start - guess.image).abs()) > _CLIPPED * total(guess.image.abs())
    is_auto = choice.method == "auto"
    if not is_auto and not (data.bounds and has_values(data.y) and is_clipped.any()):
        return data.start, looks
    reading = read(data, guess.stages[-2].sigma, looks)
    u = from_guess(solver, data, reading, guess.is_brief is True or not data.operator, watch)
    if isinstance(guess.is_brief, Tensor):
        u = torch.where(guess.is_brief, from_guess(solver, data, reading, True, watch), u)
    mixed = torch.lerp(u, data.start, _NETWORKS_SHARE) if is_auto else data.start
    # What a bound clips off a blurred picture's guess would add to its light.
    return mixed if data.operator and is_auto else torch.where(is_clipped, u, mixed), looks


def _by_energy(
    solver: Any, unknowns: Unknowns, choice: Choice, plan: Plan, watch: Watcher | None
) -> tuple[Tensor, Plan]:
    """The descent that finds the noise and the faults on its way."""
    tuned = tune(solver, unknowns, strength=choice.strength, looks=plan.looks, watch=watch)
    most = _LAST_ITERATIONS if plan.stages else ITERATIONS
    u, noise = tuned.finish(solver, watch, most), unknowns.likelihood()
    photons = (*noise.numbers(), noise.is_light) if isinstance(noise, PoissonGaussian) else ()
    plan = plan._replace(looks=tuned.looks, sigma=unknowns.white_sigma, photons=photons)
    if choice.method is None or choice.method in ENERGY:
        return u, plan
    weighted = unknowns.least_squares(u)
    guess = by_network(weighted, choice, u.new_zeros(()), watch=watch)
    return refined(solver, weighted, guess, choice, watch=watch)[0], plan


def restore(
    data: DataTerm,
    choice: Choice,
    sigma: Tensor,
    plan: Plan | None = None,
    watch: Watcher | None = None,
) -> Restored:
    """``sigma`` is zero where it is not known. With a ``plan``, only faults are still sought."""
    kind, is_new, plan = choice.likelihood, plan is None, plan or Plan()
    seeks_faults = kind == "auto"
    with full_precision(data.y):
        solver = energy_solver(choice.prior, data.start, choice.fused)
        is_simple = kind in ("auto", "gaussian") and data.is_linear
        is_simple &= kind != "auto" or len(data.layout.data) < 2
        is_simple &= choice.method != "learned-curvature" and isinstance(
            solver.prior, CurvaturePrior
        )
        if plan.sigma is not None:
            kind = PoissonGaussian(*plan.photons) if plan.photons else kind
        unknowns, image = None, None
        if has_values(data.y):
            known = sigma if plan.sigma is None else plan.sigma
            unknowns = Unknowns(data, kind, known, least=choice.least, seeks_faults=seeks_faults)
        if unknowns is None or (is_simple and (plan.is_plain is None or plan.is_plain.any())):
            guess = by_network(data, choice, sigma, plan.stages, watch)
            is_plain = torch.ones_like(total(guess.image), dtype=torch.bool)
            if unknowns is not None:
                unknowns.update(guess.image, may_grow=is_new)
                # The network loses the areas, and the long waves, that an operator hardly sees.
                is_lost = unknowns.is_uneven | (data.coarse_gain < 1)
                is_plain = unknowns.is_plain & ~(is_lost & (choice.method in (None, "auto")))
            plan = plan._replace(stages=guess.stages, is_plain=is_plain)
            if unknowns is None or is_plain.any():
                image, looks = refined(solver, data, guess, choice, plan.warm_looks, watch)
                plan = plan._replace(warm_looks=looks)
            if unknowns is None or is_plain.all():
                return Restored(image, plan, unknowns)  # type: ignore[arg-type]
        u, plan = _by_energy(solver, unknowns, choice, plan, watch)
        return Restored(u if image is None else torch.where(is_plain, image, u), plan, unknowns)
