"""From a call's arguments to the problem that a solver's hooks see."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import torch

from ..._utils.checks import batch_parameter
from ..._utils.modes import traced
from ...data._arguments import batched, image_argument, without_global_phase
from ...data._likelihoods import GAUSSIAN
from ...data._operators import Layout, rotated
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
    names = (*DataTerm.keywords, "linear", "likelihood") if _restores(solver) else ()
    return {name: values[name] for name in names if values.get(name) is not None}


def _check_names(solver: Any, arguments: Mapping[str, Any], keywords: Sequence[str]) -> None:
    for name in arguments:
        if name not in solver.ranges and name not in keywords:
            known = ", ".join((*solver.ranges, *keywords))
            raise TypeError(f"{type(solver).__name__} takes no argument {name!r}; use {known}")


def _built(solver: Any, data: DataTerm, extras: dict[str, Any]) -> DataTerm:
    """A data term that was built already, with the one data keyword that it still takes."""
    name, dims = type(solver).__name__, len(data.grid.axes())
    if not _restores(solver) or dims != solver.spatial_dims:
        raise TypeError(
            f"this {name} does not restore a data term with {dims} axes; give a solver that "
            f"takes operator=, with spatial_dims={dims}"
        )
    for keyword in extras.keys() & {*DataTerm.keywords, "shape", "linear"} - {"init"}:
        raise TypeError(f"{keyword} was given beside a data term; give it to DataTerm.build")
    if "init" in extras:
        init, phase = image_argument(extras["init"], data.start, "init"), data.layout.phase
        data = data.replace(init=init if phase is None else rotated(init, phase, -1))
    extras |= {**data.given, "data term": data}
    return data


def problem_of(solver: Any, y: Any, arguments: dict[str, Any]) -> tuple[Problem, Layout]:
    given = {name: value for name, value in arguments.items() if value is not None}
    of_operator = [n for n in ("shape", "linear") if "operator" in given and n not in solver.ranges]
    keywords, dims = (*solver.extras, *of_operator), solver.spatial_dims
    _check_names(solver, arguments, keywords)
    extras = {name: given[name] for name in keywords if name in given}
    if isinstance(y, DataTerm):
        data = _built(solver, y, extras)
        f, domain, layout, grid = data.y, data.start, data.layout, data.grid
    else:
        freeze = solver.checkpoint or solver.implicit
        f, domain, layout = batched(
            y,
            extras,
            dims,
            restores=_restores(solver),
            takes_complex=solver.can_couple,
            freeze=freeze,
        )
        if not solver.can_couple:
            domain, layout = without_global_phase(domain, extras, layout)
        spacing = None if "spacing" in solver.ranges else solver.spacing
        grid = Lattice(solver.boundary, dims == 3, spacing)
    is_quadratic = extras.get("linear") is not False and extras.get("likelihood") in (
        None,
        GAUSSIAN,
    )
    if not (is_quadratic or solver.takes_any_data_term):
        raise ValueError(
            f"{type(solver).__name__} needs a linear operator and a sum of squares; use "
            "tc.reconstruct or LearnedCurvature, which take linear=False and any likelihood"
        )
    domain = solver._domain(domain, extras)
    is_coupled = solver.coupled or (solver.can_couple and layout.dtype.is_complex)
    grid = Lattice(grid.boundary, grid.volume, grid.spacing, domain.shape[1] if is_coupled else 1)
    values = dict.fromkeys(solver.extras) | solver._arguments(domain, extras)
    scheduled = tuple(n for n in solver.ranges if n not in given and solver._is_scheduled(n))
    for name in solver.ranges:
        value = given[name] if name in given else getattr(solver, name)
        if name in scheduled:
            values[name] = tuple(batch_parameter(v, domain, name) for v in value.unbind())
        else:
            values[name] = solver._parameter(name, value, domain)
    if (
        values.get("likelihood") is None
        and (own := solver._likelihood(values, layout, f)) is not None
    ):
        values["likelihood"] = own
    even, tables = "kernel" not in extras, None
    if isinstance(y, DataTerm):
        tables = y.spectrum
    elif solver.uses_spectrum or _data_keywords(solver, values):
        key = domain.shape[2:], domain.dtype, domain.device, grid, even
        tables = shared(lambda: Spectrum(domain, grid, even), key)
    return Problem(f, domain, values, scheduled, grid, tables), layout


def data_term_of(solver: Any, problem: Problem, at_rest: bool) -> DataTerm:
    given = _data_keywords(solver, problem.values)
    if (data := problem.get("data term")) is not None:
        own = given.get("likelihood")
        return (
            data
            if own is data.given.get("likelihood")
            else data.replace(likelihood=own, init=given.get("init"))
        )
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
