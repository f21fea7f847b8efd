"""Filling holes by the learned curvature energy, or another prior, from the elastica's result."""

import functools
from typing import Any

import torch
from torch import Tensor

from ...data._term import DataTerm
from ...priors._curvature import CurvaturePrior
from ...solvers._tuning.descent import ITERATIONS, Iterates, finished
from ...solvers._tuning.settings import appearance, read, settings_for
from .._shared.learned import energy_solver
from .holes import Tiler, by_elastica
from .windows import windows

_ITERATIONS = 20
_MARGIN, _GRAIN = 16, 16
_TILE = 256  # Small, so that a large image with few holes is mostly passed over.


def _descend(solver: Any, u: Tensor, missing: Tensor, looks: Tensor) -> Tensor:
    """Only in a box round each image's holes, since the rest is known."""
    for box in windows(missing, _MARGIN, _GRAIN):
        part, own = box.cut(u), looks[box.images]
        data = DataTerm.build(part, missing=box.cut(missing), init=part)
        # The holes' share of a box must not matter, or tiles would differ.
        reading = read(data, torch.zeros_like(own[:, :1]), own, is_probed=False)
        settings = settings_for(solver.prior, data, reading)
        # The elastica's result is no good start for every prior.
        count = _ITERATIONS if isinstance(solver.prior, CurvaturePrior) else ITERATIONS
        u = box.paste(finished(solver, data, settings, count, Iterates(part, part)), u)
    return u


def by_learned_curvature(
    u: Tensor, missing: Tensor, tiler: Tiler, fused: bool, prior: Any = None
) -> Tensor:
    u = by_elastica(u, missing, tiler, fused)
    fill = functools.partial(_descend, energy_solver(prior, u, fused))
    return tiler(fill, u, missing, appearance(u), default_tile=_TILE, overlap=2 * _MARGIN)
