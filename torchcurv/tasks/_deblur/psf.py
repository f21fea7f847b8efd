"""What can be wrong with a blur kernel that is nonetheless a valid array."""

import math

import torch
from torch import Tensor


def _offset(taps: Tensor) -> float:
    """A level that the whole rim shares, far under the peak, and that is much of the sum."""
    if min(taps.shape) < 5:
        return 0.0
    rim = torch.cat((taps[0], taps[-1], taps[1:-1, 0], taps[1:-1, -1]))
    low, level = float(rim.quantile(0.1)), float(rim.median())
    is_floor = low > 0.6 * level > 0 and taps.max() > 2 * level
    return level if is_floor and level * taps.numel() > 0.03 * taps.sum() else 0.0


def _displacement(weights: Tensor) -> float:
    """Of a row's mass from its centre. The row is taken as a ring, where that locates it well."""
    size = len(weights)
    at = torch.arange(size, dtype=weights.dtype) - size // 2
    turn = complex((weights * torch.exp(2j * math.pi / size * at)).sum() / weights.sum())
    if abs(turn) > 0.5:
        return math.atan2(turn.imag, turn.real) * size / (2 * math.pi)
    return float((weights * at).sum() / weights.sum())


def psf_warnings(planes: Tensor) -> list[str]:
    """Warnings for ``(C, h, w)``, whose mean over the channels is the kernel."""
    planes = planes.detach().cpu().double()
    taps, doubts = planes.mean(0), []
    shapes = planes / planes.sum((1, 2), keepdim=True)
    if not (shapes - taps / taps.sum()).abs().sum((1, 2)).nan_to_num().max() < 0.2:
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
    moved = [_displacement(mass.sum(other)) for other in (1, 0)]
    if any(abs(d) > max(1.5, n / 6) for d, n in zip(moved, taps.shape, strict=True)):
        doubts.append(
            f"the kernel is off centre by {moved[0]:.0f} rows and {moved[1]:.0f} columns, which "
            "shifts or splits the picture; centre it, with fftshift if its origin is a corner"
        )
    return doubts
