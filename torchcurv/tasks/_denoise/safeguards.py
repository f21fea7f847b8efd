"""Checks on a blind result that rest on no network."""

import torch
from torch import Tensor

from ..._utils.findings import warn_of
from ..._utils.modes import writable
from ...noise._blanks import AREA, bands
from ...noise._patch_features import sample_patches
from ...ops._filters import binomial, enlarged, reduced
from ...ops._pointwise import spatial, within

_PATCHES = 256
_CORRELATED = 0.25  # Between neighbours. Under this, even sparse photon counts are plainly noise.
_SKEWED = 2.5  # Speckle of a single look has a skew of 2.
_TWO_VALUED = 1.9  # Kurtosis less squared skew is 3 for Gauss and Poisson, and 1 for two values.
_BINARY = 1.5  # Under this it is a mask, even with no correlation; uniform noise has 1.8.
_ALTERNATING, _DITHERED = -0.3, 2.5  # A halftone is under both that correlation and that kurtosis.
_PERIODIC = 0.3  # Correlation at three pixels and more along both axes; noise stays under 0.15.
_SPARSE = 3.2  # The skew from which photon counts have two values too: a tenth of a photon a pixel.
_MATTERS = 10 ** (-50 / 20)  # Of the image's range: a smaller change needs no check.


def _autocorrelation(patches: Tensor) -> Tensor:
    """For each image, over all its patches, at each circular lag."""
    covariance = torch.fft.irfft2(torch.fft.rfft2(patches).abs().square().sum(1))
    return covariance / (covariance[:, :1, :1] + 1e-12)


def _looks_like_structure(removed: Tensor, span: Tensor, side: int) -> Tensor:
    """For each image, whether these patches are too skewed, even or regular to be noise."""
    patches = removed.flatten(1, 2)
    patches = patches - patches.mean((2, 3), keepdim=True)
    size = patches.abs().amax((1, 2, 3), keepdim=True)
    patches = patches / torch.where(size > 0, size, 1)
    power = patches.square().mean((2, 3), keepdim=True) + 1e-12
    z, weight = patches * power.rsqrt(), power / power.sum(1, keepdim=True)
    skew, kurtosis = (weight * torch.stack((z**3, z**4))).mean((3, 4)).sum(2)
    skew, spread = skew.abs(), kurtosis - skew**2
    lags = _autocorrelation(patches)
    neighbours = torch.stack((lags[:, 0, 1], lags[:, 1, 0]))
    is_correlated = neighbours.abs().amax(0) > _CORRELATED
    is_dithered = (neighbours.amin(0) < _ALTERNATING) & (spread < _DITHERED)
    # One patch that outweighs the rest correlates by chance, and a tiny image repeats to fill one.
    chance = weight.amax((1, 2, 3)) if side >= patches.shape[-1] else 1
    is_periodic = lags[:, 3:-2, 3:-2].abs().amax((1, 2)) > _PERIODIC + chance
    odd = is_periodic | is_dithered | (is_correlated & ((skew > _SKEWED) | (spread < _TWO_VALUED)))
    matters = size.flatten() * power.mean((1, 2, 3)).sqrt() > _MATTERS * span
    return matters & (odd | ((spread < _BINARY) & (skew < _SPARSE)))


def safeguarded(x: Tensor, u: Tensor, blank: Tensor | None) -> Tensor:
    """``u``, with the ``blank`` pixels, sign and brightness of ``x``; or ``x``, if detail went.

    It sees whole images, however large, so it overwrites ``u`` unless a gradient needs that.
    """
    with torch.no_grad():
        low, high = x.amin(spatial(x), keepdim=True), x.amax(spatial(x), keepdim=True)
    padding = (x.new_zeros((), dtype=torch.bool) if blank is None else blank).expand_as(x)
    floor = torch.where(low >= 0, 0, -torch.inf).to(x.dtype)
    u, lost, share = u if writable(u) else u.clone(), [], []
    for rows in bands(x):
        band = ..., rows, slice(None)
        u[band] = part = torch.where(padding[band], x[band], u[band]).clamp(min=floor)
        lost.append(reduced(x[band] - part, AREA))
        share.append(reduced(((part > floor) & ~padding[band]).to(x.dtype), AREA))
    # Noise leaves the mean of an area unbiased. That is restored, but black stays black.
    shift = binomial(torch.cat(lost, -2)) / binomial(torch.cat(share, -2)).clamp(min=0.05)
    for rows in bands(x):
        band, above = (..., rows, slice(None)), min(rows.start, AREA)
        near = shift[..., (rows.start - above) // AREA : rows.stop // AREA + 1, :]
        fine = enlarged(near, AREA, x[..., rows.start - above : rows.stop, :])[..., above:, :]
        u[band] = (u[band] + fine.masked_fill(padding[band] | (u[band] <= floor), 0)).clamp(
            min=floor
        )
    with torch.no_grad():
        span = high.amax(within(x)) - low.amin(within(x))
        removed = sample_patches(x, _PATCHES) - sample_patches(u, _PATCHES)
        harmed = _looks_like_structure(removed, span, min(x.shape[-2:]))
    warn_of(
        harmed,
        "what would be removed does not look like noise, so the image is left as it was; "
        "give sigma to denoise it all the same",
        4,
    )
    is_left = harmed.view(-1, *(1,) * (x.ndim - 1))
    return torch.where(is_left, x, u, out=u if writable(u) else None)
