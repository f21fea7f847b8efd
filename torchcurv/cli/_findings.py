"""What a task found in a file and took out of it, in the file's own values."""

from typing import Any

import torch
from torch import Tensor

from ..io._image import Stored
from ..noise._profile import NoiseProfile

_SAMPLE = 1 << 18
_LEAST_COUNTS = 0.25  # Rounding would undo most of a smaller change.
_LEAST_STEP = 0.05  # Of the median step between its pixels.
_LEAST_SHARE = 0.002  # Of the picture's own standard deviation.


def _rounded(values: Tensor) -> Any:
    return [_rounded(v) for v in values] if values.ndim else float(f"{float(values):.3g}")


def noise_facts(profile: NoiseProfile, maximum: int) -> dict[str, Any]:
    """``sigma`` is over the whole file; the lists are for each channel of its middle image."""
    middle = profile[len(profile) // 2].to("cpu")
    facts = {
        "sigma": profile.level.square().mean().sqrt(),
        "channels": middle.level[0],
        "octaves": middle.level[0, :, None] * middle.octaves[0],
        "brightness": middle.brightness[0],
        "by_brightness": middle.sigma[0],
    }
    return {name: _rounded(maximum * values.cpu()) for name, values in facts.items()}


def light_ratio(before: Tensor, after: Tensor) -> float | None:
    """The sum of the result over that of the input; None if that is not positive."""
    sums = [float(x.nan_to_num(0, 0, 0).sum()) for x in (before, after)]
    return round(sums[1] / sums[0], 4) if sums[0] > 0 else None


def removal(before: Tensor, after: Tensor, stored: Stored) -> tuple[float, bool]:
    """The root mean square of the change, and whether that is next to nothing."""
    stride = int((before.numel() / _SAMPLE) ** 0.5) | 1
    before, after = (x[..., ::stride, ::stride].double() * stored.maximum for x in (before, after))
    known = torch.isfinite(before - after)
    if not known.any():
        return 0.0, True
    removed = float((before - after)[known].square().mean().sqrt())
    count = abs(stored.scaling[0]) * (stored.samples.dtype.kind != "f")
    # Air and bone make a CT scan's spread huge, so the steps within the picture count too.
    steps = before.diff().abs()
    steps = steps[steps > 0]
    usual = float(steps.median()) if len(steps) else torch.inf
    share = min(_LEAST_SHARE * float(before[known].std(correction=0)), _LEAST_STEP * usual)
    least = max(_LEAST_COUNTS * count, share)
    return float(f"{removed:.3g}"), removed <= least
