"""Netpbm and PFM. Pillow would rescale the counts, and cut 16-bit colour to 8 bits."""

import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ._image import Reading, Refused, Stored, check_size

_FIELD = re.compile(rb"(?:\s|#[^\r\n]*+)*+([^\s#]+)")
_COMMENT = re.compile(rb"#[^\r\n]*")


def _raster(body: bytes, kind: str, shape: tuple[int, ...], dtype: str) -> tuple[np.ndarray, bytes]:
    """The samples, and what follows them."""
    count = int(np.prod(shape))
    if kind in "123":
        text = _COMMENT.sub(b"", body)
        words = re.findall(rb"\S", text) if kind == "1" else text.split()
        values, rest = np.array(words[:count], dtype="S").astype(dtype), b"".join(words[count:])
    else:
        size = shape[0] * -(-shape[1] // 8) if kind == "4" else count * np.dtype(dtype).itemsize
        if len(body) < size:
            raise Refused("it is truncated")
        values, rest = np.frombuffer(body[:size], dtype), body[size:]
        if kind == "4":
            values = np.unpackbits(values.reshape(shape[0], -1), axis=1, count=shape[1])
    if values.size < count:
        raise Refused("it is truncated")
    return values.reshape(shape).astype(values.dtype.newbyteorder("=")), rest


def read(path: Path, reading: Reading) -> Stored:
    data = path.read_bytes()
    kind, fields, at = chr(data[1]), [], 2
    for _ in range(2 if kind in "14" else 3):
        if not (found := _FIELD.match(data, at)):
            raise Refused("it is truncated")
        fields.append(found[1])
        at = found.end()
    width, height, count = int(fields[0]), int(fields[1]), 3 if kind in "36F" else 1
    check_size((height, width), 1, reading.limit)
    top = 1 if kind in "14" else float(fields[2]) if kind in "fF" else int(fields[2])
    if not (0 < abs(top) < np.inf if kind in "fF" else 0 < top < 1 << 16):
        raise Refused(f"it is corrupt: its header gives the maximum or scale as {top}")
    dtype = ("<f4" if top < 0 else ">f4") if kind in "fF" else ">u2" if top > 255 else "u1"
    samples, rest = _raster(data[at + 1 :], kind, (height, width, count), dtype)
    if re.match(rb"\s*P[1-6]\s", rest):
        raise Refused("it holds several images; split it, or save them as a multi-page TIFF")
    comments = _COMMENT.findall(data[:at])
    return Stored(
        samples[::-1] if kind in "fF" else 1 - samples if kind in "14" else samples,
        count,
        "rgb" if count == 3 else "grey",
        "PFM" if kind in "fF" else "PNM",
        bits=1 if kind in "14" else None,
        top=None if kind in "14fF" else int(top),
        own={"comments": comments, "scale": abs(top)},
        own_names=("the comments",) * bool(comments),
    )


def write(file: BinaryIO, image: Stored) -> None:
    samples, colour = image.samples, image.channels == 3
    if image.suffix == ".pbm" and not image.bits:
        raise ValueError(".pbm holds only black and white; use .pgm, .ppm or .pnm")
    if image.suffix == ".pgm" and colour:
        raise ValueError(".pgm holds only grey; use .ppm or .pnm")
    if image.suffix == ".ppm":
        samples, colour = np.broadcast_to(samples, (*samples.shape[:2], 3)), True
    if image.bits and image.suffix not in (".pgm", ".ppm"):
        kind, last, raster = "4", "", np.packbits(samples[..., 0] == 0, axis=1)
    elif samples.dtype.kind == "f":
        kind, last, raster = (
            "fF"[colour],
            f"-{image.own.get('scale', 1):g}\n",
            samples[::-1].astype("<f4"),
        )
    else:
        kind, last = "56"[colour], f"{image.maximum}\n"
        raster = samples.astype(">u2" if image.maximum > 255 else "u1")
    comments = b"".join(comment + b"\n" for comment in image.own.get("comments", ()))
    size = f"{samples.shape[1]} {samples.shape[0]}\n{last}"
    file.write(f"P{kind}\n".encode() + comments + size.encode() + raster.tobytes())
