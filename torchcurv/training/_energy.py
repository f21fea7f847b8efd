"""Tuning a curvature prior through the descent that a task runs on it."""

from typing import Any

import torch
from torch import Tensor

from ..data._term import DataTerm
from ..data._unknowns import Unknowns
from ..priors._curvature import CurvaturePrior
from ..solvers import LearnedCurvature
from ..solvers._core.problem import Problem
from ..solvers._tuning import denoising
from ..solvers._tuning.descent import Iterates, descend, finished, looks_of, tune
from ..solvers._tuning.settings import appearance, read, settings_for
from ..tasks._shared.learned import energy_solver

_TRACED = 6  # The last iterations of a long descent, from which the prior learns.
_FILTERS = 1 / 6  # The factor on the learning rate for what is not a logarithm.


class Unguarded(LearnedCurvature):
    """Keeps every step. One that is refused has no gradient, so training would not see the harm."""

    def step(self, state: Any, problem: Problem) -> Any:
        return super().step(state._replace(prior=torch.full_like(state.prior, torch.inf)), problem)


def unguarded(prior: CurvaturePrior, like: Tensor) -> Unguarded:
    """The tasks' solver, for the iterations that a prior learns from."""
    with torch.device(like.device):
        return Unguarded(prior=prior, edge_aware=True, spatial_dims=like.ndim - 2)


def rate_factor(name: str) -> float:
    """For the parameter of a :class:`CurvaturePrior` that has this name."""
    return _FILTERS if "filters" in name or "_slopes" in name else 1.0


def continued(prior: CurvaturePrior, data: DataTerm, sigma: Tensor) -> Tensor:
    """The end of a long descent, which has reached the data term's start."""
    with torch.no_grad():
        reading = read(data, sigma, looks_of(data, data.start))
    settings = settings_for(prior, data, reading)
    with torch.no_grad():
        solver = energy_solver(prior, data.start, fused=False)
        here = descend(solver, data, settings.main, _TRACED, Iterates(data.start, data.start))
    data = data.replace(init=here.image)
    return finished(unguarded(prior, data.start), data, settings, _TRACED, here)


def descended(prior: CurvaturePrior, data: DataTerm, sigma: Tensor) -> Tensor:
    """What the energy alone makes of a data term, as a real batch."""
    data, sigma = data.replace(layout=data.layout.as_batch(data.start)), sigma.to(data.y)
    learner = unguarded(prior, data.start)
    if data.is_plain:
        return denoising.denoised(learner, data, sigma, appearance(data.y, sigma), denoising.STEPS)
    with torch.no_grad():
        solver = energy_solver(prior, data.start, fused=False)
        tuned = tune(solver, Unknowns(data, "gaussian", sigma, seeks_faults=False))
        count = tuned.remaining - _TRACED
        here = descend(solver, tuned.data, tuned.settings.main, count, tuned.here)
    return finished(learner, data.replace(init=here.image), tuned.settings, _TRACED, here)
