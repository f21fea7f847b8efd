"""Euler's elastica by operator splitting. Equation numbers follow the authors' slides."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import torch
from torch import Tensor

from .._utils.pickles import public
from ..data._arguments import image_argument
from ..data._term import DataTerm
from ..ops._differences import (
    Field,
    at_edges,
    at_pixels,
    div,
    div_inline,
    grad_inline,
    stored_field,
)
from ..ops._fusion import stage, stored
from ..ops._lattice import Lattice
from ..ops._mirrors import mean_of_mirrors, mirrored, mirrored_field
from ..ops._pointwise import add, larger, norm, pooled, project_aligned, scale, soft_normal, total
from ._core.energies import elastica_regulariser, offset_slope
from ._core.keywords import Given, Options, Restoring
from ._core.parameters import MOMENTUM, SPECTRAL, WEIGHT, Value
from ._core.problem import Problem
from ._core.solver import Solver

# The first normal fades out under this slope; otherwise its gradient on flat areas nears a million.
_FLAT = 1e-3


class State(NamedTuple):
    u: Tensor
    normal: Field
    """The paper's λ. A symmetric solver has one for each mirror image, along the channels."""


def _jacobi_sweep(
    normal: Tensor, w: Tensor, moment: Tensor, base: Tensor, dim: int, grid: Lattice
) -> Tensor:
    """One component of (28), by a damped Jacobi sweep; ``base`` is ``γ + 4w``."""
    step = grid.steps()[dim]
    force, rise = [grad_inline(x, grid, axes=(dim,))[0] for x in (moment, w)]
    if step != 1:
        base = torch.add(base, w, alpha=4 / step**2 - 4)
    return normal + force / torch.add(base, rise, alpha=2 / step)


def _shrink(
    p: Field, curvature: Tensor, a: Tensor, b: Tensor, tau: Tensor, grid: Lattice
) -> tuple[Field, Tensor]:
    """(26), with a pixel's forward differences taken as one vector. Also returns its length."""
    size, bending = norm(p, grid.coupled), pooled(b * curvature * curvature, grid.coupled)
    length = stored(torch.relu(size - tau * (a + bending)))
    return scale(length / size, p), length


def _shrink_staggered(
    p: Field, curvature: Tensor, a: Tensor, b: Tensor, tau: Tensor, grid: Lattice
) -> tuple[Field, Tensor]:
    """(26) for each component on its own edge between two pixels, and the length at the pixels."""
    axes, centred, shrunk = grid.axes(), at_pixels(p, grid), []
    for dim in axes:
        whole = [p[k] if k == dim else at_edges(centred[k], dim, grid) for k in axes]
        own = at_edges(curvature, dim, grid)
        cost = tau * (a + pooled(b * own * own, grid.coupled))
        shrunk.append(stored(torch.relu(1 - cost / norm(tuple(whole), grid.coupled)) * p[dim]))
    return tuple(shrunk), stored(norm(at_pixels(tuple(shrunk), grid), grid.coupled))


def _straighten(normal: Field, curvature: Tensor, w: Tensor, gamma: Tensor, grid: Lattice) -> Field:
    """(28), which is ``γ(λ − λⁿ) = ∇(w div λ)``."""
    parts, base = list(normal), torch.add(gamma, w, alpha=4)
    if grid.volume:  # One sweep is stable for two axes at a time, so the third goes first.
        parts[0] = _jacobi_sweep(parts[0], w, w * curvature, base, -3, grid)
        curvature = div(tuple(parts), grid)
    moment = w * curvature
    for dim in (-2, -1):
        parts[dim] = _jacobi_sweep(parts[dim], w, moment, base, dim, grid)
    return stored_field(tuple(parts))


@stage
def _pixelwise_steps(
    state: State,
    a: Tensor,
    b: Tensor,
    tau: Tensor,
    pull: Tensor | None,
    offset: Field | None,
    grid: Lattice,
    staggered: bool,
) -> tuple[Tensor, Field]:
    """Steps 1 and 2. Returns the right-hand side of step 3, (55), and the new λ."""
    p, curvature = offset_slope(state.u, offset, grid), div(state.normal, grid)

    # Step 1, (22): lower the elastica energy in p, and then in λ.
    p, length = (_shrink_staggered if staggered else _shrink)(p, curvature, a, b, tau, grid)
    gamma = larger(length * length, stored(tau.sqrt()))  # (50)
    normal = _straighten(state.normal, curvature, 2 * tau * b * length, gamma, grid)

    # Step 2, (23): make λ the direction of p, whose new length is θ.
    theta = norm(p, grid.coupled) if staggered else length
    theta, normal = project_aligned(p, theta, normal, gamma, 1, grid.coupled)
    theta, normal = stored(theta), stored_field(normal)

    source = div_inline(
        scale(theta, normal) if offset is None else add(offset, normal, theta), grid
    )
    return -source if pull is None else pull - source, normal


@stage
def _first_normal(u: Tensor, offset: Field | None, grid: Lattice) -> Field:
    return soft_normal(offset_slope(u, offset, grid), _FLAT, grid.coupled)


def start(u: Tensor, problem: Problem, symmetric: bool) -> State:
    seen, offset = u, problem.get("offset")
    if symmetric:
        seen, offset = mirrored(u, u), mirrored_field(offset, u)
    return State(u, _first_normal(seen, offset, problem.grid))


