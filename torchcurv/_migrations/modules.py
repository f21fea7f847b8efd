"""Old pickles name private classes by the modules that held them then."""

import importlib
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "torchcurv.solvers._base": "torchcurv.solvers._core.solver",
    "torchcurv.solvers._parameters": "torchcurv.solvers._core.parameters",
    "torchcurv.solvers._result": "torchcurv.solvers._core.result",
    "torchcurv.tasks._denoiser": "torchcurv.tasks._denoise",
}


class _Forwarder(ModuleType):
    """Stands at an old path, and imports the new module only when a name is asked of it."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Tools ask every loaded module for its file.
            raise AttributeError(name)
        return getattr(importlib.import_module(_MOVED[self.__name__]), name)


def add_old_paths() -> None:
    sys.modules.update({name: _Forwarder(name) for name in _MOVED})
