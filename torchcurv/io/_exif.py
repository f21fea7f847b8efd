"""Small repairs to EXIF and XMP, so that they stay true of a changed picture."""

import re
import struct
from collections.abc import Iterator

EXIF_PREFIX = b"Exif\0\0"
_ORIENTATION, _EXIF_DIRECTORY = 274, 34665
_PAIRS = ((256, 257), (282, 283), (40962, 40963))  # Widths and heights, and the two resolutions.
# What XMP says of further images or a video behind the main picture.
_APPENDED = rb"(?:hdrgm|HDRGainMap|apdi|G?Container|GCamera(?=:(?:Motion|Micro)))"


def _entries(exif: bytes, order: str, at: int) -> Iterator[tuple[int, int]]:
    for index in range(struct.unpack_from(order + "H", exif, at)[0]):
        yield struct.unpack_from(order + "H", exif, at + 2 + 12 * index)[0], at + 2 + 12 * index


def _first_directory(exif: bytes) -> tuple[str, int, dict[int, int]]:
    order = "<" if exif[:2] == b"II" else ">"
    at = struct.unpack_from(order + "I", exif, 4)[0]
    return order, at, dict(_entries(exif, order, at))


def orientation(exif: bytes) -> int:
    try:
        order, _, places = _first_directory(exif)
        kind = struct.unpack_from(order + "H", exif, places[_ORIENTATION] + 2)[0]
        (value,) = struct.unpack_from(order + "HI"[kind == 4], exif, places[_ORIENTATION] + 8)
    except (struct.error, KeyError):
        return 1
    return value if 1 <= value <= 8 else 1


def upright(exif: bytes) -> bytes:
    """For the picture once it is turned.

    Nothing else moves, since a maker's note may point to any place in the block.
    """
    turn = orientation(exif)
    if turn == 1:
        return exif
    (order, at, places), data = _first_directory(exif), bytearray(exif)
    inner = {}
    if _EXIF_DIRECTORY in places:
        try:
            start = struct.unpack_from(order + "I", exif, places[_EXIF_DIRECTORY] + 8)[0]
            inner = dict(_entries(exif, order, start))
        except struct.error:
            pass  # Damaged already, and kept as it is.
    for pair in _PAIRS if turn > 4 else ():
        if all(code in places or code in inner for code in pair):
            one, other = (slice(k + 2, k + 12) for k in map({**inner, **places}.__getitem__, pair))
            data[one], data[other] = exif[other], exif[one]
    count = struct.unpack_from(order + "H", exif, at)[0]
    end, gone = at + 2 + 12 * count, places[_ORIENTATION]
    struct.pack_into(order + "H", data, at, count - 1)
    data[gone : end + 4] = data[gone + 12 : end] + bytes(16)
    return bytes(data)


def upright_xmp(xmp: bytes) -> bytes:
    return re.sub(rb"""(tiff:Orientation(?:=["']|>))[2-8]""", rb"\g<1>1", xmp)


def without_elements(xml: bytes, name: bytes) -> bytes:
    """Without the elements whose name matches this pattern."""
    opening = re.compile(rb"<(" + name + rb")(?:\s[^<>]*+)?/?>")
    kept, at = [], 0
    while start := opening.search(xml, at):
        closing = b"" if start[0].endswith(b"/>") else b"</" + start[1] + b">"
        if (end := xml.find(closing, start.end())) < 0:
            break
        kept.append(xml[at : start.start()])
        at = end + len(closing)
    return b"".join(kept) + xml[at:]


def without_appendices(xmp: bytes) -> tuple[bytes, list[str]]:
    """XMP that declares no gain map or video, and the names of those that it did declare."""
    found = {"HDR gain map": rb"hdrgm:|GainMap", "motion photo's video": rb"MotionPhoto|MicroVideo"}
    names = [name for name, pattern in found.items() if re.search(pattern, xmp)]
    attribute = (
        rb"\s(?:" + _APPENDED + rb":\w++|xmlns:" + _APPENDED + rb""")=(?:"[^"]*+"|'[^']*+')"""
    )
    return re.sub(attribute, b"", without_elements(xmp, _APPENDED + rb":\w++")), names
