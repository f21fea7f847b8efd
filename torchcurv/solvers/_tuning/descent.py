"""One descent, in stages, between which the noise is measured again."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...data._likelihoods import Camera, Custom, PoissonGaussian
from ...data._stated import stated_noise
from ...data._term import DataTerm
from ...data._unknowns import Unknowns
from .._core.problem import map_tensors
from .settings import Reading, Setting, Settings, appearance, read, settings_for

Watcher = Callable[[Tensor], None]
"""It is shown the image after each iteration."""

ITERATIONS = 60
"""What a descent from a smooth start needs in all."""
STAGE = 6
"""Iterations between two looks at the residual."""
FINISH = 2
"""The iterations that have the finish's setting."""
_ANNEALING = 3.0, 1.5  # Factors on the noise in the first stages.
# From a good start: the iterations in each of those stages, after them, and without them.
_WARM_STAGE, _WARM_LAST, _BRIEF = 11, 6, 9
_SHORTEST = 0.25  # The least fraction of its step size with which a stage begins.
_FAINT = 0.1  # Noise over the image's detail. Under it, a descent begins by continuation.
_CONTINUATION = (1.0, 0.3, 0.1)  # The noise that each of those stages assumes, likewise.


class Schedule(NamedTuple):
    strengths: tuple[float, ...]
    """A factor on sigma for each stage, for faulty data. A strong prior keeps faults out of the
    image, where they would hide."""
    last: int
    """The iterations that follow those stages."""
    twinned: range
    """The stages in which a twin measures how much of the noise stays in the residual."""
    kept: Any = 0.7
    """That fraction, until it is measured."""


def _schedule(data: DataTerm) -> Schedule:
    if data.given.get("kernel") is not None and data.grid.volume:
        return Schedule((1.0, 1.0, 1.0), 10, range(0), 0.95)  # Such a fit absorbs next to no noise.
    return Schedule((*_ANNEALING, 1.0, 1.0, 1.0), 24, range(2, 4))


class Iterates(NamedTuple):
    """Where a descent stands."""

    image: Tensor
    previous: Tensor | None = None
    """The image before, from which the momentum goes on."""
    step_fraction: Tensor | float = 1.0
    """Of the rule's ``tau``. A stage goes on with the step size that the last has come to."""

    def restarted(self, where: Tensor, start: Tensor) -> "Iterates":
        previous = self.image if self.previous is None else self.previous
        pairs = (start, self.image), (start, previous), (1.0, self.step_fraction)
        return Iterates._make(torch.where(where, new, old) for new, old in pairs)


def descend(
    solver: Any,
    data: DataTerm,
    setting: Setting,
    count: int,
    here: Iterates | None = None,
    watch: Watcher | None = None,
) -> Iterates:
    """``count`` iterations from the data term's start, with the momentum and step of ``here``."""
    here = Iterates(data.start) if here is None else here._replace(image=data.start)
    first = here.step_fraction
    values = setting._asdict() | {"tau": first * setting.tau, "previous": here.previous}
    for u, run in itertools.islice(solver._iterates_and_runs(data, values), count):
        here = Iterates(u, here.image, (first * run.state.step_fraction).clamp(min=_SHORTEST))
        if watch is not None:
            watch(u)
    return here


def finished(
    solver: Any,
    data: DataTerm,
    settings: Settings,
    count: int,
    here: Iterates | None = None,
    watch: Watcher | None = None,
) -> Tensor:
    """The same, of which the last few are the finish."""
    u = descend(solver, data, settings.main, count - FINISH, here, watch).image
    return descend(solver, data.replace(init=u), settings.finish, FINISH, None, watch).image


def looks_of(data: DataTerm, u: Tensor) -> Tensor:
    """The :func:`appearance` of the image u, as the prior sees it."""
    return appearance(u if data.root is None else data.root(u))


def _in_stages(
    solver: Any,
    data: DataTerm,
    readings: Iterable[Reading],
    count: int,
    previous: Tensor | None,
    watch: Watcher | None,
) -> Iterates:
    """Continuation: ``count`` iterations at the setting for each reading in turn."""
    here = Iterates(data.start, previous)
    for reading in readings:
        setting = settings_for(solver.prior, data, reading).main
        here = descend(solver, data.replace(init=here.image), setting, count, here, watch)
    return here


def from_guess(
    solver: Any, data: DataTerm, reading: Reading, is_brief: bool, watch: Watcher | None
) -> Tensor:
    """The descent from a good start, such as a network's result.

    The energy would keep a false edge in that start, so unless it ``is_brief`` the descent begins
    with a prior that is too strong.
    """
    stronger = [] if is_brief else [reading._replace(sigma=k * reading.sigma) for k in _ANNEALING]
    here = _in_stages(solver, data, stronger, _WARM_STAGE, data.start, watch)
    settings, count = settings_for(solver.prior, data, reading), _BRIEF if is_brief else _WARM_LAST
    return finished(solver, data.replace(init=here.image), settings, count, here, watch)


