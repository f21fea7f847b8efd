"""Filling holes by the learned curvature energy, or another prior, from the elastica's result."""

import functools
from typing import Any

import torch
from torch import Tensor

from ...data._scales import contrast_of
from ...data._term import DataTerm
from ...priors._curvature import CurvaturePrior
from ...solvers._tuning.descent import ITERATIONS, descend
from ...solvers._tuning.settings import WARM_CONTRAST, pixel_setting
from .._shared.learned import energy_solver, refined
from .holes import Tiler, by_elastica
from .windows import windows

_ITERATIONS = 20
_MARGIN, _GRAIN = 16, 16
_TILE = 256  # Small, so that a large image with few holes is mostly passed over.


def _descend(solver: Any, u: Tensor, missing: Tensor, contrast: Tensor) -> Tensor:
    """Only in a box round each image's holes, since the rest is known."""
    for box in windows(missing, _MARGIN, _GRAIN):
        part, own = box.cut(u), contrast[box.images]
        data = DataTerm.build(part, missing=box.cut(missing), init=part)
        setting = pixel_setting(own, torch.zeros_like(own))
        if isinstance(solver.prior, CurvaturePrior):
            part = refined(solver, data, setting, _ITERATIONS)
        else:  # The elastica's result is no good start for every prior.
            part = descend(solver, data, setting, ITERATIONS).image
        u = box.paste(part, u)
    return u


def by_learned_curvature(
    u: Tensor, missing: Tensor, tiler: Tiler, fused: bool, prior: Any = None
) -> Tensor:
    u = by_elastica(u, missing, tiler, fused)
    is_warm = prior is None or isinstance(prior, CurvaturePrior)
    fill = functools.partial(_descend, energy_solver(prior, u, fused, is_warm))
    contrast = WARM_CONTRAST * contrast_of(u)
    return tiler(fill, u, missing, contrast, default_tile=_TILE, overlap=2 * _MARGIN)
