"""TIFF, with ImageJ, OME and GeoTIFF metadata, through tifffile.

Pages go back in the order that they came, so the first page's description stays true of them.
"""

import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from ._image import Refused, Stored, check_size

GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_NODATA = 42113
_ORIENTATION = 274
# Names, position, date, XMP, copyright, GDAL's metadata and ImageJ's.
_OTHER_TAGS = (269, 271, 272, 285, 286, 287, 306, 315, 700, 33432, 42112, _NODATA, 50838, 50839)
_LOSSLESS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.ZSTD,
    COMPRESSION.LZMA,
)
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}
_CLASSIC_LIMIT = 2**31


def _full_pages(tiff: tifffile.TiffFile) -> list[Any]:
    """The pages, less thumbnails and overviews, once they are known to be whole and alike."""
    pages = [page.aspage() for page in tiff.pages]
    handle, size = tiff.filehandle, tiff.filehandle.size
    if not pages:
        raise Refused("it is truncated, or has no pages")
    handle.seek(tiff.pages.next_page_offset or 0)
    cut = any(
        o + n > size for p in pages for o, n in zip(p.dataoffsets, p.databytecounts, strict=False)
    )
    if cut or handle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
        raise Refused("it is truncated")
    if any(page.is_mask for page in pages):
        raise Refused("it has a separate mask page; convert that to a no-data value or alpha")
    pages = [page for page in pages if not page.is_reduced] or pages[:1]
    if len({(page.shaped, page.dtype, page.photometric) for page in pages}) > 1:
        raise Refused("its pages differ in size or type; split it into one file for each kind")
    return pages


def _samples(tiff: tifffile.TiffFile, pages: list[Any], limit: int) -> np.ndarray:
    planes, depth, height, width, interleaved = pages[0].shaped
    check_size((len(pages), depth, height, width), planes * interleaved, limit)
    series = tiff.series[0]
    stack = tuple(n for n, axis in zip(series.shape, series.axes, strict=True) if axis not in "YXS")
    if len(pages) == 1 and math.prod(stack) > depth and not tiff.is_ome:
        # ImageJ describes a very large stack with a single page.
        check_size((*stack, height, width), planes * interleaved, limit)
        array = series.asarray()
    else:
        array = pages[0].asarray() if len(pages) == 1 else np.stack([p.asarray() for p in pages])
    array = np.moveaxis(array.reshape(-1, planes, depth, height, width, interleaved), 1, -1)
    count = len(array) * depth
    if math.prod(stack) != count:
        stack = (count,) if count > 1 else ()
    return array.reshape(*stack, height, width, planes * interleaved)


def _inverted(samples: np.ndarray, channels: int, bits: int | None) -> np.ndarray:
    """Between white-is-zero and black-is-zero. Floats have no white, so they stay."""
    if samples.dtype.kind == "f":
        return samples
    result, values = samples.copy(), samples[..., :channels]
    result[..., :channels] = (2**bits - 1) - values if bits and bits > 1 else ~values
    return result


