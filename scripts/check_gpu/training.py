"""The speed of each recipe in ``train/``, and a run that moves between devices."""

import contextlib
import importlib
import json
import statistics
import tempfile
import threading
import time
import tomllib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchcurv as tc

from .runner import Check, Setup, Stage, Table
from .subjects import command, photograph

RATES = Table("Recipes", ("steps a second", "% of the time that the device is busy"))
MOVES = Table("A run that stops, and goes on elsewhere", ("devices",))

RECIPES = Path(__file__).parents[2] / "train"
_POLL = 0.1  # Seconds between two readings of the device's load.


def _workplace(setup: Setup) -> Path:
    """A new folder, with clean photographs and with two exposures of each."""
    folder, side = Path(tempfile.mkdtemp(dir=setup.scratch)), 48 if setup.is_small else 384
    for k in range(3):
        view = photograph()[:, 60 * (k + 1) :, 40 * (k + 1) :][:, :side, :side]
        tc.io.write(folder / f"photos/{k}.png", view)
        for seed in range(2):
            exposure = tc.noise.gaussian(view, 0.05, seed=2 * k + seed)
            tc.io.write(folder / f"exposures/{k}.{seed}.npy", exposure)
    return folder


def _train(tables: dict[str, Any], folder: Path, device: str, *flags: str) -> None:
    lines = []
    for name, table in tables.items():
        lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    (config := folder / "run.toml").write_text("\n".join(lines), "utf-8")
    command("train", config, "-o", folder / "run", "--device", device, *flags)


def _configured(path: Path, folder: Path, setup: Setup) -> None:
    """The recipe as it is, for a few steps, on the sample and from shipped weights."""
    tables = tomllib.loads(path.read_text("utf-8"))
    model, data, train = tables["model"], tables["data"], tables["train"]
    data |= {"noisy": "exposures"} if "noisy" in data else {"clean": "photos"}
    train |= {"start": "shipped"} if "/" in train.get("start", "") else {}
    train |= {"steps": 60 if "stages" in model else 160, "validate_every": 1000}
    if setup.is_small:
        model |= {"fused": False} | ({"stages": 2} if "stages" in model else {})
        data["patch"] = 32
        train |= {"steps": 2, "batch": 2, "workers": 1}
    _train(tables, folder, setup.device)


def _scripted(path: Path, folder: Path, setup: Setup) -> None:
    recipe = importlib.import_module(f"train.{path.stem}")
    steps, flags = 60, ["--held-out", 1]
    if path.stem == "fit_estimator":
        count = 2 if setup.is_small else 32
        steps, flags = 160, [word for part in recipe.PARTS for word in (f"--{part}", count)]
    flags += ["--data", folder / "photos", "-o", folder / "run", "--device", setup.device]
    flags += ["--steps", 2 if setup.is_small else steps]
    if setup.is_small and path.stem == "fit_prior":
        recipe.SHAPES, recipe.KINDS = ((24, 2),), {"none": 1, "mask": 1}
    recipe.main(list(map(str, flags)))


def _cpu_load() -> Callable[[], float]:
    last = time.process_time(), time.monotonic()

    def load() -> float:
        nonlocal last
        (spent, then), last = last, (time.process_time(), time.monotonic())
        return min(100, 100 * (last[0] - spent) / (last[1] - then) / torch.get_num_threads())

    return load


@contextlib.contextmanager
def _watching(setup: Setup) -> Iterator[list[tuple[float, float]]]:
    """Collects readings of the time and the load. For a GPU, that needs nvidia-ml-py."""
    read, readings, done = (
        _cpu_load() if setup.is_small else torch.cuda.utilization,
        [],
        threading.Event(),
    )

    def watch() -> None:
        while not done.wait(_POLL):
            readings.append((time.time(), read()))

    (thread := threading.Thread(target=watch)).start()
    try:
        yield readings
    finally:
        done.set()
        thread.join()


def measure(path: Path, setup: Setup) -> list[object]:
    """Over the run's second half, when nothing is left to compile and the queue has settled."""
    folder = _workplace(setup)
    with _watching(setup) as readings:
        (_configured if path.suffix == ".toml" else _scripted)(path, folder, setup)
    logs = next((folder / "run").rglob("events.*")).parent
    speeds = EventAccumulator(str(logs)).Reload().Scalars("train/steps_per_second")
    before, *late = speeds[(len(speeds) - 1) // 2 :]
    speed = statistics.harmonic_mean([event.value for event in late or [before]])
    start = before.wall_time if late else before.wall_time - before.step / speed - _POLL
    loads = [load for at, load in readings if start <= at <= speeds[-1].wall_time]
    return [speed, statistics.fmean(loads) if loads else "unknown"]


def move(setup: Setup) -> list[object]:
    """Three steps on the device, the CPU and the device end where three on the CPU do."""
    folders, devices = (_workplace(setup), _workplace(setup)), (setup.device, "cpu", setup.device)
    model = {"name": "ElasticaSplitting", "num_iters": 3}
    tables = {"model": model, "data": {"clean": "photos", "patch": 32}, "train": {"steps": 3}}
    _train(tables, folders[0], "cpu")
    for device in devices:
        _train(tables | {"train": {"steps": 3, "minutes": 1e-9}}, folders[1], device, "--resume")
    models = (tc.load(folder / "run/checkpoint.safetensors").state_dict() for folder in folders)
    torch.testing.assert_close(*models, rtol=1e-3, atol=1e-3)
    return [" → ".join(devices)]


def stages(setup: Setup) -> list[Stage]:
    """An ablation costs no more than the recipe that it varies, so those are left out."""
    paths = [path for path in sorted(RECIPES.glob("*.toml")) if "ablation" not in path.name]
    compiled = [p.name for p in paths if tomllib.loads(p.read_text("utf-8"))["model"].get("fused")]
    paths += [RECIPES / "fit_prior.py", RECIPES / "fit_estimator.py"]
    checks = [Check(RATES, path.name, partial(measure, path)) for path in paths]
    ahead = [check for check in checks if check.name in compiled and not setup.is_small]
    return [
        Stage(ahead, setup.workers, 0.35, counts=False),
        Stage([Check(MOVES, "resume", move), *checks]),
    ]
