"""The formats: their suffixes, how each is known by its content, and what it can hold."""

import gzip
import re
import zlib
from pathlib import Path
from typing import NamedTuple


class Format(NamedTuple):
    suffixes: tuple[str, ...]
    signature: bytes
    """A pattern for the start of the file."""
    bits: int | None = 8
    """The widest samples that it holds, unsigned or at 32 floats; None if it takes any array."""
    keeps: tuple[str, ...] = ()
    """Of what formats share: ``alpha``, ``cmyk``, ``profile``, ``dpi``, ``exif``."""


_THEN_A_SIZE = rb"(?:\s|#[^\n]*+\n)++-?\d++\s"  # Possessive, or a run of spaces takes for ever.
# The first element of group 8 (its length, the character set or the image's type), and another.
_BARE_DICOM = (
    rb"\x08\0(?:\0\0(?:UL\x04\0|\x04\0\0\0)....|[\x05\x08]\0(?:CS.\0|.\0\0\0)[ -~]*+\0?)\x08\0"
)

# A DICOM file's preamble may be a TIFF header, so it comes first. Old ones have no preamble.
FORMATS = {
    "DICOM": Format((".dcm", ".dicom"), rb".{128}DICM|" + _BARE_DICOM, None),
    "PNG": Format((".png",), rb"\x89PNG\r\n\x1a\n", 16, ("alpha", "profile", "dpi", "exif")),
    "JPEG": Format(
        (".jpg", ".jpeg", ".jfif", ".jpe", ".mpo"),
        rb"\xff\xd8\xff",
        8,
        ("cmyk", "profile", "dpi", "exif"),
    ),
    "BMP": Format(
        (".bmp",), rb"BM.{12}[\x0c\x10\x28\x34\x38\x40\x6c\x7c]\0\0\0", 8, ("alpha", "dpi")
    ),
    "WEBP": Format((".webp",), rb"RIFF....WEBP", 8, ("alpha", "profile", "exif")),
    "TIFF": Format(
        (".tif", ".tiff", ".btf", ".tf8", ".tf2"),
        rb"II[*+]\0|MM\0[*+]",
        None,
        ("alpha", "cmyk", "profile", "dpi"),
    ),
    "NPY": Format((".npy",), rb"\x93NUMPY", None, ("alpha", "cmyk")),
    "PNM": Format((".pnm", ".pgm", ".ppm", ".pbm"), rb"P[1-6]" + _THEN_A_SIZE, 16),
    "PFM": Format((".pfm",), rb"P[Ff]" + _THEN_A_SIZE, 32),
    "GIF": Format((".gif",), rb"GIF8[79]a", 8, ("alpha",)),
    "JPEG 2000": Format(
        (".jp2", ".j2k", ".j2c", ".jpf", ".jpx"),
        rb"\0\0\0\x0cjP  \r\n\x87\n|\xff\x4f\xff\x51",
        16,
        ("alpha",),
    ),
    "AVIF": Format((".avif",), rb"....ftyp(....){0,12}avi[fs]", 8, ("alpha", "profile", "exif")),
    "NIFTI": Format((".nii", ".nii.gz"), rb".{344}n\+1\0|....n\+2\0", None),
}
SUFFIXES = {suffix: name for name, format in FORMATS.items() for suffix in format.suffixes}
VENDORS = (".lsm", ".stk", ".svs", ".ndpi", ".scn", ".qptiff", ".bif", ".gel", ".vsi", ".sis")
"""TIFFs by content, whose own structure cannot be written."""
KNOWN = "PNG, JPEG, TIFF, BMP, WebP, GIF, PNM, JPEG 2000, AVIF, NIfTI, DICOM or .npy"
_FOREIGN = {
    "MRC": rb".{208}MAP[ \0]",
    "FITS": rb"SIMPLE  =",
    "HDF5": rb"\x89HDF\r\n",
    "MATLAB": rb"MATLAB \d",
    "NRRD": rb"NRRD000",
    "MetaImage": rb"(?:ObjectType|NDims) =",
    "Analyze or two-file NIfTI": rb"\x5c\x01\0\0|\0\0\x01\x5c",
    "Zeiss CZI": rb"ZISRAWFILE",
    "Nikon ND2": rb"\xda\xce\xbe\x0a",
    "Leica LIF": rb"\x70\0\0\0....\x2a",
    "OpenEXR": rb"\x76\x2f\x31\x01",
    "HEIF": rb"....ftyp(?:hei|hev|mif1)",
    "JPEG XL": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "Photoshop": rb"8BPS",
    "PDF": rb"%PDF-",
    "ZIP (as are .npz, .pt and .xlsx)": rb"PK\x03\x04",
}
"""Formats that are not read, and that users are likely to try."""
_START = 4096


def split_name(name: str) -> tuple[str, str]:
    """A file's stem and suffix, with ``.nii.gz`` as one suffix."""
    suffix = name[-7:] if name.lower().endswith(".nii.gz") else Path(name).suffix
    return name.removesuffix(suffix), suffix


def format_by_name(path: Path) -> str | None:
    return SUFFIXES.get(split_name(path.name)[1].lower())


def format_by_content(path: Path) -> str | None:
    with path.open("rb") as file:
        start, candidates = file.read(_START), list(FORMATS)
    if start.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as packed:
                start, candidates = packed.read(348), ["NIFTI"]
        except (OSError, EOFError, zlib.error):
            return None
    return next(
        (name for name in candidates if re.match(FORMATS[name].signature, start, re.S)), None
    )


def refuse_if_foreign(path: Path) -> None:
    """For a file whose content is of no format of ours."""
    with path.open("rb") as file:
        start = file.read(_START)
    for name, signature in _FOREIGN.items():
        if re.match(signature, start, re.S):
            raise ValueError(
                f"it is in the format {name}, which is not supported; convert it to TIFF or .npy"
            )
