"""Likelihoods: what a difference between predicted and measured data costs.

Here ``seen`` is what the operator makes of an image, and ``y`` is what was measured. A likelihood
knows nothing else of the image. Its parameters have the axes of a batch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.autodiff import value_and_gradient
from ..ops._fusion import stage
from ..ops._linear import LinearMap
from ..ops._pointwise import guarded, positive_root, total, within

NAMES = ("gaussian", "poisson", "robust")
LEAST_COUNT = 0.1
"""The variance where no photon is expected, in counts. Without it the weight there is infinite."""
_DEGREES = 4.0  # Of freedom, of Student's t.
_SERIES = 0.1  # Under this relative difference, the closed form of the deviance loses its digits.


def _weighted(x: Tensor, weights: Tensor | None) -> Tensor:
    return x if weights is None else weights * x


@stage
def _weighted_sum(x: Tensor, weights: Tensor | None) -> Tensor:
    return total(_weighted(x, weights))


@stage
def _half_squares(seen: Tensor, y: Tensor) -> Tensor:
    return (seen - y) ** 2 / 2


class Likelihood:
    """White Gaussian noise, ``½ (seen − y)²``, and the base of all others."""

    def density(self, seen: Tensor, y: Tensor) -> Tensor:
        """The negative log-likelihood of each measurement, which is zero at a perfect fit."""
        return _half_squares(seen, y)

    def precision(self, seen: Tensor, y: Tensor) -> Tensor:
        """The density's slope over the residual: the weight in reweighted least squares."""
        return torch.ones_like(seen)

    def prox(self, s: Tensor, y: Tensor, step: Tensor) -> Tensor:
        """The z with the least ``½ (z − s)² + step·density(z, y)``, where it has a closed form."""
        return (s + step * y) / (1 + step)

    def misfit(self, seen: Tensor, y: Tensor, weights: Tensor | None) -> Tensor:
        """The weighted sum of the density, for each image."""
        return _weighted_sum(self.density(seen, y), weights)

    def quadratic(
        self, seen: Tensor, y: Tensor, weights: Tensor | None
    ) -> tuple[Tensor, LinearMap]:
        """The misfit's gradient in ``seen``, and a curvature that is never negative."""
        precision = _weighted(self.precision(seen, y), weights)
        return precision * (seen - y), precision.mul


GAUSSIAN = Likelihood()


class Laplace(Likelihood):
    """Impulse noise, ``|seen − y|``. It has a kink, so only a splitting can use it."""

    def density(self, seen: Tensor, y: Tensor) -> Tensor:
        return (seen - y).abs()

    def prox(self, s: Tensor, y: Tensor, step: Tensor) -> Tensor:
        return s + torch.clamp(y - s, -step, step)


class Robust(Likelihood):
    """Student's t: Gaussian up to about twice ``sigma``, and all but deaf to what lies far out."""

    def __init__(self, sigma: Tensor) -> None:
        self._knee = _DEGREES * sigma**2

    def density(self, seen: Tensor, y: Tensor) -> Tensor:
        return self._knee / 2 * torch.log1p((seen - y) ** 2 / self._knee)

    def precision(self, seen: Tensor, y: Tensor) -> Tensor:
        return self._knee / (self._knee + (seen - y) ** 2)


