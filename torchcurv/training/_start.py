"""The weights that ``train.start`` names, from which a new run sets out."""

from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.archive import model_state, read_archive
from ..models._curvnet import CurvNet, shipped_weights
from ..models._reconstructor import Reconstructor
from ._config import SHIPPED, Config

_SCHEDULES = ("solver.", "controller.clock", "controller.offsets")  # With a row for each step.
# A Reconstructor's prior has other maps as inputs, and none of the optional parts.
_DENOISER_ONLY = ("network.head_maps.", "network.chroma.", "network.refiner.")


def _start_file(start: str, name: str, profiled: bool) -> tuple[dict[str, Tensor], dict[str, Any]]:
    own = "reconstructor" if name == "Reconstructor" else "curvnet" + "-profiled" * profiled
    source = shipped_weights(SHIPPED[start] or own) if start in SHIPPED else Path(start)
    with resources.as_file(source) as path:
        return read_archive(path)


def with_inherited_settings(config: Config, checkpoint: Path | None) -> Config:
    """What [model] leaves unsaid of a network is as in the weights that it goes on from."""
    name, profiled = config.model["name"], bool(config.model.get("profiled"))
    if name not in ("CurvNet", "Reconstructor") or not (checkpoint or config.train.start):
        return config
    _, header = (
        read_archive(checkpoint) if checkpoint else _start_file(config.train.start, name, profiled)
    )
    is_alike = header["model"] == name and bool(header["arguments"].get("profiled")) == profiled
    return replace(config, model=header["arguments"] | config.model) if is_alike else config


def _resampled(schedule: Tensor, steps: int) -> Tensor:
    return schedule[torch.linspace(0, len(schedule) - 1, steps).round().long()]


def start_from(start: str, model: nn.Module) -> None:
    """Load the weights that ``train.start`` names. A larger network also takes a smaller one's."""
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
