"""Total variation by over-relaxed ADMM, in Douglas–Rachford form."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import torch
from torch import Tensor

from .._utils.checks import check_choice, check_level
from .._utils.pickles import public
from ..data._likelihoods import GAUSSIAN, Laplace, Likelihood, PoissonGaussian
from ..data._term import DataTerm
from ..ops import norm
from ..ops._differences import Field, div_inline, grad, grad_inline
from ..ops._fusion import stage
from ..ops._lattice import Lattice
from ..ops._pointwise import (
    add,
    dot,
    guarded,
    reflection,
    scale,
    soft_normal,
    tiny,
    total,
    within,
)
from ._core.keywords import Data, Given, Options
from ._core.parameters import SPECTRAL, WEIGHT, Value
from ._core.problem import Problem, map_tensors, tensors_in
from ._core.solver import Solver

_RELAXATION = 1.8
_PENALTY = 10.0  # The shrinkage threshold is the image's root-mean-square slope divided by this.
_SMOOTH_START = 2.0  # A least-squares start has about half the slopes of the result.
_VOLUME_SLACK = 2.5  # A volume converges sooner under less penalty, unless its slices are alike.


class State(NamedTuple):
    u: Tensor
    t: Field
    """The split gradient plus its scaled multiplier; shrinking t separates the two."""
    s: Tensor | None
    """Likewise for the split ``Au``, which all but the plain l2 fidelity need."""


class Weights(NamedTuple):
    threshold: Any
    """One tensor, or for anisotropic TV one for each axis."""
    weight: Tensor
    """The data's penalty over the slope's."""
    c: Tensor
    """The data's proximal step."""
    pull: Any
    """The data's part of the right-hand side, where it is the same in every iteration."""


@stage
def _reflect_slope(t: Field, threshold: Any, pull: Tensor, grid: Lattice) -> tuple[Tensor, Any]:
    """``pull − div(2p − t)`` with ``p = shrink(t)``, and the factor that makes ``2p − t`` of t."""
    if isinstance(threshold, Tensor):
        factor = reflection(t, threshold, grid.coupled)
        return pull - div_inline(scale(factor, t), grid), factor
    factors = tuple([reflection((c,), threshold[k], grid.coupled) for k, c in enumerate(t)])
    return pull - div_inline(tuple([factors[k] * c for k, c in enumerate(t)]), grid), factors


@stage
def _relax_slope(u: Tensor, t: Field, factor: Any, grid: Lattice) -> Field:
    """``t + relaxation·(∇u − p)``."""
    slope, half = grad_inline(_RELAXATION * u, grid), _RELAXATION / 2
    if isinstance(factor, Tensor):
        return add(slope, t, 1 - half - half * factor)
    return tuple([slope[k] + (1 - half - half * factor[k]) * c for k, c in enumerate(t)])


def _parts(a: Any, p: Field) -> list[tuple[Tensor, Field]]:
    """Each weight, with the components whose length it weighs."""
    return [(a, p)] if isinstance(a, Tensor) else [(w, (c,)) for w, c in zip(a, p, strict=True)]


def _likelihood(kind: str, shift: float, like: Tensor) -> Likelihood:
    if kind in ("l2", "l1"):
        return GAUSSIAN if kind == "l2" else Laplace()
    return PoissonGaussian(1.0, -shift, tiny(like))


@stage
def _data_prox(
    s: Tensor, f: Tensor, c: Tensor, missing: Tensor | None, kind: str, shift: float, l2: float
) -> Tensor:
    """The proximal map of ``c`` times the fidelity."""
    centre = s
    if kind == "poisson+l2":  # Two parabolas add up to one.
        centre, c = GAUSSIAN.prox(s, f, c * l2), c / (1 + c * l2)
    z = _likelihood(kind, shift, f).prox(centre, f, c)
    return z if missing is None else torch.where(missing, s, z)


