"""Building a model from its description, and saving and loading a trained one."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn

from . import solvers
from ._utils.archive import load_model, write_archive
from ._utils.checks import check_choice, check_finite
from .models._curvnet import CurvNet
from .models._reconstructor import Reconstructor
from .priors._curvature import CurvaturePrior

_OTHERS = (CurvNet, Reconstructor, CurvaturePrior)
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in _OTHERS} | solvers.BY_NAME

if TYPE_CHECKING:
    Loaded = solvers.Solver[Any]  # Or a network: its call and other attributes are of any type.


def build(name: str, arguments: dict[str, Any]) -> nn.Module:
    check_choice(name, "model.name", _KINDS)
    if name == "CurvaturePrior":  # Only a solver is compiled.
        arguments = {key: value for key, value in arguments.items() if key != "fused"}
    if isinstance(arguments.get("prior"), dict):
        arguments = arguments | {"prior": CurvaturePrior(**arguments["prior"])}
    # A parameter that is not a single number is described by its shape, and filled in on loading.
    shaped = {k: torch.full(v["shape"], 0.5) for k, v in arguments.items() if isinstance(v, dict)}
    return _KINDS[name](**{**arguments, **shaped})


def load(path: str | os.PathLike[str], *, fused: bool = False) -> "Loaded":
    """Load the solver, prior or network in a file from :func:`save` or ``torchcurv train``.

    The model is on the CPU, in evaluation mode. No code in the file is run.

    >>> from importlib.resources import files
    >>> type(tc.load(files("torchcurv.models") / "curvnet.safetensors")).__name__
    'CurvNet'
    """
    model, header = load_model(Path(path), lambda name, kw: build(name, {**kw, "fused": fused}))
    if isinstance(model, solvers.Solver):
        model.trained_sigma = header.get("sigma")
    return cast("Loaded", model)


def _arguments(model: Any) -> dict[str, Any]:
    """What builds a model that takes this one's state dict."""
    if isinstance(model, CurvaturePrior):
        return {"curvature": model.curvature}
    if isinstance(model, Reconstructor):
        prior = model.prior
        return {"regulariser": prior.regulariser, "width": prior.width, "stages": model.stages}
    if isinstance(model, CurvNet):
        steps = {} if model.solver is None else {"num_iters": model.solver.num_iters}
        names = "profiled", "clip_slopes", "fast_colour", "deep_grey"
        flags = {name: True for name in names if getattr(model, name)}
        return {"regulariser": model.regulariser, "width": model.width, **steps, **flags}
    arguments = {name: value for name, value in model._options().items() if name != "fused"}
    for name in model.ranges:
        if isinstance(value := getattr(model, name), Tensor):
            shape = value.shape[model._is_scheduled(name) :]
            arguments[name] = {"shape": list(shape)} if shape else 0.5
    if isinstance(model, solvers.LearnedCurvature):
        arguments["prior"] = _arguments(model.prior)
    return arguments


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a solver, prior or network, with its settings, to a file that :func:`load` reads.

    The file holds no code, and replaces an older one only once it is whole. For a subclass or a
    larger network, use its ``state_dict``.

    >>> tc.save(tc.TotalVariation(a=0.25, num_iters=7), "weights.safetensors")
    >>> tc.load("weights.safetensors")
    TotalVariation(a=0.25, lam=1, num_iters=7, boundary='neumann', fidelity='l2')
    """
    kind = type(model)
    if kind not in _KINDS.values():
        raise TypeError(
            f"model is a {kind.__name__}, which tc.load could not rebuild; give one of torchcurv's "
            "solvers or networks, unwrapped, or use torch.save(model.state_dict(), ...)"
        )
    state = {f"model.{name}": value for name, value in model.state_dict().items()}
    for name, value in state.items():
        check_finite(value, name)
    sigma = getattr(model, "trained_sigma", None)
    write_archive(
        Path(path), "weights", state, model=kind.__name__, arguments=_arguments(model), sigma=sigma
    )
