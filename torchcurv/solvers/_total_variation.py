"""Total variation by over-relaxed ADMM, in Douglas–Rachford form."""

from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import torch
from torch import Tensor

from .._utils.checks import check_choice, check_level
from .._utils.pickles import public
from ..ops import norm
from ..ops._differences import Field, div_inline, grad, grad_inline, laplacian
from ..ops._fusion import stage
from ..ops._lattice import Lattice
from ..ops._linear import conjugate_gradient
from ..ops._pointwise import (
    add,
    dot,
    guarded,
    positive_root,
    reflection,
    scale,
    soft_normal,
    tiny,
    total,
    within,
)
from ._core.data_term import Observation
from ._core.energies import drop_missing
from ._core.keywords import Data, Given, Options
from ._core.parameters import SPECTRAL, WEIGHT, Value
from ._core.problem import Problem, with_init
from ._core.solver import Solver

_RELAXATION = 1.8
_PENALTY = 10.0  # The shrinkage threshold is the image's root-mean-square slope divided by this.
_VOLUME_SLACK = 2.5  # A volume converges sooner under less penalty, unless its slices are alike.
_CG_STEPS = {"kernel": 2, "operator": 4}


class State(NamedTuple):
    u: Tensor
    t: Field
    """The split gradient plus its scaled multiplier; shrinking t separates the two."""
    s: Tensor | None
    """Likewise for the split ``K u``, which all but the plain l2 fidelity need."""


class Weights(NamedTuple):
    threshold: Tensor
    weight: Tensor
    """The data's penalty over the slope's."""
    c: Tensor
    """The data's proximal step."""
    pull: Any
    """The data's part of the right-hand side, where it is the same in every iteration."""


@stage
def _reflect_slope(
    t: Field, threshold: Tensor, pull: Tensor, grid: Lattice
) -> tuple[Tensor, Tensor]:
    """``pull − div(2p − t)`` with ``p = shrink(t)``, and the factor that makes ``2p − t`` of t."""
    factor = reflection(t, threshold)
    return pull - div_inline(scale(factor, t), grid), factor


@stage
def _relax_slope(u: Tensor, t: Field, factor: Tensor, grid: Lattice) -> Field:
    """``t + relaxation·(∇u − p)``."""
    kept = 1 - _RELAXATION / 2 - _RELAXATION / 2 * factor
    return add(grad_inline(_RELAXATION * u, grid), t, kept)


@stage
def _data_prox(
    s: Tensor, f: Tensor, c: Tensor, missing: Tensor | None, kind: str, shift: float, l2: float
) -> Tensor:
    """The proximal map of ``c`` times the fidelity."""
    if kind == "l2":
        z = (s + c * f) / (1 + c)
    elif kind == "l1":
        z = s + torch.clamp(f - s, -c, c)
    else:
        centre = s
        if kind == "poisson+l2":  # Two parabolas add up to one.
            centre, c = (s + c * l2 * f) / (1 + c * l2), c / (1 + c * l2)
        z = positive_root(centre + shift - c, c * torch.relu(f + shift)) - shift
    return z if missing is None else torch.where(missing, s, z)


