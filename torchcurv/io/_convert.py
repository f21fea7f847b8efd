"""Fitting pixels into a file's form, and saying what that loses."""

from dataclasses import replace

import numpy as np

from . import _tiff
from ._image import Stored, is_nodata, quantise

_GENERAL = ("TIFF", "NPY")
_LOW_DEPTHS = {"PNG": (1, 2, 4), "TIFF": (1,), "BMP": (1,)}


def blank_form(values: np.ndarray, format: str) -> Stored:
    """The form for pixels that come from no file: 8 bits, or floats where the format has them."""
    count = values.shape[-1]
    samples = np.empty(values.shape, values.dtype if format in _GENERAL else np.uint8)
    return Stored(samples, count, "rgb" if count == 3 else "grey", format)


def mask_form(source: Stored) -> Stored:
    """One 8-bit channel, with the source's resolution and georeferencing."""
    samples = np.empty((*source.samples.shape[:-1], 1), np.uint8)
    own = _tiff.for_mask(source.own) if source.format == "TIFF" else {}
    return Stored(samples, 1, "grey", source.format, dpi=source.dpi, own=own)


def _depth(like: Stored, format: str) -> tuple[np.dtype, int | None]:
    dtype = like.samples.dtype
    if like.bits in _LOW_DEPTHS.get(format, ()) and like.samples.shape[-1] == 1:
        return dtype, like.bits
    if format in _GENERAL:
        return dtype, None
    return np.dtype(np.uint16 if format == "PNG" and dtype.itemsize > 1 else np.uint8), None


def _keep_nodata(samples: np.ndarray, unknown: np.ndarray, like: Stored) -> None:
    """Put no-data back as it was, and move a result that has landed on its value one step off."""
    if like.nodata is None:
        return
    if samples.dtype.kind in "iu":
        step = -1 if like.nodata == like.maximum else 1
        samples[is_nodata(samples, like.nodata)] = like.nodata + step
    original = like.samples[..., : like.channels]
    np.copyto(samples, like.nodata, "unsafe", where=unknown)
    np.copyto(samples, original, where=unknown & np.isnan(original))


def _lost_metadata(like: Stored, format: str) -> list[str]:
    lost = {
        "the colour profile": like.profile and format in ("NPY", "BMP"),
        "the resolution": like.dpi and format in ("NPY", "WEBP"),
        "the EXIF data": like.exif and format in ("NPY", "BMP", "TIFF"),
        "the GeoTIFF tags": any(tag[0] in _tiff.GEO_TAGS for tag in like.own.get("tags", ())),
        "the no-data value": like.nodata is not None,
    }
    return [f"{format} does not keep {what}" for what, is_lost in lost.items() if is_lost]


def convert(values: np.ndarray, like: Stored, format: str) -> tuple[Stored, list[str]]:
    """``values`` is ``(..., H, W, C)``. Returns what to store, and a note for each loss."""
    extras, same = like.samples[..., like.channels :], format == like.format
    if format not in _GENERAL:
        if values.size != np.prod(values.shape[-3:]) or (
            like.colour == "grey" and like.channels > 1
        ):
            raise ValueError(f"{format} cannot hold a stack or separate bands; use .tif or .npy")
        values, extras = values.reshape(values.shape[-3:]), extras.reshape(extras.shape[-3:])
    notes = [] if same else _lost_metadata(like, format)
    dtype, bits = _depth(like, format)
    image = replace(like, samples=np.empty(0, dtype), format=format, bits=bits)
    if not same:
        image = replace(image, own={}, nodata=None)
    if like.samples.dtype.name not in (dtype.name, "bool"):
        clipped = (
            ", and values outside [0, 1] are clipped" if like.samples.dtype.kind != "u" else ""
        )
        notes.append(f"depth is lost: {like.samples.dtype.name} is stored as {dtype}{clipped}")
    if like.colour == "cmyk" and format not in ("JPEG", *_GENERAL):
        values = (1 - values[..., :3]) * (1 - values[..., 3:])
        image = replace(image, channels=3, colour="rgb", profile=None)
        notes.append(f"{format} has no CMYK, so it is stored as RGB without its profile")
    if extras.shape[-1] and format not in _GENERAL and (format == "JPEG" or extras.shape[-1] > 1):
        extras = extras[..., :0]
        notes.append(f"{format} cannot hold the alpha channel, so it is dropped")
    samples, unknown = quantise(values, dtype, image.maximum), np.isnan(values)
    if same:
        _keep_nodata(samples, unknown, like)
    if dtype.kind != "f" and image.nodata is None and unknown.any():
        notes.append(f"{int(unknown.sum())} missing values are stored as 0")
    if extras.shape[-1]:
        if (extras.dtype, like.maximum) != (dtype, image.maximum):
            extras = quantise(extras / like.maximum, dtype, image.maximum)
        samples = np.concatenate((samples, extras), -1)
    return replace(image, samples=samples), notes
