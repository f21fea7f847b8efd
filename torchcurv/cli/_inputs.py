"""The files that a task takes beside its images: masks, kernels and repeats."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..io._files import load
from ..io._find import images_under
from ..io._formats import format_by_content, format_by_name, refuse_if_foreign, split_name
from ..io._image import MAX_PIXELS, Reading, Stored, check_size
from ..io._table import read_table
from ..tasks._deblur.psf import mended_psf
from ._console import say
from ._plan import Item

Pitch = tuple[float | None, float, float]
"""The distance between slices, rows and columns, in metres."""
_FINEST_PRINT = 2400  # Dots to the inch. Up to this, a resolution is about paper, not the scene.


def pitch_of(stored: Stored) -> Pitch | None:
    if stored.spacing is not None and stored.in_metres:
        return stored.spacing
    if stored.dpi is not None and min(stored.dpi) > _FINEST_PRINT:
        return None, 0.0254 / stored.dpi[1], 0.0254 / stored.dpi[0]
    return None


def microns(stored: Stored, spacing: Sequence[float] | None, dims: int) -> tuple[float, ...]:
    """The steps along the last ``dims`` axes in µm: as given, or as the file states them."""
    steps = spacing or [1e6 * (step or 0) for step in pitch_of(stored) or ()]
    known = tuple(step for step in steps[-dims:] if step)
    if len(known) < dims:
        raise ValueError(
            "it does not state its pixels' size, which the optics need; give --spacing in µm"
        )
    return known


def zoom_between(kernel: Pitch | None, image: Pitch | None, dims: int) -> tuple[float, ...] | None:
    """The image's pitch over the kernel's, along each of its axes; None if they agree."""
    if kernel is None or image is None:
        return None
    zoom = tuple(b / a if a and b else 1.0 for a, b in zip(kernel, image, strict=True))[-dims:]
    return zoom if any(abs(factor - 1) > 0.02 for factor in zoom) else None


def read_kernel(
    path: Path, limit: int = MAX_PIXELS, volume: bool | None = None
) -> tuple[Tensor, Pitch | None, list[str]]:
    """A kernel from an image, a stack, an array or a table; its pitch; and its warnings."""
    pitch, notes = None, list[str]()
    try:
        if format_by_content(path) or format_by_name(path):
            planes, stored = load(path, Reading(limit, alpha="keep"))
            planes, pitch = planes.movedim(-3, 0), pitch_of(stored)
            if stored.format == "NPY":  # A kernel's few columns are not channels.
                array = np.load(path).astype(float)
                while array.ndim > 2 and len(array) == 1:
                    array = array[0]
                coloured = array.ndim == 3 and array.shape[-1] in (1, 3, 4) and not volume
                planes = torch.from_numpy(
                    np.moveaxis(array[..., :3], -1, 0) if coloured else array[None]
                )
        else:
            refuse_if_foreign(path)
            table, notes = read_table(path)
            planes = torch.from_numpy(table.copy())[None]
            check_size(planes.shape, 1, limit)
    except ValueError as error:
        raise ValueError(f"cannot read --kernel {path}: {error}") from error
    depths = [n for n in planes.shape[1:-2] if n > 1]
    if len(depths) > (volume is not False) or len(planes) not in (1, 3):
        raise ValueError(
            f"--kernel {path} has shape {tuple(planes.shape)}; give one (h, w) kernel, "
            "or for volumes one of (d, h, w)"
        )
    planes = planes.reshape(len(planes), *depths, *planes.shape[-2:])
    if not planes.sum() > 0 or not planes.isfinite().all():
        raise ValueError(f"--kernel {path} must be finite, with a positive sum")
    kernel, doubts = mended_psf(planes)
    return kernel, pitch, notes + doubts


def _read_mask(path: Path, limit: int) -> Tensor:
    """``(N, 1, H, W)``: any colour but black, or for a layer of one colour, any opacity."""
    try:
        pixels, stored = load(path, Reading(limit))
    except ValueError as error:
        raise ValueError(f"cannot read the mask {path}: {error}") from error
    # A mask may well declare its zeros to be no-data.
    values = pixels.nan_to_num(0 if stored.nodata == 0 else 1).abs().amax(-3)
    if stored.samples.shape[-1] > stored.channels:
        alpha = torch.from_numpy(stored.samples[..., -1] > 0)
        values = (
            alpha.float() if values.min() == values.max() and not alpha.all() else values * alpha
        )
    marks = values > (values.max() / 2 if stored.lossy else 0)
    if stored.white_is_zero:  # Some programs mean the values, and some how they look.
        is_white = marks.sum() > marks.numel() / 2
        marks = values < values.max() if is_white else marks
        say(
            f"warning: {path}: it shows zero as white, so its smaller part, the "
            f"{'white' if is_white else 'non-zero'} one, is taken as unknown; a PNG settles that"
        )
    return marks.reshape(-1, 1, *values.shape[-2:])


def _bare(name: Path) -> Path:
    return name.with_name(split_name(name.name)[0])


class Partners:
    """One file for all inputs, or a folder with one for each, by name."""

    def __init__(self, path: Path, what: str) -> None:
        self._path, self._what = path, what
        folder = images_under(path) if path.is_dir() else ()
        self._by_name = {_bare(file.relative_to(path)): file for file in folder}

    def path_of(self, item: Item) -> Path:
        path = self._by_name.get(_bare(item.name)) if self._path.is_dir() else self._path
        if path is None:
            raise ValueError(f"{self._path} has no {self._what} called {_bare(item.name)}")
        return path


class Repeats(Partners):
    def of(self, item: Item, pixels: Tensor, stored: Stored, reading: Reading) -> Tensor:
        path = self.path_of(item)
        try:
            second, form = load(path, reading)
        except ValueError as error:
            raise ValueError(f"cannot read the repeat {path}: {error}") from error
        if second.shape != pixels.shape:
            raise ValueError(
                f"it has shape {tuple(pixels.shape)}, and its repeat {path} {tuple(second.shape)}"
            )
        return second * (form.maximum / stored.maximum)


class Masks(Partners):
    def __init__(self, path: Path) -> None:
        super().__init__(path, "mask")
        self._read = functools.lru_cache(1)(_read_mask)

    def of(self, item: Item, pixels: Tensor, limit: int) -> Tensor:
        path = self.path_of(item)
        mask, sizes = self._read(path, limit), (pixels.shape[:-3].numel(), *pixels.shape[-2:])
        if mask.shape[-2:] != sizes[1:] or len(mask) not in (1, sizes[0]):
            found, wanted = ("×".join(map(str, n)) for n in ((len(mask), *mask.shape[-2:]), sizes))
            raise ValueError(
                f"its slices, rows and columns are {wanted}, but the mask's are {found}"
            )
        return mask