def step(
    state: State, problem: Problem, pull: Tensor, shift: Tensor, symmetric: bool, staggered: bool
) -> State:
    """The three fractional steps; in the last, ``shift`` weighs the data, which adds ``pull``."""
    a, b, tau = problem["a"], problem["b"], problem["tau"]
    u, offset, stencil = state.u, problem.get("offset"), (problem.grid, staggered)
    if symmetric:
        seen = State(mirrored(u, u), state.normal)
        weights = mirrored(a, u), mirrored(b, u), tau
        rhs, normal = _pixelwise_steps(seen, *weights, None, mirrored_field(offset, u), *stencil)
        rhs = pull + mean_of_mirrors(rhs)
    else:
        rhs, normal = _pixelwise_steps(state, a, b, tau, pull, offset, *stencil)
    return State(problem.data.solve(rhs, shift, u), normal)  # Step 3, (24).


def regulariser(u: Tensor, problem: Problem, symmetric: bool) -> Tensor:
    if not symmetric:
        return elastica_regulariser(u, problem)
    values = {name: mirrored(problem[name], u) for name in "ab"}
    seen = replace(problem, values={**values, "offset": mirrored_field(problem.get("offset"), u)})
    return mean_of_mirrors(elastica_regulariser(mirrored(u, u), seen))


@public()
class ElasticaSplitting(Solver[State]):
    r"""Euler's elastica by operator splitting.

    .. math:: \sum (a + b \kappa^2) |\nabla u| + \frac{\mathrm{lam}}{2} \|Au - f\|^2,
        \qquad \kappa = \operatorname{div} \frac{\nabla u}{|\nabla u|}

    It lowers this energy with one pair of FFTs an iteration. It is the elastica solver to try
    first. Its time step leaves a splitting error, so at ``b = 0`` it ends near the ROF minimiser
    but not at it: use :class:`TotalVariation` for that.

    L.-J. Deng, R. Glowinski and X.-C. Tai, *A new operator splitting method for the Euler elastica
    model for image smoothing*, SIAM J. Imaging Sci. 12(2), 2019.

    Args:
        a: weight of the level lines' length; may be a map.
        b: weight of their squared curvature; may be a map.
        lam: weight of the data.
        tau: time step; larger is faster and smoother, smaller is closer to the minimiser.
        momentum: how far each step looks ahead; at 0.85 it converges several times sooner.
        symmetric: average the stencil's mirror images, so that no direction of an edge is
            favoured. An iteration then costs about three times as much, or six in a volume.
        staggered: shrink each difference on its own edge between two pixels, as the authors'
            program does, in place of a pixel's forward differences together.
        num_iters, **options: see :class:`Solver`.

    Beside the data keywords of :class:`Solver`, a call takes ``offset``, one tensor for each axis:
    the regulariser then acts on ``∇u − offset``.

    >>> tc.ElasticaSplitting(a=0.05, b=0.01, num_iters=10)(torch.rand(3, 32, 32)).shape
    torch.Size([3, 32, 32])
    """

    ranges = {"a": WEIGHT, "b": WEIGHT, "lam": SPECTRAL, "tau": SPECTRAL, "momentum": MOMENTUM}
    extras = ("offset", *DataTerm.keywords)
    can_couple = True
    symmetric = staggered = False
    option_names = ("symmetric", "staggered")

    if TYPE_CHECKING:

        class _Call(Restoring, total=False):
            tau: Given
            momentum: Given
            offset: Field | list[Tensor] | None

        def __call__(self, f: Any, physics: Any = ..., /, **arguments: Unpack[_Call]) -> Tensor: ...

    def __init__(
        self,
        a: Value = 0.05,
        b: Value = 0.01,
        lam: Value = 1.0,
        tau: Value = 0.1,
        *,
        momentum: Value = 0.0,
        symmetric: bool = False,
        staggered: bool = False,
        num_iters: int = 100,
        **options: Unpack[Options],
    ) -> None:
        values = {"a": a, "b": b, "lam": lam, "tau": tau, "momentum": momentum}
        super().__init__(values, num_iters, **options)
        self.symmetric, self.staggered = symmetric, staggered

    def _arguments(self, f: Tensor, extras: dict[str, Any]) -> dict[str, Any]:
        if "offset" not in extras:
            return extras
        offset = extras["offset"]
        if not isinstance(offset, (tuple, list)) or len(offset) != self.spatial_dims:
            raise TypeError(
                f"offset is a {type(offset).__name__}; give a pair of tensors, or for a volume "
                "three, like tc.ops.grad(u)"
            )
        return extras | {"offset": tuple(image_argument(part, f, "offset") for part in offset)}

    def constants(self, problem: Problem) -> dict[str, Any]:
        fixed = not {"tau", "lam"} & set(problem.scheduled)
        return {"data": self._data(problem) if fixed else None}

    def _data(self, problem: Problem) -> tuple[Tensor, Tensor]:
        shift = problem["tau"] * problem["lam"]
        return shift * problem.data.back_projection, shift

    def init(self, problem: Problem) -> State:
        return start(problem.data.start, problem, self.symmetric)

    def step(self, state: State, problem: Problem) -> State:
        pull, shift = problem["data"] or self._data(problem)
        return step(state, problem, pull, shift, self.symmetric, self.staggered)

    def energy(self, state: State, problem: Problem) -> Tensor:
        misfit = problem["lam"] * problem.data.misfit(state.u)
        return total(regulariser(state.u, problem, self.symmetric)) + misfit
