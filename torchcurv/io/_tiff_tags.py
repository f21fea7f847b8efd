"""Which of a TIFF's tags go along: all, but for those that describe how its pixels were stored."""

import re
from collections.abc import Iterable

import tifffile

from . import _previews
from ._ifd import Entry
from ._sidecars import without_statistics

GEO = (33550, 33920, 33922, 34264, 34735, 34736, 34737, 50844)
DESCRIPTION, ORIENTATION, COLOUR_MAP, NODATA = 270, 274, 320, 42113
RESOLUTION = (282, 283, 296)
_GDAL_METADATA, _MAKER_NOTE, _PROFILE = 42112, 37500, 34675

STRUCTURE = frozenset(
    (
        *(256, 257, 258, 259, 262, 277, 284, 338, 339, 32997, 32998),  # Size and type.
        *(266, 273, 278, 279, 288, 289, 322, 323, 324, 325, 330),  # Where the pixels are.
        *(292, 293, 317, 347, 400, *range(512, 522), 529, 530, 531, 532, 50674),  # The codec's.
    )
)
"""The writer sets these anew."""

# These point to other places in the file, in ways that only their makers know.
_POINTERS = {
    34412: "Zeiss LSM metadata",
    **dict.fromkeys(range(33628, 33632), "MetaMorph metadata"),
    **dict.fromkeys((33471, 33560), "Olympus metadata"),
    37706: "TVIPS metadata",
    **dict.fromkeys((65420, 65426, 65432), "the Hamamatsu index"),
}
_OF_INTEGERS = COLOUR_MAP, 280, 281, 290, 291, 301, 340, 341  # Tables and extremes of the samples.
_OME_TYPE = rb"""(\s(?:Pixel)?Type=["'])(?:u?int\d\d?|bit|float)(?=["'])"""
_SELF_CONTAINED_NOTES = (b"Nikon\0\2", b"OLYMPUS\0", b"OM SYSTEM", b"FUJIFILM", b"Apple iOS")
_UNREMARKABLE = {254, 255, ORIENTATION, *RESOLUTION, _PROFILE, NODATA, COLOUR_MAP, *GEO}


def _name(code: int) -> str:
    name = tifffile.TIFF.TAGS.get(code, None) or tifffile.TIFF.EXIF_TAGS.get(code, None)
    return f"{name} ({code})" if name else str(code)


def portable(entries: Iterable[Entry], losses: dict[str, None]) -> tuple[Entry, ...]:
    """The entries that stay true in another file; ``losses`` gains a warning for each other."""
    kept = []
    for entry in entries:
        code, data = entry.code, entry.data
        if code in _POINTERS:
            losses[f"{_POINTERS[code]} is dropped, since it points into the old file"] = None
        elif data is None:
            losses[f"the tag {_name(code)} is dropped, since it cannot be read"] = None
        elif isinstance(data, tuple):
            kept.append(entry._replace(data=portable(data, losses)))
        elif code in _previews.WHOLE_PICTURES:
            losses[f"the tag {_name(code)} is dropped, since it showed the old pixels"] = None
        elif code == _MAKER_NOTE and not data.startswith(_SELF_CONTAINED_NOTES):
            losses["the EXIF MakerNote is dropped, since it may point into the old file"] = None
        elif code == _GDAL_METADATA and (text := without_statistics(data)) != data:
            kept.append(entry._replace(size=len(text), data=text))
            losses["GDAL's statistics are dropped, since they were of the old pixels"] = None
        elif code != _PROFILE and (value := _previews.from_tag(code, entry.type, data)) != data:
            kept.append(entry._replace(data=value))
            losses[_previews.ERASED] = None
        else:
            kept.append(entry)
    return tuple(kept)


def is_shape_only(entry: Entry) -> bool:
    """Whether it is the description in which tifffile notes an array's shape, and no more."""
    data = entry.data if entry.code == DESCRIPTION and isinstance(entry.data, bytes) else b""
    return data.startswith(b'{"shape":') and data.count(b":") <= 1 + (b'"axes":' in data)


def names(pages: Iterable[Iterable[Entry]]) -> tuple[str, ...]:
    """What another format would lose of them."""
    entries = {e.code: e for page in pages for e in page if not is_shape_only(e)}
    if 305 in entries and entries[305].data == b"tifffile.py\0":
        del entries[305]
    others = [_name(code) for code in sorted(entries.keys() - _UNREMARKABLE)]
    found = {
        "the GeoTIFF tags": entries.keys() & set(GEO),
        "the colour map": COLOUR_MAP in entries,
        f"the TIFF tags {', '.join(others)}": others,
    }
    return tuple(name for name, present in found.items() if present)


def for_floats(pages: Iterable[Iterable[Entry]], size: int) -> list[tuple[Entry, ...]]:
    """With OME's type renamed to floats of this many bytes."""

    def renamed(entry: Entry) -> Entry:
        if entry.code != DESCRIPTION or not isinstance(entry.data, bytes):
            return entry
        text = re.sub(_OME_TYPE, rb"\1" + (b"float" if size == 4 else b"double"), entry.data)
        text = re.sub(rb"""\sSignificantBits=["']\d++["']""", b"", text)
        return entry._replace(size=len(text), data=text)

    return [tuple(map(renamed, page)) for page in without(pages, *_OF_INTEGERS)]


def without(pages: Iterable[Iterable[Entry]], *codes: int) -> list[tuple[Entry, ...]]:
    return [tuple(e for e in page if e.code not in codes) for page in pages]
