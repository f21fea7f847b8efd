"""From a call's arguments to the problem that a solver's hooks see."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..._utils.checks import batch_parameter
from ..._utils.modes import traced
from ...data._arguments import batched
from ...data._operators import Layout
from ...data._term import DataTerm
from ...ops._lattice import Lattice
from ...ops._spectral import Spectrum
from ...ops._tables import shared
from .problem import Problem

_CHUNK_PIXELS = 1 << 18  # On a CPU, a batch goes through in pieces whose temporaries fit in cache.


@cache
def keep_temporaries_on_heap() -> None:
    """Free one large untouched block, so that glibc recycles temporaries instead of remapping."""
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


def _restores(solver: Any) -> bool:
    return all(name in solver.extras for name in DataTerm.keywords)


def _data_keywords(solver: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    names = DataTerm.keywords if _restores(solver) else ()
    return {name: values[name] for name in names if values.get(name) is not None}


def problem_of(solver: Any, y: Tensor, arguments: dict[str, Any]) -> tuple[Problem, Layout]:
    given = {name: value for name, value in arguments.items() if value is not None}
    takes_shape = "operator" in given and "shape" not in solver.ranges
    keywords, dims = (*solver.extras, *["shape"] * takes_shape), solver.spatial_dims
    for name in arguments:
        if name not in solver.ranges and name not in keywords:
            known = ", ".join((*solver.ranges, *keywords))
            raise TypeError(f"{type(solver).__name__} takes no argument {name!r}; use {known}")
    extras = {name: given[name] for name in keywords if name in given}
    freeze, coupled = solver.checkpoint or solver.implicit, solver.coupled
    f, domain, layout = batched(
        y, extras, dims, restores=_restores(solver), coupled=coupled, freeze=freeze
    )
    domain = solver._domain(domain, extras)
    spacing = None if "spacing" in solver.ranges else solver.spacing
    grid = Lattice(solver.boundary, dims == 3, spacing, domain.shape[1] if coupled else 1)
    values = dict.fromkeys(solver.extras) | solver._arguments(domain, extras)
    scheduled = tuple(n for n in solver.ranges if n not in given and solver._is_scheduled(n))
    for name in solver.ranges:
        value = given[name] if name in given else getattr(solver, name)
        if name in scheduled:
            values[name] = tuple(batch_parameter(v, domain, name) for v in value.unbind())
        else:
            values[name] = solver._parameter(name, value, domain)
    even, tables = "kernel" not in extras, None
    if solver.uses_spectrum or _data_keywords(solver, values):
        key = domain.shape[2:], domain.dtype, domain.device, grid, even
        tables = shared(lambda: Spectrum(domain, grid, even), key)
    return Problem(f, domain, values, scheduled, grid, tables), layout


def data_term_of(solver: Any, problem: Problem, at_rest: bool) -> DataTerm:
    given = _data_keywords(solver, problem.values)
    return DataTerm(problem.f, problem.domain, given, problem.grid, problem.tables, at_rest=at_rest)


def pieces(solver: Any, problem: Problem) -> list[Problem]:
    count = problem.f.shape[0]
    if count == 0:
        return []
    if traced() or not problem.f.is_cpu:
        return [problem]
    keep_temporaries_on_heap()
    # A user's operator or module may look at the whole batch.
    if problem.get("operator") is not None or solver._modules or not problem.is_batched():
        return [problem]
    size = math.ceil(count / math.ceil(count / max(1, _CHUNK_PIXELS // problem.f[0].numel())))
    return [problem.images(i, i + size) for i in range(0, count, size)]
