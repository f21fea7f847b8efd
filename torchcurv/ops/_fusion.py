"""Stages: the pieces of a step that ``fused=True`` compiles one by one.

A function marked :func:`stage` runs eagerly unless called inside :func:`fusing`. Inductor
recomputes a value for every use and every shifted read of it, which makes a naively compiled
stencil several times slower; :func:`stored` stops that within a stage.
"""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .._utils.modes import compiling, traced
from .._utils.torch_private import compiler_errors, compiler_settings

P = ParamSpec("P")
R = TypeVar("R")

# One graph serves every image size. Variants remain for dtype, boundary, autograd, maps, and a
# batch or channel count of one: together more than the eight that torch allows by default.
_MAX_VARIANTS = 128


class _Switch(threading.local):
    on = False


_switch = _Switch()
_failures: dict[Hashable, str] = {}
"""Why a stage could not be compiled, for a kind of device and a dtype. The others go on."""


@contextlib.contextmanager
def fusing() -> Iterator[None]:
    """Run the stages called in this block, on this thread, through ``torch.compile``."""
    previous, _switch.on = _switch.on, True
    try:
        with compiler_settings(_MAX_VARIANTS):
            yield
    finally:
        _switch.on = previous


def _kind(argument: Any) -> Hashable:
    while isinstance(argument, tuple) and argument:
        argument = argument[0]
    return (argument.device.type, argument.dtype) if isinstance(argument, Tensor) else None


def _cause(error: Exception) -> str:
    """Its first line, and the compiler's own first complaint."""
    inner = getattr(error, "inner_exception", error)
    first, *rest = str(inner).strip().splitlines() or [""]
    return " ".join([f"{type(inner).__name__}: {first}", *[x for x in rest if "error:" in x][:1]])


def stage(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a pure function of real tensors as one compilation unit of the fused path."""

    @functools.cache
    def compiled() -> Callable[P, R]:
        return torch.compile(function, dynamic=True, fullgraph=True)

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        if traced() or not _switch.on or (key := (function, _kind(args))) in _failures:
            return function(*args, **kwargs)
        try:
            return compiled()(*args, **kwargs)
        except compiler_errors() as error:
            if (cause := _cause(error)) not in _failures.values():
                warnings.warn(
                    f"fused=True could not compile {function.__name__}, and is running eagerly "
                    f"there. It needs a C++ compiler on a CPU, and Triton on CUDA. Cause: {cause}",
                    RuntimeWarning,
                    stacklevel=2,
                )
            _failures[key] = cause
            return function(*args, **kwargs)

    return run


def pinned(x: Tensor) -> Tensor:
    """``x`` itself, by an operation for which Inductor must have it in memory."""
    return x.as_strided(x.shape, x.stride()) if traced() else x


class _Stored(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return pinned(x)

    @staticmethod
    def backward(ctx: Any, *gradient: Tensor) -> Tensor:
        return gradient[0]


def stored(x: Tensor) -> Tensor:
    """``x``, which compiled code computes once and keeps in memory."""
    return _Stored.apply(x) if compiling() else x
