"""TIFF and BigTIFF. tifffile codes the pixels, and every page then gets its own tags back."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from . import _tiff_tags as tags
from ._ifd import Directories, Entry
from ._image import Reading, Refused, Stored, is_nodata
from ._tiff_pages import Pages, samples_of, sorted_pages
from ._tiff_stack import stack_axes, voxel_size

_LOSSLESS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.ZSTD,
    COMPRESSION.LZMA,
)
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}
_CLASSIC_LIMIT = 2**31
_HEADERS = {54773648: "Micro-Manager's summary and index", 117637889: "ScanImage's header"}


def _metadata(path: Path, pages: Pages) -> tuple[list[tuple[Entry, ...]], list[str]]:
    """Each image page's tags, and what is lost whatever the output's format."""
    losses: dict[str, None] = {}
    with path.open("rb") as file:
        directories = Directories(file)
        kept = [
            tags.portable(directories.entries(p.offset, tags.STRUCTURE), losses)
            for p in pages.images
        ]
        file.seek(8)
        marks = np.frombuffer(file.read(12).ljust(12), "<u4")
    losses |= {f"{name} is dropped": None for mark, name in _HEADERS.items() if mark in marks}
    if pages.has_previews:
        losses[
            "its overviews and previews are dropped with their tags: they showed the old pixels"
        ] = None
    return kept, list(losses)


def _encoding(tiff: tifffile.TiffFile, page: Any) -> dict[str, Any]:
    """How to write the pixels back, and where that differs from how they came."""
    kept, changes = page.compression in _LOSSLESS, []
    if not kept:
        changes.append(f"its {page.compression.name} compression is replaced by lossless Deflate")
    if page.bitspersample not in (1, 8 * page.dtype.itemsize):
        changes.append(f"its samples of {page.bitspersample} bits are widened to {page.dtype}")
    if page.imagedepth > 1:
        changes.append("its slices, which shared a page, get a page each")
    tile = (page.tilelength, page.tilewidth)
    options = {
        "compression": page.compression if kept else "zlib",
        "predictor": page.predictor if kept and min(page.predictor, page.compression) > 1 else None,
        "tile": tile if page.is_tiled and not (tile[0] % 16 or tile[1] % 16) else None,
    }
    return {
        "byteorder": tiff.byteorder,
        "big": tiff.is_bigtiff,
        "options": options,
        "changes": changes,
    }


def _is_ramp(colours: np.ndarray) -> bool:
    """Whether a colour map runs smoothly, as a display's does and a picture's palette does not."""
    steps = np.abs(np.diff(colours / max(1, colours.max()), axis=1))
    return steps.size > 0 and np.quantile(steps.max(0), 0.95) < 0.08 and steps.sum() < 12


def _from_palette(image: Stored, page: Any, measured: bool, told: str | None) -> Stored:
    """The indices as data, if the map only colours their display; otherwise the colours."""
    table, indices = page.colormap, image.samples[..., 0]
    if table is None or indices.dtype.kind not in "ub":
        return image
    used = table[:, int(indices.min()) : int(indices.max()) + 1]
    ramp = told is None and not measured and _is_ramp(used) and _is_ramp(table[:, 1:-1])
    if told == "values" or (told is None and measured) or ramp:
        doubt = (
            "its palette is smooth, so it was taken for a display's colour map on measured values; "
            "--palette or palette= settles that"
        )
        unsure = ramp and bool((table != table[:1]).any())
        return replace(image, doubts=(*image.doubts, *[doubt] * unsure))
    colours = (table.T >> 8 if table.max() > 255 else table.T).astype(np.uint8)
    valid = image.valid
    if image.nodata is not None:  # No one colour need stand for it, so a mask does.
        known = ~is_nodata(image.samples[..., :1], image.nodata)
        valid = known if valid is None else known & valid[..., :1]
    pages = tags.without(image.own["pages"], tags.COLOUR_MAP, tags.NODATA)
    # A description of the array's shape would no longer be true.
    stale = page.is_shaped or page.parent.is_ome or page.is_imagej
    pages = tags.without(pages, tags.DESCRIPTION) if stale else pages
    also = ", without its description" * (
        stale and not any(map(tags.is_shape_only, image.own["pages"][0]))
    )
    own = {**image.own, "pages": pages, "photometric": PHOTOMETRIC.RGB, "planar": False}
    extras = image.samples[..., 1:].astype(np.uint8)
    return replace(
        image,
        samples=np.concatenate((colours[indices.astype(np.intp)], extras), -1),
        channels=image.channels + 2,
        colour="rgb",
        bits=None,
        nodata=None,
        valid=valid,
        array=None,
        own=own
        | {"changes": [f"its palette is replaced by RGB{also}; see --palette"], "order": None},
        own_names=tags.names(pages),
    )


def _with_colours(image: Stored, page: Any, measured: bool, reading: Reading) -> Stored:
    photometric, own = page.photometric, image.own
    if photometric == PHOTOMETRIC.RGB or (
        photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG
    ):
        if photometric == PHOTOMETRIC.YCBCR and own["planar"]:
            raise Refused(
                "its YCbCr bands are stored apart, which is not supported; convert it to RGB"
            )
        doubt = (
            "its three or four planes are marked as colours, which tifffile does to a short stack "
            "by default; if they are slices, say so with --axes ZYX or axes="
        )
        unnamed = page.is_shaped and '"axes"' not in page.description
        unsure = own["planar"] and unnamed and not reading.axes
        own = {**own, "photometric": PHOTOMETRIC.RGB}
        return replace(image, colour="rgb", own=own, doubts=(doubt,) * unsure)
    if photometric == PHOTOMETRIC.SEPARATED:
        return replace(
            image, colour="cmyk" if page.samplesperpixel - len(page.extrasamples) == 4 else "grey"
        )
    if photometric == PHOTOMETRIC.PALETTE:
        return _from_palette(image, page, measured or page.bitspersample > 8, reading.palette)
    if photometric == PHOTOMETRIC.MINISWHITE:
        return replace(image, white_is_zero=True)
    if photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MASK):
        name = getattr(photometric, "name", photometric)
        raise Refused(f"its colour model {name} is not supported; convert it to RGB")
    return image


def read(path: Path, reading: Reading) -> Stored:
    with tifffile.TiffFile(path, _multifile=False) as tiff:
        pages = sorted_pages(tiff)
        page, (samples, valid) = pages.images[0], samples_of(tiff, pages, reading.limit)
        planar, count = page.shaped[0] > 1, samples.shape[-1]
        shape, stack, array = stack_axes(tiff, pages.series, samples.shape, planar)
        # Alpha may stand anywhere among the extra samples; here it goes last.
        kinds = [EXTRASAMPLE.UNSPECIFIED] * (count - len(page.extrasamples)) + list(
            page.extrasamples
        )
        order = sorted(range(count), key=lambda k: kinds[k] != EXTRASAMPLE.UNSPECIFIED)
        if order != sorted(order):
            samples = samples[..., order]
        kept, losses = _metadata(path, pages)
        own = _encoding(tiff, page) | {"pages": kept, "planar": planar, "order": order}
        own |= {"extras": tuple(page.extrasamples), "photometric": page.photometric}
        scale = _UNITS_PER_INCH.get(page.resolutionunit) if 282 in page.tags else None
        across, down = page.resolution if scale else (0, 0)
        nodata, turn = page.tags.valueof(tags.NODATA), page.tags.valueof(tags.ORIENTATION, 1)
        bits, (spacing, in_metres) = page.bitspersample, voxel_size(tiff)
        image = Stored(
            samples.reshape(*shape, *samples.shape[1:]),
            kinds.count(EXTRASAMPLE.UNSPECIFIED),
            "grey",
            "TIFF",
            bits=bits if isinstance(bits, int) and bits < 8 else None,
            nodata=float(str(nodata).replace(",", ".")) if str(nodata or "").strip() else None,
            profile=page.iccprofile,
            dpi=(across * scale, down * scale) if scale and min(across, down) > 0 else None,
            own=own,
            own_names=tags.names(kept),
            losses=tuple(losses),
            valid=None if valid is None else valid.reshape(*shape, *valid.shape[1:]),
            lossy=page.compression in _JPEG,
            stack=stack,
            spacing=spacing,
            in_metres=in_metres,
            orientation=int(turn) if turn in range(1, 9) else 1,
            array=array,
        )
        return _with_colours(image, page, tiff.is_imagej or tiff.is_ome, reading)


def for_mask(own: dict[str, Any]) -> dict[str, Any]:
    """What still holds of a mask made from the image: its place and scale."""
    codes = (*tags.GEO, *tags.RESOLUTION, tags.ORIENTATION)
    place = tuple(entry for entry in own["pages"][0] if entry.code in codes)
    return {"byteorder": own["byteorder"], "big": own["big"], "place": place}


def _write_pixels(writer: tifffile.TiffWriter, image: Stored) -> None:
    own, samples = image.own, image.samples
    models = {"grey": PHOTOMETRIC.MINISBLACK, "rgb": PHOTOMETRIC.RGB, "cmyk": PHOTOMETRIC.SEPARATED}
    models["grey"] = PHOTOMETRIC.MINISWHITE if image.white_is_zero else models["grey"]
    if own.get("order") and own["order"] != sorted(own["order"]):
        samples = samples[..., np.argsort(own["order"])]
    samples = samples.astype(bool) if image.bits == 1 else samples
    count, options = samples.shape[-1], dict(own.get("options", {"compression": "zlib"}))
    if count == 1:
        samples = samples[..., 0]
    else:
        bands = image.channels - {"grey": 1, "rgb": 3, "cmyk": 4}[image.colour]
        extras = (0,) * bands + (2,) * (count - image.channels)
        samples = np.moveaxis(samples, -1, -3) if own.get("planar") else samples
        options |= {"planarconfig": "separate" if own.get("planar") else "contig"}
        options |= {"extrasamples": extras}
    if "pages" in own:
        options["metadata"] = None
    else:
        named = image.stack.strip("Q") and len(image.stack) == image.samples.ndim - 3
        axes = image.stack + "YX" + "S" * (count > 1)
        options |= {"metadata": {"axes": axes} if named else {}, "resolution": image.dpi}
        options |= {"iccprofile": image.profile}
    writer.write(samples, photometric=models[image.colour], **options)


def _own_tags(
    image: Stored, index: int, fresh: tuple[Entry, ...], file: Directories
) -> tuple[Entry, ...]:
    """A page's new structure with its old tags."""
    own = image.own
    if "pages" not in own:
        place = own.get("place", ())
        return *tags.without([fresh], *(entry.code for entry in place))[0], *place
    old = own["pages"][index] if index < len(own["pages"]) else ()
    if image.bits and image.bits > 1:  # The colour map follows the widened samples.
        old = tuple(_widened(e, image.bits) if e.code == tags.COLOUR_MAP else e for e in old)
    entries = {entry.code: entry for entry in fresh if entry.code in tags.STRUCTURE}
    entries[262] = file.entry(262, own["photometric"])
    entries.pop(338, None)
    if own["extras"]:
        kinds = b"".join(file.entry(338, kind).data for kind in own["extras"])  # type: ignore[misc]
        entries[338] = Entry(338, 3, len(own["extras"]), kinds)
    return *entries.values(), *old


