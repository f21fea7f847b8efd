"""Fitting an operator's own parameters together with the image."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._utils.checks import check_finite
from ...data._likelihoods import GAUSSIAN, Profiled
from ...data._newton import smooth_step
from ...data._probing import quotient, rms
from ...data._term import DataTerm
from .task import as_tensors, reconstruct

_STAGES, _HALVINGS = 30, 6
_NUDGE = 1e-3  # A finite difference changes the data by about this fraction.
_SETTLED = 0.02  # Of the residual: a step that changes the data by less is the last.
_LARGEST = 1 << 28  # Parameters times measurements.


def _derivatives(data: DataTerm, u: Tensor, entries: Sequence[Tensor]) -> Tensor:
    """The data's derivative in each entry. Finite differences serve an operator of any kind."""
    seen, found = data.predict(u), []

    def moved(entry: Tensor, by: float) -> Tensor:
        before = entry.clone()
        try:
            entry += by
            return data.predict(u)
        finally:
            entry.copy_(before)

    for entry in entries:
        step = _NUDGE * (abs(float(entry)) or 1.0)
        change = float(quotient(rms(moved(entry, step) - seen), rms(seen)).max())
        step *= min(max(_NUDGE / (change + 1e-30), 1e-3), 1e2)
        found.append((moved(entry, step) - moved(entry, -step)) / (2 * step))
    return torch.stack(found).nan_to_num(0, 0, 0)


def _take_step(data: DataTerm, u: Tensor, entries: Sequence[Tensor], step: Tensor) -> None:
    """Move the entries by ``step``, or by the largest of its halves that lowers the misfit."""
    before, misfit = [entry.clone() for entry in entries], data.misfit(u).sum()
    for fraction in (*(0.5**k for k in range(_HALVINGS)), 0.0):
        for entry, value, change in zip(entries, before, step.tolist(), strict=True):
            entry.copy_(value + fraction * change)
        if data.misfit(u).sum() <= misfit:
            return


@torch.no_grad()
def _fit(y: Any, operator: Any, entries: Sequence[Tensor], keywords: dict[str, Any]) -> None:
    u = None
    for _ in range(_STAGES):
        data = DataTerm.build(y, operator, **keywords)
        check_finite(data.y)
        if len(entries) * data.y.numel() > _LARGEST:
            raise ValueError(
                f"the operator has {len(entries):,} free values, which are too many for this data; "
                "freeze some with requires_grad_(False)"
            )
        data = data if u is None else data.replace(init=u)
        free = Profiled(GAUSSIAN, _derivatives(data, data.start, entries))
        u = smooth_step(data.replace(likelihood=free), data.start)
        # The images of a batch share the instrument, so their normal equations add up.
        seen = data.predict(u)
        matrix, each = free.nuisance(seen, data.y, data.weights)
        step = torch.linalg.solve(matrix.sum(0), (matrix @ each[..., None]).sum(0))[:, 0]
        _take_step(data, u, entries, step)
        now = data.predict(u)
        if (rms(data.weighted(now - seen)) <= _SETTLED * rms(data.weighted(now - data.y))).all():
            return


def calibrate(y: Any, operator: nn.Module, sigma: Any = None, **keywords: Any) -> Any:
    """Fit the parameters of ``operator`` to the data, in place, and return the image.

    It takes Gauss–Newton steps in a smooth image and every parameter that requires a gradient
    together. Each costs three calls of the operator in a step, so it suits up to some hundreds.
    The fit is local: start within a few pixels of the truth.

    Only a parameter whose error no image can explain is found, such as a rotation axis, a view's
    angle or a detector's gain. The width of a blur, a global gain and a global shift are not: a
    sharper or a dimmer image fits as well, and the fit drifts. Freeze those, or measure them.

    Args:
        y, sigma, **keywords: as for :func:`reconstruct`, which then makes the image.
        operator: a module in any of the forms that :func:`reconstruct` takes.

    >>> class Twice(torch.nn.Module):  # Two exposures, the second of an unknown gain.
    ...     def __init__(self, gain): super().__init__(); self.gain = torch.nn.Parameter(gain)
    ...     def forward(self, u): return torch.cat((u, self.gain * u), 1)
    >>> x, camera = torch.linspace(0, 1, 16).expand(1, 1, 16, 16), Twice(torch.tensor(1.0))
    >>> image = tc.calibrate(torch.cat((x, 1.5 * x), 1), camera, shape=(16, 16))
    >>> round(camera.gain.item(), 1)
    1.5
    """
    learned = operator.parameters() if isinstance(operator, nn.Module) else ()
    # Changes through .data do not void an adjoint that autograd has recorded.
    tensors = [p.data for p in learned if p.requires_grad]
    tensors = [torch.view_as_real(p) if p.is_complex() else p for p in tensors]
    if not tensors:
        raise TypeError(
            f"operator is a {type(operator).__name__} with nothing to fit; give an nn.Module with "
            "parameters that require a gradient"
        )
    names = (*DataTerm.keywords, "shape", "linear", "volume")
    for name in keywords.keys() - {*names, *reconstruct.__annotations__}:
        raise TypeError(f"calibrate takes no argument {name!r}; it takes those of reconstruct")
    if sum(p.numel() for p in tensors) > _LARGEST**0.5:
        raise ValueError(
            "the operator has too many free values; freeze some with requires_grad_(False)"
        )
    data, given, _ = as_tensors(y, operator, {k: v for k, v in keywords.items() if k in names})
    _fit(data, operator, [p[index] for p in tensors for index in np.ndindex(p.shape)], given)
    with torch.no_grad():
        return reconstruct(y, operator, sigma, **keywords)
