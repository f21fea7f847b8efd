"""What wraps the present call, as far as that rules out a short cut."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from .torch_private import in_func_transform, is_fake, is_vectorised_gradient


def transformed() -> bool:
    """Whether ``torch.func`` or forward-mode autograd is at work.

    Both need plain tensor operations: no compiled stage, hand-written adjoint or checkpoint.
    """
    return in_func_transform()


def exporting() -> bool:
    """Whether a portable graph is being recorded, in which sizes may be symbols."""
    return torch.compiler.is_exporting() or torch.jit.is_tracing()


def compiling() -> bool:
    """Whether the code is being traced for Inductor, and may steer it."""
    compiler = torch.compiler
    return compiler.is_dynamo_compiling() and not compiler.is_exporting() and not transformed()


def traced() -> bool:
    """Whether any graph is being recorded."""
    # torch.compiler.is_compiling() would also be true while another thread compiles.
    return torch.compiler.is_dynamo_compiling() or exporting()


def recorded(*inputs: Tensor) -> bool:
    """Whether autograd will differentiate what is made of these."""
    return torch.is_grad_enabled() and any(x.requires_grad for x in inputs)


def plain() -> bool:
    """Whether operations run one by one, as written."""
    return not traced() and not transformed()


def writable(x: Tensor) -> bool:
    """Whether a function of ``x`` may write its result through ``out=``."""
    return plain() and not recorded(x) and not is_vectorised_gradient(x)


def has_values(x: Tensor) -> bool:
    """False for the fake and meta tensors with which tools follow shapes."""
    return not (x.is_meta or is_fake(x))


def some(flags: Tensor) -> bool:
    """Whether a step is needed for any image. A tensor without values takes every step."""
    return not has_values(flags) or bool(flags.any())


def is_symbol(size: int) -> bool:
    """Whether an exported graph takes this size from its input."""
    return exporting() and not isinstance(size, int)


def is_free_size(size: int) -> bool:
    """Likewise, but also under a strict export, in which a symbol passes for an int."""
    if not torch.compiler.is_exporting():
        return is_symbol(size)
    from torch.fx.experimental.symbolic_shapes import has_static_value

    return not has_static_value(size)


def is_list(x: object) -> bool:
    """Whether it is a list, a tuple or deepinv's ``TensorList``."""
    return isinstance(x, (list, tuple)) or type(x).__name__ == "TensorList"


def full_precision(x: Any) -> contextlib.AbstractContextManager[object]:
    """Switch autocast off, on the device of ``x``."""
    x = x[0] if is_list(x) and len(x) else x
    kind = x.device.type if isinstance(x, Tensor) else "cpu"
    if kind == "meta" or not torch.is_autocast_enabled(kind):
        return contextlib.nullcontext()
    return torch.autocast(kind, enabled=False)
