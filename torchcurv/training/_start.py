"""The weights that ``train.start`` names, from which a new run sets out."""

from dataclasses import replace
from importlib import resources
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.archive import model_state, read_archive
from .._weights import load
from ..models._curvnet import CurvNet, shipped_weights
from ..models._reconstructor import Reconstructor
from ..priors._curvature import CurvaturePrior
from ..solvers import LearnedCurvature
from ._config import SHIPPED, Config
from ._data import Dataset

_SCHEDULES = ("solver.", "controller.clock", "controller.offsets")  # With a row for each step.
# A Reconstructor's prior has other maps as inputs, and none of the optional parts.
_DENOISER_ONLY = ("network.head_maps.", "network.chroma.", "network.refiner.")
_SETTINGS, _PROBED_BATCHES = ("lam", "scale", "noise", "tau"), 3


def _start_file(start: str, name: str, profiled: bool) -> tuple[dict[str, Tensor], dict[str, Any]]:
    own = "reconstructor" if name == "Reconstructor" else "curvnet" + "-profiled" * profiled
    source = shipped_weights(SHIPPED[start] or own) if start in SHIPPED else Path(start)
    with resources.as_file(source) as path:
        return read_archive(path)


def _task_settings(config: Config, data: Dataset) -> dict[str, Any]:
    """Those that a task would choose for the data, unless something else sets the layer's."""
    start, is_simulated = config.train.start, config.noise.kind in ("gaussian", "mask")
    if (
        config.model.keys() & {"lam", "scale", "likelihood"}
        or config.data.noisy
        or not is_simulated
    ):
        return {}
    if start and start not in SHIPPED and read_archive(Path(start))[1]["model"] != "CurvaturePrior":
        return {}
    layers = []
    for batch in (data.batch(step, 0) for step in range(_PROBED_BATCHES)):
        keywords = batch.keywords() | {"volume": config.volume, "likelihood": "gaussian"}
        layers.append(LearnedCurvature.for_data(batch.noisy, sigma=batch.sigma, **keywords))
    found = {name: median(float(getattr(layer, name)) for layer in layers) for name in _SETTINGS}
    return found | {"edge_aware": True}


def with_inherited_settings(config: Config, data: Dataset, checkpoint: Path | None) -> Config:
    """What [model] leaves unsaid is as in the weights that it goes on from, or as in the task."""
    name, profiled = config.model["name"], bool(config.model.get("profiled"))
    if name == "LearnedCurvature":
        found = (
            read_archive(checkpoint)[1].get("arguments", {})
            if checkpoint
            else _task_settings(config, data)
        )
        return replace(config, model=found | config.model)
    if name not in ("CurvNet", "Reconstructor") or not (checkpoint or config.train.start):
        return config
    _, header = (
        read_archive(checkpoint) if checkpoint else _start_file(config.train.start, name, profiled)
    )
    is_alike = header["model"] == name and bool(header["arguments"].get("profiled")) == profiled
    return replace(config, model=header["arguments"] | config.model) if is_alike else config


def _resampled(schedule: Tensor, steps: int) -> Tensor:
    return schedule[torch.linspace(0, len(schedule) - 1, steps).round().long()]


def _starts_energy(start: str, model: CurvaturePrior | LearnedCurvature) -> bool:
    """Load the energy alone, if that is what ``start`` names."""
    found: Any = CurvaturePrior.pretrained() if start == "shipped" else None
    if start not in SHIPPED and read_archive(Path(start))[1]["model"] == "CurvaturePrior":
        found = load(start)
    if found is None:
        return False
    prior = model.prior if isinstance(model, LearnedCurvature) else model
    if found.curvature != prior.curvature:
        raise ValueError(
            f"train.start={start!r} has curvature={found.curvature}; make [model] agree"
        )
    prior.load_state_dict(found.state_dict())
    return True


def start_from(start: str, model: nn.Module) -> None:
    """Load the weights that ``train.start`` names. A larger network also takes a smaller one's."""
    if isinstance(model, CurvaturePrior | LearnedCurvature) and _starts_energy(start, model):
        return
    profiled = isinstance(model, CurvNet) and model.profiled
    tensors, header = _start_file(start, type(model).__name__, profiled)
    state = model_state(tensors)
    if isinstance(model, Reconstructor) and header["model"] == "CurvNet":
        model = model.prior
        state = {k: v for k, v in state.items() if not k.startswith(_DENOISER_ONLY)}
    if header["model"] != type(model).__name__:
        raise ValueError(
            f"train.start={start!r} holds a {header['model']}, but model.name is "
            f"{type(model).__name__}; make them agree"
        )
    misfit = ValueError(
        f"train.start={start!r} was made with {header['arguments']}, which does not fit "
        "[model]; give [model] the same settings"
    )
    if isinstance(model, CurvNet | Reconstructor):
        own = model.state_dict()
        if state.keys() - own.keys():
            raise misfit
        steps = [k for k in state if k.startswith(_SCHEDULES) and own[k].ndim]
        state = own | state | {k: _resampled(state[k], len(own[k])) for k in steps}
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        raise misfit from error
