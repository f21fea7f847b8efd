"""Whether a type of sample holds a result, and the rescale under which it does."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .._utils.arrays import needs_floats

_MANY_COUNTS = 50  # Above this mean, rounding by half a count cannot change the total by 1 %.
_MARGIN = 1e-6  # Of the range. It stays free, since a header rounds the slope and the intercept.


class Range(NamedTuple):
    low: float
    high: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Range":
        """NaN is passed over, and is the answer if there is nothing else."""
        return cls(float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None)))

    @classmethod
    def up_to(cls, maximum: int, dtype: np.dtype) -> "Range":
        return cls(-maximum - 1 if dtype.kind == "i" else 0, maximum)

    def scaled(self, slope: float, offset: float = 0.0) -> "Range":
        return Range(*sorted(end * slope + offset for end in self))

    def exceeds(self, limits: "Range") -> bool:
        """By a step or more."""
        return self.low <= limits.low - 1 or self.high >= limits.high + 1


def _changes_total(samples: np.ndarray, dtype: torch.dtype) -> bool:
    return bool(needs_floats(torch.from_numpy(samples).reshape(1, -1), dtype))


def rounding_loses(values: np.ndarray, slope: float = 1.0, offset: float = 0.0) -> bool:
    """Whether rounding ``values * slope + offset`` changes their total, as with few photons."""
    if abs(float(values.mean()) * slope + offset) > _MANY_COUNTS:
        return False
    samples = values * slope + offset
    samples[np.abs(samples) < _MARGIN * abs(offset)] = 0  # That much is float32's own rounding.
    return _changes_total(samples, torch.int64)


def clipping_loses(values: np.ndarray, limits: Range) -> bool:
    """Whether clipping at either end changes the total; one end does not make up for the other."""
    span = Range.of(values)
    most = np.count_nonzero(values < limits.low) * max(0, limits.low - span.low)
    most += np.count_nonzero(values > limits.high) * max(0, span.high - limits.high)
    if most < abs(float(values.sum(dtype=float))) / 1000:  # This spares most images the copies.
        return False
    dtype = torch.int32 if limits.low < 0 else torch.uint32
    with np.errstate(over="ignore"):
        wide = values * np.float64(torch.iinfo(dtype).max / limits.high)
    if np.isinf(wide).any():
        return True
    ends = limits.scaled(torch.iinfo(dtype).max / limits.high)
    one_sided = wide.clip(ends.low, None), wide.clip(None, ends.high)
    return any(_changes_total(samples, dtype) for samples in one_sided)


def rescale(span: Range, limits: Range, finer: bool, zero: float) -> tuple[float, float]:
    """The slope and intercept, in old samples, of new ones that fit the limits.

    ``zero`` is the old sample whose value is zero. That value stays on a step, and a file without
    an intercept gets none if the signs allow. Steps shrink only if ``finer``.
    """
    if not math.isfinite(span.high - span.low):
        raise ValueError(
            "the result has infinite values, which integers cannot hold; use .tif or .npy"
        )
    spare = int(_MARGIN * (limits.high - limits.low))
    low, high = limits.low + spare * (limits.low < 0), limits.high - spare
    least = 0.0 if finer else 1.0
    slope = max(
        least, *(end / limit for end, limit in zip(span, (low, high), strict=True) if limit)
    )
    if not zero and slope > 0 and low - 0.5 <= span.low / slope and span.high / slope <= high + 0.5:
        return slope, 0.0
    fraction, power = math.frexp(max(least, (span.high - span.low) / (high - low - spare - 1)) or 1)
    slope = math.ldexp(
        math.ceil(fraction * 256) / 256, power
    )  # Its multiples are exact in float32.
    return slope, zero + slope * (math.floor((span.low - zero) / slope) - low - spare)
