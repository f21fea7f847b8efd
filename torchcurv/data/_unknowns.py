"""The unknowns of a likelihood, as the residuals of a descent reveal them."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..ops._pointwise import total
from . import _geometry as geometry
from ._faults import LENIENT, STRICT, Faults, find_faults
from ._likelihoods import GAUSSIAN, Custom, Likelihood, PoissonGaussian, Profiled, Robust
from ._newton import gradual_fit, smooth_step
from ._probing import probe, quotient
from ._scales import is_uneven, local_gain, scales_of
from ._term import DataTerm
from ._variance import (
    Residuals,
    grows_with_signal,
    is_censored,
    line_through_zero,
    median,
    robust_level,
    signal_bins,
    valid_mean,
    variance_line,
    white_variance,
)

_VISIBLE = 0.03  # Of the data's contrast. A smaller residual shows the prior, not the noise.
_AT_START = 3.0  # Times that: a smooth start has errors of its own, which are no faults.
_TEST_NOISE = 0.7  # Of the noise that is there already.
_FIRST_KEPT = 0.4  # Until it is measured, the residual is taken to hold this much of the variance.
_GROWTH = 2.0  # Noise whose variance grows by less than this is as good as white.
_ALIGNMENTS, _ALIGNED = 20, 0.02  # The most steps, and the last one's length in detector cells.
_LEAST_VARIANCE = 0.15  # Of its mean. In a sum of squares, the dark would outweigh all the light.
_DARKER = 0.4  # If more of an image's sum is negative, it is no picture of light.


class Unknowns:
    """The noise's level and its growth with the signal, faulty measurements, and a shifted axis.

    Each is switched on by evidence, image by image. :meth:`update` reads a residual, and
    :meth:`data_term` poses the problem as it then stands. Tensors here are flat: ``(B, 1)`` for
    each image, or ``(B, M)`` for each measurement.

    Args:
        data: with the user's weights, and a Gaussian likelihood.
        kind: as the tasks' ``likelihood``, or a :class:`PoissonGaussian` that is known.
        sigma: the noise in a measurement of weight one; zero where it is not known.
        least: a floor under the white noise that is found.
        seeks_faults: whether the weights and the operator may change.
    """

    def __init__(
        self, data: DataTerm, kind: Any, sigma: Tensor, *, least: Any = 0.0, seeks_faults: bool
    ) -> None:
        self.data, self.kind, self.seeks_faults = data, kind, seeks_faults
        known = torch.ones_like(data.y) if data.weights is None else data.weights.expand_as(data.y)
        self._known, none = known.flatten(1), data.y.new_zeros(len(known), 1)
        with torch.no_grad():  # A ray past the image, which no pixel reaches, says nothing.
            reached = data.forward(probe(data.start)).flatten(1)
        self._valid = (self._known > 0) & ((reached != 0) | (not data.is_linear))
        self._given, self._least = none + sigma.reshape(-1, 1), none + least
        self.sigma = self._given
        """The level of white noise."""
        self.photons = None
        """The line that the variance follows, in the images whose noise ``grows``."""
        self.grows = none + (kind == "poisson") > 0
        if isinstance(kind, PoissonGaussian):
            flat = (
                torch.as_tensor(x, device=none.device).reshape(-1, 1)
                for x in (*kind.numbers(), kind.is_light)
            )
            self.photons = PoissonGaussian(*flat)
            self.grows = none + self.photons.gain > 0
        self.faults = Faults(none + 1, {})
        self.is_faulty, self.shifts = none > 0, none.expand(-1, 2)
        self.is_shifted = self.shifts > 0
        self.is_blind = bool(
            (self._given == 0).logical_and(~self.grows | (kind == "poisson")).any()
        )
        self._relative, self._factor, self._posed = none + 1, none + 1, data
        self._deviation = self.sigma
        self._floor: Tensor | None = None
        self._sensitivity: Tensor | float = 1.0
        self._is_uneven = (none > 0) | (not data.is_linear)
        self._parts = self._split([math.prod(shape) for shape in data.layout.data])
        if len(self._parts) > 1:  # Until its noise is known, each operator counts by its own gain.
            gains = [white_variance(Residuals(reached, reached, none + 1, p)) for p in self._parts]
            self._relative = self._joined([x / gains[0] for x in gains])
            self._pose()
            self._posed = self._posed.replace(init=data.given.get("init"))

    def _split(self, sizes: Sequence[int]) -> list[Tensor]:
        """For each operator of a list whose noise is to be found, the mask of its measurements."""
        if len(sizes) < 2 or not (self.seeks_faults and self.is_blind):
            return [self._valid]
        places = torch.arange(sum(sizes), device=self._valid.device)
        ends = [sum(sizes[:k]) for k in range(len(sizes) + 1)]
        return [
            self._valid & (places >= ends[k]) & (places < ends[k + 1]) for k in range(len(sizes))
        ]

    def _joined(self, values: Sequence[Tensor]) -> Tensor:
        whole = values[0]
        for value, part in zip(values[1:], self._parts[1:], strict=True):
            whole = torch.where(part, value, whole)
        return torch.where(whole > 0, whole, 1)

    def _batched(self, x: Tensor) -> Tensor:
        y = self.data.y
        return x.view(-1, *(1,) * (y.ndim - 1)) if x.shape[1] == 1 else x.reshape(y.shape)

    @property
    def is_robust(self) -> bool:
        """Whether the likelihood itself may be heavy-tailed."""
        return callable(self.kind) or self.kind == "robust"

    def _robust_start(self) -> Tensor:
        """A smooth fit that outliers have not shaped. Once they are fitted, they would stay."""
        data, u = self.data, self.data.fitted(self.data.start, [(1.0, 4)])
        for smoothing in (1.0, 1.0, 0.3):
            r = (data.y - data.forward(u)).flatten(1).detach()
            level = robust_level(r, self._valid) + 1e-3 * r.abs().mean(1, keepdim=True) + 1e-18
            weights = self._known * Robust(level).precision(r, 0 * r)
            u = data.replace(weights=self._batched(weights)).fitted(u, [(smoothing, 4)])
        return u

    @property
    def is_plain(self) -> Tensor:
        """Whether the noise is white, and nothing is amiss."""
        return self._batched(~(self.grows | self.is_faulty | self.is_shifted.any(1, keepdim=True)))

    @property
    def is_uneven(self) -> Tensor:
        """Whether some areas may be measured far more weakly than others."""
        return self._batched(self._is_uneven)

    @property
    def is_light(self) -> Tensor:
        """Whether the image is held above the dark, and seen through its square root."""
        is_light = self.photons is not None and self.data.is_linear and self.photons.is_light
        return self._batched(self.grows & is_light)

    @property
    def unit_sigma(self) -> Tensor:
        """The noise in the unit of the likelihood, which for photons holds the variance itself."""
        return self._batched(self.sigma if self.photons is None else torch.ones_like(self.sigma))

    @property
    def white_sigma(self) -> Tensor:
        return self._batched(self.sigma)

    def annealed(self, factor: float) -> Tensor:
        """``factor`` where a strong prior must keep faults out of the image, and else one."""
        return self._batched(torch.where(self.is_faulty, factor, 1.0))

    def test_noise(self) -> Tensor:
        """Noise of known values, a little weaker than the data's own."""
        y = self.data.y
        size = self._batched(
            _TEST_NOISE * self._valid * quotient(self._deviation, self._known.sqrt())
        )
        if callable(self.kind):  # A user's likelihood may hold only for data of one sign.
            size = torch.minimum(size, y.abs())
        return probe(y.flip(-1)).flip(-1).sign() * size

    def likelihood(self) -> Likelihood:
        if self.photons is not None:
            line, white = self.photons, self.sigma**2 + torch.finfo(self.sigma.dtype).tiny
            values = self.grows * line.gain, line.offset, torch.where(self.grows, line.floor, white)
            gain, offset, floor = map(self._batched, values)
            return PoissonGaussian(gain, offset, floor, self.is_light)
        if callable(self.kind):
            return Custom(self.kind, self.data.layout.unpack, self._batched(self._factor))
        return Robust(self._batched(self.sigma)) if self.kind == "robust" else GAUSSIAN

    def data_term(self, u: Tensor | None = None) -> DataTerm:
        """The problem as it stands, from u on, or else from the start that suits it."""
        if self._floor is None:
            self._probe()
            if self.is_robust and self.data.is_linear and self.data.given.get("init") is None:
                u = self._robust_start()
            elif self._is_uneven.any():
                fit = gradual_fit(self._posed.replace(sensitivity=self._sensitivity))
                u = torch.where(self.is_uneven, fit, self._posed.start)
            self.update(self._posed.start if u is None else u, may_grow=False, is_start=True)
        start = self.data.given.get("init") if u is None else u
        data = self._posed.replace(
            likelihood=self.likelihood(), init=start, sensitivity=self._sensitivity
        )
        if self.is_shifted.any():
            return data.replace(likelihood=self._with_shifts(data.forward(data.start)))
        return data

    def least_squares(self, u: Tensor) -> DataTerm:
        """The same as a weighted sum of squares round u, for a method that takes nothing else."""
        data, noise = self._posed, self.likelihood()
        weights = noise.precision(data.predict(u), data.y).flatten(1)
        if self.photons is not None:
            variance = 1 / weights
            weights = 1 / (variance + _LEAST_VARIANCE * valid_mean(variance, self._valid))
        weights = self._weights() * weights / median(weights, self._valid)
        return data.replace(
            weights=self._batched(weights.detach()), init=self.data.given.get("init")
        )

    def aligned(self) -> DataTerm:
        """The user's own data term, with its axis where it was found to be."""
        if not self.is_shifted.any():
            return self.data
        return self.data.replace(operator=geometry.shifted(self.data, self.shifts))

    def _with_shifts(self, seen: Tensor) -> Profiled:
        slopes = [geometry.slope_along(seen, self.data.layout.data[0], k) for k in geometry.AXES]
        basis = [
            x * self._batched(on) for x, on in zip(slopes, self.is_shifted.split(1, 1), strict=True)
        ]
        return Profiled(self.likelihood(), torch.stack(basis))

    @torch.no_grad()
    def _align(self) -> None:
        """Find the shifts roughly, with a smooth image. The descent then only refines them."""
        u = self.data.smooth_fit()
        for _ in range(_ALIGNMENTS):
            data = self._posed
            shifts = self._with_shifts(data.forward(u))
            u = smooth_step(data.replace(likelihood=Profiled(GAUSSIAN, shifts.basis)), u)
            found = shifts.nuisance(data.forward(u), data.y, data.weights).coefficients
            self.shifts = self.shifts + found
            self._pose()
            if found.abs().max() < _ALIGNED:
                break

    def _weights(self) -> Tensor:
        return self._known / self._relative / self.faults.excess**2

    def _pose(self) -> None:
        changes: dict[str, Any] = {"weights": self._batched(self._weights())}
        if self.is_shifted.any():
            changes["operator"] = geometry.shifted(self.data, self.shifts)
        self._posed = self.data.replace(**changes)

    def kept(self, added: Tensor, followed: Tensor) -> Tensor:
        """The fraction of the noise left in the residual, from how a fit followed test noise."""
        product = (added * followed).flatten(1) * self._known
        return 1 - quotient(product, (_TEST_NOISE * self._deviation) ** 2)

    def _probe(self) -> None:
        scales = scales_of(self._posed)
        self._floor = _VISIBLE * (scales.contrast * scales.gain.sqrt()).flatten(1).detach()
        noise, answer = probe(scales.answer), scales.answer.detach()
        found = is_uneven(self._posed, noise, answer)
        self._is_uneven = self._is_uneven | found.flatten(1)
        self._sensitivity = torch.where(found, local_gain(noise, answer), 1)

    def update(
        self, u: Tensor, kept: Any = None, *, may_grow: Tensor | bool = True, is_start: bool = False
    ) -> None:
        """Read the residual of u, in which the fraction ``kept`` of the noise is left, if known."""
        data, was_faulty, was_shifted = self._posed, self.is_faulty, self.is_shifted
        if self._floor is None:
            self._probe()
        seen = data.predict(u)
        if self.is_shifted.any():
            shifts = self._with_shifts(seen)
            self.shifts = self.shifts + shifts.nuisance(seen, data.y, data.weights).coefficients
            seen = shifts.fitted(seen, data.y, data.weights)
        elif self.seeks_faults and data.is_linear and geometry.may_be_sinogram(data):
            self.is_shifted = geometry.shifted_axes(data, seen)
            if self.is_shifted.any():
                self._align()
        is_rough = kept is None
        kept = torch.zeros_like(self._known) + (_FIRST_KEPT if is_rough else kept)
        r = (data.y - seen).flatten(1) * (self._known + 1e-30).sqrt()
        fit = Residuals(seen.flatten(1), r, kept, self._valid & (self.faults.excess == 1))
        # While the axis is off, all else that the residual shows is false.
        is_aligned = (self.is_shifted == was_shifted).all(1, keepdim=True)
        self._measure(fit, u, is_aligned & may_grow)
        if self.seeks_faults:
            self._find_faults(fit, is_aligned, is_rough, is_start)
        if len(self._parts) > 1 or (was_faulty | self.is_faulty | self.is_shifted).any():
            self._pose()

    def _measure(self, fit: Residuals, u: Tensor, may_grow: Tensor) -> None:
        """Find the noise's level, and its growth with the signal."""
        assert self._floor is not None
        if callable(self.kind):
            own, y = Custom(self.kind, self.data.layout.unpack), self.data.y
            precision = own.precision(fit.seen.view_as(y), y).flatten(1).detach()
            self._factor = quotient(torch.ones_like(self.sigma), median(precision, fit.valid))
            fit = fit._replace(r=fit.r * (self._factor * precision).sqrt())
        parts = [fit._replace(valid=fit.valid & part) for part in self._parts]
        # An uneven operator magnifies the image's own grain where it is most sensitive.
        variances = [white_variance(part, self._is_uneven | self.is_robust) for part in parts]
        found = (variances[0] + (1e-3 * self._floor) ** 2).sqrt()
        self.sigma = torch.where(self._given > 0, self._given, torch.maximum(found, self._least))
        if len(parts) > 1:
            self._relative = self._joined([quotient(x, variances[0]).detach() for x in variances])
        elif self.kind in ("auto", "poisson"):
            self._measure_growth(fit, u, may_grow)
        variance = self.sigma**2 * self._relative
        if self.photons is not None:
            variance = torch.where(self.grows, self.photons.variance(fit.seen), variance)
        self._deviation = variance.detach().sqrt()

    def _measure_growth(self, fit: Residuals, u: Tensor, may_grow: Tensor) -> None:
        assert self._floor is not None
        if any(shape[0] == 2 for shape in self.data.layout.data):  # Complex data counts nothing.
            return
        labels, was_growing, y = signal_bins(fit), self.grows, self.data.y
        floor = torch.maximum(self._floor, self._least) * math.sqrt(u.shape[1])
        is_counted = is_censored(fit, y.flatten(1), floor) | (self.kind == "poisson")
        evidence = is_counted | grows_with_signal(fit, labels, floor)
        self.grows = self.grows | (may_grow & (self._given == 0) & evidence)
        if not self.grows.any():
            self.photons = None
            return
        shapes, seen = self.data.layout.data, fit.seen.detach()
        line = variance_line(fit, labels, (shapes[0] if shapes else y.shape)[-2:])
        low, high = seen.masked_fill(~fit.valid, torch.inf).amin(1, True), seen.amax(1, True)
        has_slope = line.variance(high) > _GROWTH * line.variance(low)
        pairs = zip(line.numbers(), line_through_zero(fit).numbers(), strict=True)
        line = PoissonGaussian(*(torch.where(has_slope, *pair) for pair in pairs))
        # The first evidence may have been the fit's own errors.
        self.grows = self.grows & (has_slope | is_counted) & (line.gain > 0)
        darker = total(torch.relu(-u)).flatten(1) > _DARKER * total(u.abs()).flatten(1)
        line.is_light = ~darker | (self.kind == "poisson") | (self.data.operator is None)
        if self.photons is not None:
            line.is_light = torch.where(was_growing, self.photons.is_light, line.is_light)
        self.photons = line

    @torch.no_grad()
    def _find_faults(
        self, fit: Residuals, is_aligned: Tensor, is_rough: bool, is_start: bool
    ) -> None:
        data = self._posed
        assert self._floor is not None
        deviation, floor = self._deviation, self._floor * (_AT_START if is_start else 1)
        if self.photons is not None:  # A photon where next to none is expected is no outlier.
            at_data = self.photons.variance((fit.seen + data.y.flatten(1)) / 2).sqrt()
            deviation = torch.where(self.grows, torch.maximum(deviation, at_data), deviation)
        if is_rough:  # The level is only a guess, so the residual is held against itself.
            deviation = deviation * robust_level(fit.r / deviation, fit.valid)
        deviation = torch.maximum(deviation, floor * self._relative.sqrt())
        maps = lambda u: data.forward(u).flatten(1), lambda r: data.adjoint(r.view_as(data.y))
        y = data.y.flatten(1) * self._known.sqrt()
        given = fit.r / deviation, y / deviation, self._valid & is_aligned, data.layout.data, maps
        least = (floor / deviation).amax(1, keepdim=True).clamp(min=0 if is_rough else 1)
        if not self.is_faulty.all():
            masks = find_faults(*given, least, STRICT).masks.values()
            self.is_faulty = self.is_faulty | torch.stack(list(masks)).any(0).any(1, keepdim=True)
        if self.is_faulty.any():
            excess, found = find_faults(*given, least, LENIENT)
            found = {name: mask & self.is_faulty for name, mask in found.items()}
            self.faults = Faults(torch.where(self.is_faulty, excess, 1), found)
