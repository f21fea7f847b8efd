"""Reading and writing any supported file."""

import os
import warnings
from pathlib import Path

import torch
from torch import Tensor

from .._atomic import atomic_file
from . import _npy, _photo, _png, _tiff
from ._convert import blank_form, convert
from ._find import SUFFIXES
from ._image import MAX_PIXELS, ImageFile, Refused, Stored, to_pixels

_SIGNATURES = {
    _png.SIGNATURE: "PNG",
    b"\xff\xd8\xff": "JPEG",
    b"BM": "BMP",
    b"RIFF": "WEBP",
    b"II": "TIFF",
    b"MM": "TIFF",
    b"\x93NUMPY": "NPY",
}
_CODECS = {"PNG": _png, "TIFF": _tiff, "NPY": _npy}


def load(path: Path, limit: int) -> ImageFile:
    """:func:`read`, with errors that leave naming the file to the caller."""
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise ValueError("it is empty")
    format = next((name for magic, name in _SIGNATURES.items() if start.startswith(magic)), None)
    if format is None:
        raise ValueError("it is not a PNG, JPEG, BMP, WebP, TIFF or .npy file")
    try:
        codec = _CODECS.get(format)
        stored = _photo.read(path, limit, format) if codec is None else codec.read(path, limit)
        return ImageFile(to_pixels(stored), stored)
    except (Refused, MemoryError):
        raise
    except Exception as error:  # Decoders fail on damaged files in too many ways to list.
        raise ValueError(f"it is a corrupt or truncated {format} file ({error})") from error


def read(path: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS) -> ImageFile:
    """Read a PNG, JPEG, BMP, WebP, TIFF or ``.npy`` file, whatever its name says.

    A damaged file raises ``ValueError``, as does one whose header declares over ``max_pixels``.

    >>> tc.io.write("stack.tif", torch.rand(3, 1, 8, 8))
    >>> tc.io.read("stack.tif").pixels.shape
    torch.Size([3, 1, 8, 8])
    """
    try:
        return load(Path(path), max_pixels)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def store(path: Path, pixels: Tensor, like: Stored | None, overwrite: bool) -> list[str]:
    """:func:`write`, returning its warnings."""
    format = SUFFIXES.get(path.suffix.lower())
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
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path} exists; pass overwrite=True to replace it")
    with atomic_file(path) as file:
        _CODECS.get(format, _photo).write(file, image)
    return notes


def write(
    path: str | os.PathLike[str],
    pixels: Tensor | ImageFile,
    like: ImageFile | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write ``pixels`` atomically, in the format that the suffix names.

    With ``like``, the file keeps that one's depth, alpha, axes and metadata, and a warning names
    whatever the format cannot hold. Without it, TIFF and ``.npy`` get floats and the others 8 bits.

    >>> tc.io.write("noisy.png", torch.rand(3, 32, 32))
    >>> image = tc.io.read("noisy.png")
    >>> tc.io.write("clean.png", tc.denoise(image.pixels), like=image)
    """
    if isinstance(pixels, ImageFile):
        like = pixels if like is None else like
        pixels = pixels.pixels
    for note in store(Path(path), pixels, None if like is None else like._stored, overwrite):
        warnings.warn(f"{path}: {note}", stacklevel=2)
