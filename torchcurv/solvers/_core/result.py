"""Where an iteration stands, and what ``solve`` returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..._utils.pickles import public


class Run(NamedTuple):
    """What the loop carries from one iteration to the next."""

    state: Any
    previous: Any
    """The state before, where momentum needs it."""


@dataclass(frozen=True)
class Snapshot:
    """Where a run stopped. Its content is private to the solver that made it."""

    solver: str
    shape: tuple[int, ...]
    variables: Any
    iteration: int
    previous: Any = None
    data: Tensor | None = None


@public()
@dataclass(frozen=True)
class Result:
    """The outcome of ``solve``. Per-image fields are ``(B,)``, or scalars for a single image.

    >>> result = tc.TotalVariation(a=0.1).solve(torch.rand(2, 1, 16, 16), tol=1e-3)
    >>> result.converged
    tensor([True, True])
    """

    image: Tensor
    iterations: Tensor
    """How many iterations of this call each image took."""
    converged: Tensor
    diverged: Tensor
    """True where an iterate or its energy is not finite; ``image`` is the last finite one."""
    energies: Tensor | None
    """With ``history=True``, the energy at the start and after each iteration, along axis 0."""
    residuals: Tensor | None
    """``ElasticaBCD`` only: its optimality residuals r₁, r₂, r₃ at the end, along the last axis."""
    state: Snapshot
    """Pass it as ``state=`` to go on from here."""
