"""What a result reveals of its problem. The diagnosis only reads, and solves nothing."""

import warnings

import torch
from torch import Tensor

from ..._utils.findings import warn_of
from ...data._faults import described
from ...data._geometry import AXES, cosine, may_be_sinogram, sees_far
from ...data._probing import probe, quotient, rms
from ...data._term import DataTerm
from ...data._unknowns import Unknowns
from ...ops._pointwise import total

_DISAGREES = "the result does not agree with the measurements"
_TOLERATED = 3.0  # Times sigma: a larger misfit is not the noise.
_PRECISION = 0.005  # Of the data: so much is left even without noise.
# Without sigma, a misfit is suspect if it is a twentieth of the data and smooth, or half of it and
# peaked. Noise is neither: its root mean square is 1.25 times its mean size.
_SLIGHT, _SMOOTH, _GROSS, _PEAKED = 0.05, 0.9, 0.5, 2.0
# A sinogram is cut off if its ends have this share of its mean, and a misfit is left. What lies
# outside the image then makes that misfit smooth, or the image's rim brighter than the rest.
_CUT_OFF, _CUT_MISFIT, _CUT_SMOOTH, _BRIGHT_RIM = 0.15, 0.01, 0.25, 1.4
_CALLER = 6  # The stack level of the task's caller, for a warning.


@torch.no_grad()
def outside_the_view(data: DataTerm) -> Tensor:
    """The pixels that a scanner does not see. The holes of a mask are not among them."""
    if data.back_projection.all():
        return torch.zeros_like(total(data.y), dtype=torch.bool)
    seen = (data.adjoint(probe(data.y)) != 0).any(1, keepdim=True)
    return ~seen & sees_far(data, seen)


def _warn_of_truncation(data: DataTerm, u: Tensor) -> Tensor:
    """Look for an object that is wider than the detector; returns which images have one."""
    r = data.weighted(data.predict(u) - data.y)
    if not data.is_linear or not may_be_sinogram(data):
        return torch.zeros_like(total(r), dtype=torch.bool)
    y = data.layout.unpack(data.y)
    ends = [y.movedim(axis, -1)[..., [0, -1]].abs().flatten(1).mean(1) for axis in AXES]
    is_cut = (torch.minimum(*ends) > _CUT_OFF * y.abs().flatten(1).mean(1)).view_as(total(r))
    is_cut &= sees_far(data, torch.ones_like(u, dtype=torch.bool))
    is_cut &= rms(r) > _CUT_MISFIT * rms(data.y)
    rim = torch.cat((u[..., [0, -1], :].mT, u[..., [0, -1]]), -2)
    is_cut &= (cosine(r[..., 1:], r[..., :-1]) > _CUT_SMOOTH) | (rms(rim) > _BRIGHT_RIM * rms(u))
    warn_of(
        is_cut,
        f"{_DISAGREES}, which do not fall to zero at their ends; in CT, the object is then wider "
        "than the detector. Give an operator for a larger image that holds all of it, and crop",
        _CALLER,
    )
    return is_cut


def _warn_of_misfit(data: DataTerm, u: Tensor, sigma: Tensor, is_explained: Tensor) -> None:
    root = 1.0 if data.weights is None else data.weights.sqrt()
    y, r = root * data.y, root * (data.predict(u) - data.y)
    count = total((y != 0).to(u.dtype))
    left, size = rms(r, count), rms(y, count)
    is_smooth = cosine(r[..., 1:], r[..., :-1]) > _SMOOTH if r.shape[-1] > 1 else False
    is_peaked = left > _PEAKED * quotient(total(r.abs()), count)
    is_off = (is_smooth & (left > _SLIGHT * size)) | (is_peaked & (left > _GROSS * size))
    is_off = torch.where(sigma > 0, left > _TOLERATED * sigma + _PRECISION * size, is_off)
    warn_of(
        is_off & ~is_explained & (count > 0),
        f"{_DISAGREES} to within their noise; check the operator, sigma and the bounds, or lower "
        "strength",
        _CALLER,
    )


def _warn_of_faults(unknowns: Unknowns, is_explained: Tensor) -> None:
    """Say what was mended, but for the images whose residual has another cause."""
    count, said = len(is_explained), []
    for k in range(count):
        where = f"in image {k}, " * (count > 1)
        for axis, shift in zip(AXES, unknowns.shifts[k].tolist(), strict=True):
            if shift:
                warnings.warn(
                    f"{where}the measurements lie {abs(shift):.2f} cell(s) towards the "
                    f"{'end' if shift > 0 else 'start'} of axis {axis}; in CT, the rotation axis "
                    "is then off centre. That was allowed for",
                    stacklevel=_CALLER - 1,
                )
        text = described(unknowns.faults.masks, unknowns.data.layout.data, k)
        said += [where + text] if text and not is_explained[k] else []
    if said:
        warnings.warn(
            f"some measurements are far noisier than the rest, and were given less weight: "
            f"{'; '.join(said)}. Give weights= to decide that yourself",
            stacklevel=_CALLER - 1,
        )


@torch.no_grad()
def report(
    data: DataTerm, u: Tensor, best: Tensor, sigma: Tensor, unknowns: Unknowns | None
) -> None:
    """Warn of what was mended, and of what is still amiss.

    ``best`` is the best image at hand. It differs from the result u for a hand-written model,
    whose own errors would pass for faults of the data.
    """
    is_plain = unknowns is None or (
        unknowns.is_plain.all() and unknowns.kind in ("auto", "gaussian")
    )
    posed = data if unknowns is None or is_plain else unknowns.least_squares(best)
    is_cut = _warn_of_truncation(data if unknowns is None else unknowns.aligned(), best)
    if unknowns is not None:
        _warn_of_faults(unknowns, is_cut)
    _warn_of_misfit(posed, u, sigma, is_cut)
