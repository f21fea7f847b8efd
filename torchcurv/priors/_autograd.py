"""How autograd sees the learned energy.

Its checkpoint differs from torch's in that the forward pass records nothing, and so may overwrite
its own maps.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._utils.modes import full_precision, plain

Function = Callable[..., tuple[Tensor, ...]]


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Function, *inputs: Tensor | None) -> tuple[Tensor, ...]:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return function(*inputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs, needed = list(ctx.saved_tensors), ctx.needs_input_grad[1:]
        used = [k for k, gradient in enumerate(gradients) if gradient is not None]
        if not used:
            return (None,) * (1 + len(inputs))
        twice = torch.is_grad_enabled()
        with torch.enable_grad(), full_precision(inputs):
            for k, x in enumerate(inputs):
                if x is not None:  # A new node keeps apart inputs that depend on one another.
                    inputs[k] = x.view_as(x) if twice else x.detach().requires_grad_(needed[k])
            outputs = ctx.function(*inputs)
            found = torch.autograd.grad(
                [outputs[k] for k in used],
                [x for x, is_needed in zip(inputs, needed, strict=True) if is_needed],
                [gradients[k] for k in used],  # type: ignore[misc]
                create_graph=twice,
                allow_unused=True,
            )
        each = iter(found)
        return None, *[next(each) if is_needed else None for is_needed in needed]


def recomputed(function: Function, *inputs: Tensor | None) -> tuple[Tensor, ...]:
    """``function(*inputs)``, of which the backward pass keeps only the inputs.

    A traced graph and ``torch.func`` see the plain function.
    """
    return _Recomputed.apply(function, *inputs) if plain() else function(*inputs)


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, known: tuple[Tensor, Tensor]) -> Tensor:
        value, ctx.gradient = known
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *gradient: Tensor) -> tuple[Tensor, None]:
        return gradient[0] * ctx.gradient, None


def with_gradient(value: Tensor, u: Tensor, gradient: Tensor) -> Tensor:
    """``value``, which depends on ``u`` alone, with a backward pass that is one product."""
    return _KnownGradient.apply(u, (value, gradient)) if plain() else value


def spare(x: Tensor) -> Tensor | None:
    """``x`` as the ``out=`` of an operation, or None where autograd or a tracer still needs it."""
    return x if plain() and not torch.is_grad_enabled() else None
