"""What a result reveals of the operator: pixels that it does not see, and how it is wrong."""

import torch
from torch import Tensor

from ..._utils.findings import warn_of
from ...data._probing import probe, quotient
from ...data._scales import rms
from ...data._term import DataTerm
from ...models._reconstructor import sigma_argument
from ...ops._fusion import stage
from ...ops._linear import conjugate_gradient
from ...ops._pointwise import spatial, total, within
from .uneven_noise import Shapes

_DISAGREES = "the result does not agree with the measurements"
_TOLERATED = 3.0  # Times sigma: a larger misfit is not the noise.
_PRECISION = 0.005  # Of the data: so much is left even without noise.
# Without sigma, a misfit is suspect if it is a twentieth of the data and smooth, or half of it and
# peaked. Noise is neither: its root mean square is 1.25 times its mean size.
_SLIGHT, _SMOOTH, _GROSS, _PEAKED = 0.05, 0.9, 0.5, 2.0
# Correlations of the residual with the data's slope: as it is, and where no image explains either.
_HINT, _EVIDENCE = 0.08, 0.4
_LEAST_SHIFT, _STEPS = 0.5, 12  # In detector cells; and steps of the least-squares fits.
# A sinogram is cut off if its ends have this share of its mean, and a misfit is left. What lies
# outside the image then makes that misfit smooth, or the image's rim brighter than the rest.
_CUT_OFF, _CUT_MISFIT, _CUT_SMOOTH, _BRIGHT_RIM = 0.15, 0.01, 0.25, 1.4


@stage
def _cosine(p: Tensor, q: Tensor) -> Tensor:
    return (quotient(p, rms(p)) * quotient(q, rms(q))).mean(within(p), keepdim=True)


def _sees_far(data: DataTerm, seen: Tensor) -> Tensor:
    """Whether a measurement reaches across the image, as a ray or a sample of k-space does."""
    largest = (data.y * data.forward(data.start)).flatten(1).argmax(1, keepdim=True)
    one = torch.zeros_like(data.y).flatten(1).scatter(1, largest, 1).view_as(data.y)
    touched = data.adjoint(one).abs()
    touched = touched > 1e-3 * touched.amax(within(touched), keepdim=True)

    def extent(mask: Tensor, axis: int) -> Tensor:
        return total(mask.any([k for k in within(mask) if k != axis], keepdim=True))

    return torch.stack([3 * extent(touched, k) > extent(seen, k) + 3 for k in spatial(seen)]).any(0)


@torch.no_grad()
def outside_the_view(data: DataTerm) -> Tensor | None:
    """The pixels that a scanner does not see. The holes of a mask are not among them."""
    if data.back_projection.all():
        return None
    seen = (data.adjoint(probe(data.y)) != 0).any(1, keepdim=True)
    return ~seen & _sees_far(data, seen)


def _shift(data: DataTerm, r: Tensor, slope: Tensor) -> Tensor:
    """How far the data lies from where the operator expects it; zero where that is not shown."""
    if not (is_hinted := _cosine(r, slope).abs() > _HINT).any():
        return torch.zeros_like(is_hinted, dtype=r.dtype)

    def unexplained(z: Tensor) -> Tensor:
        return z - data.forward(conjugate_gradient(data.normal, data.adjoint(z), _STEPS))

    size = rms(slope)
    r, slope = (unexplained(data.weighted(quotient(z, size))) for z in (r, slope))
    shift = quotient(total(r * slope), total(slope * slope))
    return shift * (
        is_hinted & (_cosine(r, slope).abs() > _EVIDENCE) & (shift.abs() > _LEAST_SHIFT)
    )


@torch.no_grad()
def warn_of_geometry(data: DataTerm, u: Tensor, shapes: Shapes) -> Tensor:
    """Look for a sinogram's two common faults; returns which images have one."""
    r, shape = data.weighted(data.forward(u) - data.y), (len(u), *shapes[0])
    found = torch.zeros_like(total(r), dtype=torch.bool)
    if len(shapes) > 1 or shape[1] == 2 or len(shape) < 4 or min(shape[-2:]) < 4:
        return found
    y, is_scan = data.y.view(shape), _sees_far(data, torch.ones_like(u, dtype=torch.bool))
    for axis in (-1, -2):
        shift = is_scan * _shift(data, r, torch.gradient(y, dim=axis)[0].reshape(r.shape))
        size = float(shift.flatten()[shift.abs().argmax()])
        warn_of(
            (shift != 0) & ~found,
            f"{_DISAGREES}, which seem to lie about {abs(size):.0f} cell(s) or more towards the "
            f"{'end' if size > 0 else 'start'} of axis {axis}; in CT, the rotation axis is then "
            "off centre. Shift the data, or the operator's detector",
            5,
        )
        found |= shift != 0
    ends = [y.movedim(axis, -1)[..., [0, -1]].abs().flatten(1).mean(1) for axis in (-1, -2)]
    is_cut = (torch.minimum(*ends) > _CUT_OFF * y.abs().flatten(1).mean(1)).view_as(found)
    is_cut &= is_scan & ~found & (rms(r) > _CUT_MISFIT * rms(data.y))
    rim = torch.cat((u[..., [0, -1], :].mT, u[..., [0, -1]]), -2)
    is_cut &= (_cosine(r[..., 1:], r[..., :-1]) > _CUT_SMOOTH) | (rms(rim) > _BRIGHT_RIM * rms(u))
    warn_of(
        is_cut,
        f"{_DISAGREES}, which do not fall to zero at their ends; in CT, the object is then wider "
        "than the detector. Give an operator for a larger image that holds all of it, and crop",
        5,
    )
    return found | is_cut


@torch.no_grad()
def warn_of_misfit(
    data: DataTerm, u: Tensor, sigma: Tensor | float | None, explained: Tensor
) -> None:
    root = 1.0 if data.weights is None else data.weights.sqrt()
    y, r = root * data.y, root * (data.forward(u) - data.y)
    count = total((y != 0).to(u.dtype))
    left, size = rms(r, count), rms(y, count)
    is_smooth = _cosine(r[..., 1:], r[..., :-1]) > _SMOOTH if r.shape[-1] > 1 else False
    is_peaked = left > _PEAKED * quotient(total(r.abs()), count)
    is_off = (is_smooth & (left > _SLIGHT * size)) | (is_peaked & (left > _GROSS * size))
    if sigma is not None:
        level = sigma_argument(sigma, y)
        is_off = torch.where(level > 0, left > _TOLERATED * level + _PRECISION * size, is_off)
    warn_of(
        is_off & ~explained,
        f"{_DISAGREES} to within their noise; check the operator, sigma and the bounds, or lower "
        "strength",
        5,
    )
