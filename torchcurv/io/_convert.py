"""Fitting pixels into a file's form, and saying what that loses."""

import re
from dataclasses import replace

import numpy as np

from . import _exif
from ._codecs import codec
from ._formats import FORMATS
from ._holding import holding, largest_sample
from ._image import Stored, is_nodata, quantise
from ._layout import restored, unturned
from ._range import Range
from ._sidecars import MASK, PAM

_LOW_DEPTHS = {"PNG": (1, 2, 4), "TIFF": (1,), "BMP": (1,), "PNM": (1,)}
_SHARED = {"profile": "the colour profile", "dpi": "the resolution", "exif": "the EXIF data"}


def blank_form(values: np.ndarray, format: str) -> Stored:
    """The form for pixels that come from no file: 8 bits, or floats where the format has them."""
    count = values.shape[-1]
    bits = FORMATS[format].bits
    kind = values.dtype if bits is None else np.dtype(np.float32 if bits == 32 else np.uint8)
    samples = np.empty(values.shape, kind)
    return Stored(samples, count, "rgb" if count == 3 else "grey", format)


def mask_form(source: Stored) -> Stored:
    """One 8-bit channel, with the source's resolution and its place on Earth or in the scanner."""
    samples = np.empty((*source.samples.shape[:-1], 1), np.uint8)
    place = getattr(codec(source.format), "for_mask", None)
    turn = source.orientation if source.format == "TIFF" else 1

    def undo(image: Stored) -> Stored:
        return replace(image, samples=unturned(image.samples, turn), undo=None)

    sidecars = {k: v for k, v in source.sidecars.items() if k != PAM or b"<PAMRasterBand" not in v}
    sidecars.pop(MASK, None)
    return Stored(
        samples,
        1,
        "grey",
        source.format,
        dpi=source.dpi,
        own=place(source.own) if place else {"turned": is_turned(source, "")},
        own_names=tuple(
            name for name in source.own_names if re.search("GeoTIFF|NIfTI|DICOM", name)
        ),
        stack=source.stack,
        spacing=source.spacing,
        in_metres=source.in_metres,
        orientation=turn,
        affine=source.affine,
        sidecars=sidecars,
        access=source.access,
        undo=undo,
    )


def is_turned(like: Stored, format: str) -> bool:
    """Whether the pixels will lie otherwise in the new file than in the old."""
    return like.own.get("turned", False) or (like.orientation > 1 and format != like.format)


def _depth(like: Stored, format: str) -> Stored:
    """``like``, with an empty array of the type that the format will hold."""
    dtype, widest = like.samples.dtype, FORMATS[format].bits
    low = like.bits in _LOW_DEPTHS.get(format, ()) and like.samples.shape[-1] == 1
    if format == like.format and (low or not like.bits or "pages" in like.own):
        return replace(like, samples=np.empty(0, dtype))
    if widest == 32:
        dtype = np.dtype(np.float32)
    elif not low and widest is not None:
        dtype = np.dtype(np.uint16 if widest > 8 and dtype.itemsize > 1 else np.uint8)
    if widest is None and like.scaling != (1, 0):
        dtype = np.dtype(np.float64 if dtype.itemsize > 4 else np.float32)
    # An array format gets the counts as they are, and a picture format white as white.
    is_counts = like.top and (like.top > 255 or dtype.kind == "f")
    top = like.maximum if widest is None and is_counts else None
    bits = like.bits if low else None
    return replace(like, samples=np.empty(0, dtype), bits=bits, top=top, scaling=(1.0, 0.0))


def _as_it_looks(values: np.ndarray, like: Stored) -> np.ndarray:
    """Mirrored within the range of the stored samples, for a format whose zero is black."""
    ends = like.own.get("range") or Range.up_to(like.maximum, like.samples.dtype)
    return sum(ends) / like.maximum - values


def _keep_gaps(samples: np.ndarray, unknown: np.ndarray, like: Stored) -> None:
    """Put no-data and masked samples back, and move a result that has landed on no-data off it."""
    original = like.samples[..., : like.channels]
    if like.nodata is not None:
        if samples.dtype.kind in "iu":
            if (hit := is_nodata(samples, like.nodata)).any():
                samples[hit] = like.nodata + (-1 if like.nodata == like.maximum else 1)
        elif samples.dtype.kind == "f":
            hit = is_nodata(samples, like.nodata)
            samples[hit] = np.nextafter(samples[hit], samples.dtype.type(like.nodata <= 0))
        np.copyto(samples, like.nodata, "unsafe", where=unknown)
        np.copyto(samples, original, where=unknown & np.isnan(original))
    if like.valid is not None:
        np.copyto(samples, original, where=unknown & ~like.valid[..., : like.channels])