@public()
class TotalVariation(Solver[State]):
    """Total variation restoration, solved to its true minimiser.

    Minimises ``Σ a|∇u| + lam·D(K u, f)`` over the known pixels, where D is ``½‖·‖²`` (``"l2"``,
    Gaussian noise), ``‖·‖₁`` (``"l1"``, impulse noise) or the Kullback–Leibler divergence of
    ``f + shift`` from ``K u + shift`` (``"poisson"``), to which ``"poisson+l2"`` adds
    ``l2_weight·½‖·‖²``. It is the fastest solver here and the only one
    whose problem is convex in u alone, but it turns smooth shading into steps.

    L. Rudin, S. Osher and E. Fatemi, *Nonlinear total variation based noise removal algorithms*,
    Physica D 60, 1992.

    Args:
        a: weight of the total variation; may be a map.
        lam: weight of the data.
        fidelity: ``"l2"``, ``"l1"``, ``"poisson"`` or ``"poisson+l2"``.
        shift: for ``"poisson"``; ``peak·sigma²`` accounts for added Gaussian noise.
        l2_weight: for ``"poisson+l2"``.
        num_iters, **options: see :class:`Solver`.

    A call also takes ``missing``, a boolean mask of unknown data; ``init``, a first guess; and
    either ``kernel``, a blur, or ``operator``: a pair ``(forward, adjoint)`` of functions on
    batches, or an object with ``A`` and ``A_adjoint``. The data may then have any shape and be
    complex, and the result has the adjoint's shape.

    >>> tc.TotalVariation(a=0.1)(torch.rand(32, 32)).std() < 0.25
    tensor(True)
    """

    ranges = {"a": WEIGHT, "lam": SPECTRAL}
    extras = ("missing", "kernel", "operator", "init")
    shift, l2_weight = 0.0, 1.0
    _settings = ("fidelity", "shift", "l2_weight")

    if TYPE_CHECKING:

        def __call__(
            self, f: Tensor, *, a: Given = ..., lam: Given = ..., **rest: Unpack[Data]
        ) -> Tensor: ...

    def __init__(
        self,
        a: Value = 0.07,
        lam: Value = 1.0,
        *,
        fidelity: str = "l2",
        shift: float = 0.0,
        l2_weight: float = 1.0,
        num_iters: int = 50,
        **options: Unpack[Options],
    ) -> None:
        super().__init__({"a": a, "lam": lam}, num_iters, **options)
        check_choice(fidelity, "fidelity", ("l2", "l1", "poisson", "poisson+l2"))
        check_level(l2_weight, "l2_weight")
        if l2_weight != 1 and fidelity != "poisson+l2":
            raise ValueError(
                f"l2_weight={l2_weight} has no meaning for {fidelity!r}; use fidelity='poisson+l2'"
            )
        check_level(shift, "shift")
        if shift and fidelity in ("l2", "l1"):
            raise ValueError(
                f"shift={shift} has no meaning for {fidelity!r}; use fidelity='poisson'"
            )
        self.fidelity, self.shift, self.l2_weight = fidelity, float(shift), float(l2_weight)

    def _arguments(self, f: Tensor, extras: dict[str, Any]) -> dict[str, Any]:
        return with_init(extras, f)

    def constants(self, problem: Problem) -> dict[str, Any]:
        observe = Observation(problem)
        # The penalties follow the image's own slopes, so convergence is the same in any unit.
        slope = grad(observe.guess, problem.grid)
        rms_slope = torch.sqrt(guarded(dot(slope, slope).mean(within(problem.f), True)))
        if problem.grid.volume:
            across = slope[0].square().mean(within(problem.f), True) / rms_slope**2
            rms_slope = rms_slope * (1 + _VOLUME_SLACK * across)
        constants: dict[str, Any] = {"observe": observe, "rms_slope": rms_slope}
        if observe.blur is not None:
            constants["power"] = observe.blur.power(problem.spectrum)
        weights = None if problem.scheduled else self._weights(problem, observe, rms_slope)
        return {**constants, "weights": weights}

    def _is_split(self, problem: Problem) -> bool:
        return self.fidelity != "l2" or problem["missing"] is not None

    def _weights(self, problem: Problem, observe: Observation, rms_slope: Tensor) -> Weights:
        a, lam = problem["a"], problem["lam"]
        gain = 1.0 if problem["operator"] is None else observe.diagonal
        rho = _PENALTY * a.mean(within(a), keepdim=True) / rms_slope + 1e-6 * lam * gain
        if self.fidelity != "l2":
            r = rho / (8 * gain)
        else:
            r = lam if problem["missing"] is None else lam * rho / (8 * lam * gain + rho)
        pull = None if self._is_split(problem) else observe.adjoint(r / rho * problem.f)
        return Weights(a / rho, r / rho, lam / r, pull)

    def _weights_now(self, problem: Problem) -> Weights:
        return problem["weights"] or self._weights(
            problem, problem["observe"], problem["rms_slope"]
        )

    def init(self, problem: Problem) -> State:
        observe, u = problem["observe"], problem["init"]
        if u is None:
            u = observe.guess
            t = scale(0.25, grad(u, problem.grid))
        else:  # With the multiplier that it would have if it were the minimiser.
            t, threshold = grad(u, problem.grid), self._weights_now(problem).threshold
            t = add(t, soft_normal(t, 1e-3 * problem["rms_slope"]), threshold)
        if not self._is_split(problem):
            return State(u, t, None)
        plain = problem["operator"] is None and problem["init"] is None
        return State(u, t, (u if plain else observe.unmasked(u)).clone())

    def step(self, state: State, problem: Problem) -> State:
        (u, t, s), observe, grid = state, problem["observe"], problem.grid
        threshold, weight, c, pull = self._weights_now(problem)
        if s is not None:
            z = _data_prox(
                s, problem.f, c, problem["missing"], self.fidelity, self.shift, self.l2_weight
            )
            pull = observe.adjoint(weight * (2 * z - s))
        rhs, factor = _reflect_slope(t, threshold, pull, grid)
        if observe.is_identity:
            u = problem.spectrum.solve(rhs, weight)
        else:
            u = _invert(u, rhs, weight, problem)
        if s is not None:
            s = s + _RELAXATION * (observe.unmasked(u) - z)
        return State(u, _relax_slope(u, t, factor, grid), s)

    def energy(self, state: State, problem: Problem) -> Tensor:
        z, f = problem["observe"].unmasked(state.u), problem.f
        if self.fidelity == "l2":
            misfit = (z - f) ** 2 / 2
        elif self.fidelity == "l1":
            misfit = (z - f).abs()
        else:
            mean, counts = (z + self.shift).clamp(min=tiny(z)), torch.relu(f + self.shift)
            misfit = mean - counts + torch.xlogy(counts, counts / mean)
            if self.fidelity == "poisson+l2":
                misfit = misfit + self.l2_weight / 2 * (z - f) ** 2
        variation = total(problem["a"] * norm(grad(state.u, problem.grid)))
        return variation + problem["lam"] * total(drop_missing(misfit, problem["missing"]))


def _invert(u: Tensor, rhs: Tensor, weight: Tensor, problem: Problem) -> Tensor:
    """Solve ``(weight·KᵀK − Δ) u = rhs``.

    That is one spectral solve only for a periodic blur. Otherwise the spectral solve preconditions
    conjugate gradients that start from the last iterate.
    """
    spectrum, observe = problem.spectrum, problem["observe"]
    if observe.blur is None:
        kind, shift, symbol = "operator", weight * observe.diagonal, None
    else:
        tables = zip(problem["power"], spectrum.stiffness, strict=True)
        kind, shift, symbol = "kernel", tiny(u) * weight, tuple(weight * k + d for k, d in tables)

    def inverse(r: Tensor) -> Tensor:
        return spectrum.solve(r, shift, symbol)

    def matrix(x: Tensor) -> Tensor:
        return weight * observe.adjoint(observe.unmasked(x)) - laplacian(x, problem.grid)

    if kind == "kernel" and problem.boundary == "periodic":
        return inverse(rhs)
    return u + conjugate_gradient(matrix, rhs - matrix(u), _CG_STEPS[kind], inverse)
