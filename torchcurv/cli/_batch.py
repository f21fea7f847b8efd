"""The batch pipeline: read ahead, solve same-sized images together, write behind."""

import contextlib
import errno
import os
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from rich.progress import Progress
from torch import Tensor

from .._utils.failures import device_lost, out_of_memory
from .._utils.ranks import ranks
from ..io._dicom import shows_patient_data
from ..io._dicom.derived import Origin
from ..io._files import load, store
from ..io._image import Reading
from ..io._layout import check_axes
from ..tasks._shared.tiling import reporting_progress
from ._console import BlockProgress, cause, progress_bar, say
from ._devices import Link, pick_device
from ._findings import removal
from ._ledger import Ledger
from ._pictures import save_before_and_after
from ._plan import Item, plan
from ._tasks import Task
from ._work import Work, assembled

_BATCH_SAMPLES = {"cpu": 1 << 20, "cuda": 1 << 24, "mps": 1 << 23}
_HELD_BATCHES = 4  # How much may wait for others of its size, or for the disk.
_READ_AHEAD = 16
_FILE_ERRORS = (ValueError, OSError, FloatingPointError, MemoryError, RuntimeError)


class Settings(NamedTuple):
    inputs: tuple[str, ...]
    output: Path
    suffix: str | None
    overwrite: bool
    resume: bool
    compare: bool
    report: Path | None
    device: str
    fused: bool | None
    tile: int | None
    max_pixels: int
    axes: str | None
    alpha: str | None
    palette: str | None
    nodata: float | None


def _samples(works: list[Work]) -> int:
    return sum(work.samples for work in works)