def _widened(colour_map: Entry, bits: int) -> Entry:
    assert isinstance(colour_map.data, bytes)
    table = np.frombuffer(colour_map.data, "V2").reshape(3, -1)[:, : 2**bits]
    wide = table[:, np.arange(256).clip(max=table.shape[1] - 1)]
    return colour_map._replace(size=wide.size, data=wide.tobytes())


def _unmirrored(image: Stored) -> Stored:
    """An image file that an earlier release pickled holds white-is-zero samples mirrored."""
    if image.white_is_zero or image.own.get("photometric") != PHOTOMETRIC.MINISWHITE:
        return image
    samples, values = image.samples.copy(), image.samples[..., : image.channels]
    if samples.dtype.kind != "f":
        samples[..., : image.channels] = (
            image.maximum - values if (image.bits or 0) > 1 else ~values
        )
    return replace(image, samples=samples)


def _with_float_tags(image: Stored) -> Stored:
    """For integers that have become floats, without what holds only of integers."""
    own, dtype = image.own, image.samples.dtype
    if "pages" not in own or dtype.kind != "f" or not image.top:
        return image
    is_palette = own["photometric"] == PHOTOMETRIC.PALETTE
    changes = {
        "pages": tags.for_floats(own["pages"], dtype.itemsize),
        "photometric": PHOTOMETRIC.MINISBLACK if is_palette else own["photometric"],
        "options": own["options"] | {"predictor": None},
    }
    return replace(image, own=own | changes)


def write(file: BinaryIO, image: Stored) -> None:
    image = _with_float_tags(_unmirrored(image))
    own = image.own
    big = (
        own.get("big")
        or image.suffix in (".btf", ".tf8", ".tf2")
        or image.samples.nbytes > _CLASSIC_LIMIT
    )
    slices = int(np.prod(image.samples.shape[:-3]))
    with tifffile.TiffWriter(
        file, bigtiff=big, byteorder=own.get("byteorder"), ome=False
    ) as writer:
        _write_pixels(writer, image)
        if image.valid is not None and "pages" in own and not own.get("mask beside"):
            for mask in image.valid.all(-1).reshape(slices, *image.valid.shape[-3:-1]):
                writer.write(
                    mask, photometric="mask", subfiletype=4, compression="zlib", metadata=None
                )
    if not own:
        return
    directories = Directories(file)
    fresh = [directories.entries(at) for at in directories.offsets()]
    images = [_own_tags(image, k, page, directories) for k, page in enumerate(fresh[:slices])]
    masks = fresh[slices:]  # Each follows its image, where GDAL looks for it.
    directories.replace(
        [p for pair in zip(images, masks, strict=True) for p in pair] if masks else images
    )
