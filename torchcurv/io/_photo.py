"""What the formats that go through Pillow share; and BMP, WebP and GIF themselves."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, GifImagePlugin, Image, WebPImagePlugin

from . import _exif, _previews
from ._exif import EXIF_PREFIX
from ._formats import format_by_content
from ._image import Reading, Stored, check_length, check_size, refuse_animation
from ._layout import turned

QUALITY = 95

# Used directly, as Image.open would apply Pillow's own size limit in place of ours.
_READERS: dict[str, Any] = {
    "BMP": BmpImagePlugin.BmpImageFile,
    "WEBP": WebPImagePlugin.WebPImageFile,
    "GIF": GifImagePlugin.GifImageFile,
}
_WEBP_CHUNKS = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ICCP", b"EXIF", b"XMP ")
_OWN = {"xmp": "the XMP data", "comment": "the comment"}


def from_pillow(image: Image.Image, format: str) -> Stored:
    """The picture is turned upright for good, and its metadata says so."""
    image.load()
    info, bits = image.info, 1 if image.mode == "1" else None
    exif = info.get("exif", b"").removeprefix(EXIF_PREFIX)
    found = exif, {key: info[key] for key in _OWN if info.get(key)}
    exif, extra = _previews.from_exif(exif), {k: _previews.erased(v) for k, v in found[1].items()}
    losses = [_previews.ERASED] * ((exif, extra) != found)
    turn, exif = _exif.orientation(exif), _exif.upright(exif)
    if image.mode not in ("1", "L", "RGB", "RGBA", "CMYK") or "transparency" in info:
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    channels, colour = {"RGB": (3, "rgb"), "RGBA": (3, "rgb"), "CMYK": (4, "cmyk")}.get(
        image.mode, (1, "grey")
    )
    dpi = info.get("dpi", (0, 0))[:: -1 if turn > 4 else 1]
    if "xmp" in extra and turn > 1:
        extra["xmp"] = _exif.upright_xmp(extra["xmp"])
    samples = np.asarray(image).astype(np.uint8, copy=False).reshape(image.height, image.width, -1)
    return Stored(
        turned(samples, turn),
        channels,
        colour,
        format,
        bits=bits,
        profile=info.get("icc_profile"),
        dpi=(float(dpi[0]), float(dpi[1])) if min(dpi) > 0 else None,
        exif=exif or None,
        own={"options": extra, "turned": turn > 1},
        own_names=tuple(_OWN[key] for key in extra),
        losses=tuple(losses),
    )


def to_pillow(image: Stored) -> Image.Image:
    height, width, count = image.samples.shape
    if image.bits:
        return Image.fromarray(image.samples[..., 0].astype(bool))
    mode = "CMYK" if image.colour == "cmyk" else ("L", "LA", "RGB", "RGBA")[count - 1]
    return Image.frombytes(mode, (width, height), image.samples.tobytes())


def metadata(image: Stored) -> dict[str, Any]:
    """As keywords of Pillow's ``save``."""
    exif = EXIF_PREFIX + image.exif if image.exif else None
    options = {"icc_profile": image.profile, "dpi": image.dpi, "exif": exif}
    return {key: value for key, value in options.items() if value} | image.own.get("options", {})


def _webp_chunks(data: bytes) -> Iterator[bytes]:
    at = 12
    while len(header := data[at : at + 8]) == 8:
        yield header[:4]
        size = int.from_bytes(header[4:], "little")
        at += 8 + size + size % 2


def _unread(data: bytes, format: str) -> list[str]:
    """The metadata that Pillow passes over."""
    if format == "WEBP":
        return [
            f"its chunk {n.decode('latin-1')!r}"
            for n in _webp_chunks(data)
            if n not in _WEBP_CHUNKS
        ]
    if format == "BMP":
        return ["its colour profile"] * (data[14] >= 124 and data[70:74] in (b"DEBM", b"KNIL"))
    blocks = re.findall(rb"\x21\xff\x0b([ -~]{11})", data)
    return [f"its block {name.decode()!r}" for name in blocks if not name.startswith(b"NETSCAPE")]


def read(path: Path, reading: Reading) -> Stored:
    format = str(format_by_content(path))
    with _READERS[format](path) as opened:
        check_size(opened.size, 1, reading.limit)
        if format == "BMP" and opened.info.get("compression") in (0, 3):  # Not run-length coded.
            check_length(opened.width * opened.height // 8, path.stat().st_size)
        if getattr(opened, "is_animated", False):
            raise refuse_animation()
        image = from_pillow(opened, format)
    data = path.read_bytes()
    losses = (f"{what} is dropped" for what in _unread(data, format))
    lossy = format == "WEBP" and b"VP8 " in _webp_chunks(data)
    return replace(image, losses=(*image.losses, *losses), lossy=lossy)


def _write_gif(file: BinaryIO, image: Stored) -> list[str]:
    """With exact colours while there are few enough, and the last index for transparency."""
    colours = np.broadcast_to(image.samples[..., : image.channels], (*image.samples.shape[:2], 3))
    alpha = image.samples[..., -1] if image.samples.shape[-1] > image.channels else None
    room, notes = 256 - (alpha is not None), []
    codes, indices = np.unique(colours @ np.array([1 << 16, 1 << 8, 1]), return_inverse=True)
    palette = np.stack((codes >> 16, codes >> 8 & 255, codes & 255), -1).flatten().tolist()
    if len(codes) > room:
        notes.append(f"GIF holds {room} colours, so the {len(codes):,} of the result are reduced")
        reduced = Image.fromarray(np.ascontiguousarray(colours)).quantize(room)
        indices, palette = np.asarray(reduced), (reduced.getpalette() or [])[: 3 * room]
    indices = indices.reshape(colours.shape[:2]).astype(np.uint8)
    options = image.own.get("options", {})
    if alpha is not None:
        notes += ["GIF has no partial transparency"] * bool(((alpha > 0) & (alpha < 255)).any())
        indices, options = np.where(alpha < 128, 255, indices), {**options, "transparency": 255}
    picture = Image.frombytes("P", indices.shape[::-1], indices.astype(np.uint8).tobytes())
    picture.putpalette(palette + [0] * (768 - len(palette)))
    picture.save(file, "GIF", optimize=False, **options)
    return notes


def write(file: BinaryIO, image: Stored) -> list[str] | None:
    if image.format == "GIF":
        return _write_gif(file, image)
    picture = to_pillow(image)
    if image.format == "WEBP":
        picture.save(
            file, "WEBP", quality=QUALITY, lossless=not image.lossy, exact=True, **metadata(image)
        )
    elif picture.mode.endswith("A"):  # Pillow's header would not declare alpha.
        import imagecodecs

        density = None if image.dpi is None else round(image.dpi[0] / 0.0254)
        file.write(imagecodecs.bmp_encode(np.asarray(picture.convert("RGBA")), ppm=density))
    else:
        picture.save(file, "BMP", **metadata(image))
    return None
