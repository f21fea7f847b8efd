"""What a caller or a deepinv physics has said of the noise, in the data term's own units."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.checks import batch_parameter, check_level
from ._physics import stated_photons, stated_sigma, stated_variance, unit_of
from ._stacks import operators_in
from ._term import DataTerm
from ._variance import median


class Stated(NamedTuple):
    data: DataTerm
    """With weights, where the noise is known to differ between measurements."""
    sigma: Tensor
    """The noise in a measurement of weight one; zero where it is not known."""
    likelihood: Any
    """As the caller gave it, or in place of ``"auto"`` what is known."""


def _level(sigma: Any, physics: Any, batch: Tensor) -> Tensor:
    """A sigma in the unit of the caller's data, as one value for each image in the operator's."""
    if not isinstance(sigma, Tensor):
        check_level(sigma, "sigma")
    elif sigma.numel() != 1 and (sigma.numel(), len(sigma)) != (len(batch),) * 2:
        raise ValueError(
            f"sigma has shape {tuple(sigma.shape)}; give a float or one value for each image, "
            "and weights= for noise that differs between measurements"
        )
    else:
        sigma = sigma.flatten().clamp(min=0)
    level, unit = batch_parameter(sigma, batch, "sigma"), unit_of(physics)
    return level if unit is None else level * batch_parameter(unit.flatten(), batch, "gain")


def _with_variance(data: DataTerm, variance: Tensor) -> Stated:
    """Inverse variances as weights, scaled to a geometric mean of one."""
    middle = variance.log().flatten(1).mean(1).exp().view(-1, *(1,) * (variance.ndim - 1))
    weights, init = data.given.get("weights", 1) * middle / variance, data.given.get("init")
    return Stated(data.replace(weights=weights, init=init), middle.sqrt(), "gaussian")


def stated_noise(data: DataTerm, operator: Any, sigma: Any, likelihood: Any = "gaussian") -> Stated:
    """``sigma`` is the noise in a typical measurement, or a list of one for each operator.

    A physics' photon noise stays a likelihood if ``likelihood`` allows, and else gives weights.
    """
    y, shapes, weights = data.y, data.layout.data, data.given.get("weights")
    operators = (operators_in(operator, [None]) if len(shapes) > 1 else None) or [operator]
    if isinstance(sigma, (list, tuple)) and len(sigma) == len(operators) > 1:
        levels = [
            _level(*pair, y).flatten(1).expand(len(y), 1)
            for pair in zip(sigma, operators, strict=True)
        ]
        parts = [x.expand(-1, math.prod(shape)) for x, shape in zip(levels, shapes, strict=True)]
        check_level(torch.cat(levels), "sigma", zero=False)
        found = _with_variance(data, torch.cat(parts, 1).view_as(y) ** 2)
        return found._replace(likelihood="gaussian" if likelihood == "auto" else likelihood)
    if sigma is None and len(operators) == 1:
        sigma = stated_sigma(operator, bool(shapes) and shapes[0][0] == 2)
    if sigma is None and weights is None and shapes:
        photons = stated_photons(operator, y.flatten(1))
        if photons is not None and likelihood in ("auto", "poisson"):
            return Stated(data, y.new_zeros(()), photons)
        variance = stated_variance(operators, shapes, y)
        if variance is not None and likelihood in ("auto", "gaussian"):
            return _with_variance(data, variance(data.predict(data.start).detach()))
    sigma = torch.as_tensor(sigma) if isinstance(sigma, (list, tuple)) else sigma
    level = _level(0.0 if sigma is None else sigma, operator, y)
    if weights is not None and sigma is not None:
        flat = weights.expand_as(y).flatten(1)
        level = level * median(flat, flat > 0).nan_to_num(posinf=1).sqrt().view(
            -1, *level.shape[1:]
        )
    return Stated(
        data, level, "gaussian" if weights is not None and likelihood == "auto" else likelihood
    )
