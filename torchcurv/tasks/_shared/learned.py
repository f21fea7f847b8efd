"""The learned curvature energy as the tasks run it: with settings that follow the data."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.modes import full_precision
from ..._utils.module_cache import cached_module
from ...models._reconstructor import Reconstructor, Settings, shipped, sigma_argument
from ...priors._curvature import CurvaturePrior
from ...solvers import LearnedCurvature
from ...solvers._core.calls import keep_temporaries_on_heap
from ...solvers._core.data_term import DataTerm
from ...solvers._core.problem import Problem
from ...solvers._core.result import Run
from ...solvers._core.scales import scales_of

LEARNED = ("auto", "learned-curvature", "curvnet")
"""The energy from the network's result, the energy alone, and the network alone."""

_ITERATIONS = {"auto": 14, "learned-curvature": 80}
_RUNNING_START = 20  # Steps that a good first image counts for, so that momentum is there at once.
_CONTRAST_SHARE = 0.26
_SPARSITY_POWER = -0.35  # The fewer the measurements, the more contrast a first guess misses.
_LEAST_FILLED = 0.02
_LEAST_NOISE = 0.01  # Of the scale.


class Setting(NamedTuple):
    """The parameters of :class:`LearnedCurvature`, for each image."""

    lam: Tensor
    scale: Tensor
    noise: Tensor


def pixel_setting(contrast: Tensor, sigma: Tensor, filled: Tensor, channels: int) -> Setting:
    """The rule under which the shipped prior is trained, where a share of the pixels is known."""
    sparsity = filled.clamp(_LEAST_FILLED, 1) ** _SPARSITY_POWER
    detail = _CONTRAST_SHARE * math.sqrt(channels) * contrast * sparsity
    level = sigma / detail + _LEAST_NOISE
    growth = torch.sqrt(1 + level**2)
    return Setting((growth / level) ** 2, detail * growth, level / growth)


def setting_for(data: DataTerm, sigma: Tensor, contrast: Tensor | float = 1.0) -> Setting:
    """The same for any operator. ``contrast`` is a factor on that of the first guess."""
    scales, image = scales_of(data), data.start[0]
    filled = scales.trace / scales.gain / image.numel()
    found = pixel_setting(
        contrast * scales.contrast, sigma / scales.gain.sqrt(), filled, len(image)
    )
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
    values = setting._asdict() | {"tau": solver.tau.expand_as(setting.lam)}
    problem = Problem(data.y, data.start, values, (), data.grid, None, data)
    with full_precision(data.y):
        values |= solver.constants(problem)
        state = solver.init(problem)
        state = state._replace(age=state.age + _RUNNING_START * (start is not None))
        return solver._advance(Run(state, None), problem, 0, count).state[0]


def by_learned_method(
    method: str | Reconstructor,
    data: DataTerm,
    sigma: Tensor | float | None,
    fused: bool,
    *,
    strength: float = 1.0,
    inner_iters: int = 10,
    least: float = 0.0,
    plan: Sequence[Tensor] = (),
) -> tuple[Tensor, list[Tensor]]:
    """The image, and all that was chosen for it. Given that as ``plan``, tiles agree.

    The network also finds the noise for the energy, where ``sigma`` is None or zero.
    """
    net = method if isinstance(method, Reconstructor) else cached_module(shipped, data.y, fused)
    count, fields = _ITERATIONS.get(method, 0), len(Settings._fields)  # type: ignore[arg-type]
    stages = [Settings(*plan[k : k + fields]) for k in range(0, len(plan) - fields + 1, fields)]
    level = sigma_argument(0.0 if sigma is None else sigma, data.y)
    u, alone = None, method == "learned-curvature"
    if not alone or (not plan and (sigma is None or not level.all())):
        # Noise that is cut off at a bound misleads the network, so only its result meets them.
        free = data._replaced(bounds=None)
        u, stages = net._run(free, sigma, strength, inner_iters, stages or None, least)
        u = data.project(u)
    chosen = [value for stage in stages for value in stage]
    if u is not None and not count:
        return u, chosen
    if plan:
        setting = Setting(*plan[len(chosen) :])
    else:
        level = strength * level
        setting = setting_for(
            data, torch.where(level > 0, level, stages[-2].sigma) if stages else level
        )
    return descend(data, setting, None if alone else u, count, fused), [*chosen, *setting]
