"""The one training loop, over a loss and a source of batches, for one process or for each rank."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ._checkpoint import Record, RunFolder
from ._feed import default_workers, made_ahead, moved
from ._logs import Logs
from ._optimiser import Optimiser

_MAX_SKIPS = 10
_LOG_EVERY = 10
_READ_EVERY = 20  # Steps between two looks at the losses, each of which waits for the device.


class Objective(nn.Module):
    """What a recipe trains. The checkpoint holds all of ``model``."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, batch: Any) -> dict[str, Tensor]:
        """The ``"loss"``, and any other scalars to log. It must not read a tensor's value."""
        raise NotImplementedError

    def validate(self, step: int, logs: Logs) -> tuple[float, str]:
        """The held-out score, of which more is better, and the words that report it."""
        raise NotImplementedError

    def after_step(self, step: int) -> None:
        """Called when the optimiser has moved the model."""

    def result(self) -> nn.Module:
        """The module that goes into the weights file."""
        return self.model


class Schedule(NamedTuple):
    steps: int
    validate_every: int
    minutes: float = 0.0
    """After this time the run stops with a checkpoint. Zero sets no limit."""
    workers: int | None = None
    """How many processes make batches ahead. By default that follows the device."""


@dataclass(frozen=True)
class Progress:
    step: int
    score: float
    message: str = ""


class _Watch:
    """Keeps the losses on the device, and looks at many steps at once."""

    def __init__(self, first: int, steps: int, logs: Logs | None, optimiser: Optimiser) -> None:
        self._first, self._most_skips = first, min(_MAX_SKIPS, steps)
        self._logs, self._rate = logs, optimiser.rate
        self._unread: list[Tensor] = []
        self._names: list[str] = []
        self.skips = 0
        """How many of the last steps in a row were not finite."""

    def add(self, is_sound: Tensor, scalars: dict[str, Tensor]) -> None:
        self._names = list(scalars)
        self._unread.append(
            torch.stack([x.detach().float() for x in (is_sound, *scalars.values())])
        )

    def read(self, last: int, since: float, say: Callable[[str], None]) -> None:
        """Log the steps up to ``last``, which began at the time ``since``; stop if they diverge."""
        rows, self._unread = torch.stack(self._unread).tolist(), []
        speed = len(rows) / max(time.perf_counter() - since, 1e-9)
        for step, (is_sound, *values) in enumerate(rows, last - len(rows) + 1):
            self.skips = 0 if is_sound else self.skips + 1
            if self.skips >= self._most_skips:
                raise FloatingPointError(
                    f"the loss or its gradient was not finite for {self.skips} steps in a row, up "
                    f"to step {step}; the last checkpoint is untouched. Lower the learning rate"
                )
            if not is_sound:
                say(f"step {step}: skipped, as the loss is not finite")
            elif self._logs and (step % _LOG_EVERY == 0 or step == self._first + 1):
                scalars = dict(zip(self._names, values, strict=True))
                self._logs.training(step, **scalars, lr=self._rate(step - 1))
        if self._logs:
            self._logs.training(last, steps_per_second=speed)


def _is_late(deadline: float, step: int, device: torch.device) -> bool:
    """Ranks must stop together, so they follow the first one's clock, when they wait anyway."""
    is_late = time.monotonic() > deadline
    if deadline == math.inf or not dist.is_initialized():
        return is_late
    if step % _READ_EVERY:
        return False
    dist.broadcast(flag := torch.tensor(int(is_late), device=device), 0)
    return bool(flag)


def fit(
    objective: Objective,
    batches: Callable[..., Any],
    optimiser: Optimiser,
    run: RunFolder,
    schedule: Schedule,
    report: Callable[[Progress], None] = lambda now: None,
) -> tuple[int, Record | None]:
    """Train from where ``run`` stands. Return the last step and, on rank 0, the record.

    ``batches(step, rank=...)`` makes a batch on the CPU. If that is a pure function, a run that is
    stopped and resumed ends as an unbroken one does. Only rank 0 validates, saves and reports.
    """
    deadline = time.monotonic() + (60 * schedule.minutes or math.inf)
    device = next(objective.parameters()).device
    workers = default_workers(device) if schedule.workers is None else schedule.workers
    rank, done, record, score = 0, run.step, run.record, math.nan
    network: nn.Module = objective
    if dist.is_initialized():
        rank, network = dist.get_rank(), DistributedDataParallel(objective)

    def tell(message: str = "") -> None:
        if rank == 0:
            report(Progress(done, score, message))

    def validate(logs: Logs) -> float:
        with torch.no_grad():
            found, words = objective.validate(done, logs)
        if done > run.step and not found > -math.inf:
            raise FloatingPointError(
                f"the held-out result is not finite at step {done}; the last checkpoint is "
                "untouched. Lower the learning rate"
            )
        report(Progress(done, found, f"step {done}: {words}"))
        return found

    def save(record: Record) -> None:
        run.save(objective.model, objective.result(), optimiser, done, record)

    steps = range(done + 1, schedule.steps + 1)
    with contextlib.ExitStack() as cleanup:
        logs = None
        if rank == 0:
            logs = cleanup.enter_context(contextlib.closing(Logs(run.logs, done)))
            score = validate(logs)
            if record is None or not run.has_weights:  # Lost weights cannot be the best.
                save(record := Record(score if record is None else record.start, score, done))
        source = made_ahead(functools.partial(batches, rank=rank), steps, workers)
        watch, since = _Watch(done, schedule.steps, logs, optimiser), time.perf_counter()
        for batch in cleanup.enter_context(contextlib.closing(source)):
            scalars = network(moved(batch, device))
            objective.zero_grad()
            scalars["loss"].backward()
            # Gradients are already averaged over the ranks, so all of them decide alike.
            watch.add(optimiser.step(done), scalars)
            objective.after_step(done)
            done += 1
            is_last, is_late = done == schedule.steps, _is_late(deadline, done, device)
            is_due = is_last or done % schedule.validate_every == 0
            if is_due or is_late or done % _READ_EVERY == 0:
                watch.read(done, since, tell)
                if logs and record and (is_last or (is_due and not watch.skips)):
                    score = validate(logs)
                    record = record if score <= record.best else Record(record.start, score, done)
                    save(record)
                elif logs and record and is_late:
                    save(record)  # A validation here could keep other weights than an unbroken run.
                since = time.perf_counter()
            if is_late and not is_last:
                tell(f"step {done}: the time is up; resume the run to go on from here")
                break
            tell()
    return done, record if rank == 0 else None
