"""Gauss–Newton steps, for a data term that is not a quadratic in the image."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.autodiff import pullback
from ..ops._differences import Field, div, grad
from ..ops._lattice import Lattice
from ..ops._linear import LinearMap, conjugate_gradient
from ..ops._pointwise import dot, total, within
from ._probing import probe, quotient, rms

_LEAST_DIFFUSIVITY = 0.02  # In the preconditioner.
_SMOOTHING, _LONG_STEPS = 0.03, 16  # Over the mean gain; and steps of conjugate gradients.
_GRADUAL_FITS = tuple(3.0 ** (1 - k) for k in range(10))  # The smoothing of each step.
_STEP_LENGTHS = (0.0, 1.0, 0.5, 0.25, 0.1, 0.03)


class SquareRoot(NamedTuple):
    """The transform ``v = √(u − dark + knee²) − knee``, in which photon noise is even.

    A prior that sees v smooths a dim area and a bright one alike. Each field has one value for
    each image, and where ``is_on`` is False, v is u.
    """

    dark: Tensor
    knee: Tensor
    is_on: Tensor

    def __call__(self, u: Tensor) -> Tensor:
        light = (u - self.dark).clamp(min=0)
        return torch.where(self.is_on, light / ((light + self.knee**2).sqrt() + self.knee), u)

    def image(self, v: Tensor) -> Tensor:
        root = v.clamp(min=0)
        return torch.where(self.is_on, self.dark + root * (root + 2 * self.knee), v)

    def slope(self, u: Tensor) -> Tensor:
        """``du/dv``."""
        return torch.where(self.is_on, 2 * (self(u) + self.knee), 1)


def jacobian(
    model: LinearMap, u: Tensor, y: Tensor, bounds: Sequence[Tensor | None] | None
) -> tuple[Tensor, tuple[LinearMap, LinearMap]]:
    """``model(u)``, and its Jacobian there as a pair (forward, adjoint).

    The forward product is a finite difference, since many operations have no forward-mode or
    second derivative. It only shapes the step, and the exact adjoint settles where that leads.
    Both are taken just inside the ``bounds``, at which a root or a logarithm has no slope.
    """
    seen, adjoint = pullback(model, u, name="the operator")
    # A blank image has no unit of its own, so it takes that of the step which would meet the data.
    r = quotient((seen - y).detach(), misfit := rms((seen - y).detach()))
    reach = quotient(misfit * (y.numel() / u.numel()), rms(adjoint(r).detach())).nan_to_num(0)
    size = torch.where((size := rms(u.detach())) > 0, size, torch.where(reach > 0, reach, 1))
    size, base = 3 * torch.finfo(u.dtype).eps ** 0.5 * size, seen
    if bounds is not None:
        inner = [x if x is None else x + k * size for x, k in zip(bounds, (2, -2), strict=True)]
        u = u + (u.clamp(*inner) - u).detach()
        base, adjoint = pullback(model, u, name="the operator")

    def forward(d: Tensor) -> Tensor:
        length = d.detach().abs().amax(within(d), keepdim=True)
        return (model(u + size * quotient(d, length)) - base) * (length / size)

    return seen, (forward, adjoint)


def quadratic_model(data: Any, u: Tensor) -> tuple[Tensor, LinearMap]:
    """The gradient and the Gauss–Newton Hessian of a data term at u, in the prior's variable."""
    seen, (forward, adjoint) = data.linearised(u)
    gradient, curvature = data.likelihood.quadratic(seen, data.y, data.weights)
    if data.root is None:
        return adjoint(gradient), lambda d: adjoint(curvature(forward(d)))
    slope = data.root.slope(u)
    return slope * adjoint(gradient), lambda d: slope * adjoint(curvature(forward(slope * d)))


def relative_curvature(data: Any, u: Tensor) -> Tensor:
    """That Hessian over the data term's own ``AᵀwA``, which its preconditioner was fitted to."""
    noise = probe(u)
    ratio = quotient(total(noise * quadratic_model(data, u)[1](noise)), data.squared_norm(noise))
    return torch.where(ratio > 0, ratio, 1)


def _lagged_diffusivity(v: Tensor, knee: Tensor, grid: Lattice) -> Field:
    """For each difference, one while it is under the knee, and then falling as its inverse."""
    return tuple([torch.rsqrt(1 + (d / knee) ** 2) for d in grad(v, grid)])


def newton_step(
    data: Any, u: Tensor, force: Tensor, weight: Tensor, knee: Tensor, curvature: Tensor, steps: int
) -> Tensor:
    """The d that minimises ``½‖∇d‖² − ⟨force, d⟩ + weight·(the quadratic model at u)``.

    It takes ``steps`` of conjugate gradients, and moves no pixel that a bound holds. ``curvature``
    is the :func:`relative_curvature`. The norm counts less across differences over ``knee``, where
    a prior has next to no curvature. Otherwise a star would take a thousand steps to sharpen.
    """
    gradient, hessian = quadratic_model(data, u)
    r, grid = force - weight * gradient, data.grid
    free, inverse = data.free(u, r), data.preconditioner(weight * curvature)
    size = r.detach().abs().amax(within(r), keepdim=True)
    size = torch.where(size > 0, size, 1)
    diffusivity = _lagged_diffusivity(u if data.root is None else data.root(u), knee, grid)
    held = weight * curvature * data.gain.mean(within(u), keepdim=True) / 2
    held, here = (x + _LEAST_DIFFUSIVITY for x in (held, held * data.given.get("sensitivity", 1)))
    jacobi = free * torch.sqrt((len(diffusivity) + held) / (sum(diffusivity) + here))

    def matrix(d: Tensor) -> Tensor:
        flux = tuple([c * x for c, x in zip(diffusivity, grad(d, grid), strict=True)])
        return free * (weight * hessian(d) - div(flux, grid))

    return size * conjugate_gradient(
        matrix, free * r / size, steps, lambda x: jacobi * inverse(jacobi * x)
    )


def smooth_step(
    data: Any, u: Tensor, smoothing: float = _SMOOTHING, steps: int = _LONG_STEPS
) -> Tensor:
    """From u towards the least misfit under slight quadratic smoothing, in place of a prior.

    Unlike a prior's descent it takes long steps, so it suits a misfit with unknowns of its own.
    """
    weight = 1 / (smoothing * data.gain.mean(within(u), keepdim=True))
    force, one = div(grad(u, data.grid), data.grid), torch.ones_like(weight)
    return data.project(u + newton_step(data, u, force, weight, torch.inf * one, one, steps))


def gradual_fit(data: Any) -> Tensor:
    """A smooth least-squares fit from the start on, by Gauss–Newton steps with a line search.

    The smoothing falls from step to step. That leads the fit past the poor minima of a nonlinear
    operator, and into the areas that an uneven one hardly sees.
    """
    u = data.start
    for smoothing in _GRADUAL_FITS:
        data = data.replace(init=u)
        target = smooth_step(data, u, smoothing, _LONG_STEPS // 2)
        weight = smoothing * data.gain.mean(within(u), keepdim=True)
        least = torch.full_like(weight, torch.inf)
        for length in _STEP_LENGTHS:
            trial = torch.lerp(data.start, target, length)
            slope = grad(trial, data.grid)
            energy = data.misfit(trial) + weight / 2 * total(dot(slope, slope))
            u, least = torch.where(energy < least, trial, u), torch.fmin(energy, least)
    return u
