"""The gradient of a fixed point, by the implicit function theorem.

If ``s = step(s, θ)``, a loss with gradient g has ``dθ = (∂step/∂θ)ᵀ w``, where ``w = Jᵀw + g`` and
J is the step's Jacobian in s. So one recorded step serves for any number of iterations.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._utils.modes import full_precision, has_values
from ...ops._linear import solves_at_rest
from .gradients import operator_guard
from .momentum import extrapolated
from .problem import Problem, map_tensors, tensors_in

_LEAST_ITERATIONS = 30
_ROUND = 16  # Iterations between two looks at the device.
_SETTLED, _UNSETTLED = 1e-4, 0.3  # Residuals, beside that of w = 0.

Vector = Sequence[Tensor]


def _each_image(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *(1,) * (like.ndim - 1))


def _squared_norm(x: Vector) -> Tensor:
    return torch.stack([part.flatten(1).norm(dim=1) for part in x]).square().sum(0)


def _adjoint_state(
    pull_back: Callable[[Vector], Vector], g: Vector, iterations: int, momentum: Tensor | None
) -> tuple[Vector, Tensor]:
    """w, and its relative residual for each image.

    The iteration can diverge where the forward one has not quite settled, so the best w is kept.
    """
    first = _squared_norm(g[:1]).clamp(min=torch.finfo(g[0].dtype).tiny)
    best, least, w, ahead = g, torch.full_like(first, torch.inf), g, g
    for k in range(1, iterations + 1):
        new = list(pull_back(ahead))
        new[0] = new[0] + g[0]
        residual = _squared_norm([x - y for x, y in zip(new, ahead, strict=True)]) / first
        better = residual < least
        least = torch.where(better, residual, least)
        best = [torch.where(_each_image(better, x), x, y) for x, y in zip(new, best, strict=True)]
        if k % _ROUND == 0 and has_values(least) and least.max() < _SETTLED**2:
            break
        ahead = new if momentum is None else extrapolated(tuple(w), tuple(new), momentum, k)
        w = new
    return best, least.sqrt()


class _FixedPoint(torch.autograd.Function):
    """Gives the image, and sends w into the recorded step."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, adjoint: Callable[[Tensor], Vector], *_: Tensor) -> Tensor:
        ctx.adjoint = adjoint
        return image.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.adjoint(gradient[0])


def with_implicit_gradient(solver: Any, state: Any, problem: Problem, iterations: int) -> Tensor:
    """The image of ``state``, which is taken for a fixed point of the solver's step."""
    step, now = solver.step, problem.at(iterations)
    with solves_at_rest():
        if not any(x.requires_grad for x in tensors_in(step(state, now))):
            return state[0]
        old = map_tensors(lambda x: x.detach().requires_grad_(x.is_floating_point()), state)
        pairs = zip(tensors_in(old), tensors_in(step(old, now)), strict=True)
    inputs, outputs = zip(
        *((x, y) for x, y in pairs if x.requires_grad and y.requires_grad), strict=True
    )
    check, momentum = operator_guard(problem.data), solver._momentum(now)

    def pull_back(w: Vector) -> Vector:
        return torch.autograd.grad(outputs, inputs, w, retain_graph=True, materialize_grads=True)

    def adjoint(gradient: Tensor) -> Vector:
        check()
        g = [gradient, *(x.new_zeros(()).expand_as(x) for x in inputs[1:])]
        with full_precision(gradient):
            w, residual = _adjoint_state(pull_back, g, max(iterations, _LEAST_ITERATIONS), momentum)
            for _ in range(0 if problem.data.is_plain else _ROUND):
                pull_back(w)  # The inner solves go on from the last w, which need not be the best.
        if has_values(residual) and not residual.max() < _UNSETTLED:
            warnings.warn(  # The text is always the same, so that a training loop shows it once.
                f"the implicit gradient of {type(solver).__name__} is inexact: its iteration "
                f"stopped at a relative residual over {_UNSETTLED}. Run more iterations, or use "
                "checkpoint=True instead",
                RuntimeWarning,
                stacklevel=2,
            )
        return w

    return _FixedPoint.apply(state[0], adjoint, *outputs)
