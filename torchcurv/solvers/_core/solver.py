"""What every solver shares: its options, how a call becomes a problem, and the unrolled loop."""

import contextlib
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Generic, TypedDict, TypeVar

import torch
from torch import Tensor

from ..._utils.checks import as_batch, batch_parameter, check_choice, check_count, check_level
from ..._utils.modes import full_precision, traced, transformed
from ...ops._fusion import fusing
from ...ops._lattice import Boundary, Lattice, lattice
from ...ops._spectral import Spectrum
from .convergence import converge
from .data_term import Layout, measurements
from .gradients import checkpointed, tied_to
from .parameters import Parametrised, Range, Value
from .problem import Problem, kernel_argument, map_tensors, mask_argument, tensors_in
from .result import Result, Run, Snapshot

S = TypeVar("S", bound=tuple)

_CHUNK_PIXELS = 1 << 18  # On a CPU, a batch goes through in pieces whose temporaries fit in cache.
_MIN_FUSED_SIDE = 4  # Thinner images would each compile a special case, for no gain.
_HOOKS = {
    "ranges": "_ranges",
    "extras": "_extras",
    "constants": "_constants",
    "init": "_start",
    "step": "_step",
    "energy": "_energy",
}
"""What a subclass defines, and the older name of each, by which the loop calls it."""


class Options(TypedDict, total=False):
    """The keywords that every solver's constructor passes on to :class:`Solver`."""

    learnable: bool | Iterable[str]
    per_iteration: bool
    boundary: Boundary
    spatial_dims: int
    spacing: Sequence[float] | None
    checkpoint: bool
    grad_iters: int | None
    fused: bool


@functools.cache
def _keep_temporaries_on_heap() -> None:
    """Free one large untouched block, so that glibc recycles temporaries instead of remapping."""
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


def _absent(solver: Any) -> Any:
    raise AttributeError


