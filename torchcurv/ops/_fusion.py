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

from .._utils.modes import compiling, plain, traced
from .._utils.torch_private import (
    compiler_errors,
    compiler_settings,
    keep_saved_tensors,
    uses_triton,
)

P = ParamSpec("P")
R = TypeVar("R")

# One graph serves every image size. Variants remain for dtype, boundary, autograd, maps, and a
# batch or channel count of one: together more than the eight that torch allows by default.
_MAX_VARIANTS = 128
# But on a GPU, code for one shape takes a third of the instructions or less. So a stage is compiled
# for each of the first few large shapes that it meets.
_OWN_SHAPES, _LARGE = 3, 1 << 18
_MIN_SIDE = 4  # Thinner images would each compile a special case, for no gain.
# On a GPU a launch costs more than arithmetic, so tensors are joined in the kernel that makes them.
_FOR_TRITON = {"force_pointwise_cat": True}
# A reordering reads rows in runs. Vector code pays there, though Inductor would not choose it.
_REORDERING_FOR_CPP = {"cpp.enable_tiling_heuristics": False, "assert_indirect_indexing": False}
# On a GPU, reading through an index again takes less than storing what was read.
_GATHERING_FOR_TRITON = {
    "assert_indirect_indexing": False,
    "realize_reads_threshold": 64,
    "realize_acc_reads_threshold": 64,
    "realize_opcount_threshold": 400,
}


class _Switch(threading.local):
    on = False


_switch = _Switch()
# Threads take turns at compiled stages. In torch 2.11 they share the compiler's settings, and a
# compiled function refuses to run while another thread traces one.
_turn = threading.RLock()
_failures: dict[Hashable, str] = {}
"""Why a stage could not be compiled, for a kind of device and a dtype. The others go on."""


def can_fuse(batch: Tensor) -> bool:
    return plain() and min(batch.shape[2:]) >= _MIN_SIDE


def is_fusing() -> bool:
    return not traced() and _switch.on


@contextlib.contextmanager
def _switched(on: bool) -> Iterator[None]:
    _switch.on = on
    try:
        yield
    finally:
        _switch.on = not on


def fusing(on: bool = True) -> contextlib.AbstractContextManager[None]:
    """Run the stages called in this block, on this thread, through ``torch.compile``."""
    return _switched(True) if on and not _switch.on else contextlib.nullcontext()


def fusing_only_for_triton(x: Tensor) -> contextlib.AbstractContextManager[None]:
    """For stages whose compiled C++ is slower than their eager code, which works in place."""
    return _switched(False) if is_fusing() and not uses_triton(x) else contextlib.nullcontext()


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from _tensors(part)


def _cause(error: Exception) -> str:
    """Its first line, and the compiler's own first complaint."""
    inner = getattr(error, "inner_exception", error)
    first, *rest = str(inner).strip().splitlines() or [""]
    return " ".join([f"{type(inner).__name__}: {first}", *[x for x in rest if "error:" in x][:1]])


def stage(function: Callable[P, R], gathering: dict[str, Any] | None = None) -> Callable[P, R]:
    """Mark a pure function of real tensors as one compilation unit of the fused path.

    One that reads through an index has Inductor's options for a CPU as ``gathering``.
    """

    own_shapes: set[torch.Size] = set()

    @functools.cache
    def compiled(dynamic: bool, triton: bool) -> Callable[P, R]:
        options: Any = gathering
        if triton:
            options = _FOR_TRITON | (_GATHERING_FOR_TRITON if gathering else {})
        return torch.compile(function, dynamic=dynamic, fullgraph=True, options=options)

    def has_own_code(x: Tensor | None) -> bool:
        if x is not None and x.numel() >= _LARGE and len(own_shapes) < _OWN_SHAPES:
            own_shapes.add(x.shape)
        return x is not None and x.shape in own_shapes

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        if not is_fusing():
            return function(*args, **kwargs)
        first = next(_tensors(args), None)
        if (key := (function, first is not None and (first.device.type, first.dtype))) in _failures:
            return function(*args, **kwargs)
        try:
            triton = first is not None and uses_triton(first)
            with _turn, compiler_settings(_MAX_VARIANTS):
                result = compiled(not has_own_code(first), triton)(*args, **kwargs)
        except compiler_errors() as error:
            with _turn:
                is_new = (cause := _cause(error)) not in _failures.values()
                _failures[key] = cause
            if is_new:
                warnings.warn(
                    f"fused=True could not compile {function.__name__}, and is running eagerly "
                    f"there. It needs a C++ compiler on a CPU, and Triton on CUDA. Cause: {cause}",
                    RuntimeWarning,
                    stacklevel=2,
                )
            return function(*args, **kwargs)
        if torch.is_grad_enabled():
            for output in _tensors(result):
                keep_saved_tensors(output)
        return result

    return run


def reordering_stage(function: Callable[P, R]) -> Callable[P, R]:
    """A stage that reads through an index which is regular along the rows."""
    return stage(function, _REORDERING_FOR_CPP)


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