def read(path: Path, limit: int) -> Stored:
    with tifffile.TiffFile(path, _multifile=False) as tiff:
        pages = _full_pages(tiff)
        page, samples = pages[0], _samples(tiff, pages, limit)
        kept = (*GEO_TAGS, _ORIENTATION, *_OTHER_TAGS)
        own = {
            "byteorder": tiff.byteorder,
            "tags": [page.tags[code].astuple() for code in kept if code in page.tags],
            "description": page.description,
            "compression": page.compression if page.compression in _LOSSLESS else "zlib",
            "predictor": page.predictor if page.predictor != 1 else None,
            "planar": page.shaped[0] > 1,
            "extras": tuple(page.extrasamples),
        }
        profile, colormap, nodata = page.iccprofile, page.colormap, page.tags.valueof(_NODATA)
        resolution = [page.tags.valueof(code) for code in (282, 283)]
    bits = (
        page.bitspersample
        if isinstance(page.bitspersample, int) and page.bitspersample < 8
        else None
    )
    photometric, dpi = page.photometric, None
    if all(isinstance(r, tuple) and len(r) == 2 and min(r) > 0 for r in resolution):
        own["resolution"] = {"resolution": tuple(resolution), "resolutionunit": page.resolutionunit}
        if scale := _UNITS_PER_INCH.get(page.resolutionunit):
            dpi = page.resolution[0] * scale, page.resolution[1] * scale
    alphas = sum(extra != EXTRASAMPLE.UNSPECIFIED for extra in page.extrasamples)
    channels, colour = samples.shape[-1] - alphas, "grey"
    decoded_to_rgb = photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    if photometric == PHOTOMETRIC.PALETTE and not page.is_imagej:
        table = colormap.T >> 8 if colormap.max() > 255 else colormap.T
        samples, bits, nodata = table.astype(np.uint8)[samples[..., 0].astype(np.intp)], None, None
        channels, colour = 3, "rgb"
        own.update(description="", extras=(), tags=[t for t in own["tags"] if t[0] != _NODATA])
    elif photometric == PHOTOMETRIC.RGB or decoded_to_rgb:
        channels, colour = 3, "rgb"
    elif photometric == PHOTOMETRIC.SEPARATED and channels == 4:
        colour = "cmyk"
    elif photometric == PHOTOMETRIC.MINISWHITE:
        samples, own["photometric"] = _inverted(samples, channels, bits), photometric
        if nodata is not None and samples.dtype.kind != "f":
            nodata = _inverted(np.array([float(nodata)]).astype(samples.dtype), 1, bits)[0]
    elif photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.PALETTE):
        # In ImageJ's files a palette only colours the display of measured values.
        own.update(photometric=photometric, colormap=colormap)
    else:
        raise Refused(f"its colour model {photometric!r} is not supported; convert it to RGB")
    nodata = None if nodata is None else float(str(nodata).replace(",", "."))
    return Stored(samples, channels, colour, "TIFF", bits, nodata, profile, dpi, own=own)


def for_mask(own: dict[str, Any]) -> dict[str, Any]:
    """What still holds of a mask made from the image: its place and scale."""
    kept: dict[str, Any] = {key: own[key] for key in ("byteorder", "resolution") if key in own}
    return {**kept, "tags": [t for t in own["tags"] if t[0] in (*GEO_TAGS, _ORIENTATION)]}


def write(file: BinaryIO, image: Stored) -> None:
    own, samples = image.own, image.samples
    photometric = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}[image.colour]
    if own.get("photometric") == PHOTOMETRIC.MINISWHITE:
        samples = _inverted(samples, image.channels, image.bits)
    samples = samples.astype(bool) if image.bits == 1 else samples
    count = samples.shape[-1]
    options = own.get("resolution") or ({"resolution": image.dpi} if image.dpi else {})
    if count == 1:
        samples = samples[..., 0]
    else:
        bands = image.channels - 1 if image.colour == "grey" else 0
        extras = own.get("extras") or (0,) * bands + (2,) * (count - image.channels)
        planar = "separate" if own.get("planar") else "contig"
        samples = np.moveaxis(samples, -1, -3) if own.get("planar") else samples
        options = {**options, "planarconfig": planar, "extrasamples": extras}
    description, compression = own.get("description", ""), own.get("compression", "zlib")
    tifffile.imwrite(
        file,
        samples,
        bigtiff=samples.nbytes > _CLASSIC_LIMIT,
        byteorder=own.get("byteorder"),
        photometric=own.get("photometric", photometric),
        colormap=own.get("colormap"),
        compression=compression,
        predictor=own.get("predictor") if compression != COMPRESSION.NONE else None,
        iccprofile=image.profile,
        description=description.encode() or None,
        metadata=None if description else {},
        extratags=own.get("tags", ()),
        **options,
    )
