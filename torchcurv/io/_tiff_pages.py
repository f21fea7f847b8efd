"""Which pages of a TIFF are images, and their samples."""

import importlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tifffile
import torch
from tifffile import COMPRESSION, PHOTOMETRIC

from ._image import DEFLATE, Refused, check_length, check_size

_DNG_VERSION, _CR2_SLICES = 50706, 50752
_EXPANSION = {COMPRESSION.NONE: 2, COMPRESSION.PACKBITS: 128, COMPRESSION.LZW: 4096}
_EXPANSION |= dict.fromkeys((COMPRESSION.DEFLATE, COMPRESSION.ADOBE_DEFLATE), DEFLATE)
_BUILT_IN = COMPRESSION.NONE, COMPRESSION.DEFLATE, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.LZMA
_COLOURED = PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, PHOTOMETRIC.PALETTE
_MOST_PREVIEWS, _ALIKE = 8, 0.9  # The second is a correlation.
_UNLIKE = "its pages differ in size or type; split it into one file for each kind"


class Pages(NamedTuple):
    images: list[Any]
    masks: list[Any]
    has_previews: bool
    lookalikes: list[Any]
    """Pages of another kind that are previews only if they show the same as the images."""
    series: Any
    """tifffile's, to which the images belong."""


def _kind(page: Any) -> tuple[Any, ...]:
    return page.shaped, page.dtype, page.photometric


def _measured(pages: list[Any]) -> tuple[list[Any], list[Any]]:
    """The pages of the largest and deepest kind, and those others whose content must be compared.

    An instrument may save a picture for display beside its data, without marking it as reduced.
    """
    main = max(pages, key=lambda p: (p.imagelength * p.imagewidth, np.max(p.bitspersample)))
    others = [page for page in pages if _kind(page) != _kind(main)]
    depth = np.max(main.bitspersample)
    for page in others:
        is_lesser = page.imagewidth < main.imagewidth or np.max(page.bitspersample) < depth
        if not is_lesser or len(others) > _MOST_PREVIEWS or page.dtype is None:
            raise Refused(_UNLIKE)
    unsure = [
        p
        for p in others
        if not (
            p.dtype == np.uint8
            and p.photometric in _COLOURED
            and depth > 8
            and main.photometric not in _COLOURED
        )
    ]
    return [page for page in pages if _kind(page) == _kind(main)], unsure


def _outline(samples: np.ndarray) -> np.ndarray:
    """The mean brightness of ``(H, W, S)`` in 12×12 blocks, with unit length about zero."""
    plane = torch.from_numpy(np.nan_to_num(samples.mean(-1, np.float32)))
    blocks = torch.nn.functional.adaptive_avg_pool2d(plane[None], 12).flatten()
    return torch.nn.functional.normalize(blocks - blocks.mean(), dim=0).numpy()


