"""What the loop does for the backward pass: checkpoints, and a gradient for every parameter."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..._utils.modes import exporting, full_precision, has_values, traced, transformed
from ..._utils.torch_private import in_backward_pass
from ...data._probing import probe
from ...data._term import DataTerm
from .problem import Problem
from .result import Run


def with_zero_gradients(u: Tensor, module: nn.Module) -> Tensor:
    """``u``, with a gradient of zero for each parameter that had no part in it.

    ``DistributedDataParallel`` waits for them all, and which ones act depends on the call.
    """
    if not torch.is_grad_enabled() or exporting():
        return u
    learned = [p.flatten()[:1] for p in module.parameters() if p.requires_grad]
    for is_here in (True, False):  # A scalar on the host needs no upload.
        if some := [p for p in learned if (p.device == u.device) == is_here]:
            u = u + torch.cat(some)[:0].sum().to(u.dtype)
    return u


def operator_guard(data: DataTerm) -> Callable[[], None]:
    """A check, made once in the backward pass, that the operator is still what it was."""
    if data.operator is None or not has_values(data.y):
        return lambda: None

    @torch.no_grad()
    def answer() -> Tensor:
        with full_precision(data.y):
            return data.forward(probe(data.start) + 0.1)

    unchecked = [answer()]

    def check() -> None:
        if unchecked and in_backward_pass():
            if (answer() - unchecked[0]).abs().max() > 1e-4 * unchecked[0].abs().max():
                raise RuntimeError(
                    "the operator has changed since the forward pass, and the backward pass needs "
                    "to call it again; give each call an operator of its own"
                )
            unchecked.clear()

    return check


class _Stretch(nn.Module):
    """Some iterations of a solver, as the ``forward`` that ``functional_call`` needs."""

    def __init__(self, solver: Any) -> None:
        super().__init__()
        self.solver = solver

    def forward(self, run: Run, problem: Problem, first: int, stop: int) -> Run:
        with full_precision(problem.f):
            return self.solver._advance(run, problem, first, stop)


def checkpointed(solver: Any, run: Run, problem: Problem, first: int, last: int) -> Run:
    """Iterations ``first`` to ``last``, which the backward pass recomputes span by span."""
    if not torch.is_grad_enabled() or transformed() or exporting():
        return solver._advance(run, problem, first, last)
    advance = solver._advance
    if not traced():
        # By the backward pass, a caller's functional_call has put the solver's own weights back.
        stretch = _Stretch(solver)
        weights = dict(stretch.named_parameters()) | dict(stretch.named_buffers())

        check = operator_guard(problem.data)

        def advance(*arguments: Any) -> Run:
            check()
            return torch.func.functional_call(stretch, weights, arguments)

    # A state is about a tenth of what one iteration stores, which sets the best segment length.
    span = max(1, round(math.sqrt((last - first) / 10)))
    for start in range(first, last, span):
        run = checkpoint(advance, run, problem, start, min(start + span, last), use_reentrant=False)
    return run
