"""Total variation by over-relaxed ADMM, in Douglas–Rachford form."""

from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from .._checks import check_choice, check_level
from ..ops._differences import (
    Boundary,
    Field,
    div_inline,
    grad,
    grad_inline,
    laplacian,
)
from ..ops._fusion import stage
from ..ops._linear import Blur, conjugate_gradient
from ..ops._pointwise import (
    add,
    dot,
    norm,
    positive_root,
    reflect,
    scale,
    shrink,
    subtract,
    tiny,
    total,
)
from ._base import Options, Solver
from ._data import drop_missing, fill_missing
from ._parameters import SPECTRAL, WEIGHT, Value
from ._problem import Problem

_RELAXATION = 1.8
_PENALTY = 10.0  # The shrinkage threshold is the image's typical slope divided by this.
_CG_STEPS = 2


class State(NamedTuple):
    u: Tensor
    t: Field
    """The split gradient plus its scaled multiplier; shrinking t separates the two."""
    s: Tensor | None
    """Likewise for the split ``K u``, which all but the plain l2 fidelity need."""


@stage
def _reflect_slope(t: Field, threshold: Tensor, pull: Tensor, boundary: Boundary) -> Tensor:
    """``pull − div(2p − t)`` with ``p = shrink(t)``."""
    return pull - div_inline(reflect(t, threshold), boundary)


@stage
def _relax_slope(u: Tensor, t: Field, threshold: Tensor, boundary: Boundary) -> Field:
    return add(t, subtract(grad_inline(u, boundary), shrink(t, threshold)), _RELAXATION)


@stage
def _fit(
    s: Tensor, f: Tensor, c: Tensor, missing: Tensor | None, kind: str, shift: float
) -> Tensor:
    """The proximal map of ``c`` times the fidelity."""
    if kind == "l2":
        z = (s + c * f) / (1 + c)
    elif kind == "l1":
        z = s + torch.clamp(f - s, -c, c)
    else:
        z = positive_root(s + shift - c, c * torch.relu(f + shift)) - shift
    return z if missing is None else torch.where(missing, s, z)


