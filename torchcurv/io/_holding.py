"""What becomes of a result that its stored type cannot hold: floats, a slope, or a refusal."""

from dataclasses import replace

import numpy as np

from ._formats import FORMATS
from ._image import Stored
from ._range import Range, clipping_loses, rescale, rounding_loses

_OF_ANY_VALUES = "use .tif, .npy or .nii"
_DARKEST = 17  # Of a picture format's steps. A 12-bit image in 16 bits reaches 16 of 255.


def _as_floats(image: Stored, span: Range) -> Stored:
    """With the same counts, in a type that is wide enough."""
    old = image.samples.dtype
    is_wide = old.itemsize > 2 or np.finfo(np.float32).max < max(map(abs, span)) < np.inf
    dtype = np.dtype(np.float64 if is_wide else np.float32)
    return replace(image, samples=np.empty(0, dtype), top=image.maximum, bits=None)


def _holding_floats(values: np.ndarray, image: Stored) -> tuple[Stored, list[str]]:
    (slope, offset), dtype = image.scaling, image.samples.dtype
    span = Range.of(values)
    span = span if np.isfinite(span).all() else Range.of(np.where(np.isinf(values), 0, values))
    span = span.scaled(image.maximum / slope, -offset / slope)
    if not max(map(abs, span)) > float(np.finfo(dtype).max):
        return image, []
    if image.format not in ("TIFF", "NPY"):
        raise ValueError(f"the result is too large for {dtype.name}; use .tif or .npy")
    image = _as_floats(image, span)
    return image, [f"it is stored as {image.samples.dtype}, since {dtype.name} cannot hold it"]


def largest_sample(image: Stored) -> int:
    """An array format has room above the white of a 12-bit source."""
    is_array = FORMATS[image.format].bits is None and image.top and image.samples.dtype.kind != "f"
    return int(np.iinfo(image.samples.dtype).max) if is_array else image.maximum


def _with_new_slope(
    image: Stored, span: Range, limits: Range, finer: bool
) -> tuple[Stored, list[str]]:
    slope, offset = image.scaling
    a, b = rescale(span, limits, finer, -offset / slope)
    with np.errstate(over="ignore"):  # The header holds both as float32.
        slope, offset = np.array([slope * a, offset + slope * b], np.float32).tolist()
    if not (slope and np.isfinite([slope, offset]).all()):
        raise ValueError("the result is beyond any slope of NIfTI's; use .tif or .npy")
    note = "it has a new slope, since the old one cannot hold the result"
    return replace(image, scaling=(slope, offset)), [note]


def holding(values: np.ndarray, image: Stored, like: Stored) -> tuple[Stored, list[str]]:
    """``image`` with a type and a scaling that hold the values, and notes on what that takes."""
    dtype, format, (slope, offset) = image.samples.dtype, image.format, image.scaling
    if dtype.kind == "f":
        return _holding_floats(values, image)
    to_samples, limits = (
        (image.maximum / slope, -offset / slope),
        Range.up_to(largest_sample(image), dtype),
    )
    span = Range.of(values).scaled(*to_samples)
    is_converted = (like.samples.dtype.name, like.scaling) != (dtype.name, image.scaling)
    is_picture = limits.low == 0 and limits.high < 256 and not is_converted
    is_picture &= format != "NIFTI" or image.colour == "rgb"
    clips = span.exceeds(limits) and not is_picture
    # A picture format only warns of rounding, and some of its rows are enough for that.
    rows = values[:: len(values) // 64 + 1] if FORMATS[format].bits else values
    rounds = limits.high >= 127 and rounding_loses(rows, *to_samples)
    if format == "NIFTI" and image.colour != "rgb":
        return _with_new_slope(image, span, limits, rounds) if clips or rounds else (image, [])
    loses = clips and clipping_loses(values, limits.scaled(1 / image.maximum))
    if format in ("TIFF", "NPY") and (loses or rounds):
        image = _as_floats(image, span)
        cause = f"{'clipping' if loses else 'rounding'} to {dtype.name} would change its total"
        return image, [f"it is stored as {image.samples.dtype}, since {cause} by over 1 %"]
    reach = "values from {:.6g} to {:.6g}".format(*span.scaled(like.maximum / image.maximum))
    # A float picture or a result may overshoot a little, but what was measured must fit.
    if clips and is_converted and (like.samples.dtype.kind != "f" or like.top):
        source = Range.of(like.samples).scaled(*like.scaling)
        loses |= source.scaled(image.maximum / like.maximum).exceeds(limits)
    if loses:
        raise ValueError(f"{format} cannot hold its {reach}; {_OF_ANY_VALUES}")
    if is_converted and like.samples.dtype.itemsize > dtype.itemsize and 0 < span.high < _DARKEST:
        raise ValueError(f"{format} would show its {reach} as black; {_OF_ANY_VALUES}")
    notes = [
        f"its {reach} are clipped to {dtype.name}; that changes the total by under 1 %"
    ] * clips
    return image, notes + [f"rounding changes its total by over 1 %; {_OF_ANY_VALUES}"] * rounds
