"""Reading and writing any supported file."""

import logging
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from .._utils.checks import check_choice
from .._utils.files import access_of, atomic_file
from . import _dicom
from ._codecs import codec, naming_missing_packages
from ._complaints import complaints
from ._convert import blank_form, convert, is_turned
from ._dicom import writing
from ._dicom.derived import Origin
from ._find import images_under
from ._formats import (
    KNOWN,
    SUFFIXES,
    VENDORS,
    format_by_content,
    format_by_name,
    refuse_if_foreign,
    split_name,
)
from ._image import MAX_PIXELS, ImageFile, Reading, Refused, Stored, to_pixels
from ._layout import check_axes, interpreted
from ._sidecars import OVERVIEWS, placed, sidecars_of, with_sidecars


def load(path: Path, reading: Reading, series: Sequence[Path] = ()) -> tuple[Tensor, Stored]:
    """A file's pixels and form, with errors that leave naming the file to the caller.

    ``series`` has the other files of a DICOM volume.
    """
    if path.stat().st_size == 0 and path.is_file():
        raise ValueError("it is empty")
    if not path.is_file():
        raise ValueError("it is not a regular file")
    format = format_by_content(path)
    if format is None:
        refuse_if_foreign(path)
        cut = "it is truncated, or " * bool(format_by_name(path))
        raise ValueError(f"{cut}its format is not supported: it is not a {KNOWN} file")
    try:
        with complaints() as logged, naming_missing_packages(format):
            if format == "DICOM":
                stored = _dicom.read(path, reading, series)
            else:
                stored = with_sidecars(codec(format).read(path, reading), path)
            access = {**stored.access, "": access_of(path, *series)}
            stored = interpreted(replace(stored, access=access), reading)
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


def _only_series(folder: Path) -> list[Path]:
    files = [path for path in images_under(folder) if format_by_content(path) == "DICOM"]
    with naming_missing_packages("DICOM"):
        groups = _dicom.sorted_out(files)[0]
    if len(groups) != 1:
        sizes = ", ".join(str(len(group)) for group in groups[:8]) + ", …" * (len(groups) > 8)
        found = f"{len(groups)} DICOM series or lone images, of {sizes} file(s)"
        raise ValueError(
            f"it is a folder with {found if groups else 'no DICOM image'}; name a file, or a "
            "folder with a single series"
        )
    return groups[0]


def read(
    path: str | os.PathLike[str],
    *,
    max_pixels: int = MAX_PIXELS,
    axes: str | None = None,
    alpha: str | None = None,
    palette: str | None = None,
) -> ImageFile:
    """Read an image, a stack or a volume; its content decides the format, and not its name.

    A folder is read as the DICOM series that it holds, with its slices in order of position.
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
        first, *others = _only_series(Path(path)) if Path(path).is_dir() else [Path(path)]
        pixels, stored = load(first, reading, others)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    for doubt in stored.doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return ImageFile(pixels, stored)


def store(
    path: Path,
    pixels: Tensor,
    like: Stored | None,
    overwrite: bool,
    format: str | None = None,
    origin: Origin | None = None,
) -> list[str]:
    """:func:`write`, returning its warnings. For a DICOM series, ``path`` is its folder."""
    suffix = split_name(path.name)[1].lower() if format is None else ""
    if path.suffix.lower() in VENDORS:
        raise ValueError(f"{path.suffix} files cannot be written; use .tif, or --format tif")
    format = format or format_by_name(path)
    if like is not None and like.format == "DICOM":  # Its files often have no suffix.
        format = format or like.format
    elif format == "DICOM":
        raise ValueError(
            "DICOM is written only from DICOM, whose tags it needs; name another format"
        )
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
        p: new for p, new in sidecars.items() if not p.is_file() or p.read_bytes() != new[0]
    }
    paths = [path]
    if format == "DICOM" and len(sources := like.own["sources"]) > 1:
        if format_by_name(path) and not path.is_dir():
            raise ValueError(f"it is a series of {len(sources)} files; name a folder for them")
        paths = [path / source.name for source in sources]
    for target in () if overwrite else (*paths, *sidecars):
        if os.path.lexists(target):
            raise FileExistsError(
                f"{target} exists; pass overwrite=True or --overwrite to replace it"
            )
    if format == "DICOM":
        origin = origin or Origin.of_this_process(paths[0].parent)
        return notes + writing.write(paths, image, origin)
    overviews = sidecars_of(path).get(OVERVIEWS) if path.exists() else None
    with naming_missing_packages(format), atomic_file(path, like.access.get("")) as file:
        notes += codec(format).write(file, image) or ()
        # These come before the image, whose presence means that all is done.
        for target, (data, access) in sidecars.items():
            with atomic_file(target, access) as small:
                small.write(data)
    if overviews:
        overviews.unlink()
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
    others 8 bits. DICOM needs ``like``, and a series is written to a folder. Values beyond the
    stored type get a new slope or floats, or raise ``ValueError``; an 8-bit picture clips.

    >>> tc.io.write("noisy.png", torch.rand(3, 32, 32))
    >>> image = tc.io.read("noisy.png")
    >>> tc.io.write("clean.png", tc.denoise(image.pixels), like=image)
    """
    if isinstance(pixels, ImageFile):
        like = pixels if like is None else like
        pixels = pixels.pixels
    for note in store(Path(path), pixels, None if like is None else like._stored, overwrite):
        warnings.warn(f"{path}: {note}", stacklevel=2)
