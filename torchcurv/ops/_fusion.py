"""Stages: the pieces of a step that ``fused=True`` compiles one by one.

A function marked :func:`stage` runs eagerly unless called inside :func:`fusing`. Inductor
recomputes a value for every use and every shifted read of it, which makes a naively compiled
stencil several times slower; :func:`stored` stops that within a stage.
"""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator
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
_compiler_failed = threading.Event()


@contextlib.contextmanager
def fusing() -> Iterator[None]:
    """Run the stages called in this block, on this thread, through ``torch.compile``."""
    previous, _switch.on = _switch.on, True
    try:
        with compiler_settings(_MAX_VARIANTS):
            yield
    finally:
        _switch.on = previous


def stage(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a pure function of real tensors as one compilation unit of the fused path."""

    @functools.cache
    def compiled() -> Callable[P, R]:
        return torch.compile(function, dynamic=True, fullgraph=True)

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        if traced() or not _switch.on or _compiler_failed.is_set():
            return function(*args, **kwargs)
        try:
            return compiled()(*args, **kwargs)
        except compiler_errors() as error:
            _compiler_failed.set()
            cause = str(error).strip().splitlines()[0]
            warnings.warn(
                f"fused=True needs a working compiler (C++ on CPU, Triton on CUDA); "
                f"running eagerly instead. Cause: {cause}",
                RuntimeWarning,
                stacklevel=2,
            )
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
