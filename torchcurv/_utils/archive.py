"""Versioned state dicts, and safetensors files: tensors and a JSON header, with no code."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .files import atomic_file

VERSIONS = {"weights": 1, "checkpoint": 1, "estimator": 3}

M = TypeVar("M", bound=nn.Module)


class Versioned(nn.Module):
    """A module whose state dict carries a format version and refuses a newer one."""

    _format = 1

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("format_version", torch.full((), self._format))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kw: Any) -> None:
        found = int(state_dict.get(prefix + "format_version", self._format))
        if found > self._format:
            raise ValueError(
                f"the state dict has format version {found}, and this release reads up to "
                f"{self._format}; upgrade torchcurv"
            )
        super()._load_from_state_dict(state_dict, prefix, *args, **kw)


def write_archive(path: Path, kind: str, tensors: Mapping[str, Tensor], **header: Any) -> None:
    from safetensors.torch import save

    text = json.dumps({"format": kind, "version": VERSIONS[kind], **header})
    payload = save(
        {k: v.detach().cpu().contiguous().clone() for k, v in tensors.items()}, {"torchcurv": text}
    )
    with atomic_file(path) as file:
        file.write(payload)


def read_archive(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    from safetensors import SafetensorError, safe_open

    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})["torchcurv"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        kind, version = header["format"], int(header["version"])
        newest = VERSIONS[kind]
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a safetensors file from `torchcurv train` or `tc.save` "
            f"({error})"
        ) from error
    if version > newest:
        raise ValueError(
            f"{path} has {kind} format version {version}, and this release reads up to {newest}; "
            "upgrade torchcurv"
        )
    return tensors, header


def model_state(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {k.removeprefix("model."): v for k, v in tensors.items() if k.startswith("model.")}


class _Uninitialised(torch.overrides.TorchFunctionMode):
    """Skips random first weights on this thread, and so leaves every random stream alone."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__module__", None) == nn.init.__name__:
            return args[0] if args else kwargs["tensor"]
        return func(*args, **(kwargs or {}))


def load_model(path: Path, build: Callable[[str, dict[str, Any]], M]) -> tuple[M, dict[str, Any]]:
    """The model that ``build`` makes of the file's name and arguments, and the file's header."""
    tensors, header = read_archive(path)
    try:
        with _Uninitialised():
            model = build(header["model"], header["arguments"])
        state = model_state(tensors)
        if any(value.dtype == torch.float64 for value in state.values()):
            model.double()
        model.load_state_dict(state)
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} does not hold the model that it describes: {error}") from error
    return model.eval(), header