class PoissonGaussian(Likelihood):
    """Photon noise and read noise, whose variance is ``gain·(seen − offset) + floor``.

    The density is half the deviance of shifted Poisson counts. Under ``offset``, the level of the
    data in the dark, it goes on as a parabola. With a gain of zero it is Gaussian.
    ``is_light`` says that the image itself is light, and so cannot be darker than the dark.
    """

    def __init__(self, gain: Any, offset: Any, floor: Any, is_light: Any = True) -> None:
        self.gain, self.offset, self.floor, self.is_light = gain, offset, floor, is_light

    def numbers(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.gain, self.offset, self.floor

    def variance(self, seen: Tensor) -> Tensor:
        return self.gain * torch.relu(seen - self.offset) + self.floor

    def density(self, seen: Tensor, y: Tensor) -> Tensor:
        under, variance = torch.relu(self.offset - seen), self.variance(seen)
        r = y - seen - under
        t = self.gain * r / variance
        is_near = t.abs() < _SERIES
        near, far = torch.where(is_near, t, 0), torch.where(is_near, 1, t)
        series = 1 / 2 - near * (1 / 6 - near * (1 / 12 - near * (1 / 20 - near / 30)))
        closed = ((1 + far) * guarded((1 + far).abs()).log() / far - 1) / far
        return (r * r * torch.where(is_near, series, closed) + under * (r + under / 2)) / variance

    def precision(self, seen: Tensor, y: Tensor) -> Tensor:
        return 1 / self.variance(seen)

    def prox(self, s: Tensor, y: Tensor, step: Tensor) -> Tensor:
        shift, step = self.floor / self.gain - self.offset, step / self.gain
        return positive_root(s + shift - step, step * torch.relu(y + shift)) - shift


class Camera(NamedTuple):
    """The numbers of a :class:`PoissonGaussian`, as a layer stores them. By default, for counts."""

    gain: float = 1.0
    offset: float = 0.0
    floor: float = LEAST_COUNT
    is_light: bool = True

    def likelihood(self, like: Tensor) -> PoissonGaussian:
        gain, offset, floor, is_light = (like.new_full((1,) * like.ndim, x) for x in self)
        return PoissonGaussian(gain, offset, floor, is_light > 0)


class Custom(Likelihood):
    """A user's ``misfit(seen, y)``, times a ``factor``. It gets the data in its own shape."""

    def __init__(
        self, function: Callable[..., Tensor], unpack: LinearMap, factor: Tensor | float = 1.0
    ) -> None:
        self.function, self.unpack, self.factor = function, unpack, factor

    def _evaluate(self, seen: Tensor, y: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        def misfit(seen: Tensor, y: Tensor, root: Tensor) -> Tensor:
            return self.function(self.unpack(torch.lerp(y, seen, root)), self.unpack(y))

        root = y.new_ones(()) if weights is None else weights.sqrt()
        value, gradient = value_and_gradient(misfit, seen, y, root, name="likelihood")
        return self.factor * value, self.factor * gradient

    def misfit(self, seen: Tensor, y: Tensor, weights: Tensor | None) -> Tensor:
        return self._evaluate(seen, y, weights)[0]

    def precision(self, seen: Tensor, y: Tensor, weights: Tensor | None = None) -> Tensor:
        """A residual near zero says nothing of the curvature, so it is moved out a little."""
        r = seen - y
        least = 0.1 * r.abs().mean(within(r), keepdim=True) + 1e-6 * y.abs() + 1e-18
        r = torch.where(r.abs() < least, least, r)
        return (self._evaluate(y + r, y, weights)[1] / r).abs()

    def quadratic(
        self, seen: Tensor, y: Tensor, weights: Tensor | None
    ) -> tuple[Tensor, LinearMap]:
        return self._evaluate(seen, y, weights)[1], self.precision(seen, y, weights).mul


class Nuisance(NamedTuple):
    """The normal equations for the coefficients of a :class:`Profiled` likelihood."""

    matrix: Tensor
    """``(B, P, P)``."""
    coefficients: Tensor
    """``(B, P)``: the solution."""


class Profiled(Likelihood):
    """Another likelihood, once the best mixture of some directions is added to ``seen``.

    ``basis`` is ``(P, B, ...)``, such as the data's derivatives in P parameters of the instrument.
    The curvature leaves those directions out too (variable projection), without which the image
    would take up a parameter's error, and give it back only very slowly.
    """

    def __init__(self, inner: Likelihood, basis: Tensor) -> None:
        self.inner, self.basis = inner, basis

    def _products(self, r: Tensor) -> Tensor:
        return torch.einsum("pbm,bm->bp", self.basis.flatten(2), r.flatten(1))

    def _mixture(self, coefficients: Tensor) -> Tensor:
        return torch.einsum("pb...,bp->b...", self.basis, coefficients)

    def nuisance(self, seen: Tensor, y: Tensor, weights: Tensor | None) -> Nuisance:
        gradient, curvature = self.inner.quadratic(seen, y, weights)
        matrix = torch.einsum(
            "pbm,qbm->bpq", self.basis.flatten(2), curvature(self.basis).flatten(2)
        )
        diagonal = matrix.diagonal(0, 1, 2)  # The ridge serves directions that change nothing.
        matrix = matrix + torch.diag_embed(1e-4 * diagonal + (diagonal == 0))
        return Nuisance(matrix, -torch.linalg.solve_ex(matrix, self._products(gradient))[0])

    def fitted(self, seen: Tensor, y: Tensor, weights: Tensor | None) -> Tensor:
        """``seen`` with the best mixture added."""
        return seen + self._mixture(self.nuisance(seen, y, weights).coefficients)

    def misfit(self, seen: Tensor, y: Tensor, weights: Tensor | None) -> Tensor:
        return self.inner.misfit(self.fitted(seen, y, weights), y, weights)

    def quadratic(
        self, seen: Tensor, y: Tensor, weights: Tensor | None
    ) -> tuple[Tensor, LinearMap]:
        matrix, coefficients = self.nuisance(seen, y, weights)
        gradient, curvature = self.inner.quadratic(seen + self._mixture(coefficients), y, weights)

        def reduced(r: Tensor) -> Tensor:
            along = torch.linalg.solve_ex(matrix, self._products(curvature(r)))[0]
            return curvature(r - self._mixture(along))

        return gradient, reduced


def check_likelihood(likelihood: Any, names: tuple[str, ...] = NAMES) -> None:
    is_function = callable(likelihood) and not isinstance(likelihood, type)
    if not (is_function or (isinstance(likelihood, str) and likelihood in names)):
        raise (ValueError if isinstance(likelihood, str) else TypeError)(
            f"likelihood={likelihood!r:.40} is unknown; use one of {', '.join(map(repr, names))}, "
            "or a function misfit(seen, y) that gives one value for each image"
        )
