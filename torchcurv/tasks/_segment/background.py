"""Uneven light: a smooth background under both phases, fitted together with them."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.modes import some
from ...ops._pointwise import guarded, within
from ...ops._transforms import along_axis
from .phases import Overview
from .threshold import average, two_means

_SAMPLES = 3000  # The fit sees the image at about so many points.
_DEGREE, _VOLUME_DEGREE = 6, 4
_CONTRAST_DEGREE = 2
# Inside a large object, a change of contrast and one of light look alike. This ridge, for each
# sample of the object, gives such a change to the light.
_STEADY = 0.005
_SMALLEST = 32  # On a shorter side, light cannot be told from objects.
_POINTS_PER_DEGREE = 8  # Along an axis, so that the polynomial cannot follow the noise.
_DIM = 0.2  # The least contrast, in the darkest corner, over the mean contrast,
_QUIET = 12.0  # and over the geometric mean of the residual, which is half its standard deviation.
_SMOOTH = 0.03  # A fit is tried if a quadratic explains this share of what two means leave.
_BETTER = 0.7  # It must cut that squared error to this share,
_CHANGED = 0.02  # and move this share of the smaller phase.
# Light that leaves less than this share of the error is strong, and may be a narrow spot. A finer
# polynomial is then tried, with this degree and these points for each.
_STRONG, _FINE = 1 / 3, (14, 4)


class Lighting(NamedTuple):
    background: Tensor
    gain: Tensor
    """The contrast of the phases over its mean. Both fields are sampled on a coarse grid."""
    is_uneven: Tensor

    def removed_from(self, x: Tensor) -> Tensor:
        """The image as it would be under even light. It may have any size."""
        return (x - _enlarged(self.background, x)) / _enlarged(self.gain, x)


def _centres(count: int, like: Tensor) -> Tensor:
    """Of so many equal cells in [0, 1]."""
    return (torch.arange(count, device=like.device, dtype=like.dtype) + 0.5) / count


def _enlarged(field: Tensor, like: Tensor) -> Tensor:
    """Linear interpolation as matrix products, whose gradient is deterministic on a GPU too."""
    for dim in range(2 - like.ndim, 0):
        count = field.shape[dim]
        at = (count * _centres(like.shape[dim], like) - 0.5).clamp(0, count - 1)
        gaps = at[:, None] - torch.arange(count, device=like.device)
        field = along_axis(torch.relu(1 - gaps.abs()), field, dim)
    return field


def _sampled(x: Tensor) -> Tensor:
    """Local means on a coarse grid. They are narrow, so that few of them mix the two phases."""
    step = max(1.0, (x.shape[2:].numel() / _SAMPLES) ** (1 / (x.ndim - 2)))
    for dim in range(2 - x.ndim, 0):
        size = x.shape[dim]
        count = max(min(size, 8), round(size / step))
        gaps = size * (_centres(count, x)[:, None] - _centres(size, x))
        taps = torch.relu(1 - (gaps / min(max(size / count, 2.0), 5.0)) ** 2) ** 2
        x = along_axis(taps / taps.sum(1, keepdim=True), x, dim)
    return x


def _polynomials(like: Tensor, degree: int, points: int = _POINTS_PER_DEGREE) -> Tensor:
    """Chebyshev's up to this total degree, as rows."""
    sides = like.shape[2:]
    limits = [range(1 + min(n - 1, max(1, n // points))) for n in sides]
    orders = sorted((k for k in itertools.product(*limits) if sum(k) <= degree), key=sum)
    table, basis = like.new_tensor(orders), like.new_ones(len(orders), 1)
    for axis, size in enumerate(sides):
        factor = (table[:, axis, None] * (2 * _centres(size, like) - 1).acos()).cos()
        basis = (basis[:, :, None] * factor[:, None]).flatten(1)
    return basis


def _fitted(x: Tensor, terms: Tensor, weight: Tensor, ridge: Tensor | float = 0.0) -> Tensor:
    """The weighted least-squares coefficients of ``(B, C, K, N)`` terms for ``(B, C, N)``."""
    terms = terms if x.is_mps else terms.double()
    weighted = terms * weight[:, :, None]
    diagonal = terms.new_full(terms.shape[-2:-1], 1e-7 * x.shape[-1]) + ridge
    gram = weighted @ terms.mT + diagonal.diag_embed()
    return torch.linalg.solve_ex(gram, weighted @ x.to(terms)[..., None])[0].to(x.dtype)


def _from_slopes(x: Tensor, basis: Tensor, weight: Tensor, sides: Sequence[int]) -> Tensor:
    """A background fitted to the differences, among which the objects' edges are outliers.

    Unlike a fit to the values, it cannot take a large object for light.
    """

    def pairs(y: Tensor) -> list[Tensor]:
        y, axes = y.unflatten(-1, sides), range(-len(sides), 0)
        cuts = ((y.narrow(k, start, sides[k] - 1) for k in axes) for start in (0, 1))
        return [torch.cat([part.flatten(-len(sides)) for part in cut], -1) for cut in cuts]

    slopes, terms = torch.sub(*pairs(x)), torch.sub(*pairs(basis))
    left, trust = slopes, (known := torch.minimum(*pairs(weight)))
    for _ in range(3):
        square = left.square().sum(1, keepdim=True)
        for _ in range(3):
            trust = known / (1 + square / guarded(5 * average(square, trust), 1e-12)) ** 2
        coefficients = _fitted(slopes, terms, trust)
        left = slopes - (coefficients * terms).sum(-2)
    return (coefficients * basis).sum(-2)


class _Fit(NamedTuple):
    background: Tensor
    contrast: Tensor
    mask: Tensor
    error: Tensor


def _refit(x: Tensor, weight: Tensor, mask: Tensor, basis: Tensor, own: Tensor) -> _Fit:
    """Fit ``x = B + mask·C``, with B made of ``basis`` and C of ``own``; then renew the mask."""
    own = own.expand(*x.shape[:2], -1, -1)
    terms = torch.cat((basis.expand(*own.shape[:2], -1, -1), mask[:, :, None] * own), 2)
    varies = torch.arange(terms.shape[2], device=x.device) > len(basis)
    coefficients = _fitted(x, terms, weight, _STEADY * (mask * weight).sum(2, True) * varies)
    background = (coefficients[:, :, : len(basis)] * basis).sum(2)
    contrast = (coefficients[:, :, len(basis) :] * own).sum(2)
    # Away from the objects the contrast is a guess, so it stays within what they show.
    mean = average(contrast, mask * weight)
    seen = torch.where(mask * weight > 0, contrast, mean)
    contrast = contrast.clamp(seen.amin(2, keepdim=True), seen.amax(2, keepdim=True))
    mask = ((contrast * (2 * (x - background) - contrast)).sum(1, keepdim=True) > 0).to(x.dtype)
    error = average((x - background - mask * contrast) ** 2, weight).sum(1, keepdim=True)
    return _Fit(background, contrast, mask, error)


def lighting(view: Overview) -> Lighting | None:
    """The light that adds to the image or multiplies it; None if all images are evenly lit."""
    x = view.pixels
    if min(x.shape[-2:]) < _SMALLEST:
        return None
    low, high = view.usual
    inliers = view.known * ((x >= low) & (x <= high)).all(1, keepdim=True)
    centre = average(x, inliers)
    x = (x - centre) * inliers
    unit = x.abs().amax(within(x), keepdim=True)
    unit = torch.where(unit > 0, unit, 1)
    weight, small = _sampled(torch.cat((inliers, x / unit), 1)).tensor_split([1], 1)
    small = small / weight.clamp(min=1e-3)
    low_order = _polynomials(small, _CONTRAST_DEGREE)
    x, weight, sides = small.flatten(2), (weight * (weight > 0.1)).flatten(2), small.shape[2:]

    def split(residual: Tensor) -> Tensor:
        return two_means(residual[:, :, None], weight[:, :, None]).mask[:, :, 0]

    def part(y: Tensor, terms: Tensor) -> Tensor:
        return (_fitted(y, terms, weight) * terms).sum(-2)

    with torch.no_grad():
        even = split(x)
        left = x - torch.lerp(average(x, weight * (1 - even)), average(x, weight * even), even)
        error, smooth = (average(y * y, weight).sum(1, True) for y in (left, part(left, low_order)))
        if not some(is_uneven := smooth > _SMOOTH * error):
            return None

    def with_light(basis: Tensor, mask: Tensor, goal: Tensor) -> _Fit | None:
        """The fit from ``mask`` or a better start; None if no start is under its ``goal``."""
        with torch.no_grad():
            # The slopes find the light under large objects, and the values that under crowded ones.
            guesses = x - _from_slopes(x, basis, weight, sides), x - part(x, basis)
            fits = [_refit(x, weight, m, basis, low_order) for m in (mask, *map(split, guesses))]
            least, best = torch.cat([fit.error for fit in fits], 1).min(1, keepdim=True)
            if not some(is_near := least < goal):
                return None
            mask = torch.cat([fit.mask for fit in fits], 1).gather(1, best.expand_as(mask))
            for _ in range(2):
                mask = _refit(x, weight, mask, basis, low_order).mask
        # Light that multiplies changes the contrast as it changes the background.
        light = _refit(x, weight, mask, basis, low_order).background
        own = torch.cat((low_order.expand(*x.shape[:2], -1, -1), light[:, :, None]), 2)
        fit = _refit(x, weight, mask, basis, own)
        return fit._replace(error=fit.error.where(is_near, torch.inf))

    basis = _polynomials(small, _DEGREE if len(sides) == 2 else _VOLUME_DEGREE)
    if (fit := with_light(basis, even, _BETTER * error)) is None:
        return None
    if len(sides) == 2 and some(is_strong := fit.error < _STRONG * error):
        goal = torch.where(is_strong, _BETTER * fit.error, 0)
        if (fine := with_light(_polynomials(small, *_FINE), fit.mask, goal)) is not None:
            fit = _Fit(*(torch.where(fine.error < goal, *x) for x in zip(fine, fit, strict=True)))
    mean = average(fit.contrast, weight * fit.mask)
    square = (mean * mean).sum(1, keepdim=True)
    gain = (fit.contrast * mean).sum(1, keepdim=True) / guarded(square, 1e-12)
    share, changed = average(fit.mask, weight), average((fit.mask - even).abs(), weight)
    is_uneven = is_uneven & (fit.error < _BETTER * error)
    is_uneven &= changed > _CHANGED * torch.minimum(share, 1 - share)
    if not some(is_uneven):
        return None
    background = centre + unit * fit.background.unflatten(2, sides)
    # A low gain would lift the noise to the level of the objects. Edges sway its mean log little.
    left = (x - fit.background - fit.mask * fit.contrast).square().sum(1, keepdim=True)
    noise = average(guarded(left, 1e-12).log(), weight).exp()
    gain = torch.maximum(gain, (_QUIET * (noise / guarded(square, 1e-12)).sqrt()).clamp(_DIM, 1))
    return Lighting(background, gain.unflatten(2, sides), is_uneven.view(unit.shape))
