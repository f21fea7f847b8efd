"""What every solver shares: its options, how a call becomes a problem, and the unrolled loop."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar, cast

import torch
from torch import Tensor

from ..._utils.checks import check_choice, check_count, check_level
from ..._utils.modes import full_precision, plain
from ..._utils.pickles import public
from ...data._likelihoods import Likelihood
from ...data._operators import Layout
from ...data._physics import with_metrics
from ...data._term import DataTerm
from ...ops._fusion import can_fuse, fusing
from ...ops._lattice import Boundary, lattice
from ...ops._tables import sharing_tables
from .calls import data_term_of, keep_temporaries_on_heap, pieces, problem_of
from .convergence import Stopping, converge
from .gradients import checkpointed, with_zero_gradients
from .implicit import with_implicit_gradient
from .momentum import extrapolated
from .parameters import Parametrised, Value
from .problem import Problem, map_tensors, tensors_in
from .result import Result, Run, Snapshot

S = TypeVar("S", bound=tuple)

_FLAGS = (
    "learnable",
    "per_iteration",
    "checkpoint",
    "grad_iters",
    "implicit",
    "fused",
    "spacing",
    "coupled",
)


def _absent(solver: Any) -> Any:
    raise AttributeError


@public()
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
        implicit: give the gradient of the fixed point, in the memory of one iteration. It also
            makes ``solve`` differentiable, and is right only if the iteration has settled.
        fused: run the steps through ``torch.compile``.
        coupled: channels share their edges, as a complex image's two parts always do.

    A call of a solver that restores an image also takes the keywords of :class:`DataTerm`:

    - ``operator``: a linear map from a batch of images to the input, which may then have any shape
      and be complex. It is a pair ``(forward, adjoint)``, an object with ``A`` and ``A_adjoint``
      or with ``forward`` and ``adjoint``. With the image's ``shape`` it may also be a function
      alone, a dense or sparse matrix, or an object with ``matvec`` and ``rmatvec``. A list of
      operators takes a list of inputs.
    - ``kernel``: a point spread function, in place of an operator.
    - ``missing``, ``weights``: a boolean mask of unknown measurements, and a weight for each.
    - ``bounds``: ``(low, high)`` for the result, with None for no bound.
    - ``init``: a first guess.
    - ``linear``: False for an operator that is not, which only :class:`LearnedCurvature` takes.

    >>> layer = tc.ElasticaSplitting(num_iters=5, learnable=("a", "b"))
    >>> isinstance(layer, tc.Solver), len(list(layer.parameters()))
    (True, 2)
    """

    extras: ClassVar[tuple[str, ...]] = ()
    """Other keywords of a call. A step reads each from the problem, as None if it is not given."""
    segments: ClassVar[bool] = False
    """Whether the result is a mask or scores instead of a restored image."""
    counts_photons: ClassVar[bool] = False
    """Whether the model depends on where the input's zero is."""
    option_names: ClassVar[tuple[str, ...]] = ()
    """The constructor's own arguments that are not parameters, for ``repr`` and ``tc.save``."""
    uses_spectrum: ClassVar[bool] = True
    """Whether a step solves with ``problem.spectrum``. If not, its tables are not built."""
    can_couple: ClassVar[bool] = False
    """Whether the step heeds ``coupled=True``, through ``problem.grid``."""
    is_convex: ClassVar[bool] = False
    """Whether ``solve`` may start from the state of another input."""
    takes_any_data_term: ClassVar[bool] = False
    """Whether the step serves a nonlinear operator, and a likelihood that is not Gaussian."""
    why_2d_only: ClassVar[str | None] = None
    """Why the step works on images with square pixels only, if so."""
    trained_sigma: float | None = None
    """The level of white noise that it was trained for; ``tc.denoise`` scales images to it."""
    # The options' defaults.
    learnable: tuple[str, ...] = ()
    per_iteration = checkpoint = implicit = fused = coupled = False
    grad_iters: int | None = None
    spatial_dims: int = 2
    spacing: tuple[float, ...] | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in cls.ranges.keys() & set(dir(Solver)) - set(vars(cls)):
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
        coupled: bool = False,
        implicit: bool = False,
    ) -> None:
        num_iters = check_count(num_iters, "num_iters")
        grid = lattice(boundary, spatial_dims, spacing)
        if self.why_2d_only and (grid.volume or grid.spacing):
            asked = "spatial_dims=3" if grid.volume else f"spacing={spacing!r}"
            raise ValueError(
                f"{type(self).__name__} does not take {asked}: {self.why_2d_only}. "
                "Use ElasticaSplitting or TotalVariation"
            )
        if coupled and not self.can_couple:
            raise ValueError(
                f"{type(self).__name__} does not take coupled=True: its step is for one channel. "
                "Use TotalVariation, ElasticaSplitting, ElasticaALPD or ElasticaALM"
            )
        if implicit and (per_iteration or checkpoint or grad_iters):
            other = (
                "per_iteration" if per_iteration else "checkpoint" if checkpoint else "grad_iters"
            )
            raise ValueError(
                f"implicit=True differentiates one step at the fixed point, so {other} has no "
                "meaning beside it; drop one"
            )
        super().__init__(values, learnable, num_iters if per_iteration else None, len(grid.axes()))
        self.num_iters, self.per_iteration, self.boundary = num_iters, per_iteration, boundary
        if grid.volume or grid.spacing:
            self.spatial_dims, self.spacing = len(grid.axes()), grid.spacing
        self.checkpoint, self.fused = checkpoint, fused
        self.coupled, self.implicit = coupled, implicit
        self.grad_iters = None if grad_iters is None else check_count(grad_iters, "grad_iters")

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

    def _arguments(self, f: Tensor, extras: dict[str, Any]) -> dict[str, Any]:
        """Check the extra call arguments and give their tensors the axes of a batch."""
        return extras

    def _domain(self, f: Tensor, extras: dict[str, Any]) -> Tensor:
        """A tensor of the result's shape."""
        return f

    def _likelihood(self, values: dict[str, Any], layout: Layout, f: Tensor) -> Likelihood | None:
        """That of the data term, if it is not the sum of squares."""
        return None

    def _residuals(self, state: S, problem: Problem) -> Tensor | None:
        return None

    # The loop.

    def forward(self, f: Any, operator: Any = None, **arguments: Any) -> Tensor:
        """Run ``num_iters`` iterations on ``f``; a keyword overrides a parameter for this call.

        ``layer(y, physics)`` is deepinv's call. ``f`` may also be a :class:`DataTerm`.
        """
        arguments |= {} if operator is None else {"operator": operator}
        if arguments.pop("compute_metrics", False):  # deepinv's Trainer asks for these to plot.
            truth = arguments.pop("x_gt", None)
            return cast(Tensor, with_metrics(self.iterates(f, **arguments), truth))
        with _full_precision(f):
            problem, layout = problem_of(self, f, arguments)
            results = [self._unroll(piece) for piece in pieces(self, problem)]
            results = results or [problem.domain.clone()]
            u = results[0] if len(results) == 1 else torch.cat(results)
            return layout.restore(with_zero_gradients(u, self))

    def _compiles(self, problem: Problem) -> bool:
        return self.fused and can_fuse(problem.domain)

    def _begin(self, problem: Problem, at_rest: bool = False) -> Run:
        if self._compiles(problem):
            # A compiled stage specialises on what its inputs are views of, so none may be a view.
            given = problem.f, problem.values
            problem.f, problem.values = map_tensors(_no_view, given)
        problem.data = data_term_of(self, problem, at_rest)
        problem.values.update(self.constants(problem))
        with torch.set_grad_enabled(torch.is_grad_enabled() and not at_rest):
            return Run(self.init(problem.at(0)), None)

    def _momentum(self, problem: Problem) -> Tensor | None:
        accelerated = "momentum" in self.ranges and self.ranges["momentum"].optional
        return problem["momentum"] if accelerated else None

    def _is_implicit(self) -> bool:
        """Under ``torch.func`` and in a traced graph the iterations are unrolled all the same."""
        return self.implicit and torch.is_grad_enabled() and plain()

    def _advance(self, run: Run, problem: Problem, first: int, stop: int) -> Run:
        state, previous = run
        compiled = self._compiles(problem)
        inputs = tensors_in((state, problem.f, problem.values)) if compiled else ()
        if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
            # Otherwise the first iteration, whose state is partly constant, compiles on its own.
            state = map_tensors(_tracked, state)
        with fusing(compiled), sharing_tables():
            for k in range(first, stop):
                now, ahead = problem.at(k), state
                if (momentum := self._momentum(now)) is not None:
                    if previous is not None:
                        ahead = extrapolated(previous, state, momentum, k)
                    previous = state
                state = self.step(ahead, now)
        return Run(state, previous)

    def _unroll(self, problem: Problem) -> Tensor:
        last = self.num_iters
        implicit = self._is_implicit()
        first = last if implicit else max(0, last - (self.grad_iters or last))
        run = self._begin(problem, implicit)
        if first:
            with torch.no_grad():
                run = map_tensors(Tensor.detach, self._advance(run, problem, 0, first))
        if implicit:
            return with_implicit_gradient(self, run.state, problem, last)
        if self.checkpoint:
            return checkpointed(self, run, problem, first, last).state[0]
        return self._advance(run, problem, first, last).state[0]

    def iterates(self, f: Any, **arguments: Any) -> Iterator[Tensor]:
        """The result of each iteration of a call, for the whole batch.

        Each has its unrolled gradient, whatever ``grad_iters`` and ``implicit`` say.
        """
        return (u for u, _ in self._iterates_and_runs(f, arguments))

    def _iterates_and_runs(self, f: Any, arguments: dict[str, Any]) -> Iterator[tuple[Tensor, Any]]:
        with _full_precision(f):
            problem, layout = problem_of(self, f, arguments)
            keep_temporaries_on_heap()
            start = self._begin(problem) if len(problem.f) else None

        def each(run: Run | None) -> Iterator[tuple[Tensor, Any]]:
            advance = checkpointed if self.checkpoint else type(self)._advance
            for k in range(self.num_iters):
                with _full_precision(f):  # Not across the yield, where the caller's code runs.
                    run = run and advance(self, run, problem, k, k + 1)
                    u = problem.domain.clone() if run is None else run.state[0]
                    u = layout.restore(with_zero_gradients(u, self))
                yield u, run

        return each(start)

    def solve(
        self,
        f: Any,
        operator: Any = None,
        *,
        tol: float = 1e-5,
        max_iters: int = 2000,
        history: bool = False,
        state: Snapshot | None = None,
        stop: str = "change",
        callback: Callable[[int, Tensor], bool | None] | None = None,
        progress: bool = False,
        **arguments: Any,
    ) -> Result:
        """Iterate until each image has converged. Only with ``implicit`` is there a gradient.

        Args:
            f, operator: as in a call.
            tol: an image stops once ``‖uₖ − uₖ₋₁‖ / ‖uₖ‖`` is below this three times running.
                For an inverse problem, the changes must also be dying out.
            max_iters: the most iterations that this call runs.
            history: record the energy of every iterate.
            state: ``result.state`` of an earlier call on the same input, to go on from there.
            stop: ``"change"``, or for ``ElasticaBCD`` ``"residual"``: its largest residual
                is then what must fall below ``tol``.
            callback: called as ``callback(iteration, image)`` after each iteration, counted from
                one. If it returns True, the run stops there.
            progress: show a progress bar.
            **arguments: parameters and extra arguments, as in a call.
        """
        check_level(tol, "tol")
        arguments |= {} if operator is None else {"operator": operator}
        check_count(max_iters, "max_iters")
        has_residuals = type(self)._residuals is not Solver._residuals
        check_choice(stop, "stop", ("change", *["residual"] * has_residuals))
        for name, allowed in self.ranges.items():
            value = arguments.get(name, getattr(self, name))
            if isinstance(value, Tensor) and value.ndim < 2:  # In a map, negative entries are zero.
                allowed.check(name, value)
        implicit = self._is_implicit()
        with _full_precision(f), torch.set_grad_enabled(implicit):
            problem, layout = problem_of(self, f, arguments)
            stopping = Stopping(tol, max_iters, history, stop, callback, progress)
            result = converge(self, problem, layout, stopping, state)
            if not implicit or len(problem.f) == 0:
                return result
            last = result.state
            u = with_implicit_gradient(self, last.variables, problem, last.iteration)
            return replace(result, image=layout.restore(with_zero_gradients(u, self)))

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments, less the parameters and the options that are not in use."""
        names = "num_iters", "boundary", "spatial_dims", *self.option_names, *_FLAGS
        return {
            name: getattr(self, name)
            for name in names
            if name not in self.ranges and getattr(self, name) != getattr(type(self), name, ...)
        }

    def extra_repr(self) -> str:
        options = (f"{name}={value!r}" for name, value in self._options().items())
        return ", ".join((super().extra_repr(), *options))


def _full_precision(f: Any) -> AbstractContextManager[object]:
    return full_precision(f.y if isinstance(f, DataTerm) else f)


def _no_view(x: Tensor) -> Tensor:
    if x._base is None:
        return x
    return x.clone() if x.requires_grad or not x.is_contiguous() else x.detach()


def _tracked(x: Tensor) -> Tensor:
    return x if x.requires_grad or not x.is_floating_point() else x.detach().requires_grad_()
