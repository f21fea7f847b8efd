"""The learned curvature energy as the tasks run it: with settings that follow the data."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.modes import full_precision, has_values
from ..._utils.module_cache import cached_module
from ...data._probing import probe, quotient
from ...data._scales import contrast_of, rms, scales_of
from ...data._term import DataTerm
from ...models._reconstructor import Reconstructor, Settings, shipped, sigma_argument
from ...ops._fusion import fusing
from ...ops._tables import sharing_tables
from ...priors._curvature import CurvaturePrior
from ...solvers import LearnedCurvature
from ...solvers._core.calls import keep_temporaries_on_heap
from ...solvers._core.problem import Problem
from ...solvers._core.result import Run

LEARNED = ("auto", "learned-curvature", "curvnet")
"""The energy from the network's result, the energy alone, and the network alone."""

_ITERATIONS = {"auto": 13, "learned-curvature": 60}
_RUNNING_START = 20  # Steps that a good first image counts for, so that momentum is there at once.
_CONTRAST_SHARE = 0.26
_SPARSITY_POWER = -0.35  # The fewer the measurements, the more contrast a first guess misses.
# Factors for a good first image, which has lost some contrast and most of the noise.
WARM_CONTRAST, _WARM_NOISE = 1.5, 0.92
_FINISH = 2  # Its last iterations are at a finer scale, which moves less but keeps more detail.
_LEAST_FILLED = 0.02
_LEAST_NOISE = 0.01  # Of the scale.


class Setting(NamedTuple):
    """The parameters of :class:`LearnedCurvature`, for each image."""

    lam: Tensor
    scale: Tensor
    noise: Tensor

    def finer(self) -> "Setting":
        """For the same noise, and half the contrast."""
        share = torch.sqrt(self.noise**2 + (1 - self.noise**2) / 4)
        return Setting(self.lam * share**2, self.scale * share, self.noise / share)


def pixel_setting(contrast: Tensor, sigma: Tensor) -> Setting:
    """The rule under which the shipped prior is trained, for data that are pixels."""
    detail = _CONTRAST_SHARE * contrast
    level = sigma / detail + _LEAST_NOISE
    growth = torch.sqrt(1 + level**2)
    return Setting((growth / level) ** 2, detail * growth, level / growth)


def setting_for(
    data: DataTerm, sigma: Tensor, start: Tensor | None = None, factor: Tensor | float = 1.0
) -> Setting:
    """The same for any operator, with a ``factor`` on the contrast.

    That is measured on a good first image, ``start``, or else guessed from the least-squares fit.
    """
    scales, image = scales_of(data), data.start[0]
    if start is None:
        filled = (scales.trace / scales.gain / image.numel()).clamp(_LEAST_FILLED, 1)
        contrast = math.sqrt(len(image)) * scales.contrast * filled**_SPARSITY_POWER
    else:
        contrast, sigma = WARM_CONTRAST * contrast_of(start), _WARM_NOISE * sigma
    found = pixel_setting(factor * contrast, sigma / scales.gain.sqrt())
    return found._replace(lam=found.lam / scales.gain)


def shipped_solver(fused: bool, weights: bool = True) -> LearnedCurvature:
    """For ``cached_module``."""
    return LearnedCurvature(prior=None if weights else CurvaturePrior(), fused=fused)


def descend(
    data: DataTerm, setting: Setting, start: Tensor | None, count: int, fused: bool
) -> Tensor:
    """``count`` iterations on a data term that is built already, which saves probing it again."""
    solver = cached_module(shipped_solver, data.start, fused)
    data = data if start is None else data._replaced(start=start)
    keep_temporaries_on_heap()
    phases = [(setting, count)]
    if start is not None:
        phases = [(setting, count - _FINISH), (setting.finer(), _FINISH)]
    state: Any = None
    for now, steps in phases:
        values = now._asdict() | {"tau": solver.tau.expand_as(now.lam)}
        problem = Problem(data.y, data.start, values, (), data.grid, None, data)
        with full_precision(data.y), fusing(solver._compiles(problem)), sharing_tables():
            values |= solver.constants(problem)
            if state is None:
                state = solver.init(problem)
                state = state._replace(age=state.age + _RUNNING_START * (start is not None))
            else:  # The gradient is about in proportion to the scale.
                state = state._replace(gradient=state.gradient * now.scale / setting.scale)
            state = solver._advance(Run(state, None), problem, 0, steps).state
    return state.u


@torch.no_grad()
def _is_projection(data: DataTerm) -> bool:
    """Whether ``AᵀA`` has one eigenvalue beside zero, as for a mask. Its solve is then quick."""
    once = data.normal(probe(data.start))
    once = quotient(once, rms(once))
    twice = data.normal(once)
    return has_values(once) and bool(rms(quotient(twice, rms(twice)) - once).max() < 1e-4)


def by_learned_method(
    method: str | Reconstructor,
    data: DataTerm,
    sigma: Tensor | float | None,
    fused: bool,
    *,
    network: str = "reconstructor",
    strength: float = 1.0,
    inner_iters: int = 10,
    least: float = 0.0,
    plan: Sequence[Tensor] = (),
) -> tuple[Tensor, list[Tensor]]:
    """The image, and all that was chosen for it. Given that as ``plan``, tiles agree.

    ``network`` names the shipped weights. The network also finds the noise for the energy, where
    ``sigma`` is None or zero.
    """
    is_own = isinstance(method, Reconstructor)
    net: Any = method if is_own else cached_module(shipped, data.y, network, fused)
    count, fields = _ITERATIONS.get(method, 0), len(Settings._fields)  # type: ignore[arg-type]
    stages = [Settings(*plan[k : k + fields]) for k in range(0, len(plan) - fields + 1, fields)]
    level = sigma_argument(0.0 if sigma is None else sigma, data.y)
    u, alone = None, method == "learned-curvature"
    if not alone or (not plan and (sigma is None or not level.all())):
        # Noise that is cut off at a bound misleads the network, so only its result meets them.
        free = data._replaced(bounds=None)
        if data.operator is not None and _is_projection(data):
            inner_iters = 2
        u, stages = net._run(free, sigma, strength, inner_iters, stages or None, least)
        u = data.project(u)
    chosen = [value for stage in stages for value in stage]
    if u is not None and not count:
        return u, chosen
    start = None if alone else u
    if plan:
        setting = Setting(*plan[len(chosen) :])
    else:
        level = torch.where(level > 0, strength * level, stages[-2].sigma if stages else 0)
        setting = setting_for(data, level, start)
    return descend(data, setting, start, count, fused), [*chosen, *setting]
