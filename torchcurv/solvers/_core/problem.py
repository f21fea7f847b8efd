"""What a step sees of one call: the data, the parameter values and the extra arguments."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..._utils.pickles import public
from ...data._term import DataTerm
from ...ops._lattice import Boundary, Lattice
from ...ops._spectral import Spectrum


def map_tensors(function: Callable[..., Tensor], tree: Any, *others: Any) -> Any:
    """Apply ``function`` to each tensor in nested tuples and dicts; other leaves pass through."""
    if isinstance(tree, Tensor):
        return function(tree, *others)
    if isinstance(tree, dict):
        return {k: map_tensors(function, v, *(o[k] for o in others)) for k, v in tree.items()}
    if isinstance(tree, tuple):
        items = [map_tensors(function, *group) for group in zip(tree, *others, strict=True)]
        return tuple(items) if type(tree) is tuple else type(tree)(*items)
    return tree


def tensors_in(tree: Any) -> list[Tensor]:
    if isinstance(tree, (dict, tuple)):
        items = tree.values() if isinstance(tree, dict) else tree
        return [leaf for item in items for leaf in tensors_in(item)]
    return [tree] if isinstance(tree, Tensor) else []


@public()
@dataclass
class Problem:
    """One call of a solver, as its steps see it.

    ``problem["a"]`` is a parameter's value in this iteration, with the axes of a batch; or an
    extra argument, or a constant. Pass ``problem.grid`` to ``tc.ops`` as the boundary, which then
    also know the number of axes and their spacing. ``problem.spectrum.solve(rhs, shift)`` is
    ``tc.ops.solve_screened_poisson`` with its tables made once.

    >>> class Shrink(tc.Solver):
    ...     ranges = {"keep": tc.Range(below_one=True)}
    ...     def init(self, problem): return (problem.f,)
    ...     def step(self, state, problem): return (problem["keep"] * state[0],)
    >>> Shrink({"keep": 0.5}, num_iters=2)(torch.ones(1, 1))
    tensor([[0.2500]])
    """

    f: Tensor
    """The input, as a batch ``(B, C, H, W)`` or ``(B, C, D, H, W)``."""
    domain: Tensor
    """A tensor of the result's shape."""
    values: dict[str, Any]
    """Parameters (a tuple of tensors where each iteration has its own) and extra arguments."""
    scheduled: tuple[str, ...]
    grid: Lattice
    tables: Spectrum | None
    data: DataTerm = None  # type: ignore[assignment]
    """What ties the image to the input; the loop sets it before it calls any hook."""

    def __getitem__(self, name: str) -> Any:
        if name not in self.values:
            raise KeyError(f"the problem has no {name!r}; it has {', '.join(self.values)}")
        return self.values[name]

    def get(self, name: str) -> Any:
        """As indexing, but None for a name that this solver does not have."""
        return self.values.get(name)

    @property
    def boundary(self) -> Boundary:
        return self.grid.boundary

    @property
    def spectrum(self) -> Spectrum:
        assert self.tables is not None, "this solver declares that it needs no spectrum"
        return self.tables

    def at(self, iteration: int) -> "Problem":
        """With the values of one iteration; past the end of a schedule its last value holds."""
        if not self.scheduled:
            return self
        now = {n: self.values[n][min(iteration, len(self.values[n]) - 1)] for n in self.scheduled}
        return replace(self, values={**self.values, **now}, scheduled=())

    def is_batched(self) -> bool:
        """Whether :meth:`images` knows how to cut every argument."""
        plain = all(v is None or isinstance(v, (Tensor, tuple)) for v in self.values.values())
        return plain and all(x.ndim == self.f.ndim for x in tensors_in(self.values))

    def images(self, start: int, stop: int) -> "Problem":
        """The same problem for a slice of the batch."""

        def cut(x: Tensor) -> Tensor:
            return x if x.shape[0] == 1 else x[start:stop]

        return replace(
            self, f=cut(self.f), domain=cut(self.domain), values=map_tensors(cut, self.values)
        )
