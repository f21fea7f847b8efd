"""The loop that every solver shares."""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Generic, TypedDict, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint as recompute

from .._checks import (
    as_batch,
    batch_parameter,
    check_choice,
    check_count,
    check_finite,
    check_level,
    like_input,
    per_image,
)
from ..ops._differences import Boundary, check_boundary
from ..ops._fusion import fusing
from ..ops._pointwise import tiny
from ..ops._spectral import Spectrum
from ._parameters import Parametrised, Value
from ._problem import Problem, kernel_argument, map_tensors, mask_argument, tensors_in
from ._result import Result, Snapshot

S = TypeVar("S", bound=tuple)

_CHUNK_PIXELS = 1 << 18  # On a CPU, a batch goes through in pieces whose temporaries fit in cache.
_MIN_FUSED_SIDE = 4  # Thinner images would each compile a special case, for no gain.
_PATIENCE = 3  # Multipliers can move while the image rests, so one quiet step proves nothing.


class Options(TypedDict, total=False):
    """The keywords that every solver's constructor passes on to :class:`Solver`."""

    learnable: bool | Iterable[str]
    per_iteration: bool
    boundary: Boundary
    checkpoint: bool
    grad_iters: int | None
    fused: bool


@functools.cache
def _keep_temporaries_on_heap() -> None:
    """Free one large untouched block, so that glibc recycles temporaries instead of remapping."""
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


