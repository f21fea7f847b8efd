"""Reading and writing any supported file."""

import logging
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._utils.checks import check_choice
from .._utils.files import atomic_file
from . import _avif, _jpeg, _jpeg2000, _nifti, _npy, _photo, _png, _pnm, _tiff
from ._complaints import complaints
from ._convert import blank_form, convert, is_turned
from ._formats import KNOWN, SUFFIXES, VENDORS, format_by_content, format_by_name, split_name
from ._image import MAX_PIXELS, ImageFile, Reading, Refused, Stored, to_pixels
from ._layout import check_axes, interpreted
from ._sidecars import placed, with_sidecars

_CODECS: dict[str, Any] = {"PNG": _png, "JPEG": _jpeg, "TIFF": _tiff, "NPY": _npy, "PNM": _pnm}
_CODECS |= {"JPEG 2000": _jpeg2000, "AVIF": _avif, "NIFTI": _nifti, "PFM": _pnm}
_CODECS |= dict.fromkeys(("BMP", "WEBP", "GIF"), _photo)


def load(path: Path, reading: Reading) -> tuple[Tensor, Stored]:
    """A file's pixels and form, with errors that leave naming the file to the caller."""
    if path.stat().st_size == 0 and path.is_file():
        raise ValueError("it is empty")
    if not path.is_file():
        raise ValueError("it is not a regular file")
    format = format_by_content(path)
    if format is None:
        cut = "it is truncated, or " * bool(format_by_name(path))
        raise ValueError(f"{cut}it is not a {KNOWN} file")
    try:
        with complaints() as logged:
            stored = interpreted(with_sidecars(_CODECS[format].read(path, reading), path), reading)
        said = tuple({f"its decoder says: {record.getMessage()}": None for record in logged})
        if any(record.levelno >= logging.ERROR for record in logged):
            raise Refused(f"it is truncated or corrupt; {'; '.join(said)}")
        stored = replace(stored, doubts=(*stored.doubts, *said))
        return to_pixels(stored), stored
    except (Refused, MemoryError, PermissionError):
        raise
    except Exception as error:  # Decoders fail on damaged files in too many ways to list.
        raise ValueError(
            f"it is a corrupt or truncated {format} file, "
            f"or of a kind that is not supported ({error})"
        ) from error


def read(
    path: str | os.PathLike[str],
    *,
    max_pixels: int = MAX_PIXELS,
    axes: str | None = None,
    alpha: str | None = None,
    palette: str | None = None,
) -> ImageFile:
    """Read an image, a stack or a volume; its content decides the format, and not its name.

    A damaged file raises ``ValueError``, as does one whose header declares over ``max_pixels``.
    Where a file can be understood in two ways there is a warning, and these settle it:

    Args:
        axes: a letter for each axis of the stored array, such as ``"ZYX"`` or ``"YXC"``.
        alpha: ``"data"`` if what is marked as alpha is a band like the others, or ``"keep"``.
        palette: for a TIFF with a colour map, whether its ``"values"`` or ``"colours"`` are meant.

    >>> tc.io.write("stack.tif", torch.rand(3, 1, 8, 8))
    >>> tc.io.read("stack.tif").pixels.shape
    torch.Size([3, 1, 8, 8])
    """
    check_choice(alpha, "alpha", (None, "keep", "data"))
    check_choice(palette, "palette", (None, "values", "colours"))
    reading = Reading(max_pixels, None if axes is None else check_axes(axes), alpha, palette)
    try:
        pixels, stored = load(Path(path), reading)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    for doubt in stored.doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return ImageFile(pixels, stored)


def store(
    path: Path, pixels: Tensor, like: Stored | None, overwrite: bool, format: str | None = None
) -> list[str]:
    """:func:`write`, returning its warnings."""
    suffix = split_name(path.name)[1].lower() if format is None else ""
    if path.suffix.lower() in VENDORS:
        raise ValueError(f"{path.suffix} files cannot be written; use .tif, or --format tif")
    format = format or format_by_name(path)
    if format is None:
        raise ValueError(f"{path.name} names no known format; end it with {', '.join(SUFFIXES)}")
    if not isinstance(pixels, Tensor) or not pixels.is_floating_point():
        kind = pixels.dtype if isinstance(pixels, Tensor) else type(pixels).__name__
        raise TypeError(f"pixels is {kind}; give a float tensor (..., C, H, W)")
    if pixels.ndim < 2 or pixels.numel() == 0:
        raise ValueError(f"pixels has shape {tuple(pixels.shape)}; use (H, W) or (..., C, H, W)")
    planes = pixels.detach().to("cpu", torch.promote_types(pixels.dtype, torch.float32))
    values = (planes[None] if planes.ndim == 2 else planes).movedim(-3, -1).numpy()
    like = blank_form(values, format) if like is None else like
    shape = (*like.samples.shape[:-1], like.channels)
    if [n for n in values.shape if n > 1] != [n for n in shape if n > 1]:
        raise ValueError(
            f"pixels has shape {tuple(pixels.shape)}, unlike the pixels of like; "
            "leave like out to write another shape"
        )
    image, notes = convert(values.reshape(shape), like, format)
    image = replace(image, suffix=suffix)
    if format == "NIFTI" and format_by_name(path):
        image = replace(image, own={**image.own, "packed": path.suffix.lower() == ".gz"})
    sidecars, remarks = placed(like, path, is_turned(like, format))
    sidecars = {
        p: data for p, data in sidecars.items() if not p.is_file() or p.read_bytes() != data
    }
    for target in () if overwrite else (path, *sidecars):
        if os.path.lexists(target):
            raise FileExistsError(
                f"{target} exists; pass overwrite=True or --overwrite to replace it"
            )
    with atomic_file(path) as file:
        notes += _CODECS[format].write(file, image) or ()
        for target, data in sidecars.items():  # Before the image, whose presence means all is done.
            with atomic_file(target) as small:
                small.write(data)
    return notes + remarks


def write(
    path: str | os.PathLike[str],
    pixels: Tensor | ImageFile,
    like: ImageFile | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write ``pixels`` atomically, in the format that the suffix names.

    With ``like``, the file keeps that one's depth, alpha, axes, metadata and sidecar files, and a
    warning names whatever cannot be kept. Without it, TIFF, NIfTI and ``.npy`` get floats and the
    others 8 bits.

    >>> tc.io.write("noisy.png", torch.rand(3, 32, 32))
    >>> image = tc.io.read("noisy.png")
    >>> tc.io.write("clean.png", tc.denoise(image.pixels), like=image)
    """
    if isinstance(pixels, ImageFile):
        like = pixels if like is None else like
        pixels = pixels.pixels
    for note in store(Path(path), pixels, None if like is None else like._stored, overwrite):
        warnings.warn(f"{path}: {note}", stacklevel=2)
