"""Curvature-regularised image restoration as differentiable PyTorch modules.

Names load on first use, so that the command line can answer ``--help`` without importing torch.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from . import energy, io, metrics, noise, ops
    from .models._curvnet import CurvNet
    from .models._weights import load, save
    from .solvers._alm import ElasticaALM
    from .solvers._alpd import ElasticaALPD
    from .solvers._bca import BCA, BCAf
    from .solvers._bcd import ElasticaBCD
    from .solvers._core.parameters import Range
    from .solvers._core.problem import Problem
    from .solvers._core.result import Result
    from .solvers._core.solver import Solver
    from .solvers._gaussian_curvature import GaussianCurvature
    from .solvers._logits import ElasticaLogits
    from .solvers._segmentation import ALMSegmentation, ALPDSegmentation, SplittingSegmentation
    from .solvers._splitting import ElasticaSplitting
    from .solvers._total_variation import TotalVariation
    from .tasks._deblur import deblur
    from .tasks._denoise.layer import Denoiser
    from .tasks._denoise.task import denoise
    from .tasks._despeckle import despeckle
    from .tasks._inpaint import inpaint
    from .tasks._poisson_gaussian import denoise_poisson_gaussian
    from .tasks._segment import segment
    from .tasks._surface import smooth_surface

__version__ = "0.1.0"

__all__ = [
    "BCA",
    "ALMSegmentation",
    "ALPDSegmentation",
    "BCAf",
    "CurvNet",
    "Denoiser",
    "ElasticaALM",
    "ElasticaALPD",
    "ElasticaBCD",
    "ElasticaLogits",
    "ElasticaSplitting",
    "GaussianCurvature",
    "Problem",
    "Range",
    "Result",
    "Solver",
    "SplittingSegmentation",
    "TotalVariation",
    "deblur",
    "denoise",
    "denoise_poisson_gaussian",
    "despeckle",
    "energy",
    "inpaint",
    "io",
    "load",
    "metrics",
    "noise",
    "ops",
    "save",
    "segment",
    "smooth_surface",
]

_MODULES = ("energy", "io", "metrics", "noise", "ops")
_HOMES = {
    "CurvNet": "models._curvnet",
    "Denoiser": "tasks._denoise",
    "Problem": "solvers._core.problem",
    "Range": "solvers._core.parameters",
    "Result": "solvers._core.result",
    "deblur": "tasks._deblur",
    "denoise": "tasks._denoise",
    "denoise_poisson_gaussian": "tasks._poisson_gaussian",
    "despeckle": "tasks._despeckle",
    "inpaint": "tasks._inpaint",
    "load": "models._weights",
    "save": "models._weights",
    "segment": "tasks._segment",
    "smooth_surface": "tasks._surface",
}


def __getattr__(name: str) -> _typing.Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _MODULES:
        return _importlib.import_module(f"{__name__}.{name}")
    home = _importlib.import_module(f"{__name__}.{_HOMES.get(name, 'solvers')}")
    globals()[name] = getattr(home, name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
