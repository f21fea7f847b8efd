"""What the scripts in ``train/`` share: their flags, and a run that goes on where it stopped."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from ._checkpoint import RunFolder
from ._loop import Objective, Progress, Schedule, fit
from ._optimiser import Optimiser

_VALIDATE_EVERY = 500


def flags(description: str | None, steps: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    add, device = parser.add_argument, "cuda" if torch.cuda.is_available() else "cpu"
    add("--data", type=Path, required=True, help="a folder of clean colour photographs")
    add("-o", "--output", type=Path, required=True, help="the run's folder")
    add("--steps", type=int, default=steps)
    add("--device", type=torch.device, default=device)
    add("--minutes", type=float, default=0.0, help="stop with a checkpoint after this time")
    add("--workers", type=int, help="how many processes make samples; by default none on a CPU")
    add("--overwrite", action="store_true", help="start afresh, and replace the folder's run")
    return parser


def _say(now: Progress) -> None:
    if now.message:
        print(now.message, flush=True)


def run_recipe(
    objective: Objective,
    batches: Callable[..., Any],
    optimiser: Optimiser,
    run: RunFolder,
    args: argparse.Namespace,
) -> None:
    schedule = Schedule(args.steps, _VALIDATE_EVERY, args.minutes, args.workers)
    try:
        run.open(objective.model, optimiser, not args.overwrite, args.overwrite)
        fit(objective, batches, optimiser, run, schedule, _say)
    except (ValueError, OSError, FloatingPointError) as error:
        raise SystemExit(f"error: {error}") from error
