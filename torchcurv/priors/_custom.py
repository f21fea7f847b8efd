"""Any prior as a solver needs it: a value for each image, and its gradient."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._utils.autodiff import value_and_gradient
from ..ops._lattice import Lattice
from ._curvature import CurvaturePrior, energy_and_gradient

Energy = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From a batch and its ``scale`` to each image's value, with all axes kept, and its gradient."""


def _is_deepinvs(prior: Any) -> bool:
    return all(hasattr(prior, name) for name in ("fn", "grad", "prox"))


def _accepts(prior: Any, *arguments: Any, **keywords: Any) -> bool:
    try:
        inspect.signature(getattr(prior, "forward", prior)).bind(*arguments, **keywords)
    except (TypeError, ValueError):
        return False
    return True


def takes_scale(prior: Any) -> bool:
    return not _is_deepinvs(prior) and _accepts(prior, "u", "scale")


def check_prior(prior: Any) -> None:
    is_energy = callable(prior) and not isinstance(prior, type) and not hasattr(prior, "solve")
    if _is_deepinvs(prior):  # A plug-and-play prior is a denoiser, and has no value.
        is_energy = getattr(prior, "explicit_prior", True) or prior._fn is not None
    elif is_energy:
        is_energy = takes_scale(prior) or _accepts(prior, "u")
    if not is_energy:
        raise TypeError(
            f"prior is a {type(prior).__name__}; give a tc.CurvaturePrior, a deepinv prior that "
            "has a value, or a function energy(u, scale) that gives one value for each image"
        )


def energy_of(prior: Any, noise: Tensor, like: Tensor, grid: Lattice) -> Energy:
    """The prior on batches ``like`` this one, at this ``noise``."""
    if getattr(type(prior), "forward", None) is CurvaturePrior.forward:
        tables, plain = prior._tables(noise, like, grid), Lattice(grid.boundary, grid.volume)
        return lambda u, scale: energy_and_gradient(u, scale, tables, plain)
    if not takes_scale(prior):
        return lambda u, _: value_and_gradient(prior, u, name="prior")
    is_subclass = isinstance(prior, CurvaturePrior)
    is_told = is_subclass and _accepts(prior, "u", "scale", noise=0, boundary=0)

    def together(u: Tensor, scale: Tensor, noise: Tensor) -> Tensor:
        told = {"noise": noise.flatten(), "boundary": grid.boundary} if is_told else {}
        return prior(u, scale.flatten() if is_subclass else scale.reshape(()), **told)

    def energy(u: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        if is_subclass or scale.shape[0] == 1:
            return value_and_gradient(together, u, scale, noise, name="prior")
        # A function always gets one number, which serves in scale * value as well as in u / scale.
        pairs = zip(u.split(1), scale.split(1), strict=True)
        each = [value_and_gradient(together, *pair, noise, name="prior") for pair in pairs]
        return torch.cat([value for value, _ in each]), torch.cat([slope for _, slope in each])

    return energy
