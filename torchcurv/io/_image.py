"""An image in memory: the samples as stored, and their meaning as pixels."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

MAX_PIXELS = 1 << 28
_BLOCK = 1 << 20


class Refused(ValueError):
    """A codec's own verdict on a file, worded to follow the file's name."""


@dataclass(frozen=True)
class Stored:
    """What a codec reads and writes."""

    samples: np.ndarray
    """``(..., H, W, S)``, upright and with zero as black; alpha follows the channels."""
    channels: int
    colour: str
    """``"grey"`` (any number of independent bands), ``"rgb"`` or ``"cmyk"``."""
    format: str
    bits: int | None = None
    """Where there are fewer than eight."""
    nodata: float | None = None
    profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    own: dict[str, Any] = field(default_factory=dict)
    """Whatever only the same format can take back."""

    @property
    def maximum(self) -> int:
        """The stored value of a pixel of one."""
        if self.bits:
            return 2**self.bits - 1
        return int(np.iinfo(self.samples.dtype).max) if self.samples.dtype.kind in "iu" else 1


@dataclass
class ImageFile:
    """What :func:`read` returns. Give it to :func:`write` as ``like`` to keep the file's form.

    >>> tc.io.write("grey.png", torch.rand(8, 8))
    >>> tc.io.read("grey.png").pixels.shape
    torch.Size([1, 8, 8])
    """

    pixels: Tensor
    """Float ``(..., C, H, W)`` without alpha. Integers are divided by their type's maximum, and
    no-data pixels are NaN."""
    _stored: Stored = field(repr=False)


def check_size(shape: tuple[int, ...], samples: int, limit: int) -> None:
    """Refuse an oversized image from its header; each band past the fourth counts as an image."""
    count = math.prod(shape) * (samples if samples > 4 else 1)
    if count > limit:
        raise Refused(
            f"it declares {count:,} pixels, over the limit of {limit:,}; "
            "raise the limit with --max-pixels or max_pixels="
        )
    if count == 0:
        raise Refused("it has no pixels")


def to_pixels(stored: Stored) -> Tensor:
    values = np.moveaxis(stored.samples[..., : stored.channels], -1, -3)
    kind, size = values.dtype.kind, values.dtype.itemsize
    if kind not in "biuf" or size > 8:
        raise Refused(f"its samples are {values.dtype}; only real numbers are supported")
    pixels = values.astype(np.float64 if size > (4 if kind == "f" else 2) else np.float32, "C")
    np.divide(pixels, stored.maximum, out=pixels)
    if stored.nodata is not None:
        pixels[is_nodata(values, stored.nodata)] = np.nan
    return torch.from_numpy(pixels)


def is_nodata(values: np.ndarray, nodata: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values == (values.dtype.type(nodata) if values.dtype.kind == "f" else nodata)


def quantise(values: np.ndarray, dtype: np.dtype, maximum: int) -> np.ndarray:
    """Pixels to samples: integers are rounded and clipped, and floats left as they are."""
    if dtype.kind == "f":
        return values.astype(dtype)
    lowest = int(np.iinfo(dtype).min) if dtype.kind == "i" else 0
    highest = np.nextafter(float(maximum), 0) if dtype.itemsize == 8 else maximum
    samples = np.empty(values.shape, dtype)
    rows = max(1, _BLOCK * values.shape[-3] // values.size)
    for top in range(0, values.shape[-3], rows):  # In blocks, to keep the temporaries small.
        block = np.s_[..., top : top + rows, :, :]
        scaled = values[block].astype(np.float64 if dtype.itemsize > 2 else np.float32) * maximum
        scaled[np.isnan(scaled)] = 0
        samples[block] = np.rint(scaled, out=scaled).clip(lowest, highest, out=scaled)
    return samples
