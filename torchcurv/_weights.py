"""Building a model from its description, and saving and loading a trained one."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn

from . import solvers
from ._utils.archive import load_model, write_archive
from ._utils.checks import check_choice, check_finite
from .data._likelihoods import Camera
from .models._curvnet import CurvNet
from .models._reconstructor import Reconstructor
from .priors._curvature import CurvaturePrior
from .tasks._denoise import Denoiser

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
    if isinstance(arguments.get("likelihood"), list):
        arguments = arguments | {"likelihood": Camera(*arguments["likelihood"])}
    # A parameter that is not a single number is described by its shape, and filled in on loading.
    shaped = {k: torch.full(v["shape"], 0.5) for k, v in arguments.items() if isinstance(v, dict)}
    return _KINDS[name](**{**arguments, **shaped})


def _rebuilt(name: str, arguments: dict[str, Any], fused: bool) -> nn.Module:
    """The model of a file."""
    if name == "Denoiser":
        if isinstance(method := arguments["method"], dict):
            inner: Any = _rebuilt(method["model"], method["arguments"], fused)
            inner.trained_sigma, method = method["sigma"], inner
        return Denoiser(method, sigma=arguments["sigma"], fused=fused)
    # An option is left out where it has its class's value, which is that of the files before it.
    kind = _KINDS.get(name)
    absent = {
        key: getattr(kind, key) for key in getattr(kind, "option_names", ()) if hasattr(kind, key)
    }
    return build(name, {**absent, **arguments, "fused": fused})


def load(path: str | os.PathLike[str], *, fused: bool = False) -> "Loaded":
    """Load the solver, prior or network in a file from :func:`save` or ``torchcurv train``.

    The model is on the CPU, in evaluation mode. No code in the file is run.

    >>> from importlib.resources import files
    >>> type(tc.load(files("torchcurv.models") / "curvnet.safetensors")).__name__
    'CurvNet'
    """
    model, header = load_model(Path(path), lambda name, kw: _rebuilt(name, kw, fused))
    if isinstance(model, solvers.Solver):
        model.trained_sigma = header.get("sigma")
    return cast("Loaded", model)


def _arguments(model: Any) -> dict[str, Any]:
    """What builds a model that takes this one's state dict."""
    if type(model) not in (*_KINDS.values(), Denoiser):
        raise TypeError(
            f"model is or holds a {type(model).__name__}, which tc.load could not rebuild; give "
            "one of torchcurv's own, unwrapped, or use torch.save(model.state_dict(), ...)"
        )
    if isinstance(model, Denoiser):
        method = model.method if isinstance(model.method, str) else _description(model.method)
        return {"method": method, "sigma": model.sigma}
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
        if callable(own := getattr(model, "misfit", model.likelihood)):
            _arguments(own)
    return arguments


def _description(model: Any) -> dict[str, Any]:
    sigma = getattr(model, "trained_sigma", None)
    return {"model": type(model).__name__, "arguments": _arguments(model), "sigma": sigma}


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a solver, prior, network or :class:`Denoiser` to a file that :func:`load` reads.

    The file holds no code, and replaces an older one only once it is whole. For a subclass or a
    larger network, use its ``state_dict``.

    >>> tc.save(tc.TotalVariation(a=0.25, num_iters=7), "weights.safetensors")
    >>> tc.load("weights.safetensors")
    TotalVariation(a=0.25, lam=1, num_iters=7, boundary='neumann', fidelity='l2')
    """
    description = _description(model)
    state = {f"model.{name}": value for name, value in model.state_dict().items()}
    for name, value in state.items():
        check_finite(value, name)
    write_archive(Path(path), "weights", state, **description)