@public()
class TotalVariation(Solver[State]):
    r"""Total variation restoration, solved to its true minimiser.

    .. math:: \sum a |\nabla u| + \mathrm{lam} \, D(Au, f)

    It minimises this over the known pixels, where D is ``½‖·‖²`` (``"l2"``, Gaussian noise),
    ``‖·‖₁`` (``"l1"``, impulse noise) or the Kullback–Leibler divergence of ``f + shift`` from ``Au
    + shift`` (``"poisson"``), to which ``"poisson+l2"`` adds ``l2_weight·½‖·‖²``. It is the fastest
    solver here and the only one whose problem is convex in u alone, but it turns smooth shading
    into steps.

    L. Rudin, S. Osher and E. Fatemi, *Nonlinear total variation based noise removal algorithms*,
    Physica D 60, 1992.

    Args:
        a: weight of the total variation; may be a map.
        lam: weight of the data.
        fidelity: ``"l2"``, ``"l1"``, ``"poisson"`` or ``"poisson+l2"``.
        shift: for ``"poisson"``; ``peak·sigma²`` accounts for added Gaussian noise.
        l2_weight: for ``"poisson+l2"``.
        anisotropic: ``Σ a|∂u|`` along each axis in turn. A call may then give ``a`` as a tuple,
            with a weight or a map for each axis, as a series in time needs.
        num_iters, **options: see :class:`Solver`.

    >>> tc.TotalVariation(a=0.1)(torch.rand(32, 32)).std() < 0.25
    tensor(True)
    """

    ranges = {"a": WEIGHT, "lam": SPECTRAL}
    extras = DataTerm.keywords
    can_couple = is_convex = True
    shift, l2_weight, anisotropic = 0.0, 1.0, False
    option_names = ("fidelity", "shift", "l2_weight", "anisotropic")

    if TYPE_CHECKING:

        def __call__(
            self,
            f: Any,
            physics: Any = ...,
            /,
            *,
            a: Given | Sequence[Given] = ...,
            lam: Given = ...,
            **rest: Unpack[Data],
        ) -> Tensor: ...

    def __init__(
        self,
        a: Value = 0.07,
        lam: Value = 1.0,
        *,
        fidelity: str = "l2",
        shift: float = 0.0,
        l2_weight: float = 1.0,
        anisotropic: bool = False,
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
        self.anisotropic = anisotropic

    def _parameter(self, name: str, value: Any, like: Tensor) -> Any:
        checked = super()._parameter
        if name != "a" or not isinstance(value, (tuple, list)):
            return checked(name, value, like)
        if not self.anisotropic or len(value) != self.spatial_dims:
            raise ValueError(
                f"a has {len(value)} parts; give one weight, or with anisotropic=True one for each "
                f"of the {self.spatial_dims} axes"
            )
        return tuple(checked(name, part, like) for part in value)

    def _a(self, problem: Problem) -> Any:
        a = problem["a"]
        return (a,) * self.spatial_dims if self.anisotropic and isinstance(a, Tensor) else a

    def constants(self, problem: Problem) -> dict[str, Any]:
        # The penalties follow the image's own slopes, so convergence is the same in any unit.
        data = problem.data
        slope = grad(data.smooth_fit(), problem.grid)
        square = dot(slope, slope, problem.grid.coupled).mean(within(problem.f), True)
        rms_slope = torch.sqrt(guarded(square))
        # Under both a kernel and a mask, only the higher penalty reaches the unseen pixels soon.
        if data.operator is not None or data.is_pointwise != (data.weights is None):
            rms_slope = rms_slope * _SMOOTH_START
        if problem.grid.volume:
            across = slope[0].square().mean(within(problem.f), True) / rms_slope**2
            rms_slope = rms_slope * (1 + _VOLUME_SLACK * across)
        # An operator's solve is iterative anyway, and takes the weights in; otherwise a split does.
        is_split = self.fidelity != "l2" or (data.weights is not None and data.operator is None)
        constants = {"rms_slope": rms_slope, "split": data.unweighted() if is_split else None}
        weights = None if problem.scheduled else self._weights(problem, **constants)
        return {**constants, "fixed_weights": weights}

    def _weights(self, problem: Problem, rms_slope: Any, split: Any) -> Weights:
        a, lam, data = self._a(problem), problem["lam"], problem.data
        gain = 1.0 if data.operator is None else (split or data).gain
        means = [w.mean(within(w), keepdim=True) for w in tensors_in(a)]
        rho = _PENALTY * (sum(means[1:], means[0]) / len(means)) / rms_slope + 1e-6 * lam * gain
        w, c = problem.get("weights"), lam
        if split is not None and w is not None:
            c, lam = lam * w, lam * guarded(w.mean(within(w), keepdim=True), 1e-30)
        if self.fidelity != "l2":
            r = rho / (8 * gain)
        else:
            r = lam if split is None else lam * rho / (8 * lam * gain + rho)
        pull = None if split is not None else data.adjoint(data.weighted(r / rho * problem.f))
        return Weights(map_tensors(lambda x: x / rho, a), r / rho, c / r, pull)

    def _weights_now(self, problem: Problem) -> Weights:
        fixed = problem["fixed_weights"]
        return fixed or self._weights(problem, problem["rms_slope"], problem["split"])

    def init(self, problem: Problem) -> State:
        data, u, grid = problem.data, problem.data.start, problem.grid
        is_rough = problem["init"] is None and data.is_plain
        t = grad(u, grid)
        if is_rough:
            t = scale(0.25, t)
        else:  # With the multiplier that it would have if it were the minimiser.
            flat, parts = 1e-3 * problem["rms_slope"], _parts(self._weights_now(problem)[0], t)
            t = tuple(c for w, p in parts for c in add(p, soft_normal(p, flat, grid.coupled), w))
        if problem["split"] is None:
            return State(u, t, None)
        return State(u, t, (u if is_rough else data.forward(u)).clone())

    def step(self, state: State, problem: Problem) -> State:
        (u, t, s), data, grid = state, problem["split"] or problem.data, problem.grid
        threshold, weight, c, pull = self._weights_now(problem)
        if s is not None:
            fidelity = self.fidelity, self.shift, self.l2_weight
            z = _data_prox(s, problem.f, c, problem["missing"], *fidelity)
            pull = data.adjoint(weight * (2 * z - s))
        rhs, factor = _reflect_slope(t, threshold, pull, grid)
        u = data.solve(rhs, weight, u)
        if s is not None:
            s = s + _RELAXATION * (data.forward(u) - z)
        return State(u, _relax_slope(u, t, factor, grid), s)

    def energy(self, state: State, problem: Problem) -> Tensor:
        z, f, coupled = problem.data.forward(state.u), problem.f, problem.grid.coupled
        misfit = self.l2_weight * GAUSSIAN.density(z, f) if self.fidelity == "poisson+l2" else 0
        if self.fidelity.startswith("poisson"):  # No count is negative.
            z, f = z.clamp(min=-self.shift), f.clamp(min=-self.shift)
        misfit = misfit + _likelihood(self.fidelity, self.shift, f).density(z, f)
        parts = _parts(self._a(problem), grad(state.u, problem.grid))
        variation = sum(total(a * norm(p, coupled)) for a, p in parts) / coupled
        return variation + problem["lam"] * total(problem.data.weighted(misfit))
