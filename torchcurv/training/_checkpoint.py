"""The files of a run: ``checkpoint.safetensors`` to resume, ``weights.safetensors`` to use."""

from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._utils.archive import model_state, read_archive, write_archive
from .._utils.checks import is_finite
from ..models._curvnet import CurvNet, shipped_weights
from ..models._reconstructor import Reconstructor
from ._config import SHIPPED, Config
from ._optimiser import Optimiser

CHECKPOINT = "checkpoint.safetensors"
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


class Record(NamedTuple):
    """Held-out scores in dB."""

    start: float
    best: float
    step: int
    """Of the best."""


class RunFolder:
    def __init__(self, path: Path, config: Config, fingerprint: str, ranks: int) -> None:
        self.checkpoint = path / CHECKPOINT
        self.weights = path / "weights.safetensors"
        self.logs = path / "logs"
        self._identity = {
            **config.identity(),
            "the set of images": fingerprint,
            "the number of ranks": ranks,
        }
        gaussian = config.noise.kind == "gaussian" and not (
            config.data.noisy or config.operator.kind
        )
        self.sigma = sum(config.noise.sigma) / 2 if gaussian else None
        self._description = {
            "model": config.model["name"],
            "arguments": {k: v for k, v in config.model.items() if k not in ("name", "fused")},
            "sigma": self.sigma,
        }

    def save(self, model: nn.Module, optimiser: Optimiser, step: int, record: Record) -> None:
        """The checkpoint; and the weights, if they are the best so far."""
        weights = {f"model.{name}": value for name, value in model.state_dict().items()}
        everything = {**weights, **optimiser.tensors()}
        for name, value in everything.items():
            if not is_finite(value):
                raise FloatingPointError(
                    f"{name} is not finite at step {step}, so it was not saved; lower train.lr"
                )
        # The weights go first: a checkpoint then never claims more than they hold.
        if record.step == step:
            write_archive(self.weights, "weights", weights, **self._description)
        header = {**self._description, "step": step, "settings": self._identity, "record": record}
        write_archive(self.checkpoint, "checkpoint", everything, **header)

    def restore(self, model: nn.Module, optimiser: Optimiser) -> tuple[int, Record | None]:
        """Load the checkpoint; return its step, and its record if it has one."""
        tensors, header = read_archive(self.checkpoint)
        if header["format"] != "checkpoint":
            raise ValueError(f"{self.checkpoint} holds weights only, and cannot be resumed")
        # Settings that a later release adds are absent from the checkpoint, and are not compared.
        for name, old in header["settings"].items():
            if (new := self._identity.get(name)) != old:
                detail = f" from {old!r} to {new!r}" if "." in name else ""
                raise ValueError(
                    f"{name} has changed{detail} since {self.checkpoint} was written; "
                    "put it back, or train into a new folder"
                )
        model.load_state_dict(model_state(tensors))
        optimiser.restore(tensors)
        return header["step"], Record(*header["record"]) if "record" in header else None
