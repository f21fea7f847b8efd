"""An image in memory: the samples as stored, and their meaning as pixels."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._migrations.states import restore_stored
from .._utils.files import Access
from .._utils.pickles import public

MAX_PIXELS = 1 << 28
DEFLATE = 1032  # The most that it can expand its data.
_BLOCK = 1 << 20


class Refused(ValueError):
    """A codec's own verdict on a file, worded to follow the file's name."""


class Reading(NamedTuple):
    """What the user says of a file, where the file itself may be unclear."""

    limit: int = MAX_PIXELS
    axes: str | None = None
    alpha: str | None = None
    palette: str | None = None


@dataclass(frozen=True)
class Stored:
    """What a codec reads and writes."""

    samples: np.ndarray
    """``(..., H, W, S)``, as measured; alpha follows the channels."""
    channels: int
    colour: str
    """``"grey"`` (independent bands), ``"rgb"`` or ``"cmyk"``; more bands may follow."""
    format: str
    bits: int | None = None
    """Where there are fewer than eight."""
    nodata: float | None = None
    profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    own: dict[str, Any] = field(default_factory=dict)
    """Whatever only the same format can take back."""
    own_names: tuple[str, ...] = ()
    """Its names, for the warning when the format changes."""
    losses: tuple[str, ...] = ()
    """Warnings for whoever writes it, in any format."""
    doubts: tuple[str, ...] = ()
    """Warnings for whoever reads it."""
    top: int | None = None
    """The value of white, where that is not the largest that the samples can hold."""
    scaling: tuple[float, float] = (1.0, 0.0)
    """A sample times the first, plus the second, is the value that it stands for."""
    valid: np.ndarray | None = None
    """False where a mask hides the samples; it broadcasts to them."""
    lossy: bool = False
    stack: str = ""
    """A letter for each leading axis: Z, T, C, or Q where the file does not say."""
    spacing: tuple[float, float, float] | None = None
    """Along Z, the rows and the columns."""
    in_metres: bool = False
    """Whether the spacing is, or else only its ratios mean anything."""
    orientation: int = 1
    """As in EXIF: the turn that the samples still need to be upright."""
    array: tuple[tuple[int, ...], str, bool] | None = None
    """The shape that the file gives its array, its axes, and whether samples come before rows."""
    suffix: str = ""
    """Of the file to be written, where its name is to pick among a format's variants."""
    white_is_zero: bool = False
    """Whether a display shows the lowest value as white, as for a radiograph."""
    affine: np.ndarray | None = None
    """From column, row and slice to the patient's right, front and head, in millimetres.

    It is NaN for slices that lie on no even grid.
    """
    sidecars: dict[str, bytes] = field(default_factory=dict)
    access: dict[str, Access] = field(default_factory=dict)
    """The permissions of each kind of sidecar, and under ``""`` those of the image's file."""
    undo: Callable[["Stored"], "Stored"] | None = None
    """Back to the layout that the same format's codec takes."""

    __setstate__ = restore_stored

    @property
    def maximum(self) -> int:
        """The stored value of a pixel of one."""
        if self.top or self.bits:
            return self.top or 2 ** (self.bits or 0) - 1
        return int(np.iinfo(self.samples.dtype).max) if self.samples.dtype.kind in "iu" else 1

    @property
    def may_have_gaps(self) -> bool:
        return self.samples.dtype.kind == "f" or self.nodata is not None or self.valid is not None


@public("torchcurv.io")
@dataclass
class ImageFile:
    """What :func:`read` returns. Give it to :func:`write` as ``like`` to keep the file's form.

    >>> tc.io.write("grey.png", torch.rand(8, 8))
    >>> tc.io.read("grey.png").pixels.shape
    torch.Size([1, 8, 8])
    """

    pixels: Tensor
    """Float ``(..., C, H, W)``, upright and without alpha. Integers are divided by their type's
    maximum, and no-data or masked pixels are NaN."""
    _stored: Stored = field(repr=False)

    @property
    def depth_axis(self) -> int | None:
        """The axis of ``pixels`` along which a stack's slices lie, if it has one."""
        return depth_axis(self._stored)


