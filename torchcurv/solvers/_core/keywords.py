"""The keywords of a solver's constructor and of its call, as type checkers and editors see them."""

from collections.abc import Iterable, Sequence
from typing import Any, TypedDict

from torch import Tensor

from ...ops._lattice import Boundary

Given = Tensor | float | None
"""A parameter's value for one call; None leaves the solver's own."""


class Options(TypedDict, total=False):
    """The keywords that every solver's constructor passes on to :class:`Solver`."""

    learnable: bool | Iterable[str]
    per_iteration: bool
    boundary: Boundary
    spatial_dims: int
    spacing: Sequence[float] | None
    checkpoint: bool
    grad_iters: int | None
    fused: bool
    coupled: bool
    implicit: bool


class Data(TypedDict, total=False):
    """What describes the measurements."""

    missing: Tensor | None
    kernel: Tensor | None
    operator: Any
    shape: Sequence[int] | None
    weights: Tensor | None
    bounds: Sequence[Given] | None
    init: Tensor | None
    linear: bool


class Elastica(TypedDict, total=False):
    a: Given
    b: Given


class Restoring(Elastica, Data, total=False):
    lam: Given


class PhotonCounts(Data, total=False):
    lam1: Given
    lam2: Given
