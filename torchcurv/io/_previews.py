"""Erasing the pictures that hide in metadata, since they still show the old pixels.

Each function returns its data unchanged if it finds none.
"""

import re
import struct

import numpy as np

from ._exif import EXIF_PREFIX, without_elements
from ._ifd import DIRECTORY_TAGS, SIZES

ERASED = "the previews in its metadata are erased, since they showed the old pixels"
WHOLE_PICTURES = (0x501B, 37724)
"""The tags of Windows's thumbnail and of Photoshop's layers."""

# Minolta and Sony overwrite a preview's first byte. A table of rising numbers goes on with 0xFF.
_JPEG = rb"\xff\xd8\xff[\xc0-\xfe][^\xff]|\xd8\xff\xdb\0[\x43\x84]"
_OTHER = rb"\x89PNG\r\n|GIF8[79]a.[\0-\x08]|RIFF....WEBPVP8|\xff\x4f\xff\x51\0|\0.ftyp(?:avif|heic)"
_PICTURE = re.compile(_JPEG + b"|(" + _OTHER + rb"|BM....\0\0\0\0..\0\0[\x28\x6c\x7c]\0\0\0)", re.S)
_SCAN = re.compile(rb"\xff\xda\0[\x08\x0a\x0c\x0e]")  # Without one, a JPEG's start is chance.
# JPEG, PNG, GIF, WebP, TIFF and BMP in Base64, whose lines XML may break with entities.
_BASE64 = re.compile(
    rb"(?<![\w+/])(?:/9j/|iVBORw0K|R0lGOD|UklGR|SUkqA|TU0AK|Qk[0-3][\w+/]{5}AAAA)"
    rb"(?=[\w+/]{24})(?:[\w+/=\s]++|&#\w{1,4};)++"
)
_BINARY = re.compile(rb"[\0-\x08\x0e-\x1f]")
_SMALLEST_RAW = 64 * 64  # Bytes of an uncompressed picture that is worth hiding.
_POINTERS = (273, 279, 324, 325, 330, 513, 514)  # Where a directory's pixels are, and their length.
_THUMBNAIL_RESOURCES, _EXIF_RESOURCES = (1033, 1036), (1058, 1059)


def _without_streams(data: bytes) -> bytes:
    """Zeros in place of embedded picture files, so that all offsets stay true."""
    last_scan = max((scan.start() for scan in _SCAN.finditer(data)), default=0)
    found = [start for start in _PICTURE.finditer(data) if start[1] or start.start() < last_scan]
    if not found:
        return data
    start, end = found[0].start(), data.rfind(b"\xff\xd9", found[-1].end()) + 2
    if end < 2 or any(picture[1] for picture in found):
        end = len(data)
    return data[:start] + bytes(end - start) + data[end:]


def _from_photoshop(data: bytes) -> bytes:
    kept, at = [], 0
    while data.startswith(b"8BIM", at) and at + 12 <= len(data):
        code, start = int.from_bytes(data[at + 4 : at + 6]), at + 12 + data[at + 6] // 2 * 2
        size = int.from_bytes(data[start - 4 : start])
        end = start + size + size % 2
        if code not in _THUMBNAIL_RESOURCES:
            old = data[start : start + size]
            new = from_exif(old) if code in _EXIF_RESOURCES else _from_plain(old)
            kept.append(data[at:start] + new.ljust(len(old), b"\0") + data[start + size : end])
        at = end
    return b"".join(kept) + _without_streams(data[at:])


def _from_plain(data: bytes) -> bytes:
    return _without_streams(_BASE64.sub(b"", without_elements(data, rb"\w++:Thumbnails")))


def erased(data: bytes) -> bytes:
    """From EXIF with its prefix, Photoshop's resources, XMP, other text, or unknown bytes."""
    if data.startswith(EXIF_PREFIX):
        return EXIF_PREFIX + from_exif(data.removeprefix(EXIF_PREFIX))
    return _from_photoshop(data) if data.startswith(b"8BIM") else _from_plain(data)


def from_tag(code: int, kind: int, value: bytes) -> bytes:
    """From the value of a TIFF or EXIF tag, which keeps its length."""
    if code in WHOLE_PICTURES:
        return bytes(len(value))
    if SIZES[kind] > 1 and code != 33723:  # IPTC's bytes are often declared as integers.
        return value
    return erased(value).ljust(len(value), b" " if code == 700 else b"\0")[: len(value)]


def may_hold_a_picture(data: bytes) -> bool:
    """For a block of unknown layout, in which a picture need have no signature."""
    return erased(data) != data or (
        len(data) >= _SMALLEST_RAW and bool(_BINARY.search(data.rstrip(b"\0")))
    )


def from_exif(exif: bytes) -> bytes:
    """Only what the main picture's directories reach is kept, each byte in its place.

    So a thumbnail goes even if nothing points to it, and a maker note's offsets stay true.
    """
    if exif[:2] not in (b"II", b"MM") or len(exif) < 10:
        return b""
    order = "<" if exif[:2] == b"II" else ">"
    kept, seen, budget = bytearray(exif[:8].ljust(len(exif), b"\0")), set[int](), 4 * len(exif)
    waiting, length, has_picture = [struct.unpack_from(order + "I", exif, 4)[0]], 8, False
    while waiting and len(seen) < 8:
        if (at := waiting.pop()) in seen or not 8 <= at <= len(exif) - 2:
            continue
        seen.add(at)
        count = min(struct.unpack_from(order + "H", exif, at)[0], (len(exif) - at - 2) // 12)
        end, rows = at + 2 + 12 * count, []
        has_picture |= any(exif[end : end + 4])
        for row in (exif[k : k + 12] for k in range(at + 2, end, 12)):
            code, kind, number, start = struct.unpack(order + "HHII", row)
            if code in _POINTERS:
                has_picture = True
                continue
            rows.append(row)
            if code in DIRECTORY_TAGS:
                waiting.append(start)
            elif (size := number * SIZES.get(kind, 0)) > 4 and budget > 0:
                value = exif[start : start + size]
                kept[start : start + len(value)] = new = from_tag(code, kind, value)
                has_picture |= new != value
                length, budget = max(length, start + len(value)), budget - len(value)
        table = struct.pack(order + "H", len(rows)) + b"".join(rows)
        kept[at:end], length = table.ljust(end - at, b"\0"), max(length, end + 4)
    stray = int(np.count_nonzero(np.frombuffer(exif, np.uint8) != np.frombuffer(kept, np.uint8)))
    has_picture |= stray >= _SMALLEST_RAW // 4 or _without_streams(exif) != exif
    return _without_streams(bytes(kept[:length])) if has_picture else exif
