"""Runs checks in worker processes, so that a crash, a hang or a lost device costs one check."""

import multiprocessing
import os
import platform
import re
import sys
import time
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import NamedTuple

import torch

# A rehearsal does without these, as a GPU machine may have to.
_OPTIONAL = ("imagecodecs", "nibabel", "pydicom", "deepinv")
_PATIENCE = 0.5  # The share of a part's time after which a single check counts as hung.


class Setup(NamedTuple):
    device: str
    scratch: Path
    data: Path | None

    @property
    def is_small(self) -> bool:
        return self.device == "cpu"

    @property
    def workers(self) -> int:
        """How many checks may run side by side. Compiling is what takes their time."""
        return 2 if self.is_small else max(1, min(8, (os.cpu_count() or 1) // 2))


class Table(NamedTuple):
    title: str
    columns: tuple[str, ...]


class Check(NamedTuple):
    table: Table
    name: str
    run: Callable[[Setup], Sequence[object]]
    """Returns the row's cells, or raises. It must pickle."""


class Stage(NamedTuple):
    checks: Sequence[Check]
    workers: int = 1
    until: float = 1.0
    """The share of the part's time by which it must end."""
    counts: bool = True
    """False if it only fills the compiler's cache for a later stage."""

    def only(self, pattern: re.Pattern[str]) -> "Stage":
        return self._replace(checks=[c for c in self.checks if pattern.search(c.name)])


class Outcome(NamedTuple):
    cells: Sequence[object] = ()
    failure: str = ""


def _serve(link: Connection, setup: Setup, log: Path, threads: int | None) -> None:
    """A worker's life: run each check that comes, with all output going to the log."""
    with log.open("ab") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    multiprocessing.set_start_method(None, force=True)  # Training starts its workers as usual.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # For deterministic mode.
    if threads is not None:
        torch.set_num_threads(threads)
        os.environ["TORCHINDUCTOR_COMPILE_THREADS"] = str(threads)
    if setup.is_small:
        sys.modules.update(dict.fromkeys(_OPTIONAL))
    warnings.filterwarnings("error", ".*running eagerly")
    while True:
        check = link.recv()
        print(f"--- {check.name}", flush=True)
        try:
            outcome = Outcome(check.run(setup))
        except (Exception, SystemExit) as error:
            print(f"--- {check.name} failed\n{traceback.format_exc()}", flush=True)
            outcome = Outcome(failure=f"{type(error).__name__}: {error}".splitlines()[0])
        link.send(outcome)
        if outcome.failure:
            return
        if torch.cuda.is_initialized():
            torch.cuda.empty_cache()


class _Worker:
    def __init__(self, setup: Setup, log: Path, threads: int | None) -> None:
        context = multiprocessing.get_context("spawn")
        self.link, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, setup, log, threads))
        self.process.start()
        theirs.close()

    def give(self, check: Check, deadline: float) -> None:
        self.check, self.deadline, self.began = check, deadline, time.monotonic()
        self.link.send(check)

    def outcome(self) -> Outcome | None:
        """None while it is still at work."""
        if not self.link.poll():
            is_late = time.monotonic() > self.deadline
            return Outcome(failure="it ran out of time") if is_late else None
        try:
            return self.link.recv()
        except (EOFError, OSError):
            self.process.join(5)
            return Outcome(failure=f"its process ended with status {self.process.exitcode}")

    def stop(self) -> None:
        self.process.kill()
        self.process.join(5)


def _outcomes(
    stage: Stage, setup: Setup, log: Path, deadline: float, patience: float
) -> Iterator[tuple[Check, Outcome, float]]:
    """Each check as it ends, with its seconds. A failure may poison CUDA, so it ends its worker."""
    waiting, busy, idle = deque(stage.checks), [], []
    threads = None if stage.workers == 1 else 1 if setup.is_small else 2
    try:
        while busy or (waiting and time.monotonic() < deadline):
            while waiting and len(busy) < stage.workers and time.monotonic() < deadline:
                busy.append(idle.pop() if idle else _Worker(setup, log, threads))
                busy[-1].give(waiting.popleft(), min(deadline, time.monotonic() + patience))
            wait([worker.link for worker in busy], timeout=0.5)
            for worker in list(busy):
                if (outcome := worker.outcome()) is None:
                    continue
                busy.remove(worker)
                if outcome.failure:
                    worker.stop()
                else:
                    idle.append(worker)
                yield worker.check, outcome, time.monotonic() - worker.began
    finally:
        for worker in busy + idle:
            worker.stop()
    for check in waiting:
        yield check, Outcome(failure="there was no time left for it"), 0.0


def _line(cells: Sequence[object]) -> str:
    texts = (f"{c:.3g}" if isinstance(c, float) and c < 100 else c for c in cells)
    texts = (f"{c:.0f}" if isinstance(c, float) else str(c) for c in texts)
    return f"| {' | '.join(text.replace('|', '/') for text in texts)} |\n"


def _machine(setup: Setup) -> str:
    name = "a CPU, at small sizes" if setup.is_small else torch.cuda.get_device_name()
    return f"On {name}, with torch {torch.__version__} and Python {platform.python_version()}."


def run_part(
    name: str, stages: Sequence[Stage], setup: Setup, folder: Path, seconds: float
) -> list[bool]:
    """Run the stages in turn, and return whether each check passed."""
    began, log, heading = (
        time.monotonic(),
        folder / f"{name}.log",
        f"# {name}\n\n{_machine(setup)}\n",
    )
    log.write_bytes(b"")
    print(heading, flush=True)
    tables: dict[Table, dict[str, str]] = {}
    for check in (check for stage in stages if stage.counts for check in stage.checks):
        blanks = [""] * (len(check.table.columns) + 1)
        tables.setdefault(check.table, {})[check.name] = _line((check.name, *blanks, "not run"))
    passed = []
    for stage in stages:
        deadline = began + stage.until * seconds
        for check, outcome, took in _outcomes(stage, setup, log, deadline, _PATIENCE * seconds):
            if not stage.counts:
                continue
            passed.append(not outcome.failure)
            cells = outcome.cells or [""] * len(check.table.columns)
            verdict = f"FAILED: {outcome.failure[:200]}" if outcome.failure else "ok"
            tables[check.table][check.name] = row = _line((check.name, *cells, took, verdict))
            print(row, end="", flush=True)
            text = heading
            for (title, columns), rows in tables.items():
                text += f"\n## {title}\n\n{_line(('', *columns, 'seconds', 'verdict'))}"
                text += _line(["---"] * (len(columns) + 3)) + "".join(rows.values())
            (folder / f"{name}.md").write_text(text, "utf-8")
    return passed
