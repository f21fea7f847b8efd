"""JPEG 2000, through OpenJPEG. It is written losslessly, inside the boxes that it came in."""

import struct
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from . import _previews
from ._boxes import box, boxes
from ._image import Reading, Refused, Stored, check_size

_CODESTREAM = b"\xff\x4f\xff\x51"
_FRAMEWORK = (b"jP  ", b"ftyp", b"jp2h", b"jp2c", b"rreq")
_GREY, _SYCC = (b"\1\0\0\0\0\0" + bytes([space]) for space in (17, 18))
_EXIF = b"JpgTiffExif->JP2", bytes.fromhex("0537cdab9d0c4431a72afa561f2a113e")


def _without_previews(name: bytes, content: bytes) -> bytes:
    if name in _FRAMEWORK:
        return content
    label = content[: 16 * (name == b"uuid")]
    rest = content.removeprefix(label)
    is_exif = label in _EXIF and not rest.startswith(b"Exif")
    return label + (_previews.from_exif(rest) if is_exif else _previews.erased(rest))


def read(path: Path, reading: Reading) -> Stored:
    data = path.read_bytes()
    parts = [] if data.startswith(_CODESTREAM) else list(boxes(data))
    stream = dict(parts).get(b"jp2c", b"") if parts else data
    if not stream.rstrip(b"\0").endswith(b"\xff\xd9"):
        raise Refused("it is truncated")
    right, bottom, left, top = struct.unpack_from(">4I", stream, 8)
    count = int.from_bytes(stream[40:42])
    check_size((bottom - top, right - left), count, reading.limit)
    components = {tuple(stream[42 + 3 * k : 45 + 3 * k]) for k in range(count)}
    if len({depth for depth, _, _ in components}) > 1:
        raise Refused("its components differ in depth, which is not supported")
    header = dict(boxes(dict(parts).get(b"jp2h", b"")))
    samples = imagecodecs.jpeg2k_decode(data, planar=False)
    samples = samples.reshape(*samples.shape[:2], -1)
    roles = list(struct.iter_unpack(">3H", header.get(b"cdef", b"\0\0")[2:]))
    alphas = sum(kind in (1, 2) for _, kind, _ in roles)
    channels, colours = samples.shape[-1] - alphas, header.get(b"colr", b"")
    shuffled = any(kind == 0 and colour not in (k + 1, 65535) for k, kind, colour in roles)
    subsampled = any(steps != [1, 1] for _, *steps in components)
    is_ycc = colours.endswith(_SYCC[2:]) and colours[0] == 1
    recoded = b"pclr" in header or is_ycc or shuffled or subsampled
    depth = 8 * samples.itemsize if b"pclr" in header else (stream[42] & 127) + 1
    names = {
        f"the {name.decode('latin-1').strip()} box": None
        for name, _ in parts
        if name not in _FRAMEWORK
    }
    change = "its colours are stored as plain RGB, under a new header"
    kept = [(name, _without_previews(name, content)) for name, content in parts]
    return Stored(
        samples,
        channels,
        "rgb" if channels >= 3 and colours != _GREY else "grey",
        "JPEG 2000",
        profile=colours[3:] if colours[:1] in (b"\2", b"\3") else None,
        own={"boxes": kept, "recoded": recoded, "changes": [change] * bool(recoded and parts)},
        own_names=(*names, *["the resolution"] * (b"res " in header)),
        losses=(_previews.ERASED,) * (kept != parts),
        top=2 ** (depth - (samples.dtype.kind == "i")) - 1,
    )


def write(file: BinaryIO, image: Stored) -> list[str]:
    samples, parts = np.ascontiguousarray(image.samples), image.own.get("boxes")
    notes = []
    if image.suffix in (".j2k", ".j2c"):  # A bare codestream.
        if parts and (image.own_names or image.profile):
            notes.append(f"{image.suffix} has no boxes, so its profile and metadata are dropped")
        if samples.shape[-1] > image.channels:
            notes.append(f"{image.suffix} cannot mark alpha, so that becomes a band")
        parts = []
    elif image.suffix:
        parts = parts or None
    plain = parts == [] or (parts and not image.own["recoded"])
    spaces = imagecodecs.JPEG2K.CLRSPC
    coded = imagecodecs.jpeg2k_encode(
        samples[..., 0] if samples.shape[-1] == 1 else samples,
        codecformat="j2k" if plain else "jp2",
        colorspace=spaces.SRGB if image.colour == "rgb" else spaces.GRAY,
        planar=False,
        bitspersample=image.maximum.bit_length() + (samples.dtype.kind == "i"),
        reversible=True,
        mct=image.colour == "rgb",
    )
    if not parts:
        file.write(coded)
        return notes
    new = {b"jp2c": bytes(coded)} if plain else dict(boxes(bytes(coded)))
    for name, content in parts:
        file.write(box(name, new.get(name, content)))
    return notes
