"""Reconstruction from any measurement: check, build the data term, restore, and report."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._utils.checks import check_finite, check_level, is_finite
from ..._utils.modes import full_precision, has_values, is_list
from ..._utils.progress import progress_bar
from ...data._operators import Layout
from ...data._probing import check_adjoint, check_slope
from ...data._scales import pedestal_of
from ...data._stacks import one_for_each, operators_in
from ...data._stated import stated_noise
from ...data._term import DataTerm
from ...ops._fusion import can_fuse, fusing
from ...ops._pointwise import total
from ...solvers import Solver
from ...solvers._tuning.descent import Watcher
from .._shared.learned import ENERGY, LEARNED, Choice, check_model, check_strength, restore
from .diagnosis import outside_the_view, report
from .variational import METHODS, by_solver

Callback = Callable[[int, Any], bool | None]


def _tensor(x: Any, name: str) -> Any:
    """An array keeps its axes, since the operator says what they mean."""
    if not isinstance(x, (np.ndarray, list)):
        return x
    if np.ma.is_masked(x):
        raise TypeError(f"{name} is a masked array; give its .data, and its .mask as missing=")
    array = np.array(x)
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))


def _data(y: Any) -> Any:
    y = _tensor(y, "input")
    is_integer = isinstance(y, Tensor) and not (y.is_floating_point() or y.is_complex())
    return y.float() if is_integer else y


def as_tensors(y: Any, operator: Any, keywords: dict[str, Any]) -> tuple[Any, dict[str, Any], bool]:
    """The data and the data keywords as tensors, and whether the data was an array."""
    if operator is None:
        raise TypeError("operator is None; give one, or use tc.denoise or tc.inpaint")
    operators, found = operators_in(operator, y), dict(keywords)
    for name in keywords.keys() & {"init", "missing", "weights"}:
        is_many = operators is not None and is_list(value := keywords[name]) and name != "init"
        found[name] = (
            [_tensor(x, name) for x in value] if is_many else _tensor(keywords[name], name)
        )
    if operators is None:
        return _data(y), found, isinstance(y, np.ndarray)
    parts = one_for_each(y, len(operators), "input")
    return list(map(_data, parts)), found, isinstance(parts[0], np.ndarray)


class _Stopped(Exception):
    """The callback has ended the run, at the image that this holds."""


@contextlib.contextmanager
def _watching(callback: Callback | None, progress: bool, shown: Any) -> Iterator[Watcher | None]:
    """``shown`` turns an iterate into what the caller would get."""
    done = 0

    def watch(u: Tensor) -> None:
        nonlocal done
        show(done := done + 1, None)
        if callback is not None and callback(done, shown(u.detach().clone())):
            raise _Stopped(u)

    with progress_bar("reconstruct", progress) as show:
        yield watch if progress or callback is not None else None
        show(done, done)


def _by_own_solver(
    solver: Solver[Any], y: Any, operator: Any, keywords: dict[str, Any], watch: Watcher | None
) -> Tensor:
    if watch is None:
        return solver(y, operator, **keywords)
    for u in solver.iterates(y, operator=operator, **keywords):
        watch(u)
    return u


def _without_pedestal(data: DataTerm) -> tuple[DataTerm, Tensor]:
    """The same problem for the image less a large offset, and that offset."""
    level, init, bounds = pedestal_of(data.smooth_fit()), data.given.get("init"), data.bounds
    if not has_values(level) or not level.any():
        return data, level
    y = data.y - data.forward(level.expand_as(data.start)) * (
        data.weighted(torch.ones_like(data.y)) > 0
    )
    bounds = bounds and tuple(end if end is None else end - level for end in bounds)
    return data.replace(y=y, init=init if init is None else init - level, bounds=bounds), level


def _solved(data: DataTerm, operator: Any, sigma: Any, choice: Choice, watch: Any) -> Tensor:
    """The image of a data term, as a real batch, by a method that the task sets up."""
    assert data.operator is not None
    if data.is_linear:
        check_adjoint(*data.operator, data.start)
    elif choice.method not in ENERGY:
        raise ValueError("this method needs a linear operator; use 'auto', or a LearnedCurvature")
    else:
        check_slope(data.adjoint, data.predict(data.start) - data.y)
    data, sigma, likelihood = stated_noise(data, operator, sigma, choice.likelihood)
    is_blank, level = total(data.weighted(data.y).abs()) == 0, data.y.new_zeros(())
    if data.is_linear and choice.prior is None and likelihood in ("auto", "gaussian"):
        data, level = _without_pedestal(data)
    show = watch and (lambda u: watch(u + level))
    method, choice = choice.method, choice._replace(likelihood=likelihood)
    if method in METHODS:  # A learned method finds the faults, and picks the model's weight.
        with torch.no_grad():
            best, _, unknowns = restore(data, choice._replace(method=None, strength=1.0), sigma)
        is_plain = unknowns is None or (unknowns.is_plain.all() and len(data.layout.data) < 2)
        posed = data if unknowns is None or is_plain else unknowns.least_squares(best)
        u = by_solver(str(method), posed, best, choice.strength, choice.fused, show)
    else:
        u = best = (found := restore(data, choice, sigma, watch=show)).image
        unknowns = found.unknowns
    if not is_finite(u):
        raise FloatingPointError(
            "the result is not finite; check init, weights and the operator's range"
        )
    if not has_values(u):
        return u + level
    report(data, u, best, sigma, unknowns)
    if not data.is_linear:
        return u
    return data.project(torch.where(outside_the_view(data) | is_blank, -level, u)) + level


def reconstruct(
    y: Any,
    operator: Any,
    sigma: Any = None,
    *,
    method: str | nn.Module = "auto",
    prior: Any = None,
    likelihood: Any = "auto",
    strength: float = 1.0,
    linear: bool = True,
    shape: Sequence[int] | None = None,
    bounds: Sequence[float | None] | None = None,
    missing: Any = None,
    weights: Any = None,
    init: Any = None,
    volume: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
    fused: bool = False,
) -> Any:
    """Recover an image from its measurements: MRI, CT, PET, super-resolution, phase retrieval.

    The operator's scale, a first guess, the noise and the strength of the prior are found from the
    data. So are outliers, a bad detector column or coil, and a rotation axis that is off centre. A
    warning says what was mended, and another if the result does not agree with the measurements. A
    learned prior can lose or invent fine detail that the data does not settle; the hand-written
    models only lose it.

    Args:
        y: the measurements, real or complex, as a tensor or a NumPy array of any shape. The result
            is of the same kind, in floating point, and has the shape of the operator's images.
            For a list of operators it is a list, as are ``missing`` and ``weights``.
        operator: on batches of tensors, in any of the forms that :class:`Solver` lists.
        sigma: the standard deviation of white noise in ``y``, or in each of its two parts: a float,
            one value for each image, or a list with one for each operator. Beside ``weights``, it
            is that of a measurement with the median weight. By default it is that of a deepinv
            physics, or else estimated.
        method: ``"learned-curvature"`` for :class:`LearnedCurvature`; ``"curvnet"`` for the
            shipped :class:`Reconstructor`, or one of your own; ``"auto"``, which under white noise
            refines that network's result by that energy; ``"elastica"``,
            ``"gaussian-curvature"`` or ``"tv"``; or any solver, which runs as it is set up.
        prior: in place of the shipped energy, any that :class:`LearnedCurvature` takes.
        likelihood: ``"auto"`` tells white noise from photon noise in any unit, and looks for
            faults, unless you give ``weights``. ``"gaussian"``, ``"poisson"``, ``"robust"`` or a
            function ``misfit(seen, y)`` is used as it is, and only its level is found.
        strength: over one smooths more, and under one less.
        linear: False for an operator that is any differentiable function. The descent is then
            local, so give a sensible ``init``; and ``bounds``, if it holds only within some.
        shape, bounds, missing, weights, init: as for :class:`Solver`.
        volume: the operator's images are ``(B, C, D, H, W)``.
        callback: called as ``callback(iteration, image)`` after each iteration, counted from one.
            If it returns True, the run stops, and that image is the result.
        progress: show a progress bar.
        fused: see :func:`denoise`.

    >>> x = torch.nn.functional.pad(torch.ones(16, 16), (8,) * 4)
    >>> keep = (torch.rand(32, 32) < 0.4) | (torch.fft.fftfreq(32).abs() < 0.05)
    >>> scan = lambda u: keep * torch.fft.fft2(u, norm="ortho")
    >>> tc.metrics.psnr(tc.reconstruct(scan(x), scan, init=torch.zeros(32, 32)), x) > 30
    tensor(True)
    """
    check_model(method, (*LEARNED, *METHODS), prior, likelihood)
    if volume and method == "gaussian-curvature":
        raise ValueError("method='gaussian-curvature' does not take volumes; use 'elastica'")
    check_strength(method, strength, sigma)
    keywords = {"shape": shape, "bounds": bounds, "init": init, "missing": missing}
    y, keywords, is_array = as_tensors(y, operator, keywords | {"weights": weights})
    keywords |= {} if linear else {"linear": False}
    sigma = sigma if isinstance(sigma, list) else _tensor(sigma, "sigma")
    for level in sigma if isinstance(sigma, (list, tuple)) else [] if sigma is None else [sigma]:
        check_level(level, "sigma")
    layout: Layout | None = None

    def shown(u: Tensor) -> Any:
        u = u if layout is None else layout.restore(u)
        return u.detach().cpu().numpy() if is_array else u

    try:
        with _watching(callback, progress, shown) as watch:
            if isinstance(method, Solver):
                return shown(_by_own_solver(method, y, operator, keywords, watch))
            keywords |= {"volume": volume, "smooth_start": linear, "fused": fused}
            data = DataTerm.build(y, operator, **keywords)
            layout, data = data.layout, data.replace(layout=data.layout.as_batch(data.start))
            if len(data.y) == 0:
                return shown(data.start.clone())
            check_finite(data.y)
            choice = Choice(method, prior, likelihood, strength, fused)
            with full_precision(data.y), fusing(fused and can_fuse(data.start)):
                return shown(_solved(data, operator, sigma, choice, watch))
    except _Stopped as stop:
        return shown(stop.args[0])
