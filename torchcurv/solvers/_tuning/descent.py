"""One descent, in stages, between which the noise is measured again."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...data._geometry import sees_far
from ...data._likelihoods import Camera, Custom, PoissonGaussian
from ...data._stated import stated_noise
from ...data._term import DataTerm
from ...data._unknowns import Unknowns
from .._core.problem import map_tensors
from .settings import Setting, expected_contrast, for_prior, restored_contrast, setting_for

Watcher = Callable[[Tensor], None]
"""It is shown the image after each iteration."""

ITERATIONS = 60
"""What a descent from a smooth start needs in all."""
STAGE = 6
"""Iterations between two looks at the residual."""
_BLURRED: Any = 0.95  # The fraction of the noise that stays in the residual, where no twin runs.
_SCAN_NOISE = 0.55  # Rays average their photons, so a pixel has less noise than their gain says.
# Factors on sigma where the contrast is that of the image so far: for photons, and for a nonlinear
# operator. Such a descent runs to its end, where the energy smooths more than in its training.
_SETTLED_NOISE = {True: 0.7, False: 0.77}


class Schedule(NamedTuple):
    strengths: tuple[float, ...]
    """A factor on sigma for each stage. A strong prior keeps faults out of the image, where they
    would hide, and leads a nonlinear problem past its poor minima."""
    last: int
    """The iterations that follow those stages."""
    has_twin: bool = True


def _schedule(data: DataTerm) -> Schedule:
    if not data.is_linear:
        return Schedule((8.0, 4.0, 2.0, 1.0, 1.0, 1.0, 1.0), 30)
    if data.given.get("kernel") is not None and data.grid.volume:
        return Schedule((1.0, 1.0, 1.0), 10, has_twin=False)  # Such a fit absorbs next to no noise.
    return Schedule((3.0, 1.5, 1.0, 1.0, 1.0), 24)


class Iterates(NamedTuple):
    """Where a descent stands."""

    image: Tensor
    previous: Tensor | None = None
    """The image before, from which the momentum goes on."""

    def restarted(self, where: Tensor, start: Tensor) -> "Iterates":
        previous = self.image if self.previous is None else self.previous
        return Iterates(torch.where(where, start, self.image), torch.where(where, start, previous))


def descend(
    solver: Any,
    data: DataTerm,
    setting: Setting,
    count: int,
    previous: Tensor | None = None,
    watch: Watcher | None = None,
) -> Iterates:
    """``count`` iterations from the data term's start."""
    setting, here = for_prior(setting, solver.prior, data.start, data.grid), Iterates(data.start)
    for u in itertools.islice(solver.iterates(data, previous=previous, **setting._asdict()), count):
        here = Iterates(u, here.image)
        if watch is not None:
            watch(u)
    return here


class Tuned(NamedTuple):
    """A descent that knows its noise, and lacks only its last stage."""

    data: DataTerm
    """With the likelihood and the weights that were found, and the image so far as its start."""
    setting: Setting
    contrast: Tensor
    previous: Tensor | None

    def finish(self, solver: Any, watch: Watcher | None = None) -> Tensor:
        return descend(
            solver, self.data, self.setting, _schedule(self.data).last, self.previous, watch
        ).image


def tune(
    solver: Any,
    unknowns: Unknowns,
    *,
    strength: float = 1.0,
    contrast: Tensor | None = None,
    watch: Watcher | None = None,
) -> Tuned:
    """Descend until the likelihood's unknowns have settled. A given ``contrast`` is kept.

    The residual is smaller than the noise by what the image has absorbed. To measure that, a twin
    of the problem runs beside it, whose data has known noise added.
    """
    data = unknowns.data_term()
    here, twin, schedule = Iterates(data.start), Iterates(data.start), _schedule(data)

    def chosen(data: DataTerm, factor: Tensor | float, is_first: bool) -> tuple[Setting, Tensor]:
        found, sigma = contrast, factor * unknowns.unit_sigma
        is_settled = torch.full_like(sigma, not (data.is_linear or is_first), dtype=torch.bool)
        if data.root is not None:
            is_settled = is_settled | data.root.is_on
        if found is None:
            found = torch.where(
                is_settled | unknowns.is_robust, restored_contrast(data), expected_contrast(data)
            )
        sigma, finer = (
            torch.where(is_settled, _SETTLED_NOISE[data.is_linear], 1) * sigma,
            torch.ones_like(sigma),
        )
        if data.root is not None and data.operator is not None:
            is_scan = data.root.is_on & sees_far(
                data, torch.ones_like(data.start, dtype=torch.bool)
            )
            finer = torch.where(is_scan, _SCAN_NOISE, finer)
        setting = setting_for(data, finer * sigma, found)
        return setting._replace(lam=setting.lam * finer**2), found

    for index, factor in enumerate(schedule.strengths):
        setting = chosen(data, unknowns.annealed(factor), index == 0)[0]
        here, kept = descend(solver, data, setting, STAGE, here.previous, watch), _BLURRED
        if unknowns.is_blind and schedule.has_twin:
            with torch.no_grad():
                noise = unknowns.test_noise()
                other = data.replace(y=data.y + noise, init=twin.image)
                twin = descend(solver, other, setting, STAGE, twin.previous)
                kept = unknowns.kept(noise, data.predict(twin.image) - data.predict(here.image))
        was_light = unknowns.is_light
        unknowns.update(here.image, kept, may_grow=index > 0 or not schedule.has_twin)
        data = unknowns.data_term(here.image)
        if (is_new := unknowns.is_light & ~was_light).any():  # White noise has left it ringing.
            start = unknowns.data_term().start
            here, twin = here.restarted(is_new, start), twin.restarted(is_new, start)
            data = data.replace(init=here.image)
    return Tuned(data, *chosen(data, strength, False), here.previous)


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
    setting = for_prior(tuned.setting, solver.prior, data.start, data.grid)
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