class Solver(Parametrised, Generic[S]):
    """The base class of all solvers: an iteration unrolled as a differentiable module.

    A subclass declares ``ranges``, and defines :meth:`init`, :meth:`step` and :meth:`energy` over
    a state: a named tuple whose first field is the image. Every solver takes these keywords beside
    its own parameters.

    Args:
        num_iters: how many iterations a call runs.
        learnable: names of the parameters to learn, or True for all but ``momentum``.
        per_iteration: give each iteration its own value of each learnable parameter.
        boundary: ``"neumann"`` (nothing wraps round the edge) or ``"periodic"``.
        spatial_dims: 3 for volumes, ``(B, C, D, H, W)``.
        spacing: the distance between samples along each axis, by which differences are divided.
        checkpoint: recompute iterations in the backward pass instead of storing them.
        grad_iters: differentiate only this many of the last iterations.
        fused: run the steps through ``torch.compile``.

    >>> layer = tc.ElasticaSplitting(num_iters=5, learnable=("a", "b"))
    >>> isinstance(layer, tc.Solver), len(list(layer.parameters()))
    (True, 2)
    """

    ranges: ClassVar[Mapping[str, Range]] = {}
    """The parameters, by name."""
    extras: ClassVar[tuple[str, ...]] = ()
    """Other keywords of a call. A step reads each from the problem, as None if it is not given."""
    segments: ClassVar[bool] = False
    """Whether the result is a mask or scores instead of a restored image."""
    counts_photons: ClassVar[bool] = False
    """Whether the model depends on where the input's zero is."""
    trained_sigma: float | None = None
    """The level of white noise that it was trained for; ``tc.denoise`` scales images to it."""
    spatial_dims: int = 2
    spacing: tuple[float, ...] | None = None

    _extras: ClassVar[tuple[str, ...]] = ()
    _spectral: ClassVar[bool] = True
    _stops: ClassVar[tuple[str, ...]] = ("change",)
    _flat_only: ClassVar[str | None] = None
    """Why the step works on images with square pixels only, if so."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        own = vars(cls)
        for public, older in _HOOKS.items():
            if public in own and older not in own:
                setattr(cls, older, own[public])
        for name in cls._ranges.keys() & {*_HOOKS, "segments", "spacing"}:
            if name not in own:
                setattr(cls, name, property(_absent))  # So that the parameter is what is read.

    def __init__(
        self,
        values: Mapping[str, Value],
        num_iters: int,
        *,
        learnable: bool | Iterable[str] = False,
        per_iteration: bool = False,
        boundary: Boundary = "neumann",
        spatial_dims: int | None = None,
        spacing: Sequence[float] | None = None,
        checkpoint: bool = False,
        grad_iters: int | None = None,
        fused: bool = False,
    ) -> None:
        num_iters, grid = (
            check_count(num_iters, "num_iters"),
            lattice(boundary, spatial_dims, spacing),
        )
        if self._flat_only and (grid.volume or grid.spacing):
            asked = "spatial_dims=3" if grid.volume else f"spacing={spacing!r}"
            raise ValueError(
                f"{type(self).__name__} does not take {asked}: {self._flat_only}. "
                "Use ElasticaSplitting or TotalVariation"
            )
        super().__init__(values, learnable, num_iters if per_iteration else None, len(grid.axes()))
        self.num_iters = num_iters
        self.per_iteration = per_iteration
        self.boundary = boundary
        if grid.volume or grid.spacing:
            self.spatial_dims, self.spacing = len(grid.axes()), grid.spacing
        self.checkpoint = checkpoint
        self.grad_iters = None if grad_iters is None else check_count(grad_iters, "grad_iters")
        self.fused = fused

    # What a solver defines.

    def init(self, problem: Problem) -> S:
        """The state before the first iteration."""
        raise NotImplementedError(f"{type(self).__name__} must define init(self, problem)")

    def step(self, state: S, problem: Problem) -> S:
        """One iteration. It must not branch on a tensor's values, nor change the state in place."""
        raise NotImplementedError(f"{type(self).__name__} must define step(self, state, problem)")

    def energy(self, state: S, problem: Problem) -> Tensor:
        """One value for each image; only :meth:`solve` needs it."""
        raise NotImplementedError(f"{type(self).__name__} must define energy(self, state, problem)")

    def constants(self, problem: Problem) -> dict[str, Any]:
        """Whatever all iterations share; steps read it from the problem by name."""
        return {}

    _start, _step, _energy, _constants = init, step, energy, constants

    def _arguments(self, f: Tensor, extras: dict[str, Any]) -> dict[str, Any]:
        """Check the extra call arguments and give their tensors the axes of a batch."""
        return extras

    def _domain(self, f: Tensor, extras: dict[str, Any]) -> Tensor:
        """A tensor of the result's shape."""
        return f

    def _residuals(self, state: S, problem: Problem) -> Tensor | None:
        return None

    def _settings(self) -> tuple[str, ...]:
        """Names of the solver's own constructor arguments that are not parameters."""
        return ()

    # The loop.

    def forward(self, f: Tensor, **arguments: Any) -> Tensor:
        """Run ``num_iters`` iterations on ``f``; a keyword overrides a parameter for this call."""
        with full_precision(f):
            problem, layout = self._pose(f, arguments)
            pieces = self._pieces(problem)
            results = [self._unroll(piece) for piece in pieces] or [problem.domain.clone()]
            u = results[0] if len(results) == 1 else torch.cat(results)
            return layout.restore(tied_to(u, self))

    def _pieces(self, problem: Problem) -> list[Problem]:
        count = problem.f.shape[0]
        if count == 0:
            return []
        # A user's operator or module may look at the whole batch.
        whole = problem.get("operator") is not None or self._modules or not problem.is_batched()
        if traced() or not problem.f.is_cpu or whole:
            return [problem]
        _keep_temporaries_on_heap()
        size = math.ceil(count / math.ceil(count / max(1, _CHUNK_PIXELS // problem.f[0].numel())))
        return [problem.images(i, i + size) for i in range(0, count, size)]

    def _pose(self, data: Tensor, arguments: dict[str, Any]) -> tuple[Problem, Layout]:
        given = {name: value for name, value in arguments.items() if value is not None}
        for name in arguments:
            if name not in self._ranges and name not in self._extras:
                known = ", ".join((*self._ranges, *self._extras))
                raise TypeError(f"{type(self).__name__} takes no argument {name!r}; use {known}")
        extras = {name: given[name] for name in self._extras if name in given}
        dims = self.spatial_dims
        grid = Lattice(
            self.boundary, dims == 3, None if "spacing" in self._ranges else self.spacing
        )
        if "operator" in extras:
            f, domain, layout = measurements(data, extras, dims)
        else:
            f, layout = as_batch(data, "input", dims), Layout(data.ndim, data.dtype)
            if "missing" in extras:
                extras["missing"] = mask_argument(extras["missing"], f)
                f = f.masked_fill(extras["missing"], 0)
            f = f.contiguous()
            domain = self._domain(f, extras)
        if "kernel" in extras:
            extras["kernel"] = kernel_argument(extras["kernel"], f)
        values = dict.fromkeys(self._extras) | self._arguments(domain, extras)
        scheduled = tuple(n for n in self._ranges if n not in given and self._is_scheduled(n))
        for name, allowed in self._ranges.items():
            value = given[name] if name in given else getattr(self, name)
            if name in scheduled:
                values[name] = tuple(batch_parameter(v, domain, name) for v in value.unbind())
                continue
            if not isinstance(value, Tensor):
                allowed.check(name, value)
            allowed.check_shape(name, value, dims)
            values[name] = None if allowed.is_off(value) else batch_parameter(value, domain, name)
        tables = Spectrum(domain, grid, "kernel" not in extras) if self._spectral else None
        return Problem(f, domain, values, scheduled, grid, tables), layout

    def _compiles(self, problem: Problem) -> bool:
        if not self.fused or traced() or transformed():
            return False
        return min(problem.domain.shape[2:]) >= _MIN_FUSED_SIDE

    def _begin(self, problem: Problem) -> Run:
        if self._compiles(problem):
            # A compiled stage specialises on what its inputs are views of, so none may be a view.
            given = problem.f, problem.values
            problem.f, problem.values = map_tensors(
                lambda x: x if x._base is None else x.clone(), given
            )
        problem.values.update(self._constants(problem))
        return Run(self._start(problem.at(0)), None)

    def _advance(self, run: Run, problem: Problem, first: int, stop: int) -> Run:
        state, previous = run
        compiled = self._compiles(problem)
        inputs = tensors_in((state, problem.f, problem.values)) if compiled else ()
        if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
            # Otherwise the first iteration, whose state is partly constant, compiles on its own.
            state = map_tensors(_tracked, state)
        accelerated = "momentum" in self._ranges and self._ranges["momentum"].optional
        with fusing() if compiled else contextlib.nullcontext():
            for k in range(first, stop):
                now, ahead = problem.at(k), state
                if accelerated and now["momentum"] is not None:
                    if previous is not None:  # It builds up as Nesterov's does.
                        reach = 1 + now["momentum"].clamp(max=k / (k + 3))
                        ahead = map_tensors(
                            functools.partial(_extrapolated, reach), previous, state
                        )
                    previous = state
                state = self._step(ahead, now)
        return Run(state, previous)

    def _unroll(self, problem: Problem) -> Tensor:
        last = self.num_iters
        first = max(0, last - (self.grad_iters or last))
        run = self._begin(problem)
        if first:
            with torch.no_grad():
                run = map_tensors(Tensor.detach, self._advance(run, problem, 0, first))
        if self.checkpoint:
            return checkpointed(self, run, problem, first, last).state[0]
        return self._advance(run, problem, first, last).state[0]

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
        with full_precision(f):
            problem, layout = self._pose(f, arguments)
            return converge(self, problem, layout, tol, max_iters, history, state, stop)

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments, less the parameters and the options that are not in use."""
        flags = ["learnable", "per_iteration", "checkpoint", "grad_iters", "fused"]
        flags += ["spacing"] * ("spacing" not in self._ranges)
        names = "num_iters", "boundary", *["spatial_dims"] * (self.spatial_dims != 2)
        used = (name for name in flags if getattr(self, name))
        return {name: getattr(self, name) for name in (*names, *self._settings(), *used)}

    def extra_repr(self) -> str:
        options = (f"{name}={value!r}" for name, value in self._options().items())
        return ", ".join((super().extra_repr(), *options))


def _tracked(x: Tensor) -> Tensor:
    return x if x.requires_grad or not x.is_floating_point() else x.detach().requires_grad_()


def _extrapolated(reach: Tensor, old: Tensor, new: Tensor) -> Tensor:
    return torch.lerp(old, new, reach)