def _in_another_format(like: Stored, image: Stored, format: str) -> tuple[Stored, list[str]]:
    lost = [
        name
        for key, name in _SHARED.items()
        if getattr(like, key) and key not in FORMATS[format].keeps
    ]
    lost += [*like.own_names, *["the no-data value"] * (like.nodata is not None)]
    lost += ["the place in the scanner"] * (like.affine is not None and format != "NIFTI")
    lost += ["the mask"] * (like.valid is not None and MASK not in like.sidecars)
    exif = _exif.upright(like.exif) if like.exif else None
    image = replace(
        image, format=format, own={}, nodata=None, valid=None, exif=exif, lossy=False, undo=None
    )
    return image, [f"{format} does not keep {what}" for what in lost]


def convert(values: np.ndarray, like: Stored, format: str) -> tuple[Stored, list[str]]:
    """``values`` is ``(..., H, W, C)``. Returns what to store, and a note for each loss."""
    extras, same, holds = like.samples[..., like.channels :], format == like.format, FORMATS[format]
    image, notes = _depth(like, format), list(like.losses)
    if same:
        notes += like.own.get("changes", ())
    else:
        image, lost = _in_another_format(like, image, format)
        notes += lost
    if holds.bits and not (same and like.own):
        bands = like.channels > {"grey": 1, "rgb": 3, "cmyk": 4}[like.colour]
        if bands or values.size != np.prod(values.shape[-3:]):
            raise ValueError(f"{format} cannot hold a stack or separate bands; use .tif or .npy")
        values, extras = values.reshape(values.shape[-3:]), extras.reshape(extras.shape[-3:])
    if format == "DICOM":  # Each of its files has a rescale of its own, so its writer rounds.
        valid = (
            None if like.valid is None else like.valid | ~np.isnan(values).any(-1, keepdims=True)
        )
        return restored(replace(image, samples=values, valid=valid, top=like.maximum)), notes
    if like.white_is_zero and format != "TIFF":
        if holds.bits:
            values = _as_it_looks(values, like)
            notes.append(f"{format} shows zero as black, so the values are mirrored to look alike")
        else:
            notes.append(f"{format} keeps the values, but not that zero is shown as white")
    dtype = image.samples.dtype
    if holds.bits == 32:
        notes += ["depth is lost: it is stored as float32"] * (values.dtype.itemsize > 4)
    elif holds.bits and like.samples.dtype.name not in (dtype.name, "bool"):
        notes.append(f"depth is lost: {like.samples.dtype.name} is stored as {dtype}")
    elif holds.bits is None and dtype != like.samples.dtype:  # Scaled values, written out in full.
        values, extras = values * like.maximum, extras.astype(dtype)
    if like.colour == "cmyk" and "cmyk" not in holds.keeps:
        values = (1 - values[..., :3]) * (1 - values[..., 3:4])
        image = replace(image, channels=3, colour="rgb", profile=None)
        notes.append(f"{format} has no CMYK, so it is stored as RGB without its profile")
    has_room = "alpha" in holds.keeps and not (holds.bits and extras.shape[-1] > 1)
    if extras.shape[-1] and not same and not has_room:
        extras = extras[..., :0]
        notes.append(f"{format} cannot hold the alpha channel, so it is dropped")
    image, remarks = holding(values, image, like)
    dtype, notes = image.samples.dtype, notes + remarks
    samples = quantise(values, dtype, image.maximum, image.scaling, largest_sample(image))
    if like.may_have_gaps or np.isnan(values.max()):
        unknown = np.isnan(values)
        if same and (like.nodata is not None or like.valid is not None):
            _keep_gaps(samples, unknown, like)
            if like.valid is not None:  # What has been inpainted is masked no more.
                image = replace(image, valid=like.valid | ~unknown.any(-1, keepdims=True))
        elif dtype.kind != "f" and unknown.any():
            notes.append(f"{int(unknown.sum())} missing values are stored as 0")
    if extras.shape[-1]:
        if (extras.dtype, like.maximum) != (dtype, image.maximum):
            extras = quantise(extras / like.maximum, dtype, image.maximum)
        samples = np.concatenate((samples, extras), -1)
    return restored(replace(image, samples=samples)), notes
