"""Checks on a blind result that rest on no network."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._utils.findings import warn_of
from ...noise._estimate import sample_patches
from ...ops._filters import binomial, enlarged, reduced
from ...ops._pointwise import spatial, within

_PATCHES = 256
_AREA = 32  # Pixels each way, over which the brightness is kept.
_CORRELATED = 0.25  # Between neighbours. Under this, even sparse photon counts are plainly noise.
_SKEWED = 2.5  # Speckle of a single look has a skew of 2.
_TWO_VALUED = 1.9  # Kurtosis less squared skew is 3 for Gauss and Poisson, and 1 for two values.
_BINARY = 1.5  # Under this it is a mask, even with no correlation; uniform noise has 1.8.
_PERIODIC = 0.3  # Correlation at three pixels and more along both axes; noise stays under 0.15.
_SPARSE = 3.2  # The skew from which photon counts have two values too: a tenth of a photon a pixel.
_MATTERS = 10 ** (-50 / 20)  # Of the image's range: a smaller change needs no check.


def _autocorrelation(patches: Tensor) -> Tensor:
    """For each image, over all its patches, at each circular lag."""
    covariance = torch.fft.irfft2(torch.fft.rfft2(patches).abs().square().sum(1))
    return covariance / (covariance[:, :1, :1] + 1e-12)


def _looks_like_structure(removed: Tensor, span: Tensor) -> Tensor:
    """For each image, whether what was removed is too skewed, even or regular to be noise."""
    patches = sample_patches(removed, _PATCHES).flatten(1, 2)
    patches = patches - patches.mean((2, 3), keepdim=True)
    size = patches.abs().amax((1, 2, 3), keepdim=True)
    patches = patches / torch.where(size > 0, size, 1)
    power = patches.square().mean((2, 3), keepdim=True) + 1e-12
    z, weight = patches * power.rsqrt(), power / power.sum(1, keepdim=True)
    skew, kurtosis = (weight * torch.stack((z**3, z**4))).mean((3, 4)).sum(2)
    skew, spread = skew.abs(), kurtosis - skew**2
    lags = _autocorrelation(patches).abs()
    is_correlated = torch.maximum(lags[:, 0, 1], lags[:, 1, 0]) > _CORRELATED
    is_periodic = lags[:, 3:-2, 3:-2].amax((1, 2)) > _PERIODIC
    odd = is_periodic | (is_correlated & ((skew > _SKEWED) | (spread < _TWO_VALUED)))
    matters = size.flatten() * power.mean((1, 2, 3)).sqrt() > _MATTERS * span
    return matters & (odd | ((spread < _BINARY) & (skew < _SPARSE)))


def _mostly(part: Tensor, whole: Tensor, share: Tensor | float) -> Tensor:
    """For each plane of a stack of batches, whether ``part`` is over that share of ``whole``."""
    axes = tuple(range(3, part.ndim))
    count, of = (mask.sum(axes, True, dtype=torch.float32) for mask in (part & whole, whole))
    return count > share * of


def _in_all_colours(mask: Tensor, dim: int = 1) -> Tensor:
    return mask.amin(dim, keepdim=True) if mask.shape[dim] == 3 else mask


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
    same = _in_all_colours(x == torch.stack((low, high, usual.view_as(low))), 2)
    m = F.pad(same.view(torch.uint8), (1, 1, 1, 1))
    around = m[..., 1:-1, 2:] + m[..., 1:-1, :-2]
    around.add_(m[..., 2:, 1:-1]).add_(m[..., :-2, 1:-1])
    # At an extreme, a frame one pixel wide will do. Any other value also occurs by chance.
    is_solid = torch.cat(
        (_mostly(around[:2] >= 2, same[:2], 0.8), _mostly(around[2:] == 4, same[2:], 0.5))
    )
    touches = around > 0
    is_strewn = _mostly(around >= 3, touches & ~same, 0.2)
    return (same & touches & (is_solid & ~is_strewn)).any(0) | (low == high)


def safeguarded(x: Tensor, u: Tensor) -> Tensor:
    """``u``, with the padding, sign and brightness of ``x``; or ``x``, if more than noise went."""
    with torch.no_grad():
        low, high = x.amin(spatial(x), keepdim=True), x.amax(spatial(x), keepdim=True)
        padding = _padding(x, low, high)
    floor = torch.where(low >= 0, 0, -torch.inf).to(x.dtype)
    u = torch.where(padding, x, u.clamp(min=floor))
    # Noise leaves the mean of an area unbiased. That is restored, but black stays black.
    free = ((u > floor) & ~padding).to(x.dtype)
    lost, share = (binomial(reduced(y, _AREA)) for y in (x - u, free))
    u = torch.addcmul(u, free, enlarged(lost / share.clamp(min=0.05), _AREA, x)).clamp(min=floor)
    with torch.no_grad():
        harmed = _looks_like_structure(x - u, high.amax(within(x)) - low.amin(within(x)))
    warn_of(
        harmed,
        "what would be removed does not look like noise, so the image is left as it was; "
        "give sigma to denoise it all the same",
        4,
    )
    return torch.where(harmed.view(-1, *(1,) * (x.ndim - 1)), x, u)
