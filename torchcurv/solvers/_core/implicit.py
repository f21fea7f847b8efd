"""The gradient of a fixed point, by the implicit function theorem.

If ``s = step(s, θ)``, a loss with gradient g has ``dθ = (∂step/∂θ)ᵀ w``, where ``w = Jᵀw + g`` and
J is the step's Jacobian in s. So one recorded step serves for any number of iterations.

That holds only where both iterations settle. The call tests them, the backward one with a stand-in
for g, and any other image is unrolled again with checkpoints.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._utils.modes import full_precision, has_values
from ...data._probing import probe
from ...ops._linear import solves_at_rest
from ...ops._pointwise import spatial
from .gradients import checkpointed, operator_guard
from .momentum import extrapolated
from .problem import Problem, map_tensors, tensors_in

_LEAST_ITERATIONS = 30
_ROUND = 16  # Iterations between two looks at the device.
# An iteration that has run n steps may have n times its last change still to go. These are the most
# that was seen with a gradient right to 2 %, over the image's contrast and over g.
_FORWARD, _BACKWARD = 0.012, 1.5
_SETTLED, _UNSETTLED = 1e-4, 0.3  # Residuals, beside that of w = 0.

Vector = Sequence[Tensor]


def _each_image(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *(1,) * (like.ndim - 1))


def _squared_norm(x: Vector) -> Tensor:
    return torch.stack([part.flatten(1).norm(dim=1) for part in x]).square().sum(0)


class _RecordedStep:
    """One step from a state, through which the adjoint iteration runs."""

    def __init__(self, solver: Any, state: Any, problem: Problem) -> None:
        old = map_tensors(lambda x: x.detach().requires_grad_(x.is_floating_point()), state)
        with solves_at_rest():
            pairs = zip(tensors_in(old), tensors_in(solver.step(old, problem)), strict=True)
        self.inputs, self.outputs = zip(
            *((x, y) for x, y in pairs if x.requires_grad and y.requires_grad), strict=True
        )
        self.momentum = solver._momentum(problem)

    def pull_back(self, w: Vector) -> Vector:
        return torch.autograd.grad(
            self.outputs, self.inputs, w, retain_graph=True, materialize_grads=True
        )

    @torch.no_grad()
    def adjoint_state(self, gradient: Tensor, iterations: int, tol: float) -> tuple[Vector, Tensor]:
        """w, and its relative residual for each image. That need not fall, so the best is kept."""
        g: Vector = [gradient, *(x.new_zeros(()).expand_as(x) for x in self.inputs[1:])]
        first = _squared_norm(g[:1]).clamp(min=torch.finfo(gradient.dtype).tiny)
        best, least, w, ahead = g, torch.full_like(first, torch.inf), g, g
        for k in range(1, iterations + 1):
            new = list(self.pull_back(ahead))
            new[0] = new[0] + gradient
            residual = _squared_norm([x - y for x, y in zip(new, ahead, strict=True)]) / first
            better = residual < least
            least = torch.where(better, residual, least)
            best = [
                torch.where(_each_image(better, x), x, y) for x, y in zip(new, best, strict=True)
            ]
            if k % _ROUND == 0 and has_values(least) and least.max() < tol**2:
                break
            ahead = new
            if self.momentum is not None:
                ahead = extrapolated(tuple(w), tuple(new), self.momentum, k)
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


def _unit(x: Tensor) -> Tensor:
    return x / _each_image(_squared_norm([x]).sqrt().clamp(min=torch.finfo(x.dtype).tiny), x)


def _with_unrolled_gradient(solver: Any, u: Tensor, problem: Problem, iterations: int) -> Tensor:
    """``u``, with the gradient of so many iterations from the solver's start."""
    problem = replace(problem, values=dict(problem.values))
    again = checkpointed(solver, solver._begin(problem), problem, 0, iterations).state[0]
    return u + (again - again.detach())


def _is_settled(solver: Any, state: Any, moved: Tensor, problem: Problem, count: int) -> Tensor:
    """For each image, whether both iterations settle. ``moved`` is the image one step on."""
    u = state[0].detach()
    detail = u - 0.99 * u.mean(spatial(u), keepdim=True)  # A constant image still has a size.
    change = count**2 * _squared_norm([moved.detach() - u])
    is_settled = change <= _FORWARD**2 * _squared_norm([detail])
    if not is_settled.any():
        return is_settled
    # Noise stands in for the fine parts of g, and the image for the coarse ones.
    stand_in, tol = _unit(probe(u)) + _unit(detail), _BACKWARD / count
    residual = _RecordedStep(solver, state, problem).adjoint_state(stand_in, count, tol)[1]
    return is_settled & (residual < tol)


def _with_fixed_point_gradient(
    solver: Any, state: Any, problem: Problem, count: int, is_used: Tensor
) -> Tensor:
    step, check = _RecordedStep(solver, state, problem), operator_guard(problem.data)

    def adjoint(gradient: Tensor) -> Vector:
        check()
        with full_precision(gradient):
            w, residual = step.adjoint_state(gradient, count, _SETTLED)
            for _ in range(0 if problem.data.is_plain else _ROUND):
                step.pull_back(w)  # The inner solves go on from the last w, not from the best.
        if has_values(residual) and (is_used & ~(residual < _UNSETTLED)).any():
            warnings.warn(  # The text is always the same, so that a training loop shows it once.
                f"the implicit gradient of {type(solver).__name__} is inexact: its iteration "
                "settled in a trial, but not for this loss. Use checkpoint=True instead",
                RuntimeWarning,
                stacklevel=2,
            )
        return w

    return _FixedPoint.apply(state[0], adjoint, *step.outputs)


def with_implicit_gradient(solver: Any, state: Any, problem: Problem, iterations: int) -> Tensor:
    """The image of ``state``: with a fixed point's gradient if it is one, or else the unrolled."""
    u, now, count = state[0], problem.at(iterations), max(iterations, _LEAST_ITERATIONS)
    with solves_at_rest():
        after = solver.step(state, now)
    if not any(x.requires_grad for x in tensors_in(after)):
        return u
    if not has_values(u):
        return _with_fixed_point_gradient(solver, state, now, count, u.new_ones(1).bool())
    is_settled = _is_settled(solver, state, after[0], now, count)
    if is_settled.all():
        return _with_fixed_point_gradient(solver, state, now, count, is_settled)
    unrolled = _with_unrolled_gradient(solver, u, problem, iterations)
    if not is_settled.any():
        return unrolled
    fixed = _with_fixed_point_gradient(solver, state, now, count, is_settled)
    return torch.where(_each_image(is_settled, u), fixed, unrolled)
