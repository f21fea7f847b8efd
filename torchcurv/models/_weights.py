"""Building a model from its description, and loading a trained one."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .. import solvers
from .._checks import check_choice
from ._archive import read_archive
from ._curvnet import CurvNet


def build(name: str, arguments: dict[str, Any]) -> nn.Module:
    known: dict[str, Any] = {"CurvNet": CurvNet, **solvers.BY_NAME}
    check_choice(name, "model.name", known)
    return known[name](**arguments)


def load(path: str | os.PathLike[str], *, fused: bool = False) -> nn.Module:
    """Load the solver or CurvNet in a ``weights.safetensors`` or checkpoint of ``torchcurv train``.

    The model is on the CPU, in evaluation mode. No code in the file is run.

    >>> from importlib.resources import files
    >>> type(tc.load(files("torchcurv.models") / "curvnet.safetensors")).__name__
    'CurvNet'
    """
    tensors, header = read_archive(Path(path))
    state = {k.removeprefix("model."): v for k, v in tensors.items() if k.startswith("model.")}
    try:
        # Initial weights are overwritten at once, and must not use up the caller's random numbers.
        with torch.random.fork_rng(devices=[]):
            model = build(header["model"], {**header["arguments"], "fused": fused})
        model.load_state_dict(state)
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} does not hold the model that it describes: {error}") from error
    model.__dict__["_trained_sigma"] = header.get("sigma")
    return model.eval()