class TotalVariation(Solver[State]):
    """Total variation restoration, solved to its true minimiser.

    Minimises ``Σ a|∇u| + lam·D(K u, f)`` over the known pixels, where D is ``½‖·‖²`` (``"l2"``,
    Gaussian noise), ``‖·‖₁`` (``"l1"``, impulse noise) or the Kullback–Leibler divergence of
    ``f + shift`` from ``K u + shift`` (``"poisson"``). It is the fastest solver here and the only
    one whose problem is convex in u alone, but it turns smooth shading into steps.

    L. Rudin, S. Osher and E. Fatemi, *Nonlinear total variation based noise removal algorithms*,
    Physica D 60, 1992.

    Args:
        a: weight of the total variation; may be a map.
        lam: weight of the data.
        fidelity: ``"l2"``, ``"l1"`` or ``"poisson"``.
        shift: for ``"poisson"``; ``peak·sigma²`` accounts for added Gaussian noise.
        num_iters, **options: see :class:`Solver`.

    A call also takes ``missing``, a boolean mask of unknown pixels, and ``kernel``, a blur.

    >>> tc.TotalVariation(a=0.1)(torch.rand(32, 32)).std() < 0.25
    tensor(True)
    """

    _ranges = {"a": WEIGHT, "lam": SPECTRAL}
    _extras = ("missing", "kernel")

    def __init__(
        self,
        a: Value = 0.07,
        lam: Value = 1.0,
        *,
        fidelity: str = "l2",
        shift: float = 0.0,
        num_iters: int = 50,
        **options: Unpack[Options],
    ) -> None:
        super().__init__({"a": a, "lam": lam}, num_iters, **options)
        check_choice(fidelity, "fidelity", ("l2", "l1", "poisson"))
        check_level(shift, "shift")
        if shift and fidelity != "poisson":
            raise ValueError(
                f"shift={shift} has no meaning for {fidelity!r}; use fidelity='poisson'"
            )
        self.fidelity, self.shift = fidelity, float(shift)

    def _settings(self) -> tuple[str, ...]:
        return ("fidelity", "shift") if self.shift else ("fidelity",)

    def _constants(self, problem: Problem) -> dict[str, Any]:
        # The penalties follow the image's own slopes, so convergence is the same in any unit.
        filled = fill_missing(problem.f, problem["missing"])
        slope = grad(filled, problem.boundary)
        typical = torch.sqrt(dot(slope, slope).mean((1, 2, 3), keepdim=True) + tiny(filled))
        constants: dict[str, Any] = {"filled": filled, "typical": typical}
        if problem["kernel"] is not None:
            blur = Blur(problem["kernel"], filled, problem.boundary)
            constants.update(blur=blur, power=blur.power(problem.spectrum))
        if not problem.scheduled:
            constants["weights"] = self._weights(problem, typical)
        return constants

    def _weights(self, problem: Problem, typical: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The threshold; the data's penalty over the slope's; its proximal step; weighted data."""
        a, lam = problem["a"], problem["lam"]
        rho = _PENALTY * a.mean((1, 2, 3), keepdim=True) / typical + 1e-6 * lam
        if self.fidelity != "l2":
            r = rho / 8
        else:
            r = lam if problem["missing"] is None else lam * rho / (8 * lam + rho)
        return a / rho, r / rho, lam / r, r / rho * problem.f

    def _start(self, problem: Problem) -> State:
        u = problem["filled"]
        split = self.fidelity != "l2" or problem["missing"] is not None
        return State(u, scale(0.25, grad(u, problem.boundary)), u.clone() if split else None)

    def _step(self, state: State, problem: Problem) -> State:
        u, t, s = state
        blur, boundary = problem["blur"], problem.boundary
        threshold, weight, c, pull = problem["weights"] or self._weights(
            problem, problem["typical"]
        )
        if s is not None:
            z = _fit(s, problem.f, c, problem["missing"], self.fidelity, self.shift)
            pull = weight * (2 * z - s)
        if blur is None:
            u = problem.spectrum.solve(_reflect_slope(t, threshold, pull, boundary), weight)
        else:
            u = _deconvolve(
                u, _reflect_slope(t, threshold, blur.adjoint(pull), boundary), weight, problem
            )
        if s is not None:
            s = s + _RELAXATION * ((u if blur is None else blur(u)) - z)
        return State(u, _relax_slope(u, t, threshold, boundary), s)

    def _energy(self, state: State, problem: Problem) -> Tensor:
        z, f = state.u if problem["blur"] is None else problem["blur"](state.u), problem.f
        if self.fidelity == "l2":
            misfit = (z - f) ** 2 / 2
        elif self.fidelity == "l1":
            misfit = (z - f).abs()
        else:
            z, f = (z + self.shift).clamp(min=tiny(z)), torch.relu(f + self.shift)
            misfit = z - f + torch.xlogy(f, f / z)
        variation = problem["a"] * norm(grad(state.u, problem.boundary))
        return total(variation + problem["lam"] * drop_missing(misfit, problem["missing"]))


def _deconvolve(u: Tensor, rhs: Tensor, weight: Tensor, problem: Problem) -> Tensor:
    """Solve ``(weight·KᵀK − Δ) u = rhs``.

    The cosine transform diagonalises only symmetric kernels, so with the Neumann boundary the
    spectral solve preconditions conjugate gradients that start from the last iterate.
    """
    spectrum, blur = problem.spectrum, problem["blur"]
    symbol = tuple(
        weight * k + d for k, d in zip(problem["power"], spectrum.stiffness, strict=True)
    )

    def inverse(r: Tensor) -> Tensor:
        return spectrum.solve(r, tiny(r) * weight, symbol)

    def matrix(x: Tensor) -> Tensor:
        return weight * blur.adjoint(blur(x)) - laplacian(x, problem.boundary)

    if problem.boundary == "periodic":
        return inverse(rhs)
    return u + conjugate_gradient(matrix, rhs - matrix(u), _CG_STEPS, inverse)
