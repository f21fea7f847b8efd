"""``solve``: iterating until each image of a batch has come to rest."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.checks import check_finite
from ..._utils.progress import progress_bar
from ...data._operators import Layout
from ...data._probing import check_adjoint
from ...ops._pointwise import spatial, tiny
from .problem import Problem, map_tensors, tensors_in
from .result import Result, Run, Snapshot

_PATIENCE = 3  # Multipliers can move while the image rests, so one quiet step proves nothing.
_ROUND = 8  # Iterations between two looks at the device.
_MEMORY = 8  # Iterations over which the rate of convergence is measured.
_REACH = 100  # How many times the tolerance all the changes to come may add up to.


class Stopping(NamedTuple):
    """The arguments of ``solve`` that say when to stop, and what to report on the way."""

    tol: float
    max_iters: int
    history: bool
    stop: str
    callback: Callable[[int, Tensor], bool | None] | None
    progress: bool


class Progress(NamedTuple):
    """The tensors have one value for each image."""

    run: Run
    iterations: Tensor
    quiet: Tensor
    """For how many iterations in a row the change has been under the tolerance."""
    diverged: Tensor
    energies: tuple[Tensor, ...]
    recent: Tensor | None = None
    """A running mean of the changes."""

    @property
    def running(self) -> Tensor:
        return (self.quiet < _PATIENCE) & ~self.diverged


def _relative_change(new: Tensor, old: Tensor) -> Tensor:
    return (new - old).flatten(1).norm(dim=1) / (new.flatten(1).norm(dim=1) + tiny(new))


def _distance_left(new: Tensor, old: Tensor, recent: Tensor | None) -> tuple[Tensor, Tensor]:
    """A measure to hold to the tolerance where a step can be small far from the minimiser.

    It sums the changes to come as a geometric series, beside the image's contrast. Also returns
    the new running mean.
    """
    mean = new.mean(spatial(new), keepdim=True)
    contrast = (new - 0.99 * mean).flatten(1).norm(dim=1)  # A constant image still has a size.
    change = (new - old).flatten(1).norm(dim=1) / torch.where(contrast > 0, contrast, 1)
    recent = change if recent is None else torch.lerp(recent, change, 1 / _MEMORY)
    decay = (1 - change / torch.where(recent > 0, recent, 1)) / _MEMORY
    return change / (_REACH * decay).clamp(1 / _REACH, 1), recent


def _iterate(
    solver: Any, problem: Problem, so_far: Progress, k: int, tol: float, stop: str, hold: bool
) -> Progress:
    """One iteration; with ``hold``, the images that have stopped keep their state."""
    old, now = so_far.run, problem.at(k)
    new = solver._advance(old, problem, k, k + 1)
    change = _relative_change(new.state[0], old.state[0])
    diverged = so_far.diverged | (so_far.running & ~change.isfinite())
    running = so_far.running & ~diverged
    recent = None
    if stop == "residual":
        change = solver._residuals(new.state, now).amax(-1)
    elif not problem.data.is_plain:
        change, recent = _distance_left(new.state[0], old.state[0], so_far.recent)
    quiet = torch.where(running, (so_far.quiet + 1) * (change < tol), so_far.quiet)

    def pick(moved: Tensor, kept: Tensor) -> Tensor:
        return torch.where(running.view(-1, *(1,) * (new.state[0].ndim - 1)), moved, kept)

    if hold:
        previous = old.state if old.previous is None else old.previous
        new = map_tensors(pick, new, Run(old.state, None if new.previous is None else previous))
    energies = so_far.energies and (
        *so_far.energies,
        solver.energy(new.state, now).flatten(),
    )
    return Progress(new, so_far.iterations + running, quiet, diverged, energies, recent)


def _check_values(solver: Any, problem: Problem) -> None:
    check_finite(problem.f)
    for name, value in problem.values.items():
        for tensor in tensors_in(value):
            if name in solver.ranges:
                solver.ranges[name].check(name, tensor)
            elif tensor.is_floating_point():  # An infinite bound is no bound.
                check_finite(tensor.clamp(-1, 1) if name == "bounds" else tensor, name)
    if (operator := problem.get("operator")) is not None and problem["linear"]:
        check_adjoint(operator[0], operator[1], problem.domain)


def _resumed(state: Snapshot, name: str, like: Tensor) -> Run:
    if not isinstance(state, Snapshot):
        raise TypeError(f"state is a {type(state).__name__}; pass result.state from solve")
    if (state.solver, state.shape) != (name, tuple(like.shape)):
        raise ValueError(
            f"state comes from {state.solver} on shape {state.shape}; resume with the same "
            f"solver and shape, not {name} on {tuple(like.shape)}"
        )
    return map_tensors(lambda x: x.to(like), Run(state.variables, state.previous))


def _until_rest(
    solver: Any, problem: Problem, layout: Layout, stopping: Stopping, start: Progress, first: int
) -> tuple[Progress, int]:
    """Where the iteration ends, and after how many iterations."""
    (tol, max_iters, _, stop, callback, _), count = stopping, len(problem.f)
    progress, done, moving, hold = start, 0, count, callback is not None
    with progress_bar(type(solver).__name__, stopping.progress) as show:
        while moving and done < max_iters:
            trial, end = progress, min(done + (_ROUND if callback is None else 1), max_iters)
            for k in range(done, end):
                trial = _iterate(solver, problem, trial, first + k, tol, stop, hold)
            moving, most = torch.stack((trial.running.sum(), trial.iterations.max())).tolist()
            # Holding costs a pass over the state, so it starts with a replay of this round.
            if moving < count and not hold:
                hold, moving = True, count
                continue
            progress, done = trial, end if moving else most
            show(done, max_iters)
            if callback is not None and callback(end, layout.restore(trial.run.state[0]).clone()):
                break
    return progress, done


def converge(
    solver: Any, problem: Problem, layout: Layout, stopping: Stopping, state: Snapshot | None
) -> Result:
    """Autograd, if it is on, records the problem's constants and nothing else."""
    if len(problem.f) == 0:
        nothing, none = problem.f.new_zeros(0, dtype=torch.bool), problem.f.new_zeros(1, 0)
        snapshot = Snapshot(type(solver).__name__, tuple(problem.f.shape), None, 0)
        image, energies = layout.restore(problem.domain), none if stopping.history else None
        return Result(image, nothing.long(), nothing, nothing, energies, None, snapshot)
    _check_values(solver, problem)
    run = solver._begin(problem, at_rest=True)
    with torch.no_grad():
        return _result(solver, problem, layout, stopping, state, map_tensors(Tensor.detach, run))


