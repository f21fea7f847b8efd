"""Derivatives of a user's function, in whatever mode the caller is."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .modes import plain


def _has_other_leaves(value: Tensor, leaf: Tensor) -> bool:
    """Whether ``value`` depends on a tensor that requires a gradient, apart from ``leaf``."""
    waiting: list[Any] = [value.grad_fn]
    seen = set()
    while waiting:
        if (node := waiting.pop()) is None or node in seen:
            continue
        if getattr(node, "variable", leaf) is not leaf:
            return True
        seen.add(node)
        waiting += [parent for parent, _ in node.next_functions]
    return False


def pullback(
    function: Callable[..., Tensor], x: Tensor, *constants: Tensor, name: str
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """``function(x, *constants)``, and the product of its transposed Jacobian in x with a vector.

    Both can be differentiated again, if the caller records a gradient that they depend on. An
    error calls the function ``name``.
    """
    if not plain():
        value, product = torch.func.vjp(lambda z: function(z, *constants), x)[:2]
        return value, lambda r: product(r)[0]
    is_recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        x, *others = (t.clone() if t.is_inference() else t for t in (x, *constants))
        is_tracked = is_recording and x.requires_grad
        leaf = x.view_as(x) if is_tracked else x.detach().requires_grad_()
        value = function(leaf, *others)
    if not value.requires_grad:
        raise TypeError(f"{name} is not differentiable; write it in torch operations")
    is_tracked = is_tracked or (is_recording and _has_other_leaves(value, leaf))

    def transposed(r: Tensor) -> Tensor:
        graph = torch.is_grad_enabled() and (is_tracked or r.requires_grad)
        with torch.inference_mode(False):
            r = r.clone() if r.is_inference() else r
            return torch.autograd.grad(value, leaf, r, True, graph, materialize_grads=True)[0]

    return value if is_tracked else value.detach(), transposed


def value_and_gradient(
    function: Callable[..., Tensor], x: Tensor, *constants: Tensor, name: str
) -> tuple[Tensor, Tensor]:
    """For a function that gives one value for each image of the batch ``x``.

    At a kink, such as that of a square root at zero, autograd gives NaN, and this gives zero.
    """

    def checked(*arguments: Tensor) -> Tensor:
        value = function(*arguments)
        if not isinstance(value, Tensor) or value.numel() != x.shape[0]:
            found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise ValueError(
                f"{name} gives {found} for {x.shape[0]} image(s); it must give one value for "
                "each, as x.flatten(1).sum(1) does"
            )
        return value.reshape(-1, *(1,) * (x.ndim - 1))

    value, transposed = pullback(checked, x, *constants, name=name)
    return value, transposed(torch.ones_like(value)).nan_to_num(0, 0, 0)
