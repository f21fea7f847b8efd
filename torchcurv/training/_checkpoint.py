"""The files of a run: a checkpoint to resume from, and the best weights to use."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor, nn

from .._utils.archive import model_state, read_archive, write_archive
from .._utils.checks import is_finite
from ._optimiser import Optimiser

CHECKPOINT = "checkpoint.safetensors"


class Record(NamedTuple):
    """Held-out scores."""

    start: float
    best: float
    step: int
    """Of the best."""


def _state(model: nn.Module) -> dict[str, Tensor]:
    return {f"model.{name}": value for name, value in model.state_dict().items()}


def _mark_of(settings: dict[str, Any], start: dict[str, Tensor]) -> str:
    """Tells one run from another, and is the same when a run is repeated."""
    digest = hashlib.sha256(repr(settings).encode())
    for value in start.values():
        digest.update(value.detach().cpu().double().numpy().tobytes())
    return digest.hexdigest()


class RunFolder:
    """Where a run's files are, and where it stood when it was opened.

    Args:
        settings: those that decide the result, and so must not change when the run resumes.
        description: the header from which the weights' model is built again.
        weights, kind: the name and the format of the weights' file.
    """

    def __init__(
        self,
        path: Path,
        settings: dict[str, Any],
        description: dict[str, Any],
        *,
        weights: str = "weights.safetensors",
        kind: str = "weights",
    ) -> None:
        self.checkpoint, self.weights, self.logs = path / CHECKPOINT, path / weights, path / "logs"
        self._settings, self._description, self._kind = settings, description, kind
        self.step = 0
        self.record: Record | None = None
        self.has_weights = False
        """Whether the weights file is this run's."""
        self.wrote_weights = False
        self._mark: str | None = None

    def open(self, model: nn.Module, optimiser: Optimiser, resume: bool, overwrite: bool) -> bool:
        """Load the checkpoint if there is one to resume from, and say whether there was."""
        goes_on = resume and self.checkpoint.exists()
        if goes_on:
            self.has_weights = self._owns_weights(self._restore(model, optimiser))
        if overwrite or self.has_weights:
            return goes_on
        if resume and self.weights.exists():
            why = "is not from the run of" if goes_on else "cannot be resumed without"
            raise FileExistsError(
                f"{self.weights} {why} {self.checkpoint.name}; move it away, train into a new "
                "folder, or pass --overwrite to replace it"
            )
        if not resume and (self.checkpoint.exists() or self.weights.exists()):
            raise FileExistsError(
                f"{self.weights.parent} holds a run already; pass --resume or --overwrite"
            )
        return goes_on

    def _owns_weights(self, checkpoint: dict[str, Any]) -> bool:
        """Both files bear the run's mark. Those of an earlier release can only be alike."""
        try:
            header = read_archive(self.weights)[1]
        except (FileNotFoundError, ValueError):
            return False
        described = self._description.keys() & checkpoint.keys() if self._mark is None else ()
        return all(header.get(key) == checkpoint.get(key) for key in ("run", *described))

    def save(
        self, model: nn.Module, result: nn.Module, optimiser: Optimiser, step: int, record: Record
    ) -> None:
        """The checkpoint of ``model``; and the weights of ``result``, if they are the best yet."""
        everything = _state(model) | optimiser.tensors()
        for name, value in everything.items():
            if not is_finite(value):
                raise FloatingPointError(
                    f"{name} is not finite at step {step}, so it was not saved; lower the "
                    "learning rate"
                )
        if step == 0:
            self._mark = _mark_of(self._settings, _state(model))
        header = {**self._description, "run": self._mark}
        # The weights go first: a checkpoint then never claims more than they hold.
        if record.step == step:
            write_archive(self.weights, self._kind, _state(result), **header)
            self.has_weights = self.wrote_weights = True
        header |= {"step": step, "settings": self._settings, "record": record}
        write_archive(self.checkpoint, "checkpoint", everything, **header)

    def _restore(self, model: nn.Module, optimiser: Optimiser) -> dict[str, Any]:
        """Load the checkpoint, and return its header."""
        tensors, header = read_archive(self.checkpoint)
        if header["format"] != "checkpoint":
            raise ValueError(f"{self.checkpoint} holds weights only, and cannot be resumed")
        # Settings that a later release adds are absent from the checkpoint, and are not compared.
        for name, old in header.get("settings", {}).items():
            if (new := self._settings.get(name)) != old:
                detail = "" if " " in name else f" from {old!r} to {new!r}"
                raise ValueError(
                    f"{name} has changed{detail} since {self.checkpoint} was written; "
                    "put it back, or train into a new folder"
                )
        model.load_state_dict(model_state(tensors))
        optimiser.restore(tensors)
        self.step, self._mark = header["step"], header.get("run")
        self.record = Record(*header["record"]) if "record" in header else None
        return header
