"""Checking a point spread function, and mending what is often wrong with a measured one."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._utils.arrays import Array, as_tensor
from ..._utils.checks import check_finite
from ..._utils.modes import has_values

_SHARPENING = 3.0  # A kernel that passes some frequency this much more than the mean is no blur.


class KernelWarning(UserWarning):
    """The kernel is usable, but probably not what was meant."""


def _shell(taps: Tensor, depth: int) -> Tensor:
    """The values that lie so many places inside the rim."""
    inner = taps[tuple(slice(depth, n - depth) for n in taps.shape)]
    is_rim = torch.ones_like(inner, dtype=torch.bool)
    is_rim[(slice(1, -1),) * taps.ndim] = False
    return inner[is_rim].sort().values


def _offset(taps: Tensor) -> tuple[float, float]:
    """A flat level round the peak that is much of the sum, and the noise on it; or zeros."""
    if min(taps.shape) < 5:
        return 0.0, 0.0
    rim, inside = _shell(taps, 0), _shell(taps, 1)
    low, level = float(rim[len(rim) // 10]), float(rim[len(rim) // 2])
    # The tail of a true blur goes on rising towards the peak.
    is_flat = low > 0.6 * level > 0 and inside[len(inside) // 2] < 1.12 * level
    is_offset = is_flat and taps.max() > 1.2 * level and level * taps.numel() > 0.03 * taps.sum()
    return (level, (level - low) / 1.28) if is_offset else (0.0, 0.0)


def _has_corner_origin(taps: Tensor) -> bool:
    """Whether the peak is the first value, and falls away on both sides of the wrap."""
    ends = [taps.movedim(k, 0).flatten(1).sum(1) for k, n in enumerate(taps.shape) if n > 2]
    is_wrapped = all(row[-1] >= 0.3 * row[1] and row[0] > 2 * row[len(row) // 2] for row in ends)
    return bool(ends) and is_wrapped and int(taps.argmax()) == 0 and any(r[-1] > 0 for r in ends)


def _displacement(weights: Tensor) -> tuple[float, float]:
    """Of a row's mass from its centre, and the mass's spread. It may wrap round the row's ends."""
    at = torch.arange(size := len(weights), dtype=weights.dtype, device="cpu")
    places, shares = (at + at[:, None]) % size - at[:, None], weights / weights.sum()
    means = places @ shares  # One for each place at which the ring of taps can be cut.
    spreads = ((places - means[:, None]) ** 2 @ shares).sqrt()
    cuts = torch.stack((spreads, means), 1).tolist()
    spread, mean = min(cuts) if min(cuts)[0] < cuts[0][0] / 2 else cuts[0]
    return (mean + 0.5) % size - 0.5 - size // 2, spread


def mended_psf(planes: Tensor) -> tuple[Tensor, list[str]]:
    """The kernel in ``(C, h, w)`` or ``(C, d, h, w)``, and what was mended or is in doubt."""
    kernel, planes = planes.mean(0), planes.detach().cpu().double()
    taps, doubts, axes = planes.mean(0), [], tuple(range(1, planes.ndim))
    gain, most = float(taps.sum()), float(torch.fft.rfftn(taps).abs().max())
    if not gain > most / _SHARPENING and abs(gain - 1) > 1e-3:
        raise ValueError(
            f"kernel sums to {gain:g}, and so is no blur; to undo such a filter, give it to "
            "tc.reconstruct as an operator"
        )
    shapes = planes / planes.sum(axes, keepdim=True)
    if not (shapes - taps / taps.sum()).abs().sum(axes).nan_to_num().max() < 0.2:
        doubts.append(
            "the kernel is in false colour, and the mean of its channels is not the blur; "
            "give its values, or a grey picture of them"
        )
    if _has_corner_origin(taps - taps.min().clamp(min=0)):
        kernel, taps = torch.fft.fftshift(kernel), torch.fft.fftshift(taps)
        doubts.append("the kernel had its centre in the corner, and was moved to the middle")
    level, noise = _offset(taps)
    if level:
        share = float(level * taps.numel() / taps.sum())
        kernel = (kernel - level) * (kernel > level + 2.5 * noise)
        doubts.append(
            f"the kernel had a constant offset, {share:.0%} of its sum, which was taken off"
        )
    mass = (taps - level - 2.5 * noise).clamp(min=0)
    moved = [_displacement(mass.movedim(k, 0).flatten(1).sum(1)) for k in range(mass.ndim)]
    # A shaken camera's kernel is lopsided, but by less than its own spread.
    if any(abs(d) > max(1.5, n / 6, wide) for (d, wide), n in zip(moved, taps.shape, strict=True)):
        names = ("slices", "rows", "columns")[-len(moved) :]
        where = " and ".join(f"{d:.0f} {name}" for (d, _), name in zip(moved, names, strict=True))
        doubts.append(
            f"the kernel is off centre by {where}, which shifts or splits the picture; centre it"
        )
    return kernel, doubts


def resampled(taps: Tensor, zoom: Sequence[float]) -> Tensor:
    """The kernel on pixels that are ``zoom`` times as large along each axis."""
    for dim, factor in enumerate(zoom):
        size = taps.shape[dim]
        reach = math.ceil(size // 2 / factor)
        old = torch.arange(size, device=taps.device) - size // 2
        new = factor * torch.arange(-reach, reach + 1, device=taps.device)
        # A larger pixel sums the old ones that it covers, and a smaller one interpolates.
        shares = ((max(factor, 1) + 1) / 2 - (new[:, None] - old).abs()).clamp(0, 1)
        taps = (taps.movedim(dim, -1) @ shares.T.to(taps)).movedim(-1, dim)
    return taps


def is_for_volumes(kernel: Array, x: Array) -> bool:
    """Whether the kernel has slices, as against colours, and x has an axis for them."""
    shape = tuple(getattr(kernel, "shape", ()))
    if len(shape) < 3 or getattr(x, "ndim", 0) < 3 or shape[-3] == 1:
        return False
    colours = shape[-1] if isinstance(kernel, np.ndarray) else shape[-3]
    own = x.shape[-1] if isinstance(x, np.ndarray) else x.shape[-3]
    return colours not in (1, 3, 4) or own > 4


def normalised_psf(kernel: Array, like: Tensor) -> Tensor:
    """With the spatial axes of the batch ``like``, and a sum of one."""
    dims = 3 if like.ndim == 5 and getattr(kernel, "ndim", 0) > 2 else 2
    if isinstance(kernel, np.ndarray):
        while kernel.ndim > dims and kernel.shape[0] == 1:
            kernel = kernel[0]
    planes = as_tensor(kernel, "kernel", dims).to(like.dtype)
    channels = planes.shape[:-dims].numel()
    if planes.ndim < 2 or channels not in (1, 3, 4) or planes.numel() == 0:
        raise ValueError(
            f"kernel has shape {tuple(kernel.shape)}; give one (h, w) kernel, "
            "or with volume=True one of (d, h, w)"
        )
    planes = planes.reshape(channels, *planes.shape[-dims:])[:3]  # A picture of it may have alpha.
    taps = planes.mean(0)
    if has_values(taps):
        check_finite(taps, "kernel")
        taps, doubts = mended_psf(planes)
        for doubt in doubts:
            warnings.warn(doubt, KernelWarning, stacklevel=3)
    return (taps / taps.sum()).to(like.device)[(None,) * (like.ndim - 2 - dims)]