def depth_axis(stored: Stored) -> int | None:
    """The axis that the file calls Z, or the only one that it leaves unnamed."""
    long = [(k, axis) for k, axis in enumerate(stored.stack) if stored.samples.shape[k] > 1]
    unnamed = [k for k, axis in long if axis == "Q" and "Z" not in stored.stack]
    return next((k for k, axis in long if axis == "Z"), unnamed[0] if len(unnamed) == 1 else None)


def check_size(shape: tuple[int, ...], samples: int, limit: int) -> None:
    """Refuse an oversized image from its header; each band past the fourth counts as an image."""
    count = math.prod(shape) * (samples if samples > 4 else 1)
    if count > limit:
        raise Refused(
            f"it declares {count:,} pixels, over the limit of {limit:,}; "
            "raise the limit with --max-pixels or max_pixels="
        )
    if min(shape, default=1) <= 0:
        raise Refused(f"it has no pixels: its size is given as {'×'.join(map(str, shape))}")


def check_length(needed: int, length: int, expansion: int = 1) -> None:
    """Refuse a file too short for the bytes that it declares, before memory is taken for them."""
    if needed > length * expansion:
        raise Refused("it is truncated")


def refuse_animation() -> Refused:
    return Refused("it is animated; save the frames as a multi-page TIFF")


def to_pixels(stored: Stored) -> Tensor:
    values = np.moveaxis(stored.samples[..., : stored.channels], -1, -3)
    kind, size = values.dtype.kind, values.dtype.itemsize
    if kind not in "biuf" or size > 8:
        raise Refused(f"its samples are {values.dtype}; only real numbers are supported")
    wide = size > (4 if kind == "f" else 2)
    pixels: np.ndarray = values.astype(np.float64 if wide else np.float32, "C")
    if stored.scaling != (1, 0):
        pixels *= stored.scaling[0]
        pixels += stored.scaling[1]
    np.divide(pixels, stored.maximum, out=pixels)
    if stored.nodata is not None:
        pixels[is_nodata(values, stored.nodata)] = np.nan
    if stored.valid is not None:
        np.copyto(pixels, np.nan, where=~np.moveaxis(stored.valid[..., : stored.channels], -1, -3))
    return torch.from_numpy(pixels)


def is_nodata(values: np.ndarray, nodata: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values == (values.dtype.type(nodata) if values.dtype.kind == "f" else nodata)


def quantise(
    values: np.ndarray,
    dtype: np.dtype,
    maximum: int,
    scaling: tuple[float, float] = (1.0, 0.0),
    limit: int | None = None,
) -> np.ndarray:
    """Pixels to samples. Integers are rounded, and clipped at ``limit``, by default the maximum."""
    slope, offset = scaling
    if dtype.kind == "f":
        values = values if maximum == 1 else values * maximum
        return (values if scaling == (1, 0) else (values - offset) / slope).astype(dtype)
    limit = limit or maximum
    lowest = -limit - 1 if dtype.kind == "i" else 0
    highest = np.nextafter(float(limit), 0) if dtype.itemsize == 8 else limit
    samples = np.empty(values.shape, dtype)
    precision = np.float64 if dtype.itemsize > 2 or offset else np.float32
    rows = max(1, _BLOCK * values.shape[-3] // values.size)
    for top in range(0, values.shape[-3], rows):  # In blocks, to keep the temporaries small.
        block = np.s_[..., top : top + rows, :, :]
        scaled: np.ndarray = values[block].astype(precision)
        scaled *= maximum
        scaled = scaled if scaling == (1, 0) else (scaled - offset) / slope
        scaled[np.isnan(scaled)] = 0
        samples[block] = np.rint(scaled, out=scaled).clip(lowest, highest, out=scaled)
    return samples
