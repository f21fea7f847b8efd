"""JPEG, BMP and WebP, through Pillow."""

from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, ExifTags, Image, ImageOps, JpegImagePlugin, WebPImagePlugin

from ._image import Refused, Stored, check_size

# Used directly, as Image.open would apply Pillow's own size limit in place of ours.
_READERS: dict[str, Any] = {
    "JPEG": JpegImagePlugin.JpegImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
    "WEBP": WebPImagePlugin.WebPImageFile,
}
_EXIF_PREFIX = b"Exif\0\0"
_QUALITY = 95


def _is_lossy_webp(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(12)
        while len(header := file.read(8)) == 8 and header[:4] not in (b"VP8 ", b"VP8L"):
            size = int.from_bytes(header[4:], "little")
            file.seek(size + size % 2, 1)
    return header[:4] == b"VP8 "


def read(path: Path, limit: int, format: str) -> Stored:
    with _READERS[format](path) as opened:
        check_size(opened.size, 1, limit)
        if getattr(opened, "is_animated", False):
            raise Refused("it is animated; save the frames as a multi-page TIFF")
        turned = opened.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
        image = ImageOps.exif_transpose(opened)
    info, bits = image.info, 1 if image.mode == "1" else None
    if image.mode not in ("1", "L", "RGB", "RGBA", "CMYK"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    channels, colour = {"RGB": (3, "rgb"), "RGBA": (3, "rgb"), "CMYK": (4, "cmyk")}.get(
        image.mode, (1, "grey")
    )
    dpi = info.get("dpi", (0, 0))[:: -1 if turned else 1]
    own: dict[str, Any] = {
        key: info[key] for key in ("progressive", "xmp", "comment") if key in info
    }
    if format == "WEBP":
        own["lossless"] = not _is_lossy_webp(path)
    return Stored(
        np.asarray(image).astype(np.uint8, copy=False).reshape(image.height, image.width, -1),
        channels,
        colour,
        format,
        bits=bits,
        profile=info.get("icc_profile"),
        dpi=(float(dpi[0]), float(dpi[1])) if min(dpi) > 0 else None,
        exif=info.get("exif", b"").removeprefix(_EXIF_PREFIX) or None,
        own=own,
    )


def write(file: BinaryIO, image: Stored) -> None:
    height, width, count = image.samples.shape
    mode = "CMYK" if image.colour == "cmyk" else ("L", "LA", "RGB", "RGBA")[count - 1]
    if image.bits:
        picture = Image.fromarray(image.samples[..., 0].astype(bool))
    else:
        picture = Image.frombytes(mode, (width, height), image.samples.tobytes())
    if image.format == "BMP" and mode.endswith("A"):  # Pillow's header would not declare alpha.
        density = None if image.dpi is None else round(image.dpi[0] / 0.0254)
        file.write(imagecodecs.bmp_encode(np.asarray(picture.convert("RGBA")), ppm=density))
        return
    exif = _EXIF_PREFIX + image.exif if image.exif else None
    options: dict[str, Any] = {"icc_profile": image.profile, "dpi": image.dpi, "exif": exif}
    options = {key: value for key, value in options.items() if value}
    if image.format == "JPEG":
        options.update(quality=_QUALITY, subsampling=0)
    elif image.format == "WEBP":
        options.update(quality=_QUALITY, lossless=True, exact=True)
    picture.save(file, image.format, **{**options, **image.own})
