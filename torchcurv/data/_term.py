"""The data term that all restoring solvers share."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._utils.pickles import public
from ..ops._differences import div_inline, grad_inline
from ..ops._fusion import stage
from ..ops._lattice import Lattice
from ..ops._linear import Blur, LinearMap, conjugate_gradient, is_at_rest
from ..ops._pointwise import guarded, spatial, tiny, total, within
from ..ops._spectral import Spectrum
from ._probing import probe, quotient, radial_symbol

_STEPS = 3  # Of conjugate gradients in an iteration; the next one goes on from there.
_BLUR_STEPS = 2  # A blur's symbol is all but exact.
# The start is a least-squares fit under less and less smoothing, in units of the mean gain.
# Beside each smoothing stands its number of steps.
_FIRST_FITS = ((1.0, 4), (0.03, 4))
_POWER_STEPS, _NORM_MARGIN = 8, 1.1  # The power method nears the norm from below.
# A DataTerm's attributes, for copying one: torch 2.9 compiles neither copy.copy nor vars.
_FIELDS = (
    *("y", "grid", "bounds", "weights", "operator", "is_pointwise", "is_plain"),
    *("start", "_fit", "gain", "back_projection", "_maps", "_spectrum", "_symbol"),
)


@stage
def _diffused(weight: Tensor, normal: Tensor, x: Tensor, grid: Lattice) -> Tensor:
    return weight * normal - div_inline(grad_inline(x, grid), grid)


@stage
def _added(x: Tensor, weight: Tensor, other: Tensor) -> Tensor:
    return x + weight * other


@stage
def _half_squares(seen: Tensor, y: Tensor, weights: Tensor | None) -> Tensor:
    squares = (seen - y) ** 2
    return total(squares if weights is None else weights * squares) / 2


@stage
def _residual(rhs: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
    """Over its largest entry, so that the steps are the same in any unit; and that entry."""
    r = rhs - image
    size = r.detach().abs().amax(within(r), keepdim=True)
    size = torch.where(size > 0, size, 1)
    return r / size, size


@public()
class DataTerm:
    """``½ Σ w |A u − y|²`` for u within bounds: what a step finds in ``problem.data``.

    A is the call's ``operator`` or ``kernel``, or else the identity, and w its ``weights``, which
    are zero where data is ``missing``. A solver takes these keywords, with ``init`` and ``bounds``,
    by listing :attr:`keywords` in its ``extras``. Everything here is a real batch: a complex image
    has its two parts as channels, and an operator's data is flattened.

    >>> class Tikhonov(tc.Solver):  # Minimises ½‖∇u‖² + lam·(the data term).
    ...     ranges, extras = {"lam": tc.Range()}, tc.DataTerm.keywords
    ...     def init(self, problem): return (problem.data.start,)
    ...     def step(self, state, problem):
    ...         data, lam = problem.data, problem["lam"]
    ...         return (data.solve(lam * data.back_projection, lam, state[0]),)
    >>> y = torch.tensor([[0.0, 9.0, 1.0]])
    >>> Tikhonov({"lam": 1e3}, num_iters=5)(y, missing=y > 1).round(decimals=2)
    tensor([[0.0000, 0.5000, 1.0000]])
    """

    keywords = ("operator", "kernel", "missing", "weights", "bounds", "init")

    start: Tensor
    """The call's ``init``, or else a smooth least-squares fit; within the bounds."""
    back_projection: Tensor
    """``Aᵀ(w y)``."""
    gain: Tensor
    """About the diagonal of ``AᵀwA``."""

    def __init__(
        self,
        y: Tensor,
        like: Tensor,
        given: Mapping[str, Any],
        grid: Lattice,
        spectrum: Spectrum | None,
        *,
        at_rest: bool = False,
    ) -> None:
        """``at_rest`` says that only a fixed point is differentiated, and so not the start."""
        self.y, self.grid, self._spectrum = y, grid, spectrum
        self.bounds, self.weights = given.get("bounds"), given.get("weights")
        missing, kernel, init = given.get("missing"), given.get("kernel"), given.get("init")
        if missing is not None:
            known = (~missing).to(y.dtype)
            self.weights = known if self.weights is None else known * self.weights
        self.operator: tuple[LinearMap, LinearMap] | None = given.get("operator")
        self._maps, self._symbol = self.operator, None
        if kernel is not None:
            blur = Blur(kernel, y, grid.boundary)
            self._maps = blur, blur.adjoint
            self._symbol = None if spectrum is None else blur.power(spectrum)
        self.is_pointwise = self._maps is None
        """Whether A is the identity."""
        self.is_plain = self.is_pointwise and self.weights is None and self.bounds is None
        """Whether this is plain denoising."""
        is_known = self.operator is not None and given.get("weights") is None
        self.back_projection = like if is_known else self.adjoint(self.weighted(y))
        with torch.set_grad_enabled(torch.is_grad_enabled() and not at_rest):
            self._measure(like, kernel)
            self._fit = self._least_squares(like) if init is None else None
        self.start = self.project(self._fit if init is None else init)

    def _measure(self, like: Tensor, kernel: Tensor | None) -> None:
        """Find the gain, and for an operator the symbol that preconditions."""
        if self.operator is not None:
            assert self._spectrum is not None
            top = self.grid.stiffness() / 2
            self.gain, self._symbol = radial_symbol(self._energy, like, self._spectrum, top)
        elif kernel is not None:
            self.gain = kernel.square().sum(spatial(like), keepdim=True) * self._mean_weight()
        else:
            self.gain = like.new_ones((1,) * like.ndim) if self.weights is None else self.weights

    def smooth_fit(self) -> Tensor:
        """A smooth least-squares fit. Sizes are measured on it, since ``init`` may be blank."""
        return self._least_squares(self.start) if self._fit is None else self._fit

    def _least_squares(self, like: Tensor) -> Tensor:
        if self.is_pointwise and self.weights is None:
            return self.y
        back, gain = self.back_projection, self.gain.mean(within(like), keepdim=True)
        level = self.weighted(self.forward(torch.ones_like(like)) ** 2)
        # The best constant in each channel, but for an operator that hardly sees one.
        least = 1e-3 * gain * total(torch.ones_like(like))
        sums = back.sum(spatial(like), keepdim=True) * like.shape[1]
        constant = quotient(sums, torch.maximum(total(level), least))
        return self._fitted(constant.expand_as(like), _FIRST_FITS)

    def _fitted(self, u: Tensor, fits: Sequence[tuple[float, int]]) -> Tensor:
        gain = self.gain.mean(within(u), keepdim=True)
        for smoothing, steps in fits:
            weight = 1 / (smoothing * torch.where(gain > 0, gain, 1))
            u = self.solve(weight * self.back_projection, weight, u, steps)
        return u

    def _mean_weight(self) -> Tensor | float:
        w = self.weights
        return 1.0 if w is None else guarded(w.mean(within(w), keepdim=True), 1e-30)

    def _energy(self, u: Tensor) -> Tensor:
        return total(self.weighted(self.forward(u) ** 2))

    def forward(self, u: Tensor) -> Tensor:
        """``A u``."""
        return u if self._maps is None else self._maps[0](u)

    def adjoint(self, r: Tensor) -> Tensor:
        """``Aᵀ r``."""
        return r if self._maps is None else self._maps[1](r)

    def weighted(self, r: Tensor) -> Tensor:
        """``w r``."""
        return r if self.weights is None else self.weights * r

    def normal(self, u: Tensor) -> Tensor:
        """``Aᵀ w A u``."""
        return self.adjoint(self.weighted(self.forward(u)))

    def misfit(self, u: Tensor) -> Tensor:
        """The term's value, for each image."""
        return _half_squares(self.forward(u), self.y, self.weights)

    def gradient(self, u: Tensor) -> Tensor:
        """``Aᵀ w (A u − y)``."""
        return self.adjoint(self.weighted(self.forward(u) - self.y))

    def project(self, u: Tensor) -> Tensor:
        """The nearest image within the bounds."""
        return u if self.bounds is None else u.clamp(*self.bounds)

    def free(self, u: Tensor, force: Tensor) -> Tensor:
        """Zero where ``force`` presses ``u`` against a bound, and elsewhere one."""
        free = torch.ones_like(u)
        for bound, sign in zip(self.bounds or (None, None), (-1, 1), strict=True):
            if bound is not None:
                free = free.masked_fill((sign * (u - bound) >= 0) & (sign * force > 0), 0)
        return free

    def moved(self, u: Tensor, move: Tensor, free: Tensor, force: Tensor) -> Tensor:
        """``u + move`` within the bounds. A held pixel takes its value, and gradient, from them."""
        return self.project(u + move + ((1 - free) * force.sign() * (1 + u.abs())).detach())

    def norm(self) -> Tensor:
        """A bound on the largest eigenvalue of ``AᵀwA``, by the power method."""
        x = probe(self.start) + 0.5
        for _ in range(_POWER_STEPS):
            x = self.normal(x * guarded(total(x * x), 1e-37).rsqrt())
        size = x.abs().amax(within(x), keepdim=True)
        size = size * guarded(total(quotient(x, size) ** 2)).sqrt()
        return _NORM_MARGIN * torch.where(size > 0, size, 1)

    def _replaced(self, **fields: Any) -> "DataTerm":
        """A copy with these attributes changed, and nothing measured again."""
        twin = object.__new__(type(self))
        for name in _FIELDS:
            setattr(twin, name, fields[name] if name in fields else getattr(self, name))
        return twin

    def unweighted(self) -> "DataTerm":
        """The same with w = 1 in its solves, for a solver that applies w in a step of its own."""
        twin = self._replaced(weights=None, is_plain=self.is_pointwise and self.bounds is None)
        if self.operator is not None and self._symbol is not None:
            twin._symbol = self._symbol / self._mean_weight()
            twin.gain = self.gain / self._mean_weight()
        return twin

    def solve(self, rhs: Tensor, weight: Tensor, u: Tensor, steps: int | None = None) -> Tensor:
        """Solve ``(weight·AᵀwA − Δ) x = rhs`` within the bounds, for a weight for each image.

        For denoising or a periodic blur that is one spectral solve. Otherwise it is a few steps of
        conjugate gradients from ``u``, which the spectral solve preconditions. So it is meant to
        be called in every iteration, with the last iterate.
        """
        spectrum = self._spectrum
        assert spectrum is not None, "this solver declares that it needs no spectrum"
        if self.is_plain:
            return spectrum.solve(rhs, weight)
        mean = weight if self.operator is not None else weight * self._mean_weight()
        shift, symbol = mean, None
        if self._symbol is not None:
            symbol = _added(spectrum.stiffness, mean, self._symbol)
            shift = tiny(u) * mean * self.gain
        elif self.weights is not None:
            shift = guarded(shift, 1e-6)  # With no data at all, the mean is free.

        def inverse(r: Tensor) -> Tensor:
            return spectrum.solve(r, shift, symbol)

        def matrix(x: Tensor) -> Tensor:
            return _diffused(weight, self.normal(x), x, self.grid)

        is_blur = self.operator is None and self.weights is None and self.bounds is None
        if is_blur and self.grid.boundary == "periodic":
            return inverse(rhs)
        return self._descend(matrix, rhs, u, steps or (_BLUR_STEPS if is_blur else _STEPS), inverse)

    def prox(self, v: Tensor, weight: Tensor, u: Tensor, steps: int = _STEPS) -> Tensor:
        """The proximal map: the least ``½‖x − v‖² + weight·(this term)``.

        It is exact where A is the identity, and otherwise nears that from ``u``, as :meth:`solve`.
        """
        rhs = _added(v, weight, self.back_projection)
        if self.is_pointwise:
            return self.project(rhs / (1 + self.weighted(weight)))

        inverse: LinearMap | None = None
        # An operator's symbol would spread the few eigenvalues that a sampling mask has.
        if self.operator is None and self._spectrum is not None and self._symbol is not None:
            symbol = weight * self._mean_weight() * self._symbol
            inverse = partial(self._spectrum.solve, shift=v.new_ones(()), symbol=symbol)
        return self._descend(
            lambda x: _added(x, weight, self.normal(x)), rhs, u, steps, inverse or (lambda r: r)
        )

    def _descend(
        self, matrix: LinearMap, rhs: Tensor, u: Tensor, steps: int, inverse: LinearMap
    ) -> Tensor:
        u = self.project(u.detach() if is_at_rest() else u)  # A finished solve forgets its start.
        return self._move(matrix, rhs, u, steps, inverse)

    def _move(
        self, matrix: LinearMap, rhs: Tensor, u: Tensor, steps: int, inverse: LinearMap
    ) -> Tensor:
        """Conjugate gradients over the pixels that no bound holds."""
        r, size = _residual(rhs, matrix(u))
        if self.bounds is None:
            return _added(u, size, conjugate_gradient(matrix, r, steps, inverse))
        free = self.free(u, r)
        if is_at_rest():  # A bound that holds a pixel acts on its neighbours too.
            r = (rhs - matrix(self.moved(u, torch.zeros_like(u), free, r))) / size
        move = conjugate_gradient(
            lambda x: free * matrix(x), free * r, steps, lambda x: free * inverse(x)
        )
        return self.moved(u, size * move, free, r)
