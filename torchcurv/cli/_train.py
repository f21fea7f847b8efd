"""``torchcurv train``."""

import os
from pathlib import Path

from .._utils.failures import device_lost, out_of_memory
from ..training._config import read_config
from ..training._loop import Progress
from ..training._restoration import train
from ._console import cause, progress_bar, say
from ._devices import pick_device


def run_training(
    config: Path, output: Path, data: Path | None, resume: bool, overwrite: bool, device: str
) -> None:
    settings = read_config(config, data)
    with progress_bar() as bar:
        row = bar.add_task("training", total=settings.train.steps)

        def report(now: Progress) -> None:
            bar.update(row, completed=now.step, description=f"{now.score:.2f} dB")
            if now.message:
                say(now.message)

        target = pick_device(device)
        try:
            run = train(settings, output, target, resume=resume, overwrite=overwrite, report=report)
        except (RuntimeError, MemoryError) as error:
            if out_of_memory(error):
                raise MemoryError(
                    f"{target} is out of memory; lower train.batch or data.patch, or set "
                    "model.checkpoint for a solver"
                ) from error
            if device_lost(error):
                raise OSError(
                    f"{target} has stopped working ({cause(error).splitlines()[0]}); "
                    "--resume goes on from the last checkpoint"
                ) from error
            raise
    if os.environ.get("RANK", "0") == "0":
        say(f"wrote {run.weights}" if run.wrote_weights else f"left {run.weights} as it was")
