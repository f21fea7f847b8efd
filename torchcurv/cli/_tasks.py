"""A task applied to files: their units, masks, stacks and bands."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._utils.findings import listener, recorder
from .._weights import load
from ..data._optics import widefield_psf
from ..io._convert import mask_form
from ..io._image import MAX_PIXELS, Reading, Stored, depth_axis
from ..noise import NoiseProfile, estimate
from ..priors._curvature import CurvaturePrior
from ..solvers import Solver
from ..tasks._deblur import deblur
from ..tasks._deblur.psf import KernelWarning, resampled
from ..tasks._denoise.methods import warn_if_unheeded
from ..tasks._denoise.task import denoise, estimated_noise
from ..tasks._despeckle import despeckle
from ..tasks._inpaint import inpaint
from ..tasks._poisson_gaussian import denoise_poisson_gaussian
from ..tasks._segment import segment
from ..tasks._shared.job import Job
from ..tasks._surface import smooth_surface
from ._console import say
from ._devices import Link
from ._findings import light_ratio, noise_facts
from ._fusing import SAVINGS, repays
from ._inputs import Masks, Repeats, microns, pitch_of, read_kernel, zoom_between
from ._plan import Item
from ._work import Part, Work, marked, parts_of

_DENOISERS = (denoise, denoise_poisson_gaussian, despeckle, smooth_surface)
_FUNCTIONS: dict[str, Any] = {f.__name__: f for f in (*_DENOISERS, inpaint, deblur, segment)}
_OPTICS = ("na", "wavelength", "index")
_TAKE_PRIORS = (denoise, inpaint, deblur)
_TAKE_VOLUMES = (denoise, denoise_poisson_gaussian, despeckle, segment)


class Task:
    def __init__(
        self, name: str, options: dict[str, Any], measures: bool = False, limit: int = MAX_PIXELS
    ) -> None:
        """With ``measures``, the noise of each file is noted even where the task has no need."""
        self.name, self._options, self._measures = name, dict(options), measures
        self._function = _FUNCTIONS[name]
        # For a DICOM header. Paths are left out, since they may name a patient.
        said = (
            f"{k}={v}"
            for k, v in sorted(options.items())
            if v is not False and not isinstance(v, Path)
        )
        self.description = ", ".join((name, *said))
        self.denoises = self._function in _DENOISERS
        self._volume, self._spacing = (
            self._options.pop(key, None) for key in ("volume", "spacing")
        )
        if self._spacing and self._volume is False:
            raise ValueError("--spacing and --no-volume exclude each other; drop one")
        self._masks = Masks(self._options.pop("mask")) if "mask" in options else None
        repeat = self._options.pop("repeat", None)
        self._repeats = None if repeat is None else Repeats(repeat, "repeat")
        if repeat is not None and "sigma" in options:
            raise ValueError("--repeat and --sigma exclude each other; drop one")
        self._optics = [self._options.pop(key) for key in _OPTICS if key in options]
        if self._function is deblur and len(self._optics) != 3 * ("kernel" not in options):
            raise ValueError("give either --kernel, or all of --na, --wavelength and --index")
        if "kernel" in options:
            self._options["kernel"], self._kernel_pitch, doubts = read_kernel(
                options["kernel"], limit, self._volume
            )
            self._volume = self._volume or self._options["kernel"].ndim == 3
            for doubt in doubts:
                say(f"warning: {options['kernel']}: {doubt}")
        if "weights" in options:
            if "method" in options:
                raise ValueError("--weights and --method exclude each other; drop one")
            model = load(self._options.pop("weights"))
            is_prior = isinstance(model, CurvaturePrior) and self._function in _TAKE_PRIORS
            self._options["prior" if is_prior else "method"] = model
            levels = {key: self._options.get(key) for key in ("sigma", "peak", "variance")}
            with warnings.catch_warnings(record=True, action="always") as caught:
                warn_if_unheeded(model, **levels)
            for warning in caught:  # Said once, and not for each batch.
                say(f"warning: {warning.message}")
                self._options = {k: v for k, v in self._options.items() if k not in levels}

    @property
    def wants_volumes(self) -> bool:
        return bool(self._volume or self._spacing)

    @property
    def _takes_volumes(self) -> bool:
        """Whether the task and its method do, with nothing more said."""
        method = self._options.get("method", "bcd" if self._options.get("b", 0) > 1 else None)
        is_flat = method in ("gaussian-curvature", "bcd") or (
            isinstance(method, Solver) and method.spatial_dims == 2
        )
        return (self._function in _TAKE_VOLUMES or bool(self._optics)) and not is_flat

    def _depth(self, stored: Stored, notes: list[str]) -> int | None:
        asked = self.wants_volumes
        # Two slices have little to gain from each other, and a solver would pull them together.
        slices = dict(zip(stored.stack, stored.samples.shape, strict=False)).get("Z", 0)
        is_deep = slices > 2 or stored.format == "NIFTI"
        by_default = is_deep and self._volume is None and self._takes_volumes
        depth = depth_axis(stored) if asked or by_default else None
        if depth is None and "kernel" in self._options and self._options["kernel"].ndim == 3:
            raise ValueError("the kernel has slices, but it has no Z axis; --axes names its axes")
        if asked and depth is None:
            notes.append(
                f"its axes are {stored.stack}YX, with no Z, so it is not taken as a volume; "
                "--axes names them"
            )
        return depth

    def prepare(
        self,
        item: Item,
        pixels: Tensor,
        stored: Stored,
        reading: Reading,
        nodata: float | None = None,
    ) -> Work:
        mask = None if self._masks is None else self._masks.of(item, pixels, reading.limit)
        repeat = None if self._repeats is None else self._repeats.of(item, pixels, stored, reading)
        notes = list(stored.doubts)
        depth = self._depth(stored, notes)
        holes = None if nodata is None else marked(pixels, stored, nodata)
        parts = parts_of(pixels, stored, mask, depth, self._function is segment, repeat, holes)
        spacing = None if depth is None else self._spacing or stored.spacing
        work = Work(item, stored, pixels, parts, depth, spacing, notes, nodata=nodata)
        if self._optics:
            work.spacing = microns(stored, self._spacing, 2 if depth is None else 3)
        if "kernel" in self._options:
            work.zoom = zoom_between(
                self._kernel_pitch, pitch_of(stored), self._options["kernel"].ndim
            )
        if work.zoom is not None:
            times = " × ".join(f"{factor:.3g}" for factor in work.zoom)
            notes.append(
                f"its pixels are {times} times as large as the kernel's, which is resampled to them"
            )
        return work

    def repays_fusing(self, device: torch.device, samples: int, batches: float) -> bool:
        if self._function in (inpaint, segment):  # Little of their time is in compiled steps.
            return False
        default = "gaussian-curvature" if self._function is smooth_surface else "curvnet"
        name = "deblur" if self._function is deblur else self._options.get("method", default)
        return repays(SAVINGS.get(name, SAVINGS["curvnet"]), device, samples, batches)

    @torch.no_grad()
    def solve(
        self, works: list[Work], link: Link, tile: int | None, fused: bool
    ) -> list[list[Tensor]]:
        """The results for each part of each file, on the device."""
        results = [self._solve(works, k, link, tile, fused) for k in range(len(works[0].parts))]
        return [list(parts) for parts in zip(*results, strict=True)]

    def _solve(
        self, works: list[Work], index: int, link: Link, tile: int | None, fused: bool
    ) -> list[Tensor]:
        parts = [work.parts[index] for work in works]
        options, counts = dict(self._options), [len(part.images) for part in parts]
        maxima = [w.stored.maximum for w, n in zip(works, counts, strict=True) for _ in range(n)]
        for name, power in (("sigma", -1), ("peak", 1)):
            if name in options:
                options[name] = [options[name] * float(maximum) ** power for maximum in maxima]
        arrived = [link.receive(part) for part in parts]
        images = arrived[0] if len(parts) == 1 else torch.cat(arrived)
        if isinstance(model := options.get("prior", options.get("method")), torch.nn.Module):
            for solver in model.to(images.device).modules():
                if isinstance(solver, Solver):
                    solver.fused = fused
        if any(part.missing is not None for part in parts) or self._function is inpaint:
            none = torch.zeros((), dtype=torch.bool)
            options["missing"] = torch.cat(
                [none.expand_as(p.images) if p.missing is None else p.missing for p in parts]
            )
        if self._optics:
            options["kernel"] = widefield_psf(*self._optics, works[0].spacing)  # type: ignore[call-arg]
        if works[0].depth_axis is not None:
            options["spacing"] = works[0].spacing
        if works[0].zoom is not None:
            options["kernel"] = resampled(options["kernel"], works[0].zoom)
        owners = [work for work, count in zip(works, counts, strict=True) for _ in range(count)]
        token = listener.set(lambda image, note: owners[image].notes.append(note))

        def record(image: int, noise: dict[str, float]) -> None:
            work = owners[image]
            work.facts["noise"] = {
                k: float(f"{v * work.stored.maximum:.3g}") for k, v in noise.items()
            }

        recording = recorder.set(record)
        try:
            profile = self._noise(images, parts, options, tile)
            if profile is not None and self._measures and index == 0:
                for k, work in enumerate(works):
                    own = profile[sum(counts[:k]) : sum(counts[: k + 1])]
                    work.facts["noise"] = noise_facts(own.to("cpu"), work.stored.maximum)
            if self._function is denoise and "sigma" not in options:
                options["noise"] = profile
            with warnings.catch_warnings(action="ignore", category=KernelWarning):  # Said already.
                results = self._function(images, **options, tile=tile, fused=fused).split(counts)
            if self._function is deblur and self._measures:
                for work, before, after in zip(works, images.split(counts), results, strict=True):
                    work.facts["light"] = light_ratio(before, after)
            return list(results)
        finally:
            recorder.reset(recording)
            listener.reset(token)

    def _noise(
        self, images: Tensor, parts: list[Part], options: dict[str, Any], tile: int | None
    ) -> NoiseProfile | None:
        """The profile, if a repeat gives it or the report needs it."""
        missing = options.get("missing")
        if repeats := [part.repeat for part in parts if part.repeat is not None]:
            return estimate(images, repeat=torch.cat(repeats), missing=missing)
        if not (self._measures and self.denoises):
            return None
        outliers = options.get("outliers", False)
        job = Job(images, missing, tile, None, options.get("spacing"), fills=not outliers)
        return job.in_own_unit(estimated_noise(job, outliers))

    def form(self, work: Work) -> Stored:
        return mask_form(work.stored) if self._function is segment else work.stored
