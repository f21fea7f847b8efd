"""A task applied to files: their units, masks, stacks and bands."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..io import ImageFile, read
from ..io._convert import mask_form
from ..io._find import images_under
from ..io._image import Stored
from ..models._curvnet import CurvNet
from ..models._weights import load
from ..tasks._deblur import deblur
from ..tasks._denoise import denoise
from ..tasks._despeckle import despeckle
from ..tasks._inpaint import inpaint
from ..tasks._poisson_gaussian import denoise_poisson_gaussian
from ..tasks._segment import segment
from ..tasks._surface import smooth_surface
from ._plan import Item

_FUNCTIONS: dict[str, Any] = {
    f.__name__: f
    for f in (
        denoise,
        denoise_poisson_gaussian,
        despeckle,
        smooth_surface,
        inpaint,
        deblur,
        segment,
    )
}
# Roughly what the fused path saves on a CPU, in nanoseconds for each sample, and what it costs.
_SAVED = {
    "curvnet": 40,
    "tv": 100,
    "elastica": 500,
    "gaussian-curvature": 1000,
    "bcaf": 500,
    "bca": 1500,
}
_DEFAULTS = {"denoise_poisson_gaussian": "bcaf", "smooth_surface": "gaussian-curvature"}
_COMPILE_SECONDS = 30


@dataclass
class Work:
    """One file, as a batch of the images that are solved separately."""

    item: Item
    file: ImageFile
    images: Tensor
    missing: Tensor | None
    """NaN and no-data pixels, and for inpainting the mask too."""
    mask: Tensor | None


def read_mask(path: Path, limit: int) -> Tensor:
    """``(N, 1, H, W)``: any colour but black, or for a layer of one colour, any opacity."""
    file = read(path, max_pixels=limit)
    stored, values = file._stored, file.pixels.nan_to_num(1).abs().amax(-3)
    if stored.samples.shape[-1] > stored.channels:
        alpha = torch.from_numpy(stored.samples[..., -1] > 0)
        values = (
            alpha.float() if values.min() == values.max() and not alpha.all() else values * alpha
        )
    lossy = stored.format == "JPEG" or stored.own.get("lossless") is False
    return (values > (values.max() / 2 if lossy else 0)).reshape(-1, 1, *values.shape[-2:])


class Task:
    def __init__(self, name: str, options: dict[str, Any]) -> None:
        self.name, self._options = name, dict(options)
        self._mask: Path | None = self._options.pop("mask", None)
        self._read_mask = functools.lru_cache(1)(read_mask)
        if "kernel" in options:
            kernel = read(options["kernel"]).pixels.mean(-3)
            if kernel.ndim != 2 or not kernel.sum() > 0:
                raise ValueError(
                    f"--kernel {options['kernel']} must be one image with a positive sum"
                )
            self._options["kernel"] = kernel
        if "weights" in options:
            if "method" in options:
                raise ValueError("--weights and --method exclude each other; drop one")
            self._options["method"] = load(self._options.pop("weights"))

    @functools.cached_property
    def _masks(self) -> dict[Path, Path]:
        assert self._mask is not None
        return {p.relative_to(self._mask).with_suffix(""): p for p in images_under(self._mask)}

    def _mask_for(self, item: Item, pixels: Tensor, limit: int) -> Tensor:
        assert self._mask is not None
        path = self._masks.get(item.name.with_suffix("")) if self._mask.is_dir() else self._mask
        if path is None:
            raise ValueError(f"{self._mask} has no mask called {item.name.with_suffix('')}")
        mask = self._read_mask(path, limit)
        if mask.shape[-2:] != pixels.shape[-2:] or len(mask) not in (1, len(pixels)):
            found, wanted = ("×".join(map(str, (len(x), *x.shape[-2:]))) for x in (mask, pixels))
            raise ValueError(
                f"its slices, rows and columns are {wanted}, but the mask's are {found}"
            )
        return mask

    def prepare(self, item: Item, file: ImageFile, limit: int) -> Work:
        images = file.pixels.reshape(-1, *file.pixels.shape[-3:])
        mask = None if self._mask is None else self._mask_for(item, images, limit)
        if file._stored.colour == "rgb" and bool((images == images[:, :1]).all()):
            images = images[:, :1]  # Grey stored as colour has the same noise in every channel.
        elif file._stored.colour == "grey" and self.name != "segment":
            mask = None if mask is None else mask.expand_as(images).flatten(0, 1)[:, None]
            images = images.flatten(0, 1)[:, None]
        missing = None
        if file._stored.samples.dtype.kind == "f" or file._stored.nodata is not None:
            missing = ~images.isfinite()
        if mask is not None:
            missing = mask.expand_as(images) if missing is None else missing | mask
        return Work(
            item, file, images, missing if missing is not None and missing.any() else None, mask
        )

    def repays_fusing(self, samples: int) -> bool:
        method = self._options.get("method", _DEFAULTS.get(self.name, "curvnet"))
        if self.name in ("inpaint", "segment"):  # Little of their time is in compiled steps.
            return False
        saved = 600 if self.name == "deblur" else _SAVED.get(method, _SAVED["curvnet"])
        return samples * saved * 1e-9 > _COMPILE_SECONDS

    @torch.no_grad()
    def solve(
        self, works: list[Work], device: torch.device, tile: int | None, fused: bool
    ) -> list[Tensor]:
        """The result for each file, in the shape of its pixels."""
        options, counts = dict(self._options), [len(work.images) for work in works]
        maxima = torch.tensor([float(w.file._stored.maximum) for w in works], dtype=torch.float64)
        maxima = maxima.repeat_interleave(torch.tensor(counts))
        for name, power in (("sigma", -1), ("peak", 1)):
            if name in options:
                options[name] = options[name] * maxima**power
        images = works[0].images if len(works) == 1 else torch.cat([work.images for work in works])
        if device.type == "mps":
            images = images.float()
        if isinstance(model := options.get("method"), torch.nn.Module):
            solver: Any = model.solver if isinstance(model, CurvNet) else model
            model.to(device)
            if solver is not None:
                solver.fused = fused
        if any(work.missing is not None for work in works) or self.name == "inpaint":
            none = torch.zeros((), dtype=torch.bool)
            masks = [none.expand_as(w.images) if w.missing is None else w.missing for w in works]
            options["missing"] = torch.cat(masks)
        results = _FUNCTIONS[self.name](images.to(device), **options, tile=tile, fused=fused).cpu()
        return [self._restore(w, r) for w, r in zip(works, results.split(counts), strict=True)]

    def _restore(self, work: Work, result: Tensor) -> Tensor:
        shape = work.file.pixels.shape
        if self.name == "segment":
            return (result > 0.5).float().reshape(*shape[:-3], 1, *shape[-2:])
        result = result.to(work.images.dtype)
        if work.mask is not None:
            result = torch.where(work.mask, result, work.images)
        if result.numel() != shape.numel():
            result = result.expand(-1, 3, -1, -1)
        return result.reshape(shape)

    def form(self, work: Work) -> Stored:
        return mask_form(work.file._stored) if self.name == "segment" else work.file._stored
