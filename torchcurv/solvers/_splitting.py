"""Euler's elastica by operator splitting. Equation numbers follow the authors' slides."""

from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from ..ops._differences import Boundary, Field, div, div_inline, grad_inline, stored_field
from ..ops._fusion import stage, stored
from ..ops._pointwise import add, norm, project_aligned, scale, soft_normal
from ._base import Options, Solver
from ._data import elastica_objective, offset_slope
from ._parameters import SPECTRAL, WEIGHT, Value
from ._problem import Problem, image_argument

# The first normal fades out under this slope; otherwise its gradient on flat areas nears a million.
_FLAT = 1e-3


class State(NamedTuple):
    u: Tensor
    normal: Field
    """The paper's λ."""


@stage
def _pixelwise_steps(
    state: State,
    a: Tensor,
    b: Tensor,
    tau: Tensor,
    target: Tensor,
    shift: Tensor,
    offset: Field | None,
    boundary: Boundary,
) -> tuple[Tensor, Field]:
    """Steps 1 and 2. Returns the right-hand side of step 3, (55), and the new λ."""
    p, curvature = offset_slope(state.u, offset, boundary), div(state.normal, boundary)
    length = stored(torch.relu(norm(p) - tau * (a + b * curvature * curvature)))  # (26)
    gamma = torch.maximum(length * length, stored(tau.sqrt()))  # (50)

    w = 2 * tau * b * length  # (28), by one damped Jacobi sweep
    force, rise = grad_inline(w * curvature, boundary), grad_inline(w, boundary)
    diagonal = gamma + 4 * w
    down = state.normal[0] + force[0] / (diagonal + 2 * rise[0])
    along = state.normal[1] + force[1] / (diagonal + 2 * rise[1])

    p = scale(length / norm(p), p)
    length, normal = project_aligned(p, length, stored_field((down, along)), gamma)  # (30)
    length, normal = stored(length), stored_field(normal)
    p = scale(length, normal) if offset is None else add(offset, normal, length)
    return shift * target - div_inline(p, boundary), normal


def start(u: Tensor, problem: Problem) -> State:
    return State(u, soft_normal(offset_slope(u, problem["offset"], problem.boundary), _FLAT))


def step(state: State, problem: Problem, target: Tensor, shift: Tensor) -> State:
    """The three fractional steps; the last pulls u towards ``target`` with the weight ``shift``."""
    weights = problem["a"], problem["b"], problem["tau"]
    rhs, normal = _pixelwise_steps(
        state, *weights, target, shift, problem["offset"], problem.boundary
    )
    return State(problem.spectrum.solve(rhs, shift), normal)


class ElasticaSplitting(Solver[State]):
    """Euler's elastica denoising by operator splitting.

    Lowers ``Σ (a + b κ²)|∇u| + (lam/2)‖u − f‖²`` with one pair of FFTs an iteration. It is the
    elastica solver to try first. Its time step leaves a splitting error, so at ``b = 0`` it ends
    near the ROF minimiser but not at it: use :class:`TotalVariation` for that.

    L.-J. Deng, R. Glowinski and X.-C. Tai, *A new operator splitting method for the Euler elastica
    model for image smoothing*, SIAM J. Imaging Sci. 12(2), 2019.

    Args:
        a: weight of the level lines' length; may be a map.
        b: weight of their squared curvature; may be a map.
        lam: weight of the data.
        tau: time step; larger is faster and smoother, smaller is closer to the minimiser.
        num_iters, **options: see :class:`Solver`.

    A call also takes ``offset``, a pair of tensors v: the regulariser then acts on ``∇u − v``.

    >>> tc.ElasticaSplitting(a=0.05, b=0.01, num_iters=10)(torch.rand(3, 32, 32)).shape
    torch.Size([3, 32, 32])
    """

    _ranges = {"a": WEIGHT, "b": WEIGHT, "lam": SPECTRAL, "tau": SPECTRAL}
    _extras = ("offset",)

    def __init__(
        self,
        a: Value = 0.05,
        b: Value = 0.01,
        lam: Value = 1.0,
        tau: Value = 0.1,
        *,
        num_iters: int = 100,
        **options: Unpack[Options],
    ) -> None:
        super().__init__({"a": a, "b": b, "lam": lam, "tau": tau}, num_iters, **options)

    def _arguments(self, f: Tensor, extras: dict[str, Any]) -> dict[str, Any]:
        if "offset" not in extras:
            return {}
        offset = extras["offset"]
        if not isinstance(offset, (tuple, list)) or len(offset) != 2:
            raise TypeError(
                f"offset is a {type(offset).__name__}; give a pair of tensors, like tc.ops.grad(u)"
            )
        return {"offset": tuple(image_argument(part, f, "offset") for part in offset)}

    def _start(self, problem: Problem) -> State:
        return start(problem.f, problem)

    def _step(self, state: State, problem: Problem) -> State:
        return step(state, problem, problem.f, problem["tau"] * problem["lam"])

    def _energy(self, state: State, problem: Problem) -> Tensor:
        return elastica_objective(state.u, problem)