def _continued(solver: Any, data: DataTerm, sigma: Tensor, watch: Watcher | None) -> Iterates:
    """A better start, for the images whose noise is faint.

    A descent that must fit the data closely hardly moves what an operator does not see, so the
    errors of its start would stay. These stages assume stronger noise, and so remove them.
    """
    reading = read(data, sigma, looks_of(data, data.start))
    is_faint = reading.sigma < _FAINT * reading.detail
    if not is_faint.any():
        return Iterates(data.start)
    readings = [reading._replace(sigma=level * reading.detail) for level in _CONTINUATION]
    here = _in_stages(solver, data, readings, STAGE, None, watch)
    return here.restarted(~is_faint, data.start)._replace(previous=None)


class Tuned(NamedTuple):
    """A descent that knows its noise, and lacks only its last stage."""

    data: DataTerm
    """With the likelihood and the weights that were found, and the image so far as its start."""
    settings: Settings
    looks: Tensor
    here: Iterates

    @property
    def remaining(self) -> int:
        """The iterations that are left."""
        return _schedule(self.data).last

    def finish(self, solver: Any, watch: Watcher | None = None, most: int = ITERATIONS) -> Tensor:
        count = min(most, self.remaining)
        return finished(solver, self.data, self.settings, count, self.here, watch)


def tune(
    solver: Any,
    unknowns: Unknowns,
    *,
    strength: float = 1.0,
    looks: Tensor | None = None,
    watch: Watcher | None = None,
) -> Tuned:
    """Descend until the likelihood's unknowns have settled. Given ``looks`` are kept.

    The residual is smaller than the noise by what the image has absorbed. To measure that, a twin
    of the problem runs beside it, whose data has known noise added.
    """
    data = unknowns.data_term()
    here, schedule = Iterates(data.start), _schedule(data)
    if not data.is_pointwise and data.is_quadratic and unknowns.data.given.get("init") is None:
        here = _continued(solver, data, unknowns.unit_sigma, watch)
        data = data.replace(init=here.image)
    twin, kept = here, schedule.kept

    def chosen(data: DataTerm, factor: Tensor | float, u: Tensor) -> tuple[Settings, Tensor]:
        found = looks_of(data, u) if looks is None else looks
        reading = read(data, factor * unknowns.unit_sigma, found)
        return settings_for(solver.prior, data, reading), found

    for index, factor in enumerate(schedule.strengths):
        # The user's init may be blank.
        is_given = index == 0 and unknowns.data.given.get("init") is not None
        guess = data.project(data.smooth_fit()) if is_given else here.image
        setting = chosen(data, unknowns.annealed(factor), guess)[0].main
        twin = here if index == schedule.twinned.start else twin
        here = descend(solver, data, setting, STAGE, here, watch)
        if unknowns.is_blind and index in schedule.twinned:
            noise = unknowns.test_noise()
            other = data.replace(y=data.y + noise, init=twin.image)
            twin = descend(solver, other, setting, STAGE, twin)
            kept = unknowns.kept(noise, data.predict(twin.image) - data.predict(here.image))
        was_light = unknowns.is_light
        # What a prior leaves while it is made too strong would pass for the noise of photons.
        is_fair = ~unknowns.is_faulty | (factor == 1)
        unknowns.update(here.image, kept, may_grow=is_fair & (index > 0 or not schedule.twinned))
        data = unknowns.data_term(here.image)
        if (is_new := unknowns.is_light & ~was_light).any():  # White noise has left it ringing.
            start = unknowns.data_term().start
            here, twin = here.restarted(is_new, start), twin.restarted(is_new, start)
            data = data.replace(init=here.image)
    return Tuned(data, *chosen(data, strength, here.image), here)


def layer_settings(
    solver: Any, data: DataTerm, operator: Any, sigma: Any, kind: Any
) -> dict[str, Any]:
    """The arguments of a layer that solves this problem with nothing left to find."""
    data = data.replace(layout=data.layout.as_batch(data.start))
    stated = stated_noise(data, operator, sigma, kind)
    if stated.data is not data:  # A layer's call does not get those weights.
        stated = stated._replace(data=data, sigma=0 * stated.sigma)
    unknowns = Unknowns(data, stated.likelihood, stated.sigma, seeks_faults=False)
    tuned = tune(solver, unknowns)
    setting = tuned.settings.main
    noise, likelihood = tuned.data.likelihood, "gaussian" if kind == "auto" else kind
    if isinstance(noise, Custom):
        setting = setting._replace(lam=setting.lam * noise.factor)
    elif isinstance(noise, PoissonGaussian):  # Its numbers belong together, so one image gives all.
        one = int(unknowns.sigma.argsort(0)[len(data.y) // 2])
        setting = map_tensors(lambda x: x[one], setting)
        numbers: Any = (
            x.expand_as(unknowns.unit_sigma)[one].item() for x in (*noise.numbers(), noise.is_light)
        )
        likelihood = Camera(*numbers)
    values = {name: float(torch.as_tensor(x).median()) for name, x in setting._asdict().items()}
    return values | {"likelihood": likelihood}
