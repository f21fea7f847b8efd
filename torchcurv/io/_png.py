"""PNG, through libpng. Without imagecodecs, Pillow takes all but 16-bit colour, which it cuts."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from . import _exif, _previews
from ._image import DEFLATE, Reading, Refused, Stored, check_length, check_size, refuse_animation

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_CODING = b"IHDR PLTE tRNS hIST iDOT".split()
_OF_THE_TYPE = b"bKGD", b"sBIT"
# PNG forbids copying a chunk whose last letter is a capital, unless it is known to stay true.
_STILL_TRUE = b"gAMA cHRM sRGB cICP iCCP mDCV cLLI sCAL pCAL sTER tIME sPLT".split()
_SHARED = b"iCCP", b"pHYs", b"eXIf", b"sRGB", b"tIME", *_OF_THE_TYPE
_INCHES_PER_METRE = 1 / 0.0254
_MAX_PROFILE = 1 << 24


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = len(SIGNATURE)
    while True:
        length = int.from_bytes(data[at : at + 4])
        end = at + 12 + length
        if end > len(data):
            raise Refused("it is truncated")
        name, body = data[at + 4 : at + 8], data[at + 8 : end - 4]
        if zlib.crc32(body, zlib.crc32(name)) != int.from_bytes(data[end - 4 : end]):
            raise Refused(f"it is corrupt: the checksum of chunk {name!r} is wrong")
        if name == b"IEND":
            return
        yield name, body
        at = end


def _chunk(name: bytes, body: bytes) -> bytes:
    return len(body).to_bytes(4) + name + body + zlib.crc32(name + body).to_bytes(4)


def _text_without_previews(name: bytes, body: bytes) -> tuple[bytes, bytes]:
    """ImageMagick and GIMP keep EXIF and other profiles in text chunks, as hexadecimal digits."""
    keyword, _, text = body.partition(b"\0")
    header, is_packed = b"", name == b"zTXt"
    if name == b"iTXt":
        language, translation, rest = text[2:].split(b"\0", 2)
        header, is_packed = b"\0\0" + language + b"\0" + translation + b"\0", text[0] == 1
        text = rest
    if is_packed:
        stream = zlib.decompressobj()
        text = stream.decompress(text[name == b"zTXt" :], _MAX_PROFILE)
        if not stream.eof:
            raise ValueError("the text is cut short, or too long to be searched")
    if keyword.startswith(b"Raw profile type"):
        kind, _, digits = text.split(None, 2)
        old = bytes.fromhex(digits.decode())
        is_bare = old.startswith((b"II*\0", b"MM\0*"))
        new = _previews.from_exif(old) if is_bare else _previews.erased(old)
        text = b"\n%s\n%8d\n%s\n" % (kind, len(new), new.hex("\n", -36).encode())
    else:
        old, new = text, (text := _previews.erased(text))
    if new == old:
        return name, body
    return b"iTXt" if header else b"tEXt", keyword + b"\0" + header + text


def _without_previews(name: bytes, body: bytes) -> tuple[bytes, bytes] | None:
    """The chunk as it may be kept, if at all."""
    if name == b"eXIf":
        exif = _previews.from_exif(body.removeprefix(_exif.EXIF_PREFIX))
        return (name, exif) if exif else None
    if name in (b"tEXt", b"zTXt", b"iTXt"):
        try:
            return _text_without_previews(name, body)
        except (ValueError, IndexError, zlib.error):
            return None
    is_unsafe = name[3:].islower() and (name == b"zxIf" or _previews.may_hold_a_picture(body))
    return None if is_unsafe else (name, body)


def _portable(
    chunks: list[tuple[bytes, bytes]], recoded: bool
) -> tuple[list[tuple[bytes, bytes]], list[str]]:
    kept, losses = [], []
    for name, body in chunks:
        if name[3:].islower() or name in _STILL_TRUE or (name in _OF_THE_TYPE and not recoded):
            if (chunk := _without_previews(name, body)) is None:
                losses.append(
                    f"its {name.decode('latin-1')} chunk is dropped: it may show the old pixels"
                )
            else:
                kept.append(chunk)
                losses += [_previews.ERASED] * (not body.endswith(chunk[1]))
        elif name not in _CODING:
            losses.append(
                f"its {name.decode('latin-1')} chunk is dropped: it was of the old pixels"
            )
    return kept, list(dict.fromkeys(losses))


def _decoded(data: bytes, depth: int, kind: int) -> np.ndarray:
    """Grey or RGB, with alpha where there is transparency, in 8 or 16 bits."""
    try:
        import imagecodecs
    except ImportError:
        from PIL import PngImagePlugin

        image = PngImagePlugin.PngImageFile(io.BytesIO(data))
        alpha = image.has_transparency_data
        if (depth == 16 and (kind or alpha)) or (depth < 8 and not kind and alpha):
            raise
        mode = ("RGB" if kind & 2 else "L") + "A" * alpha
        return np.asarray(image if depth == 16 else image.convert(mode))
    return imagecodecs.png_decode(data)


def read(path: Path, reading: Reading) -> Stored:
    with path.open("rb") as file:
        header = file.read(26)
    if len(header) < 26:
        raise Refused("it is truncated")
    width, height, depth, kind = struct.unpack(">IIBB", header[16:])
    check_size((height, width), 1, reading.limit)
    data = path.read_bytes()
    chunks = [(name, body) for name, body in _chunks(data) if name != b"IDAT"]
    found = dict(chunks)
    if b"acTL" in found:
        raise refuse_animation()
    check_length(height * width * depth * {2: 3, 4: 2, 6: 4}.get(kind, 1) // 8, len(data), DEFLATE)
    samples = _decoded(data, depth, kind).reshape(height, width, -1)
    bits = depth if depth < 8 and kind == 0 and samples.shape[2] == 1 else None
    profile = dpi = None
    if b"iCCP" in found:
        profile = zlib.decompressobj().decompress(
            found[b"iCCP"].split(b"\0", 1)[1][1:], _MAX_PROFILE
        )
    if found.get(b"pHYs", b"")[8:] == b"\1":
        across, down = struct.unpack(">II", found[b"pHYs"][:8])
        dpi = across / _INCHES_PER_METRE, down / _INCHES_PER_METRE
    kept, losses = _portable(chunks, kind == 3 or b"tRNS" in found)
    if not data.rstrip(b"\0").endswith(_chunk(b"IEND", b"")):
        losses.append("the data appended behind the picture is dropped")
    names = (
        "the text" if n.endswith(b"Xt") else f"the {n.decode('latin-1')} chunk"
        for n, _ in kept
        if n not in _SHARED
    )
    rgb = samples.shape[2] > 2
    return Stored(
        samples >> (8 - bits) if bits else samples,
        channels=3 if rgb else 1,
        colour="rgb" if rgb else "grey",
        format="PNG",
        bits=bits,
        profile=profile,
        dpi=dpi,
        exif=dict(kept).get(b"eXIf"),
        own={"chunks": kept},
        own_names=tuple(dict.fromkeys(names)),
        losses=tuple(losses),
        orientation=_exif.orientation(dict(kept).get(b"eXIf", b"")),
    )


def _encode_packed(samples: np.ndarray, bits: int) -> bytes:
    """Grey of under eight bits, which no encoder at hand writes."""
    height, width, _ = samples.shape
    rows = np.packbits(
        np.unpackbits(samples.astype(np.uint8), axis=2)[..., -bits:].reshape(height, -1), 1
    )
    header = _chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, bits, 0, 0, 0, 0))
    body = _chunk(b"IDAT", zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes()))
    return SIGNATURE + header + body + _chunk(b"IEND", b"")


def _encoded(samples: np.ndarray) -> bytes:
    """Run-length coding of the filtered rows suits photographs, and is several times quicker."""
    try:
        import imagecodecs
    except ImportError:
        from PIL import Image

        if samples.itemsize > 1 and samples.shape[-1] > 1:
            raise
        picture = Image.fromarray(samples[..., 0] if samples.shape[-1] == 1 else samples)
        picture.save(coded := io.BytesIO(), "PNG", compress_type=zlib.Z_RLE)
        return coded.getvalue()
    return bytes(imagecodecs.png_encode(samples, strategy=zlib.Z_RLE, filter=128))


def write(file: BinaryIO, image: Stored) -> None:
    if image.bits:
        data = _encode_packed(image.samples, image.bits)
    else:
        data = _encoded(np.ascontiguousarray(image.samples))
    chunks = list(image.own.get("chunks", ()))
    if "chunks" not in image.own:
        if image.profile:
            chunks.append((b"iCCP", b"profile\0\0" + zlib.compress(image.profile)))
        if image.dpi:
            density = (round(d * _INCHES_PER_METRE) for d in image.dpi)
            chunks.append((b"pHYs", struct.pack(">IIB", *density, 1)))
        if image.exif:
            chunks.append((b"eXIf", image.exif))
    header = len(SIGNATURE) + 25
    file.write(data[:header] + b"".join(_chunk(*chunk) for chunk in chunks))
    file.write(memoryview(data)[header:])
