"""Filling holes by the learned curvature energy, from the elastica's result."""

import functools

import torch
from torch import Tensor

from ...data._scales import contrast_of
from ...data._term import DataTerm
from ...ops._lattice import Lattice
from ...ops._spectral import Spectrum
from .._shared.learned import WARM_CONTRAST, Setting, descend, pixel_setting
from .holes import Tiler, by_elastica
from .windows import windows

_ITERATIONS = 20
_MARGIN, _GRAIN = 16, 16
_TILE = 256  # Small, so that a large image with few holes is mostly passed over.


def _descend(fused: bool, u: Tensor, missing: Tensor, *values: Tensor) -> Tensor:
    """Only in a box round each image's holes, since the rest is known."""
    for box in windows(missing, _MARGIN, _GRAIN):
        part, hole, grid = box.cut(u), box.cut(missing), Lattice()
        given = {"missing": hole, "init": part}
        data = DataTerm(part.masked_fill(hole, 0), part, given, grid, Spectrum(part, grid))
        setting = Setting(*(value[box.images] for value in values))
        u = box.paste(descend(data, setting, part, _ITERATIONS, fused), u)
    return u


def by_learned_curvature(u: Tensor, missing: Tensor, tiler: Tiler, fused: bool) -> Tensor:
    u = by_elastica(u, missing, tiler, fused)
    contrast = WARM_CONTRAST * contrast_of(u)
    setting = pixel_setting(contrast, torch.zeros_like(contrast))
    fill = functools.partial(_descend, fused)
    return tiler(fill, u, missing, *setting, default_tile=_TILE, overlap=2 * _MARGIN)