class Solver(Parametrised, Generic[S]):
    """The base class of all solvers: an iteration unrolled as a differentiable module.

    Every solver takes these keywords beside its own parameters.

    Args:
        num_iters: how many iterations a call runs.
        learnable: names of the parameters to learn, or True for all.
        per_iteration: give each iteration its own value of each learnable parameter.
        boundary: ``"neumann"`` (nothing wraps round the edge) or ``"periodic"``.
        checkpoint: recompute iterations in the backward pass instead of storing them.
        grad_iters: differentiate only this many of the last iterations.
        fused: run the steps through ``torch.compile``.

    >>> layer = tc.ElasticaSplitting(num_iters=5, learnable=("a", "b"))
    >>> isinstance(layer, tc.Solver), len(list(layer.parameters()))
    (True, 2)
    """

    _extras: ClassVar[tuple[str, ...]] = ()
    _spectral: ClassVar[bool] = True
    _stops: ClassVar[tuple[str, ...]] = ("change",)

    def __init__(
        self,
        values: Mapping[str, Value],
        num_iters: int,
        *,
        learnable: bool | Iterable[str] = False,
        per_iteration: bool = False,
        boundary: Boundary = "neumann",
        checkpoint: bool = False,
        grad_iters: int | None = None,
        fused: bool = False,
    ) -> None:
        num_iters = check_count(num_iters, "num_iters")
        check_boundary(boundary)
        super().__init__(values, learnable, num_iters if per_iteration else None)
        self.num_iters = num_iters
        self.per_iteration = per_iteration
        self.boundary = boundary
        self.checkpoint = checkpoint
        self.grad_iters = None if grad_iters is None else check_count(grad_iters, "grad_iters")
        self.fused = fused

    # What a solver defines. Its state is a named tuple whose first field is the image.

    def _start(self, problem: Problem) -> S:
        raise NotImplementedError

    def _step(self, state: S, problem: Problem) -> S:
        raise NotImplementedError

    def _energy(self, state: S, problem: Problem) -> Tensor:
        """One value for each image."""
        raise NotImplementedError

    def _arguments(self, f: Tensor, extras: dict[str, Any]) -> dict[str, Any]:
        """Check the extra call arguments and give their tensors four axes."""
        return extras

    def _constants(self, problem: Problem) -> dict[str, Any]:
        """Whatever all iterations share; steps read it from the problem by name."""
        return {}

    def _domain(self, f: Tensor, extras: dict[str, Any]) -> Tensor:
        """A tensor of the result's shape."""
        return f

    def _residuals(self, state: S, problem: Problem) -> Tensor | None:
        return None

    # The loop.

    def forward(self, f: Tensor, **arguments: Any) -> Tensor:
        """Run ``num_iters`` iterations on ``f``; a keyword overrides a parameter for this call."""
        batch = as_batch(f)
        with torch.autocast(batch.device.type, enabled=False):
            problem = self._pose(batch, arguments)
            count = size = batch.shape[0]
            if batch.is_cpu and not torch.compiler.is_compiling() and problem["operator"] is None:
                _keep_temporaries_on_heap()
                pieces = math.ceil(count / max(1, _CHUNK_PIXELS // batch[0].numel()))
                size = math.ceil(count / pieces)
            if size == count:
                return like_input(self._unroll(problem), f)
            parts = [self._unroll(problem.images(i, i + size)) for i in range(0, count, size)]
            return like_input(torch.cat(parts), f)

    def _pose(self, f: Tensor, arguments: dict[str, Any]) -> Problem:
        given = {name: value for name, value in arguments.items() if value is not None}
        for name in arguments:
            if name not in self._ranges and name not in self._extras:
                known = ", ".join((*self._ranges, *self._extras))
                raise TypeError(f"{type(self).__name__} takes no argument {name!r}; use {known}")
        extras = {name: given[name] for name in self._extras if name in given}
        if "missing" in extras:
            extras["missing"] = mask_argument(extras["missing"], f)
            f = f.masked_fill(extras["missing"], 0)
        f = f.contiguous()
        domain = self._domain(f, extras)
        if "kernel" in extras:
            extras["kernel"] = kernel_argument(extras["kernel"], f)
        values = self._arguments(domain, extras)
        scheduled = tuple(n for n in self.learnable if self.per_iteration and n not in given)
        for name, allowed in self._ranges.items():
            value = given[name] if name in given else getattr(self, name)
            if name in scheduled:
                values[name] = tuple(batch_parameter(v, domain, name) for v in value.unbind())
                continue
            if not isinstance(value, Tensor):
                allowed.check(name, value)
            allowed.check_shape(name, value)
            values[name] = batch_parameter(value, domain, name)
        tables = Spectrum(domain, self.boundary) if self._spectral else None
        return Problem(f, values, scheduled, self.boundary, tables)

    def _begin(self, problem: Problem) -> S:
        if self.fused and not torch.compiler.is_compiling():
            # A compiled stage specialises on what its inputs are views of, so none may be a view.
            given = problem.f, problem.values
            problem.f, problem.values = map_tensors(
                lambda x: x if x._base is None else x.clone(), given
            )
        problem.values.update(self._constants(problem))
        return self._start(problem.at(0))

    def _advance(self, state: S, problem: Problem, first: int, stop: int) -> S:
        compiled = self.fused and not torch.compiler.is_compiling()
        compiled = compiled and min(state[0].shape[-2:]) >= _MIN_FUSED_SIDE
        if compiled and torch.is_grad_enabled():
            # Otherwise the first iteration, whose state is partly constant, compiles on its own.
            state = map_tensors(
                lambda x: x if x.requires_grad else x.detach().requires_grad_(), state
            )
        with fusing() if compiled else contextlib.nullcontext():
            for iteration in range(first, stop):
                state = self._step(state, problem.at(iteration))
        return state

    def _unroll(self, problem: Problem) -> Tensor:
        last = self.num_iters
        tracked = torch.is_grad_enabled() and (
            problem["operator"] is not None
            or any(x.requires_grad for x in tensors_in((problem.f, problem.values)))
        )
        first = max(0, last - (self.grad_iters or last)) if tracked else last
        state = self._begin(problem)
        if first:
            with torch.no_grad():
                state = self._advance(state, problem, 0, first)
        if not tracked:
            return state[0]
        if not self.checkpoint:
            return self._advance(state, problem, first, last)[0]
        # A state is about a tenth of what one iteration stores, which sets the best segment length.
        span = max(1, round(math.sqrt((last - first) / 10)))
        for start in range(first, last, span):
            stop = min(start + span, last)
            state = recompute(self._advance, state, problem, start, stop, use_reentrant=False)
        return state[0]

    @torch.no_grad()
    def solve(
        self,
        f: Tensor,
        *,
        tol: float = 1e-5,
        max_iters: int = 2000,
        history: bool = False,
        state: Snapshot | None = None,
        stop: str = "change",
        **arguments: Any,
    ) -> Result:
        """Iterate, without autograd, until each image has converged.

        Args:
            f: the image or batch.
            tol: an image stops once ``‖uₖ − uₖ₋₁‖ / ‖uₖ‖`` is below this three times running.
            max_iters: the most iterations that this call runs.
            history: record the energy of every iterate.
            state: ``result.state`` of an earlier call, to go on from there.
            stop: ``"change"``, or for ``ElasticaBCD`` ``"residual"``: its largest residual
                is then what must fall below ``tol``.
            **arguments: parameters and extra arguments, as in a call.
        """
        check_level(tol, "tol")
        check_count(max_iters, "max_iters")
        check_choice(stop, "stop", self._stops)
        batch = as_batch(f)
        with torch.autocast(batch.device.type, enabled=False):
            problem = self._pose(batch, arguments)
            self._check_values(problem)
            current, done = self._begin(problem), 0
            if state is not None:
                current, done = self._resume(state, batch), state.iteration
            energies = [self._energy(current, problem.at(done))] if history else []
            iterations, quiet = torch.zeros(2, len(batch), dtype=torch.long, device=batch.device)
            diverged = torch.zeros_like(quiet, dtype=torch.bool)
            for _ in range(max_iters):
                new = self._advance(current, problem, done, done + 1)
                now, done = problem.at(done), done + 1
                change = _relative_change(new[0], current[0])
                running = (quiet < _PATIENCE) & ~diverged
                diverged |= running & ~change.isfinite()
                running &= ~diverged
                if stop == "residual" and (residuals := self._residuals(new, now)) is not None:
                    change = residuals.amax(-1)
                quiet = torch.where(running, (quiet + 1) * (change < tol), quiet)
                iterations += running
                pick: Any = functools.partial(torch.where, running.view(-1, 1, 1, 1))
                current = new if running.all() else map_tensors(pick, new, current)
                if history:
                    energies.append(self._energy(current, now))
                if ((quiet >= _PATIENCE) | diverged).all():
                    break
            residuals = self._residuals(current, now)
            diverged |= ~self._energy(current, now).flatten().isfinite()
        if diverged.any():
            warnings.warn(
                f"{type(self).__name__} diverged on image(s) {diverged.nonzero()[:, 0].tolist()}; "
                "scale the input to about [0, 1] or use more moderate parameters",
                RuntimeWarning,
                stacklevel=3,
            )
        return Result(
            image=like_input(current[0], f),
            iterations=per_image(iterations, f),
            converged=per_image((quiet >= _PATIENCE) & ~diverged, f),
            diverged=per_image(diverged, f),
            energies=torch.stack([per_image(e, f) for e in energies]) if history else None,
            residuals=None if residuals is None else residuals.reshape(*f.shape[:-3], -1),
            state=Snapshot(type(self).__name__, tuple(batch.shape), current, done),
        )

    def _check_values(self, problem: Problem) -> None:
        check_finite(problem.f)
        for name, value in problem.values.items():
            for tensor in tensors_in(value):
                if name in self._ranges:
                    self._ranges[name].check(name, tensor)
                elif tensor.is_floating_point():
                    check_finite(tensor, name)

    def _resume(self, state: Snapshot, batch: Tensor) -> S:
        if not isinstance(state, Snapshot):
            raise TypeError(f"state is a {type(state).__name__}; pass result.state from solve")
        if (state.solver, state.shape) != (type(self).__name__, tuple(batch.shape)):
            raise ValueError(
                f"state comes from {state.solver} on shape {state.shape}; resume with the same "
                f"solver and shape, not {type(self).__name__} on {tuple(batch.shape)}"
            )
        return map_tensors(lambda x: x.to(batch), state.variables)

    def extra_repr(self) -> str:
        flags = ("learnable", "per_iteration", "checkpoint", "grad_iters", "fused")
        shown = (
            "num_iters",
            "boundary",
            *self._settings(),
            *(n for n in flags if getattr(self, n)),
        )
        return ", ".join((super().extra_repr(), *(f"{n}={getattr(self, n)!r}" for n in shown)))

    def _settings(self) -> tuple[str, ...]:
        """Names of the solver's own constructor arguments that are not parameters."""
        return ()


def _relative_change(new: Tensor, old: Tensor) -> Tensor:
    return (new - old).flatten(1).norm(dim=1) / (new.flatten(1).norm(dim=1) + tiny(new))