def _check_previews(pages: list[Any], samples: np.ndarray) -> None:
    """A preview shows the first or middle image, or a projection; any other page is data too."""
    views = [_outline(x) for x in (samples[0], samples[len(samples) // 2], samples.max(0))]
    for page in pages:
        check_size(page.shaped, 1, 4 * samples.size)
        shown = _outline(_samples_last(_stacked([page], _decoded))[0])
        if max(abs(float(shown @ view)) for view in views) < _ALIKE:
            raise Refused(_UNLIKE)


def sorted_pages(tiff: tifffile.TiffFile) -> Pages:
    """The pages, once they are known to be whole and alike."""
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
    raw = any(_DNG_VERSION in page.tags or _CR2_SLICES in page.tags for page in pages)
    if raw or (pages[0].subifds and all(page.is_reduced for page in pages)):
        raise Refused(
            "it is a camera's raw file, of which only a preview could be read; develop it first"
        )
    full = [page for page in pages if not page.is_reduced] or pages[:1]
    images, masks = ([page for page in full if page.is_mask == kind] for kind in (False, True))
    images, masks = (images, masks) if images else (masks, [])
    images, lookalikes = _measured(images)
    if masks and [p.shaped[1:4] for p in masks] != [p.shaped[1:4] for p in images]:
        raise Refused("its mask pages do not match its images in number or size")
    if images[0].dtype is None:
        raise Refused(f"its samples of {images[0].bitspersample} bits are of an unsupported type")
    codec, predictor = images[0].compression, images[0].predictor
    is_packed = images[0].bitspersample not in (1, 8 * images[0].dtype.itemsize)
    if codec not in _BUILT_IN or predictor > 2 or is_packed:
        importlib.import_module("imagecodecs")  # Without it, tifffile would call the file unsound.
    if codec not in tifffile.TIFF.DECOMPRESSORS:
        raise Refused(f"its compression {getattr(codec, 'name', codec)} is not supported")
    has_previews = len(images) + len(masks) < len(pages) or any(page.subifds for page in pages)
    series = next((s for s in tiff.series if _kind(s.keyframe) == _kind(images[0])), tiff.series[0])
    return Pages(images, masks, has_previews, lookalikes, series)


def _segments(page: Any) -> Iterator[tuple[bytes, tuple[int, ...], tuple[int, ...]]]:
    """The data, place and shape of each strip or tile."""
    for data, index in page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts):
        if data is not None:
            yield data, *page.decode(None, index)[1:]


def _assembled(
    page: Any, out: np.ndarray, decode: Callable[[bytes], np.ndarray | None]
) -> np.ndarray:
    for data, (plane, depth, top, left, _), shape in _segments(page):
        if (block := decode(data)) is not None:
            target = out[plane, depth, top : top + shape[1], left : left + shape[2]]
            block = block.reshape(-1, shape[2], block.shape[2] if block.ndim == 3 else 1)
            target[...] = block[: target.shape[0], : target.shape[1]]
    return out


def _decoded(page: Any) -> np.ndarray:
    if page.compression == COMPRESSION.JPEG and page.shaped[0] > 1:
        import imagecodecs

        # Each band is a grey JPEG of its own, whatever the page's colour model.
        blank = np.zeros(page.shaped, page.dtype)
        return _assembled(
            page, blank, lambda data: imagecodecs.jpeg_decode(data, tables=page.jpegtables)
        )
    return page.asarray()


def _lerc_mask(page: Any) -> np.ndarray:
    """LERC keeps its gaps in a mask, and decodes them as arbitrary numbers."""
    import imagecodecs

    whole = np.ones(page.shaped, bool)
    return _assembled(page, whole, lambda data: imagecodecs.lerc_decode(data, masks=True)[1])


def _stacked(pages: list[Any], decode: Callable[[Any], np.ndarray]) -> np.ndarray:
    first = decode(pages[0]).reshape(pages[0].shaped)
    if len(pages) == 1:
        return first[None]
    array = np.empty((len(pages), *first.shape), first.dtype)
    for index, page in enumerate(pages):
        array[index] = decode(page).reshape(first.shape) if index else first
    return array


def _samples_last(array: np.ndarray) -> np.ndarray:
    """From pages, planes, depth, rows, columns and samples to ``(N, H, W, S)``."""
    height, width = array.shape[3:5]
    return np.moveaxis(array, 1, -1).reshape(-1, height, width, array.shape[1] * array.shape[5])


def samples_of(
    tiff: tifffile.TiffFile, pages: Pages, limit: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """The samples as ``(N, H, W, S)``, and where they are valid if a mask says."""
    first, series = pages.images[0], pages.series
    planes, depth, height, width, interleaved = first.shaped
    count = len(pages.images)
    if count == 1 and not tiff.is_ome:  # ImageJ describes a very large stack with a single page.
        count = max(1, math.prod(series.shape) // math.prod(first.shaped))
    check_size((count, depth, height, width), planes * interleaved, limit)
    if count < (tiff.imagej_metadata or {}).get("images", 0) // (planes * interleaved):
        raise Refused("it is truncated")
    if first.compression in _EXPANSION and all(first.databytecounts):  # A sparse file has gaps.
        needed = count * math.prod(first.shaped) * int(np.min(first.bitspersample)) // 8
        check_length(needed, tiff.filehandle.size, _EXPANSION[first.compression])
    if count > len(pages.images):
        return _samples_last(series.asarray().reshape(count, *first.shaped)), None
    samples, valid = _samples_last(_stacked(pages.images, _decoded)), None
    if pages.lookalikes:
        _check_previews(pages.lookalikes, samples)
    if first.compression == COMPRESSION.LERC:
        valid = _samples_last(_stacked(pages.images, _lerc_mask))
        if samples.dtype.kind == "f":
            samples, valid = np.where(valid, samples, samples.dtype.type(np.nan)), None
        elif valid.all():
            valid = None
    if pages.masks:
        shown = _samples_last(_stacked(pages.masks, _decoded)) > 0
        valid = shown if valid is None else shown & valid
    return samples, valid
