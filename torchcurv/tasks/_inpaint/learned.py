"""Filling holes by the learned curvature energy, from the elastica's result."""

import functools

import torch
from torch import Tensor

from ...ops._lattice import Lattice
from ...ops._pointwise import within
from ...ops._spectral import Spectrum
from ...solvers._core.data_term import DataTerm
from ...solvers._core.scales import contrast_of
from .._shared.learned import Setting, descend, pixel_setting
from .holes import Tiler, by_elastica

_ITERATIONS = 30


def _descend(fused: bool, u: Tensor, missing: Tensor, *setting: Tensor) -> Tensor:
    given, grid = {"missing": missing, "init": u}, Lattice()
    data = DataTerm(u.masked_fill(missing, 0), u, given, grid, Spectrum(u, grid))
    return descend(data, Setting(*setting), u, _ITERATIONS, fused)


def by_learned_curvature(u: Tensor, missing: Tensor, tiler: Tiler, fused: bool) -> Tensor:
    u, filled = by_elastica(u, missing, tiler, fused), (~missing).to(u.dtype).mean(within(u), True)
    setting = pixel_setting(contrast_of(u), torch.zeros_like(filled), filled, u.shape[1])
    return tiler(functools.partial(_descend, fused), u, missing, *setting)
