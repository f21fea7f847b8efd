"""Checks on a blind result that rest on no network."""

import functools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._utils.findings import warn_of
from ..._utils.modes import has_values, writable
from ...noise._estimate import sample_patches
from ...ops._filters import binomial, enlarged, reduced
from ...ops._pointwise import spatial, within

_PATCHES = 256
_PART = 1 << 20  # Samples at once, where more would only take memory.
_AREA = 32  # Pixels each way, over which the brightness is kept.
_CORRELATED = 0.25  # Between neighbours. Under this, even sparse photon counts are plainly noise.
_SKEWED = 2.5  # Speckle of a single look has a skew of 2.
_TWO_VALUED = 1.9  # Kurtosis less squared skew is 3 for Gauss and Poisson, and 1 for two values.
_BINARY = 1.5  # Under this it is a mask, even with no correlation; uniform noise has 1.8.
_PERIODIC = 0.3  # Correlation at three pixels and more along both axes; noise stays under 0.15.
_SPARSE = 3.2  # The skew from which photon counts have two values too: a tenth of a photon a pixel.
_MOSAIC = 1.25  # Noise has the same steps at both distances, and a picture larger ones at two.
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
    lags = _autocorrelation(patches).abs()
    is_correlated = torch.maximum(lags[:, 0, 1], lags[:, 1, 0]) > _CORRELATED
    # One patch that outweighs the rest correlates by chance, and a tiny image repeats to fill one.
    chance = weight.amax((1, 2, 3)) if side >= patches.shape[-1] else 1
    is_periodic = lags[:, 3:-2, 3:-2].amax((1, 2)) > _PERIODIC + chance
    odd = is_periodic | (is_correlated & ((skew > _SKEWED) | (spread < _TWO_VALUED)))
    matters = size.flatten() * power.mean((1, 2, 3)).sqrt() > _MATTERS * span
    return matters & (odd | ((spread < _BINARY) & (skew < _SPARSE)))


def _in_all_colours(mask: Tensor, dim: int = 1) -> Tensor:
    return mask.amin(dim, keepdim=True) if mask.shape[dim] == 3 else mask


