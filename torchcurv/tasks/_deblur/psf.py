"""Checking a point spread function, also for what can be wrong with one that is a valid array."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._utils.arrays import Array, as_tensor
from ..._utils.checks import check_finite
from ..._utils.modes import has_values


class KernelWarning(UserWarning):
    """The kernel is usable, but probably not what was meant."""


def _offset(taps: Tensor) -> float:
    """A level that the whole rim shares, far under the peak, and that is much of the sum."""
    if min(taps.shape) < 5:
        return 0.0
    is_rim = torch.ones_like(taps, dtype=torch.bool)
    is_rim[(slice(1, -1),) * taps.ndim] = False
    rim = taps[is_rim]
    low, level = float(rim.quantile(0.1)), float(rim.median())
    is_floor = low > 0.6 * level > 0 and taps.max() > 2 * level
    return level if is_floor and level * taps.numel() > 0.03 * taps.sum() else 0.0


def _displacement(weights: Tensor) -> float:
    """Of a row's mass from its centre. The row is taken as a ring, where that locates it well."""
    size = len(weights)
    at = torch.arange(size, dtype=weights.dtype, device="cpu") - size // 2
    turn = complex((weights * torch.exp(2j * math.pi / size * at)).sum() / weights.sum())
    if abs(turn) > 0.5:
        return math.atan2(turn.imag, turn.real) * size / (2 * math.pi)
    return float((weights * at).sum() / weights.sum())


def psf_warnings(planes: Tensor) -> list[str]:
    """Warnings for ``(C, h, w)`` or ``(C, d, h, w)``; the channels' mean is the kernel."""
    planes = planes.detach().cpu().double()
    taps, doubts, axes = planes.mean(0), [], tuple(range(1, planes.ndim))
    shapes = planes / planes.sum(axes, keepdim=True)
    if not (shapes - taps / taps.sum()).abs().sum(axes).nan_to_num().max() < 0.2:
        doubts.append(
            "the kernel is in false colour, and the mean of its channels is not the blur; "
            "give its values, or a grey picture of them"
        )
    if level := _offset(taps):
        share = float(level * taps.numel() / taps.sum())
        doubts.append(
            f"the kernel has a constant offset, which is {share:.0%} "
            "of its sum and is taken for a wide haze; subtract its background"
        )
    mass = (taps - level).clamp(min=0)
    moved = [_displacement(mass.movedim(k, 0).flatten(1).sum(1)) for k in range(mass.ndim)]
    if any(abs(d) > max(1.5, n / 6) for d, n in zip(moved, taps.shape, strict=True)):
        names = ("slices", "rows", "columns")[-len(moved) :]
        where = " and ".join(f"{d:.0f} {name}" for d, name in zip(moved, names, strict=True))
        doubts.append(
            f"the kernel is off centre by {where}, which shifts or splits the picture; centre it, "
            "with fftshift if its origin is a corner"
        )
    return doubts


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
        if not taps.sum() > 1e-3 * taps.abs().sum():
            raise ValueError(
                f"kernel sums to {float(taps.detach().sum()):g}; a blur's sum is positive"
            )
        for doubt in psf_warnings(planes):
            warnings.warn(doubt, KernelWarning, stacklevel=3)
    return (taps / taps.sum()).to(like.device)[(None,) * (like.ndim - 2 - dims)]
