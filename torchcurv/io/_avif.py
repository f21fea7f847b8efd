"""AVIF. Pillow takes eight bits with their metadata, and imagecodecs the deeper samples."""

import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import AvifImagePlugin

from . import _exif, _photo
from ._boxes import boxes
from ._image import Reading, Stored, check_size, refuse_animation
from ._layout import turned

_MONOCHROME = 0x10  # A flag in the codec's configuration box, av1C.
_NEARLY = 0.85  # Of the size of our own lossless coding.
_ORDINARY = ((1, 2), (1, 2, 6, 13))  # The codes of sRGB's primaries and curve, or of none.


def _encoded(image: Stored, quality: int) -> bytes:
    """Without metadata; at a quality of 100 it is lossless."""
    import imagecodecs

    primaries, transfer = image.own.get("space", (1, 13))
    colours: Any = {"primaries": primaries, "transfer": transfer, "pixelformat": "444"}
    samples, depth = np.ascontiguousarray(image.samples), image.maximum.bit_length()
    return bytes(imagecodecs.avif_encode(samples, quality, bitspersample=depth, **colours))


def read(path: Path, reading: Reading) -> Stored:
    data = path.read_bytes()
    header = dict(boxes(data)).get(b"meta", b"")
    for found in re.finditer(rb"ispe\0\0\0\0(.{8})", header, re.S):  # Before libavif's own limit.
        check_size(struct.unpack(">2I", found[1]), 1, reading.limit)
    with AvifImagePlugin.AvifImageFile(path) as opened:
        check_size(opened.size, 1, reading.limit)
        if opened.is_animated:
            raise refuse_animation()
        turn = _exif.orientation(opened.info.get("exif", b"").removeprefix(_exif.EXIF_PREFIX))
        image = _photo.from_pillow(opened, "AVIF")
    gone = {"HDR gain map": b"tmap" in header, "thumbnail": b"thmb" in header}
    gone["cropping"] = b"clap" in header
    # The picture and its alpha each have a byte of flags, which give the depth and the colour.
    flags = [found[0] for found in re.findall(rb"av1C\x81.(.)", header, re.S)] or [0]
    depth = 8 + 2 * (flags[0] >> 6 & 1) + 2 * (flags[0] >> 5 & 1)
    if image.channels == 3 and all(flag & _MONOCHROME for flag in flags):  # Pillow expanded it.
        image = replace(image, samples=image.samples[..., 2:].copy(), channels=1, colour="grey")
    coded = re.search(rb"colrnclx(....)", header, re.S)
    space = struct.unpack(">2H", coded[1]) if coded else (1, 13)
    unusual = any(code not in usual for code, usual in zip(space, _ORDINARY, strict=True))
    if depth > 8 or (unusual and not image.profile):
        import imagecodecs

        samples = imagecodecs.avif_decode(data)
        samples = turned(samples.reshape(*samples.shape[:2], -1), turn)
        colour = samples.shape[-1] > 2
        image = replace(
            image,
            samples=samples,
            channels=3 if colour else 1,
            colour="rgb" if colour else "grey",
            top=2**depth - 1,
            own={**image.own, "space": space},
            own_names=(*image.own_names, *["the colour space"] * unusual),
        )
    losses = (f"its {what} is dropped" for what, present in gone.items() if present)
    # No flag says that a file is lossless. Its colours are then coded as RGB, or it is as large.
    matrix = re.search(rb"colrnclx....\0\0", header, re.S)
    lossless = bool(matrix) or (
        image.channels == 1 and len(data) > _NEARLY * len(_encoded(image, 100))
    )
    return replace(
        image,
        losses=(*image.losses, *losses),
        lossy=not lossless,
        own={**image.own, "lossless": lossless},
    )


def write(file: BinaryIO, image: Stored) -> list[str]:
    options: dict[str, Any] = _photo.metadata(image)
    options.pop("dpi", None)
    quality = 100 if image.own.get("lossless") else _photo.QUALITY
    if "space" not in image.own and quality < 100:
        picture = _photo.to_pillow(image)
        picture = picture.convert("RGBA") if picture.mode == "LA" else picture
        subsampling = "4:0:0" if image.channels == 1 else "4:4:4"  # The first has no colour.
        picture.save(file, "AVIF", quality=quality, subsampling=subsampling, **options)
        return []
    file.write(_encoded(image, quality))
    names = {"icc_profile": "colour profile", "exif": "EXIF data", "xmp": "XMP data"}
    return [f"its {names[key]} is dropped: the encoder for it takes none" for key in options]
