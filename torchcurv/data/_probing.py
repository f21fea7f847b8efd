"""What a few calls reveal of an operator: its gain at each scale, and whether it is sound."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from .._utils.modes import has_values
from ..ops._fusion import pinned, stage
from ..ops._linear import LinearMap
from ..ops._pointwise import total, within
from ..ops._spectral import Spectrum

_BANDS, _RATIO = 7, 5.0  # Of the Laplacian's eigenvalues, down to waves of some 400 pixels.
# Of the mean gain: what is not seen must not be amplified without end. No prior holds an image's
# mean, so rounding would move that most.
_FLOOR, _FLOOR_OF_MEAN = 1e-6, 1e-3
_UNMATCHED, _WRONG = 0.03, 0.25  # Projectors for CT are often a few per cent from their adjoint.


@stage
def probe(like: Tensor) -> Tensor:
    """White noise from a hash: the same for every image and call, and free of any generator."""
    prime, x = 1_000_003, torch.ones_like(like[:1], dtype=torch.long).flatten().cumsum(0)
    x = pinned(x)  # Otherwise Inductor takes it for an index, and on a GPU uses 32 bits.
    for _ in range(3):
        x = (x % prime) * (x % prime + 7919) + 104_729
    return ((x % prime).to(like.dtype) / prime - 0.5).view_as(like[:1]).expand_as(like).contiguous()


def quotient(top: Tensor, bottom: Tensor) -> Tensor:
    """``top / bottom`` in any unit, and zero where ``bottom`` is."""
    return top / torch.where(bottom > 0, bottom, torch.inf)


@stage
def rms(x: Tensor, count: Tensor | None = None) -> Tensor:
    """Over each image, or over ``count`` of its values; in any unit, and smooth at zero."""
    size = x.detach().abs().amax(within(x), keepdim=True)
    square = total(quotient(x, size) ** 2) + 1e-12
    mean = square / math.prod(x.shape[1:]) if count is None else quotient(square, count) + 1e-30
    return size * mean.sqrt()


def radial_symbol(
    energy: Callable[[Tensor], Tensor], like: Tensor, spectrum: Spectrum, top: float
) -> tuple[Tensor, Tensor]:
    """The mean eigenvalue of ``AᵀA``, and a symbol for it that depends on the frequency alone.

    ``energy(z)`` is ``‖Az‖²``, and is measured on noise in bands under the eigenvalue ``top``. For
    a Radon transform this finds the ramp, so the symbol preconditions as filtering does.
    """
    noise, zero = probe(like), like.new_zeros(())
    place = ((top / (spectrum.stiffness + 1e-12)).log() / math.log(_RATIO)).clamp(0, _BANDS - 1)
    bands = torch.arange(_BANDS, device=like.device).view(-1, *(1,) * like.ndim)
    hats = torch.relu(1 - (place - bands).abs())
    mean = quotient(energy(noise), total(noise * noise))
    mean = torch.where(mean > 0, mean, 1)
    parts = (spectrum.solve(noise, zero, symbol) for symbol in 1 / (hats + 1e-6))
    seen, given = zip(*[(energy(z), total(z * z)) for z in parts], strict=True)
    gains = (quotient(torch.stack(seen), torch.stack(given)) / mean + _FLOOR).log()
    return mean, mean * ((gains * hats).sum(0).exp() + _FLOOR_OF_MEAN * (spectrum.stiffness == 0))


@torch.no_grad()
def check_adjoint(forward: LinearMap, adjoint: LinearMap, like: Tensor) -> None:
    """The dot test, ``⟨Ax, Ax⟩ = ⟨x, AᵀAx⟩``, on noise with a mean. It waits for the device."""
    if not has_values(like) or len(like) == 0:
        return
    x = probe(like) + 0.1
    seen = forward(x)
    pairs = ((seen, seen), (x, adjoint(seen)), (seen, forward(-2 * x) / 2))
    left, right, opposite = torch.stack([(p * q).sum() for p, q in pairs]).tolist()
    if not 0 < left < torch.inf:
        raise ValueError(f"the operator's result has the squared norm {left:g}; check its tensors")
    if abs(left + opposite) > _UNMATCHED * left:
        raise ValueError(
            "the operator is not linear: A(−2x) is not −2A(x); give tc.reconstruct or "
            "LearnedCurvature its forward map alone, with linear=False"
        )
    if abs(right / left - 1) <= _UNMATCHED:
        return
    # A wrong factor is the same for a constant image, and a filter or a weighting is not.
    flat = forward(torch.ones_like(x))
    factor = float(adjoint(flat).sum() / flat.square().sum())
    cause = (
        "It is off by a constant factor, as an FFT is without norm='ortho' both ways"
        if abs(factor * left - right) <= _UNMATCHED * abs(right)
        else "It may hold a filter or a density compensation: leave that out, since the solvers "
        "precondition themselves"
    )
    said = (
        f"the operator's adjoint is not that of its forward map: ⟨x, AᵀAx⟩ is {right / left:.3g} "
        f"times ⟨Ax, Ax⟩. {cause}. Or give the forward map alone, with shape=, for autograd's"
    )
    if not abs(right / left - 1) <= _WRONG:
        raise ValueError(said)
    warnings.warn(said, stacklevel=4)


@torch.no_grad()
def check_slope(adjoint: LinearMap, residual: Tensor) -> None:
    """That a descent can leave a nonlinear operator's first guess. It waits for the device."""
    slope = rms(adjoint(probe(residual)))
    if has_values(slope) and not ((slope > 0) & (slope + rms(residual)).isfinite()).all():
        raise ValueError(
            "at the first guess the operator is flat or not finite, as a modulus or a logarithm is "
            "at zero; give another one as init=, such as an even grey"
        )
