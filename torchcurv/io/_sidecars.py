"""The small files that belong to an image and are named after it."""

import html
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._utils.files import Access, access_of
from . import _previews
from ._complaints import complaints
from ._formats import split_name
from ._image import Refused, Stored, check_size

WORLD, MASK, PAM, OVERVIEWS = "world", "{name}.msk", "{name}.aux.xml", "{name}.ovr"
_AFTER_STEM = ".wld .prj .tab .rpb _rpc.txt .imd .xmp .json .bval .bvec".split()  # noqa: SIM905
_KINDS = (MASK, PAM, "{name}.xml", "{name}.xmp", *(f"{{stem}}{end}" for end in _AFTER_STEM))
_ON_THE_GRID = (WORLD, MASK, PAM, "{stem}.wld", "{stem}.tab", "{stem}.rpb", "{stem}_rpc.txt")
_STATISTICS = re.compile(  # No part looks past the next tag of its kind, so the time is linear.
    rb'(?<![ \t])[ \t]*+(<(Item|MDI) (?=[^<>]*"STATISTICS_)[^<>]*+>[^<]*+</\2>'
    rb"|<Histograms>(?:(?!</?Histograms>).)*+</Histograms>)\r?\n?",
    re.S,
)
_COMPANION = re.compile(r'<(?:\w{1,16}:)?BinaryOnly\s[^<>]*?MetadataFile="([^"<>/\\]++)"')


def without_statistics(xml: bytes) -> bytes:
    """GDAL's metadata, less what it has computed from the pixels."""
    return _STATISTICS.sub(b"", xml)


def _names(image: Path, kind: str) -> list[str]:
    stem, suffix = split_name(image.name)
    if kind != WORLD:
        return [kind.format(name=image.name, stem=stem)]
    usual = [f"{stem}{suffix[:2]}{suffix[-1:]}w", f"{image.name}w"]
    return usual if len(suffix) > 2 else [f"{stem}.wld"]


def _beside(image: Path, name: str) -> Path | None:
    """The file of that name, with its suffix in either case."""
    stem = split_name(image.name)[0]
    for cut in (len(name), len(stem), min(len(name), len(image.name))):
        for spelling in (name[:cut] + name[cut:].upper(), name[:cut] + name[cut:].lower()):
            if (path := image.with_name(spelling)) != image and os.path.isfile(path):
                return path
    return None


def _companion(image: Path) -> Path | None:
    """The file beside an OME-TIFF that holds its metadata, if it names one."""
    if ".ome.t" not in image.name.lower():
        return None
    try:
        import tifffile

        with complaints(), tifffile.TiffFile(image, _multifile=False) as tiff:
            found = _COMPANION.search(tiff.pages.first.description)
    except Exception:  # Reading the image itself will say what is wrong with it.
        return None
    path = image.parent / html.unescape(found[1]) if found else image
    return path if path != image and path.parent == image.parent and os.path.isfile(path) else None


def sidecars_of(image: Path) -> dict[str, Path]:
    """By kind, overviews included."""
    found = {}
    for kind in (WORLD, *_KINDS, OVERVIEWS):
        paths = (_beside(image, name) for name in _names(image, kind))
        if (path := next((p for p in paths if p is not None), None)) is not None:
            found[kind] = path
    if companion := _companion(image):  # It keeps its own name, by which the image knows it.
        found[companion.name.replace("{", "{{").replace("}", "}}")] = companion
    return found


def with_sidecars(image: Stored, path: Path) -> Stored:
    """Take the sidecars along, and heed what they say of missing pixels."""
    paths, losses = sidecars_of(path), list(image.losses)
    if overviews := paths.pop(OVERVIEWS, None):
        losses.append(f"{overviews.name} does not go along, since it shows the old pixels")
    files = {kind: sidecar.read_bytes() for kind, sidecar in paths.items()}
    for kind in files.keys() - {MASK}:
        if (text := _previews.erased(files[kind])) != files[kind]:
            files[kind] = text
            losses.append(f"the preview in {paths[kind].name} is erased: it showed the old pixels")
    if PAM in files:
        if (text := without_statistics(files[PAM])) != files[PAM]:
            losses.append(
                f"the statistics in {paths[PAM].name} are dropped: they were of the old pixels"
            )
        files[PAM] = text
        if found := re.search(rb"<NoDataValue[^<>]*+>([^<]++)<", text):
            image = replace(image, nodata=float(found[1]) if image.nodata is None else image.nodata)
    if MASK in files and image.valid is None:
        import tifffile

        with tifffile.TiffFile(paths[MASK]) as tiff:
            page = tiff.pages.first
            if page.shaped[2:4] != image.samples.shape[-3:-1]:
                raise Refused(
                    f"its mask {paths[MASK].name} has another size; remove or remake that"
                )
            check_size(page.shaped, 1, image.samples.size)
            mask = page.asarray().reshape(page.shaped)
        valid = np.moveaxis(mask, 0, -1).reshape(*page.shaped[2:4], -1) > 0
        valid = np.broadcast_to(valid, (*image.samples.shape[:-1], valid.shape[-1]))
        image = replace(image, valid=valid, own={**image.own, "mask beside": True})
    access = {kind: access_of(sidecar) for kind, sidecar in paths.items()}
    return replace(image, sidecars=files, access=access, losses=tuple(losses))


def placed(
    image: Stored, path: Path, turned: bool
) -> tuple[dict[Path, tuple[bytes, Access | None]], list[str]]:
    """The sidecars of a new file, and warnings; ``turned`` if its pixels now lie another way."""
    files, notes = {}, []
    for kind, data in image.sidecars.items():
        name = _names(path, kind)[0]
        if turned and kind in _ON_THE_GRID:
            notes.append(f"{name} is not written, since the picture has been turned upright")
        else:
            files[path.with_name(name)] = data, image.access.get(kind)
            if kind.endswith(".ome") and b"FileName" in data and path.name.encode() not in data:
                notes.append(f"{name} goes along, but still names the old file; edit it")
    for kind, old in sidecars_of(path).items():
        if kind == OVERVIEWS and path.exists():
            notes.append(f"{old.name} is deleted, since it showed the pixels that are replaced")
        elif kind in (WORLD, MASK, PAM, OVERVIEWS) and old.name.lower() not in {
            p.name.lower() for p in files
        }:
            notes.append(
                f"{old.name} was there already, and may not suit the new file; check or delete it"
            )
    return files, notes
