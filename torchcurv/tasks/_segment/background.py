"""Uneven light: a smooth background under both phases, fitted together with them."""

import itertools
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._utils.findings import warn_of
from ...ops._pointwise import guarded, spatial, within
from ...solvers._core import chan_vese

_SAMPLES = 1 << 12  # The fit sees the image reduced to about so many.
# Of the polynomial in each round. A low one cannot take the objects for background at the start.
_DEGREES = (2, 2, 2, 4, 4, 4, 6, 6, 6)
_LEAST_GAIN = 0.2  # Of the mean contrast, in the darkest corner.
# Uneven light is reported if the fit halves the squared error, and changes this share of the mask.
_BETTER, _CHANGED = 0.4, 0.03


class Lighting(NamedTuple):
    """On the reduced image."""

    background: Tensor
    gain: Tensor
    """The contrast of the phases there, over its mean."""
    mask: Tensor
    error: Tensor
    """The mean square that is left."""


def _reduced(x: Tensor) -> Tensor:
    step = math.ceil((x.shape[2:].numel() / _SAMPLES) ** (1 / (x.ndim - 2)))
    return F.interpolate(x, [max(min(n, 8), n // step) for n in x.shape[2:]], mode="area")


def _polynomials(like: Tensor, degree: int) -> Tensor:
    """Chebyshev's, up to that total degree, as rows."""
    sides = like.shape[2:]
    places = (
        (2 * torch.arange(n, device=like.device, dtype=like.dtype) + 1) / n - 1 for n in sides
    )
    angles = torch.stack(torch.meshgrid([at.acos() for at in places], indexing="ij")).flatten(1)
    orders = [
        k for k in itertools.product(range(degree + 1), repeat=len(sides)) if sum(k) <= degree
    ]
    return (like.new_tensor(orders)[:, :, None] * angles).cos().prod(1)


def _fitted(x: Tensor, terms: Tensor) -> Tensor:
    """The least-squares weights of ``(B, C, K, N)`` terms for ``(B, C, N)`` values."""
    terms, ridge = terms.double() if not x.is_mps else terms, 1e-6 * x.shape[-1]
    gram = terms @ terms.mT + (ridge * terms.new_ones(terms.shape[-2])).diag()
    return torch.linalg.solve_ex(gram, terms @ x.to(terms)[..., None])[0].to(x.dtype)


def _two_means(x: Tensor) -> Tensor:
    """A hard mask of the flat ``(B, C, N)``, from a threshold at its brightness's mean."""
    planes = x[:, :, None]
    mask = (chan_vese.main_axis(planes - planes.mean(3, keepdim=True)) > 0).to(x.dtype)
    for _ in range(4):
        mask = (chan_vese.preference(planes, *chan_vese.means(planes, mask)) > 0).to(x.dtype)
    return mask[:, :, 0]


def _lighting(small: Tensor) -> Lighting:
    """Fit ``x = B + mask·(c + d·B)``, which covers light that adds and light that multiplies."""
    x = small.flatten(2)
    basis = _polynomials(small, _DEGREES[0])
    background = (_fitted(x, basis) * basis).sum(-2)
    mask = _two_means(x - background)
    for degree in _DEGREES:
        basis = _polynomials(small, degree if small.ndim == 4 else min(degree, 4))
        own = torch.stack((mask.expand_as(x), mask * background), 2)
        weights = _fitted(x, torch.cat((basis.expand(*x.shape[:2], -1, -1), own), 2))
        contrast = weights[..., -2, :] + weights[..., -1, :] * background
        background = (weights[..., :-2, :] * basis).sum(-2)
        nearer = (contrast * (2 * (x - background) - contrast)).sum(1, keepdim=True)
        mask = (nearer > 0).to(x.dtype)
    error = (x - background - mask * contrast).square().mean((1, 2))
    mean = contrast.mean(2, keepdim=True)
    gain = (contrast * mean).sum(1, keepdim=True) / guarded((mean * mean).sum(1, keepdim=True))
    fields = background, gain.clamp(min=_LEAST_GAIN), mask
    background, gain, mask = (field.unflatten(2, small.shape[2:]) for field in fields)
    return Lighting(background, gain, mask, error)


def _standardised(x: Tensor) -> Tensor:
    x = x - x.mean(spatial(x), keepdim=True)
    size = x.abs().amax(within(x), keepdim=True)
    return x / torch.where(size > 0, size, 1)


def evenly_lit(x: Tensor) -> Tensor:
    """The image as it would be under even light, in a unit of its own."""
    x = _standardised(x)
    found, mode = _lighting(_reduced(x)), "bilinear" if x.ndim == 4 else "trilinear"
    background, gain = (F.interpolate(field, x.shape[2:], mode=mode) for field in found[:2])
    return (x - background) / gain


@torch.no_grad()
def warn_of_uneven_light(x: Tensor) -> None:
    small = _standardised(_reduced(x))
    flat, plane = small.flatten(2), _polynomials(small, _DEGREES[0])
    mask = _two_means(flat)
    inside, outside = chan_vese.means(flat, mask)
    left = flat - torch.lerp(outside, inside, mask)
    # Most images leave nothing smooth beside their two means, and need no second fit.
    smooth = (_fitted(left, plane) * plane).sum(-2).square().mean((1, 2))
    if not (smooth > 0.03 * (error := left.square().mean((1, 2)))).any():
        return
    found = _lighting(small)
    changed = (found.mask.flatten(2) != mask).to(x.dtype).mean((1, 2))
    warn_of(
        (found.error < _BETTER * error) & (torch.minimum(changed, 1 - changed) > _CHANGED),
        "the light seems uneven, so one threshold splits the background itself; pass "
        "background=True, or --background",
        5,
    )
