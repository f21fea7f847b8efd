"""The data term that all restoring solvers share."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._utils.modes import full_precision
from .._utils.pickles import public
from ..ops._differences import div_inline, grad_inline
from ..ops._fusion import can_fuse, fusing, stage
from ..ops._lattice import Boundary, Lattice, lattice
from ..ops._linear import Blur, LinearMap, conjugate_gradient, is_at_rest
from ..ops._pointwise import guarded, spatial, tiny, total, within
from ..ops._spectral import Spectrum
from ._arguments import batched, without_global_phase
from ._likelihoods import GAUSSIAN, Likelihood, PoissonGaussian, Profiled
from ._newton import SquareRoot, jacobian, quadratic_model
from ._operators import Layout
from ._probing import probe, quotient, radial_symbol

_STEPS = 3  # Of conjugate gradients in an iteration; the next one goes on from there.
_TRUST = 0.7  # The power of a probed symbol, which knows only the mean over all directions.
_BLUR_STEPS = 2  # A blur's symbol is all but exact.
# The start is a least-squares fit under less and less smoothing, in units of the mean gain.
# Beside each smoothing stands its number of steps.
_FIRST_FITS, _SMOOTHER_FITS = ((1.0, 4), (0.03, 4)), ((15.0, 4), (0.1, 4))
_RICHARDSON_LUCY_STEPS = 20  # For photon counts, whose least-squares fit would ring round a star.
_KNEE = 0.1  # Of that of Anscombe's transform. A small one keeps the dark clean.
_UNIFORM = 0.9  # An operator passes an offset on if it gives a flat image about this flat a result.
_COARSE = 0.16  # The Laplacian's eigenvalue for waves of 16 pixels.
_POWER_STEPS, _NORM_MARGIN = 8, 1.1  # The power method nears the norm from below.
# A DataTerm's attributes, for copying one: torch 2.9 compiles neither copy.copy nor vars.
_FIELDS = (
    *("y", "grid", "spectrum", "given", "layout", "likelihood", "root", "bounds", "weights"),
    *("operator", "is_pointwise", "is_plain", "is_linear", "start", "gain", "back_projection"),
    *("_maps", "_symbol", "_fit"),
)


@stage
def _diffused(weight: Tensor, normal: Tensor, x: Tensor, grid: Lattice) -> Tensor:
    return weight * normal - div_inline(grad_inline(x, grid), grid)


@stage
def _added(x: Tensor, weight: Tensor, other: Tensor) -> Tensor:
    return x + weight * other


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

    :meth:`build` makes one outside a call. Any restoring solver takes that in place of its input,
    and then does not probe the operator again.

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

    likelihood: Likelihood
    """The sum of squares, unless the solver is one that takes another."""
    root: SquareRoot | None
    """The transform through which a prior sees an image that is light."""

    def __init__(
        self,
        y: Tensor,
        like: Tensor,
        given: Mapping[str, Any],
        grid: Lattice,
        spectrum: Spectrum | None,
        *,
        layout: Layout | None = None,
        at_rest: bool = False,
    ) -> None:
        """``like`` is the back-projection of y, and ``given`` has the checked keywords of a call.

        ``at_rest`` says that only a fixed point is differentiated, and so not the start.
        """
        self.y, self.grid, self.spectrum, self.given = y, grid, spectrum, given
        self.layout = layout or Layout(like.ndim, like.dtype)
        self._read_operator()
        is_known = self.operator is not None and self.is_linear and given.get("weights") is None
        self.back_projection = like if is_known else self._back_projected()
        with torch.set_grad_enabled(torch.is_grad_enabled() and not at_rest):
            self._measure(like)
            self._fit: Tensor | None = None
            self._read_likelihood(like)
            self._read_start(like)

    @classmethod
    def build(
        cls,
        y: Any,
        operator: Any = None,
        *,
        boundary: Boundary = "neumann",
        volume: bool = False,
        spacing: Sequence[float] | None = None,
        smooth_start: bool = False,
        fused: bool = False,
        freeze: bool = False,
        **keywords: Any,
    ) -> "DataTerm":
        """Check and probe a problem once, for any number of solvers.

        Args:
            y, operator, **keywords: as in the call of a :class:`Solver`.
            boundary, volume, spacing: of the image. They hold in place of a solver's own.
            smooth_start: start from a smoother fit, as :func:`reconstruct` does. It carries the
                image on into a rim that the operator hardly sees, as that of a cropped blur.
            fused: compile the probing.
            freeze: keep the operator's tensors of today, for a backward pass that calls it again.

        >>> data = tc.DataTerm.build(torch.rand(8, 8), kernel=torch.ones(3, 3) / 9)
        >>> [tc.TotalVariation(a, num_iters=2)(data).shape for a in (0.1, 0.2)]
        [torch.Size([8, 8]), torch.Size([8, 8])]
        """
        known = (*cls.keywords, "shape", "linear")
        for name in keywords.keys() - known:
            raise TypeError(f"the data term takes no argument {name!r}; use {', '.join(known)}")
        given = {k: v for k, v in (keywords | {"operator": operator}).items() if v is not None}
        grid = lattice(boundary, 2 + volume, spacing)
        with full_precision(y):
            f, like, layout = batched(
                y, given, 2 + volume, restores=True, takes_complex=True, freeze=freeze
            )
            if f.shape[0] == 0:  # There is nothing to probe.
                return cls(like, like, {}, grid, None, layout=layout)
            like, layout = without_global_phase(like, given, layout)
            given |= {"fits": _SMOOTHER_FITS} if smooth_start else {}
            with fusing(fused and can_fuse(like)):
                spectrum = Spectrum(like, grid, "kernel" not in given)
                return cls(f, like, given, grid, spectrum, layout=layout)

    def replace(self, **changes: Any) -> "DataTerm":
        """A copy with another ``y`` or ``layout``, or other keywords in their checked forms.

        Only what depends on a change is measured again. ``likelihood`` counts as a keyword, and
        so does ``sensitivity``: each area's gain over the mean, which scales a Newton step.
        """
        own = {name: changes.pop(name) for name in ("y", "layout") if name in changes}
        twin = self._replaced(given={**self.given, **changes}, **own)
        is_moved = "init" in changes and not self.is_linear
        is_new = is_moved or any(name in changes for name in ("operator", "weights", "missing"))
        if is_new:
            twin._read_operator()
            twin._measure(self.start)
        if is_new or "y" in own:
            twin.back_projection, twin._fit = twin._back_projected(), None
        if is_new or "likelihood" in changes or "bounds" in changes:
            twin._read_likelihood(self.start)
        if "init" in changes:
            twin._read_start(self.start)
        else:
            twin.start = twin.project(self.start)
        return twin

    def _read_operator(self) -> None:
        given, self._symbol = self.given, None
        self.weights, missing, kernel = map(given.get, ("weights", "missing", "kernel"))
        if missing is not None:
            known = (~missing).to(self.y.dtype)
            self.weights = known if self.weights is None else known * self.weights
        self.operator: tuple[LinearMap, LinearMap] | None = given.get("operator")
        self._maps, self.is_linear = self.operator, given.get("linear") is not False
        if kernel is not None:
            blur = Blur(kernel, self.y, self.grid.boundary)
            self._maps = blur, blur.adjoint
            self._symbol = None if self.spectrum is None else blur.power(self.spectrum)
        elif not self.is_linear:
            self._maps = self.linearised(given["init"])[1]
        self.is_pointwise = self._maps is None
        """Whether A is the identity."""

    def _back_projected(self) -> Tensor:
        y, init = self.y, self.given.get("init")
        if init is not None and not self.is_linear:  # The data of the problem, linearised there.
            y = y - self.predict(init) + self.forward(init)
        return self.adjoint(self.weighted(y))

    def _measure(self, like: Tensor) -> None:
        """Find the gain, and for an operator the symbol that preconditions."""
        if self.operator is not None:
            assert self.spectrum is not None
            top = self.grid.stiffness() / 2
            self.gain, self._symbol = radial_symbol(self.squared_norm, like, self.spectrum, top)
        elif (kernel := self.given.get("kernel")) is not None:
            self.gain = kernel.square().sum(spatial(like), keepdim=True) * self._mean_weight()
        else:
            self.gain = like.new_ones((1,) * like.ndim) if self.weights is None else self.weights

    def _read_likelihood(self, like: Tensor) -> None:
        """Set the likelihood and the bounds. An image that is light is bounded by the dark."""
        noise = self.likelihood = self.given.get("likelihood") or GAUSSIAN
        self.bounds, self.root = self.given.get("bounds"), None
        noise = noise.inner if isinstance(noise, Profiled) else noise
        if isinstance(noise, PoissonGaussian) and self.is_linear:
            flat = self.forward(torch.ones_like(like)).abs()
            passed = quotient(total(self.weighted(flat**2)), total(self.weighted(flat)))
            is_uniform = passed > _UNIFORM * flat.amax(within(flat), keepdim=True)
            is_on = (noise.gain > 0) & noise.is_light & (passed > 0)
            dark = quotient(noise.offset, passed) * is_uniform
            knee = _KNEE * (noise.floor / torch.where(is_on, noise.gain * passed, 1)).sqrt()
            self.root, (low, high) = SquareRoot(dark, knee, is_on), self.bounds or (None, None)
            dark = torch.where(is_on, dark, -torch.inf)
            self.bounds = dark if low is None else torch.maximum(low, dark), high
        self.is_plain = self.is_pointwise and self.weights is None and self.bounds is None
        """Whether this is plain denoising."""

    def _read_start(self, like: Tensor) -> None:
        if (init := self.given.get("init")) is None:
            init = self._fit = self.least_squares(like) if self._fit is None else self._fit
            if self.root is not None:
                init = torch.where(self.root.is_on, self._richardson_lucy(like), init)
        self.start = self.project(init)

    @property
    def is_quadratic(self) -> bool:
        """Whether the likelihood is Gaussian and the operator linear, as :meth:`solve` assumes."""
        return self.is_linear and self.likelihood is GAUSSIAN

    @property
    def coarse_gain(self) -> Tensor:
        """One, but for a high-pass operator such as a derivative: about its relative gain on long
        waves. A picture's contrast lies in those, so that gain sets how strong a prior may be.
        """
        if self.operator is None or self.spectrum is None or self._symbol is None:
            return self.y.new_ones(())
        is_coarse = (self.spectrum.stiffness > 0) & (self.spectrum.stiffness < _COARSE)
        most = (self._symbol * is_coarse).amax(within(self._symbol), keepdim=True)
        return torch.where(most > 0, (2 * most / self.gain).clamp(max=1), 1)

    def smooth_fit(self) -> Tensor:
        """A smooth least-squares fit. Sizes are measured on it, since ``init`` may be blank."""
        return self.least_squares(self.start) if self._fit is None else self._fit

    def least_squares(self, like: Tensor) -> Tensor:
        """Compute that fit, from the best constant image."""
        if self.is_pointwise and self.weights is None:
            return self.y
        back, gain = self.back_projection, self.gain.mean(within(like), keepdim=True)
        # The best constant in each channel, but for an operator that hardly sees one.
        least = 1e-3 * gain * total(torch.ones_like(like))
        sums = back.sum(spatial(like), keepdim=True) * like.shape[1]
        constant = quotient(sums, torch.maximum(self.squared_norm(torch.ones_like(like)), least))
        return self.fitted(constant.expand_as(like), self.given.get("fits", _FIRST_FITS))

    def fitted(self, u: Tensor, fits: Sequence[tuple[float, int]]) -> Tensor:
        """Least-squares fits from u on, each with its smoothing and its number of steps."""
        gain = self.gain.mean(within(u), keepdim=True) * self.coarse_gain
        for smoothing, steps in fits:
            weight = 1 / (smoothing * torch.where(gain > 0, gain, 1))
            u = self.solve(weight * self.back_projection, weight, u, steps)
        return u

    def _richardson_lucy(self, like: Tensor) -> Tensor:
        noise: Any = self.likelihood
        assert self.root is not None
        dark, shift = self.root.dark, quotient(noise.floor, noise.gain)
        counts = torch.relu(self.y - self.forward(dark.expand_as(like)) + shift)
        reach = self.adjoint(self.weighted(torch.ones_like(counts)))
        light = quotient(total(self.weighted(counts)), total(reach)).expand_as(like)
        # A pixel that is hardly seen keeps its value.
        damping = 0.02 * reach.abs().mean(within(like), keepdim=True)
        for _ in range(_RICHARDSON_LUCY_STEPS):
            ratio = quotient(counts, self.forward(light) + shift)
            light = light * torch.relu(
                quotient(self.adjoint(self.weighted(ratio)) + damping, reach + damping)
            )
        return dark + light

    def _mean_weight(self) -> Tensor | float:
        w = self.weights
        return 1.0 if w is None else guarded(w.mean(within(w), keepdim=True), 1e-30)

    def squared_norm(self, u: Tensor) -> Tensor:
        """``Σ w |A u|²``, for each image."""
        return total(self.weighted(self.forward(u) ** 2))

    def forward(self, u: Tensor) -> Tensor:
        """``A u``; for a nonlinear operator, A is its Jacobian at the start."""
        return u if self._maps is None else self._maps[0](u)

    def adjoint(self, r: Tensor) -> Tensor:
        """``Aᵀ r``."""
        return r if self._maps is None else self._maps[1](r)

    def predict(self, u: Tensor) -> Tensor:
        """What the operator makes of u, linear or not."""
        return self.forward(u) if self.is_linear else self.given["operator"][0](u)

    def linearised(self, u: Tensor) -> tuple[Tensor, tuple[LinearMap, LinearMap]]:
        """:meth:`predict`, and the operator's Jacobian at u as a pair (forward, adjoint)."""
        if self.is_linear:
            return self.forward(u), (self.forward, self.adjoint)
        return jacobian(self.predict, u, self.y, self.given.get("bounds"))

    def weighted(self, r: Tensor) -> Tensor:
        """``w r``."""
        return r if self.weights is None else self.weights * r

    def normal(self, u: Tensor) -> Tensor:
        """``Aᵀ w A u``."""
        return self.adjoint(self.weighted(self.forward(u)))

    def misfit(self, u: Tensor) -> Tensor:
        """The term's value, for each image."""
        return self.likelihood.misfit(self.predict(u), self.y, self.weights)

    def gradient(self, u: Tensor) -> Tensor:
        """``Aᵀ w (A u − y)``, or the same for another likelihood."""
        if not self.is_quadratic:
            return quadratic_model(self._replaced(root=None), u)[0]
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

    def preconditioner(self, weight: Tensor) -> LinearMap:
        """A spectral approximation to the inverse of ``weight·AᵀwA − Δ``."""
        spectrum = self.spectrum
        assert spectrum is not None, "this solver declares that it needs no spectrum"
        shift = weight
        if self.operator is None and self.weights is not None:
            shift = weight * self._mean_weight()
        symbol = None
        if self._symbol is not None:
            symbol = _added(spectrum.stiffness, shift, self._symbol)
            shift = tiny(weight) * shift * self.gain
        elif self.weights is not None:
            shift = guarded(shift, 1e-6)  # With no data at all, the mean is free.
        return lambda r: spectrum.solve(r, shift, symbol)

    def solve(self, rhs: Tensor, weight: Tensor, u: Tensor, steps: int | None = None) -> Tensor:
        """Solve ``(weight·AᵀwA − Δ) x = rhs`` within the bounds, for a weight for each image.

        For denoising or a periodic blur that is one spectral solve. Otherwise it is a few steps of
        conjugate gradients from ``u``, which the spectral solve preconditions. So it is meant to
        be called in every iteration, with the last iterate.
        """
        is_blur = self.operator is None and self.weights is None and self.bounds is None
        if self.is_plain or (is_blur and self.grid.boundary == "periodic"):
            return self.preconditioner(weight)(rhs)

        def matrix(x: Tensor) -> Tensor:
            return _diffused(weight, self.normal(x), x, self.grid)

        steps = steps or (_BLUR_STEPS if is_blur else _STEPS)
        if self.spectrum is not None and self._wraps():
            return self._descend_by_fft(matrix, rhs, u, steps, self.spectrum.stiffness, weight)
        return self._descend(matrix, rhs, u, steps, self.preconditioner(weight))

    def prox(
        self, v: Tensor, weight: Tensor, u: Tensor, steps: int = _STEPS, *, probed: bool = False
    ) -> Tensor:
        """The proximal map: the least ``½‖x − v‖² + weight·(this term)``.

        It is exact where A is the identity, and otherwise nears that from ``u``, as :meth:`solve`.
        With ``probed``, an operator's probed spectrum preconditions. That suits a projector or a
        blur, but spreads the few eigenvalues that a sampling mask has.
        """
        rhs = _added(v, weight, self.back_projection)
        if self.is_pointwise:
            return self.project(rhs / (1 + self.weighted(weight)))

        def matrix(x: Tensor) -> Tensor:
            return _added(x, weight, self.normal(x))

        if self._wraps():
            return self._descend_by_fft(matrix, rhs, u, steps, v.new_ones(()), weight)
        inverse: LinearMap | None = None
        if self.spectrum is not None and self._symbol is not None:
            if self.operator is None:
                symbol = weight * self._mean_weight() * self._symbol
                inverse = partial(self.spectrum.solve, shift=v.new_ones(()), symbol=symbol)
            elif probed:
                symbol = (1 + weight * self._symbol) ** _TRUST
                inverse = partial(self.spectrum.solve, shift=v.new_zeros(()), symbol=symbol)
        return self._descend(matrix, rhs, u, steps, inverse or (lambda r: r))

    def _wraps(self) -> bool:
        """Whether A is a periodic blur whose symbol is known, and no bound holds a pixel."""
        blur = self._maps and self._maps[0]
        is_known = self._symbol is not None
        return isinstance(blur, Blur) and blur.wraps and is_known and self.bounds is None

    def _descend_by_fft(
        self, matrix: LinearMap, rhs: Tensor, u: Tensor, steps: int, base: Tensor, weight: Tensor
    ) -> Tensor:
        """Conjugate gradients, where ``matrix`` adds ``weight·AᵀwA`` to the symbol ``base``."""
        blur: Any = self._maps and self._maps[0]
        assert self._symbol is not None
        u = u.detach() if is_at_rest() else u
        r, size = _residual(rhs, matrix(u))
        guess = base + weight * self._mean_weight() * (self._symbol + tiny(weight) * self.gain)
        return _added(u, size, blur.solve(r, base, self.weighted(weight), guess, steps))

    def _descend(
        self, matrix: LinearMap, rhs: Tensor, u: Tensor, steps: int, inverse: LinearMap
    ) -> Tensor:
        """Conjugate gradients over the pixels that no bound holds."""
        u = self.project(u.detach() if is_at_rest() else u)  # A finished solve forgets its start.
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