class Pipeline:
    def __init__(self, task: Task, settings: Settings, ledger: Ledger, bar: Progress) -> None:
        self.task, self.settings, self.ledger, self._bar = task, settings, ledger, bar
        self.device = pick_device(settings.device)
        self._link = Link(self.device)
        axes = None if settings.axes is None else check_axes(settings.axes)
        self._reading = Reading(settings.max_pixels, axes, settings.alpha, settings.palette)
        self.budget = _BATCH_SAMPLES[self.device.type]
        self.fused = bool(settings.fused)
        workers = max(1, min(8, (os.cpu_count() or 1) // 2))
        self._pool = ThreadPoolExecutor(workers, initializer=self._link.enter)
        self._writes: deque[tuple[Future[None], int]] = deque()

    def run(self, items: list[Item]) -> None:
        try:
            wanted = [item for item in items if self._is_wanted(item)]
            left = len(wanted)
            for works in self._batches(self._read(wanted)):
                if self.settings.fused is None and not self.fused:
                    batches = left / len(works)
                    samples = round(_samples(works) * batches)
                    self.fused = self.task.repays_fusing(self.device, samples, batches)
                left -= len(works)
                self._solve(works)
            self._drain(0)
        finally:
            self._pool.shutdown(cancel_futures=True)

    def _is_wanted(self, item: Item) -> bool:
        existing = [path for path in item.outputs if os.path.lexists(path)]
        if not existing:
            return True
        both = item.source.exists() and item.destination.exists()
        in_place = both and item.source.samefile(item.destination)
        if self.settings.resume and not in_place and all(path.is_file() for path in existing):
            if len(existing) < len(item.outputs):  # A series that was cut short is done again.
                return True
            self.ledger.record(item, "skipped")
        elif self.settings.overwrite and not self.settings.resume:
            return True
        elif in_place:
            mend = "--overwrite without --resume" if self.settings.resume else "--overwrite"
            self.ledger.fail(item, ValueError(f"it is its own output; pass {mend} to replace it"))
        else:
            self.ledger.fail(
                item, ValueError(f"{existing[0]} exists; pass --overwrite or --resume")
            )
        return False

    def _load(self, item: Item) -> Work | None:
        try:
            pixels, stored = load(item.source, self._reading, item.series)
            work = self.task.prepare(item, pixels, stored, self._reading, self.settings.nodata)
        except _FILE_ERRORS as error:
            self.ledger.fail(item, error)
            return None
        with contextlib.suppress(RuntimeError):  # The solve meets the fault again.
            for part in work.parts:
                self._link.send_ahead(part)
        return work

    def _read(self, items: list[Item]) -> Iterator[Work]:
        """Decode ahead of the solver, by as many files as are likely to make one batch."""
        waiting, ahead = deque(items), 1
        reads: deque[Future[Work | None]] = deque()
        while waiting or reads:
            if not reads:
                reads.append(self._pool.submit(self._load, waiting.popleft()))
            work = reads.popleft().result()
            if work is not None:
                ahead = max(1, min(_READ_AHEAD, self.budget // work.samples))
            while waiting and len(reads) < ahead:
                reads.append(self._pool.submit(self._load, waiting.popleft()))
            if work is not None:
                yield work

    def _batches(self, works: Iterator[Work]) -> Iterator[list[Work]]:
        groups: dict[tuple[Any, ...], list[Work]] = {}
        held = 0
        for work in works:
            key = work.kind
            groups.setdefault(key, []).append(work)
            held += work.samples
            if _samples(groups[key]) < self.budget:
                if held < _HELD_BATCHES * self.budget:
                    continue
                key = next(iter(groups))
            held -= _samples(groups[key])
            yield groups.pop(key)
        yield from groups.values()

    def _solve(self, works: list[Work]) -> None:
        """Solve a batch; if it fails, solve its halves, until the fault is pinned on one file."""
        start, results = time.perf_counter(), None
        try:
            with (
                BlockProgress(self._bar, works[0].item.source.name) as blocks,
                reporting_progress(blocks),
            ):
                solved = self.task.solve(works, self._link, self.settings.tile, self.fused)
            results = [[self._link.fetch(part) for part in parts] for parts in solved]
            del solved
        except _FILE_ERRORS as error:
            self._stop_if_lost(error)
            if len(works) == 1:
                hint = MemoryError("out of memory; try a smaller --tile, or --device cpu")
                self.ledger.fail(works[0].item, hint if out_of_memory(error) else error)
                return
            if out_of_memory(error):
                self.budget = max(1, _samples(works) // 2)
        if results is None:  # Outside the handler, which would keep the failed batch's memory.
            self._solve(works[: len(works) // 2])
            self._solve(works[len(works) // 2 :])
            return
        seconds = (time.perf_counter() - start) / len(works)
        self._drain(_HELD_BATCHES * self.budget)
        for work, result in zip(works, results, strict=True):
            size = work.samples
            self._writes.append((self._pool.submit(self._write, work, result, seconds), size))

    def _stop_if_lost(self, error: BaseException) -> None:
        if device_lost(error):
            with contextlib.suppress(OSError):
                self._drain(0)
            first = cause(error).splitlines()[0]
            raise OSError(
                f"{self.device} has stopped working ({first}); finished files are whole, "
                "and --resume goes on from here"
            ) from error

    def _drain(self, allowed: int) -> None:
        pending = sum(size for _, size in self._writes)
        while self._writes and (pending > allowed or self._writes[0][0].done()):
            future, size = self._writes.popleft()
            future.result()
            pending -= size

    def _finish(self, work: Work, result: Tensor) -> None:
        """Note what was removed, and draw it."""
        item, settings = work.item, self.settings
        if self.task.denoises:
            work.facts["removed"], idle = removal(work.pixels, result, work.stored)
            if idle and not any("left as it was" in note for note in work.notes):
                flag = "--variance" if self.task.name == "despeckle" else "--sigma"
                work.notes.append(
                    f"next to nothing was removed (rms {work.facts['removed']:g}); "
                    f"if it is noisy, say how much with {flag}"
                )
        if settings.compare and shows_patient_data(work.stored):
            work.notes.append("it has patient data burned in, so no comparison is drawn")
        elif settings.compare:  # First, since a finished output tells --resume that all is done.
            path = item.destination.with_name(f"{item.destination.name}.compare.png")
            if path.exists() and not (settings.overwrite or settings.resume):
                raise ValueError(f"{path} exists; pass --overwrite")
            save_before_and_after(path, work.pixels, result, work.stored, work.facts)

    def _write(self, work: Work, results: list[Callable[[], Tensor]], seconds: float) -> None:
        item, form = work.item, self.task.form(work)
        try:
            result = assembled(work, [wait() for wait in results], form is not work.stored)
            self._finish(work, result)
            work.release()
            format = form.format if item.keeps_format else None
            is_series = len(item.outputs) > 1
            path = item.destination.parent if is_series else item.destination
            overwrite = self.settings.overwrite or (self.settings.resume and is_series)
            # The same command gives the same series again, under --resume and on every rank.
            run = self.settings.output if item.keeps_format else path.parent
            origin = Origin(self.task.description, os.path.abspath(run))
            losses = store(path, result, form, overwrite, format, origin)
        except _FILE_ERRORS as error:
            if device_lost(error):
                raise OSError(f"{self.device} has stopped working; pass --resume") from error
            self.ledger.fail(item, error)
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise OSError("the disk is full; make room, then pass --resume") from error
            return
        notes = list(dict.fromkeys((*item.notes, *work.notes)))
        for path, said in ((item.source, notes), (item.destination, losses)):
            for note in said:
                say(f"warning: {path}: {note}")
        details = {"shape": list(result.shape), "seconds": round(seconds, 4), "fused": self.fused}
        details |= {"device": str(self.device), **work.facts, "warnings": notes + losses}
        self.ledger.record(item, "done", **details)


def run_batch(name: str, options: dict[str, Any], settings: Settings) -> int:
    """Process every file, and return the exit status."""
    warnings.filterwarnings("ignore", module="pydicom")  # Its warnings quote the values of tags.
    task = Task(name, options, settings.compare or settings.report is not None, settings.max_pixels)
    everything, others = plan(settings.inputs, settings.output, settings.suffix, task.wants_volumes)
    with ranks() as (rank, count), progress_bar() as bar:
        items = everything[rank::count]
        row = bar.add_task(task.name, total=len(items))
        ledger = Ledger(task.name, settings.report, lambda: bar.advance(row))
        Pipeline(task, settings, ledger, bar).run(items)
        say(ledger.summary() + (f"; {others}" if others and rank == 0 else ""))
    return int(ledger.counts["failed"] > 0)