def _bands(x: Tensor) -> list[slice]:
    """Runs of rows. Working on one at a time, a large image needs no temporary of its own size."""
    rows = max(1, _PART * x.shape[-2] // x[0].numel() // _AREA) * _AREA
    return [slice(top, top + rows) for top in range(0, x.shape[-2], rows)]


def _solid(x: Tensor, values: Tensor, strict: Tensor) -> Tensor:
    """Where ``x`` has solid areas of any of a stack of values.

    A ``strict`` value must fill whole areas; of any other, a frame one pixel wide will do.
    """

    @functools.lru_cache(1)
    def neighbours(top: int, stop: int) -> tuple[Tensor, Tensor]:
        """In these rows, which pixels have each value, and how many of their neighbours do."""
        same = _in_all_colours(x[..., max(0, top - 1) : stop + 1, :] == values, 2)
        m = F.pad(same.view(torch.uint8), (1, 1, int(top == 0), int(stop >= x.shape[-2])))
        around = m[..., 1:-1, 2:] + m[..., 1:-1, :-2]
        return m[..., 1:-1, 1:-1] > 0, around.add_(m[..., 2:, 1:-1]).add_(m[..., :-2, 1:-1])

    counts: Any = 0
    for band in _bands(x):
        same, around = neighbours(band.start, band.stop)
        rim = (around > 0) & ~same
        masks = same & (around >= 2 + 2 * strict), same, rim & (around >= 3), rim
        counts += torch.stack([m.sum(spatial(m)[1:], True, dtype=torch.float32) for m in masks])
    inner, area, enclosed, rim = counts
    is_solid = (inner > (0.8 - 0.3 * strict) * area) & ~(enclosed > 0.2 * rim)
    found = x.new_empty(len(x), same.shape[2], *x.shape[2:], dtype=torch.bool)
    for band in _bands(x):
        same, around = neighbours(band.start, band.stop)
        found[..., band, :] = (same & (around > 0) & is_solid).amax(0)
    return found


def _padding(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The pixels of a solid area with one exact value: the least, the greatest or the typical.

    The zeros of a few photons are no such area, since lone counts are strewn all over them. Nor is
    a highlight that is clipped in one of R, G and B alone.
    """
    sample = sample_patches(x, _PATCHES)
    is_flat = (sample.roll(1, -1) == sample) & (sample.roll(1, -2) == sample)
    flat = sample.masked_fill(~_in_all_colours(is_flat), torch.inf)[..., 1::5, 1::5]
    flat = flat.flatten(2).sort(2).values
    usual = flat.gather(2, flat.isfinite().sum(2, keepdim=True).clamp(min=1).sub(1) // 2)
    values = torch.stack((low, high, usual.view_as(low)))
    # A value between the extremes also occurs by chance.
    strict = (torch.arange(3, dtype=torch.uint8, device=x.device) // 2).view(3, *(1,) * x.ndim)
    return _solid(x, values, strict).expand_as(x).contiguous().logical_or_(low == high)


def with_blank_areas(x: Tensor, u: Tensor) -> Tensor:
    """``u``, but zero where ``x`` has solid areas of zeros: noise leaves none."""
    if not has_values(x) or x.all():
        return u
    zero = x.new_zeros((1,) * (x.ndim + 1))
    return torch.where(_solid(x.detach(), zero, zero.to(torch.uint8)), x, u)


def _is_mosaic(x: Tensor) -> Tensor:
    """For each image, whether pixels are more like their second neighbours than their first."""
    patches = sample_patches(x, _PATCHES)
    near, far = (
        torch.stack(
            [(p[..., k:] - p[..., :-k]).abs().mean((1, 2, 3, 4)) for p in (patches, patches.mT)]
        )
        for k in (1, 2)
    )
    return (near > _MOSAIC * far).all(0) & (x.shape[1] == 1 and min(x.shape[-2:]) >= 16)


def safeguarded(x: Tensor, u: Tensor) -> Tensor:
    """``u``, with the padding, sign and brightness of ``x``; or ``x``, if more than noise went.

    It sees whole images, however large, so it overwrites ``u`` unless a gradient needs that.
    """
    with torch.no_grad():
        low, high = x.amin(spatial(x), keepdim=True), x.amax(spatial(x), keepdim=True)
        padding = _padding(x, low, high)
    floor = torch.where(low >= 0, 0, -torch.inf).to(x.dtype)
    u, lost, share = u if writable(u) else u.clone(), [], []
    for rows in _bands(x):
        band = ..., rows, slice(None)
        u[band] = part = torch.where(padding[band], x[band], u[band]).clamp(min=floor)
        lost.append(reduced(x[band] - part, _AREA))
        share.append(reduced(((part > floor) & ~padding[band]).to(x.dtype), _AREA))
    # Noise leaves the mean of an area unbiased. That is restored, but black stays black.
    shift = binomial(torch.cat(lost, -2)) / binomial(torch.cat(share, -2)).clamp(min=0.05)
    for rows in _bands(x):
        band, above = (..., rows, slice(None)), min(rows.start, _AREA)
        near = shift[..., (rows.start - above) // _AREA : rows.stop // _AREA + 1, :]
        fine = enlarged(near, _AREA, x[..., rows.start - above : rows.stop, :])[..., above:, :]
        u[band] = (u[band] + fine.masked_fill(padding[band] | (u[band] <= floor), 0)).clamp(
            min=floor
        )
    with torch.no_grad():
        span = high.amax(within(x)) - low.amin(within(x))
        removed = sample_patches(x, _PATCHES) - sample_patches(u, _PATCHES)
        harmed = _looks_like_structure(removed, span, min(x.shape[-2:]))
        is_mosaic = _is_mosaic(x)
    warn_of(
        is_mosaic,
        "it looks like a raw Bayer mosaic, so the image is left as it was; demosaic it, or denoise "
        "its four planes apart, as torch.pixel_unshuffle(x, 2) gives them",
        4,
    )
    warn_of(
        harmed & ~is_mosaic,
        "what would be removed does not look like noise, so the image is left as it was; "
        "give sigma to denoise it all the same",
        4,
    )
    is_left = (harmed | is_mosaic).view(-1, *(1,) * (x.ndim - 1))
    return torch.where(is_left, x, u, out=u if writable(u) else None)
