"""Pickles name a class by its module, so they must outlive any move of a file.

Public classes pickle under their public names, and the paths of earlier releases still import.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from typing import Any, TypeVar

C = TypeVar("C", bound=type)

_MOVED = {
    "torchcurv.solvers._base": "torchcurv.solvers._core.solver",
    "torchcurv.solvers._parameters": "torchcurv.solvers._core.parameters",
    "torchcurv.solvers._problem": "torchcurv.solvers._core.problem",
    "torchcurv.solvers._result": "torchcurv.solvers._core.result",
    "torchcurv.tasks._denoiser": "torchcurv.tasks._denoise",
}


def public(module: str = "torchcurv") -> Callable[[C], C]:
    """Decorates a class that ``module`` exports."""

    def rename(cls: C) -> C:
        cls.__module__ = module
        return cls

    return rename


class MovedModules:
    """An import hook that answers an old path with the module that took its place."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        sys.modules[module.__name__] = importlib.import_module(_MOVED[module.__name__])