def _result(
    solver: Any, problem: Problem, layout: Layout, stopping: Stopping, state: Any, run: Run
) -> Result:
    name, f = type(solver).__name__, problem.f
    count = torch.zeros(len(f), dtype=torch.long, device=f.device)
    history, first = stopping.history, 0
    if state is not None:
        resumed = _resumed(state, name, f)
        if solver.is_convex or state.data is None or torch.allclose(state.data.to(f), f):
            run, first = resumed, state.iteration
        else:
            warnings.warn(
                f"state comes from another input, whose edges would hold {name} in a poor local "
                "minimum, so it starts afresh; leave state out, or use TotalVariation",
                RuntimeWarning,
                stacklevel=4,
            )
    start = (solver.energy(run.state, problem.at(first)).flatten(),) if history else ()
    progress = Progress(run, count, count, count.bool(), start)
    progress, done = _until_rest(solver, problem, layout, stopping, progress, first)
    now, (last, previous) = problem.at(first + max(done, 1) - 1), progress.run
    residuals = solver._residuals(last, now)
    diverged = progress.diverged | ~solver.energy(last, now).flatten().isfinite()
    if failed := [index for index, bad in enumerate(diverged.tolist()) if bad]:
        warnings.warn(
            f"{name} diverged on image(s) {failed}; "
            "scale the input to about [0, 1] or use more moderate parameters",
            RuntimeWarning,
            stacklevel=4,
        )
    shape, energies = (len(f),) * (layout.ndim == f.ndim), progress.energies[: done + 1]
    return Result(
        image=layout.restore(last[0]),
        iterations=progress.iterations.reshape(shape),
        converged=((progress.quiet >= _PATIENCE) & ~diverged).reshape(shape),
        diverged=diverged.reshape(shape),
        energies=torch.stack(energies).reshape(-1, *shape) if history else None,
        residuals=None if residuals is None else residuals.reshape(*shape, -1),
        state=Snapshot(name, tuple(f.shape), last, first + done, previous, f.clone()),
    )
