"""A scanner's geometry, as far as its data shows it: above all, a rotation axis off centre."""

import math

import torch
from torch import Tensor

from ..ops._linear import LinearMap, conjugate_gradient
from ..ops._pointwise import spatial, total, within
from ._probing import quotient, rms
from ._term import DataTerm

AXES = (-1, -2)
"""Those of a sinogram, either of which may count the detectors."""
# Correlations of the residual with the data's slope: as it is, and where no image explains either.
_HINT, _EVIDENCE = 0.08, 0.35
_LEAST_SHIFT, _STEPS = 0.2, 12  # In detector cells; and steps of the least-squares fits.


def cosine(p: Tensor, q: Tensor) -> Tensor:
    return (quotient(p, rms(p)) * quotient(q, rms(q))).mean(within(p), keepdim=True)


def may_be_sinogram(data: DataTerm) -> bool:
    shapes = data.layout.data
    return len(shapes) == 1 and shapes[0][0] == 1 and len(shapes[0]) > 2 and min(shapes[0][-2:]) > 3


def sees_far(data: DataTerm, seen: Tensor) -> Tensor:
    """Whether a measurement reaches across the image, as a ray or a sample of k-space does."""
    largest = (data.y * data.forward(data.start)).flatten(1).argmax(1, keepdim=True)
    one = torch.zeros_like(data.y).flatten(1).scatter(1, largest, 1).view_as(data.y)
    touched = data.adjoint(one).abs()
    touched = touched > 1e-3 * touched.amax(within(touched), keepdim=True)

    def extent(mask: Tensor, axis: int) -> Tensor:
        return total(mask.any([k for k in within(mask) if k != axis], keepdim=True))

    return torch.stack([3 * extent(touched, k) > extent(seen, k) + 3 for k in spatial(seen)]).any(0)


def _filtered(r: Tensor, shape: tuple[int, ...], axis: int, response: LinearMap) -> Tensor:
    """Flat data, filtered along one of its axes by a function of ``−iω``."""
    lines = r.reshape(len(r), -1, *shape[-2:]).transpose(axis, -1)
    turns = -2j * math.pi * torch.fft.rfftfreq(shape[axis], device=r.device, dtype=r.dtype)
    lines = torch.fft.irfft(response(turns) * torch.fft.rfft(lines), shape[axis])
    return lines.transpose(axis, -1).reshape(r.shape)


def slope_along(r: Tensor, shape: tuple[int, ...], axis: int) -> Tensor:
    """How flat data changes as it moves towards the end of an axis."""
    return _filtered(r, shape, axis, lambda turns: turns)


def shifted(data: DataTerm, shifts: Tensor) -> tuple[LinearMap, LinearMap]:
    """The operator, with its result moved by ``shifts``: ``(B, 2)`` cells along the axes."""

    def moved(r: Tensor, sign: int) -> Tensor:
        for axis, by in zip(AXES, sign * shifts.T[..., None, None, None], strict=True):
            r = _filtered(r, data.layout.data[0], axis, lambda t, by=by: (by * t).exp())  # type: ignore[misc]
        return r

    return lambda u: moved(data.forward(u), 1), lambda r: data.adjoint(moved(r, -1))


@torch.no_grad()
def shifted_axes(data: DataTerm, seen: Tensor) -> Tensor:
    """``(B, 2)``: along which of the :data:`AXES`, if any, the data lies beside its place."""
    r, strengths = data.weighted(data.y - seen), []

    def unexplained(z: Tensor) -> Tensor:
        fit = conjugate_gradient(data.normal, data.adjoint(data.weighted(z)), _STEPS)
        return data.weighted(z - data.forward(fit))

    for axis in AXES:
        slope = slope_along(seen, data.layout.data[0], axis)
        strength = torch.zeros_like(total(r))
        if (is_hinted := cosine(r, slope).abs() > _HINT).any():
            is_hinted &= sees_far(data, torch.ones_like(data.start, dtype=torch.bool))
        if is_hinted.any():
            rest, slope = (unexplained(quotient(z, rms(slope))) for z in (data.y - seen, slope))
            is_far = total(rest * slope).abs() > _LEAST_SHIFT * total(slope * slope)
            strength = cosine(rest, slope).abs() * (is_hinted & is_far)
        strengths.append(strength.flatten())
    found = torch.stack(strengths, 1)
    return (found > _EVIDENCE) & (found == found.amax(1, keepdim=True))
