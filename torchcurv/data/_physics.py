"""What a deepinv physics says of itself. It is known by what it offers, and never imported."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ._likelihoods import LEAST_COUNT, PoissonGaussian

_HALF_COUNT = 0.5  # Stands in for a count of zero, which has neither a logarithm nor a variance.


def _noise_model(physics: Any) -> tuple[str, Any]:
    model = getattr(physics, "noise_model", None)
    return type(model).__name__, model


def _each(value: Tensor | float, like: Tensor) -> Tensor:
    """One value for each image, or for all, with the axes of ``like``."""
    return torch.as_tensor(value).to(like.real).reshape(-1, *(1,) * (like.ndim - 1))


def may_be_nonlinear(operator: Any) -> bool:
    names = [kind.__name__ for kind in type(operator).__mro__]
    return "Physics" in names and "LinearPhysics" not in names


def unit_of(physics: Any) -> Tensor | None:
    """The operator's unit over that of its data, if the data is raw counts."""
    kind, model = _noise_model(physics)
    return torch.as_tensor(model.gain) if kind == "PoissonNoise" and not model.normalize else None


def in_operators_unit(y: Tensor, physics: Any) -> Tensor:
    """Raw counts times their gain, and a finite value for a ray that no photon passed."""
    kind, model = _noise_model(physics)
    if kind == "LogPoissonNoise":
        most = (_each(model.N0, y) / _HALF_COUNT).log() / _each(model.mu, y)
        return torch.where(y == math.inf, most, y)
    return y if (unit := unit_of(physics)) is None else y * _each(unit, y)


def stated_sigma(physics: Any, is_complex: bool) -> Tensor | None:
    """The level of white noise in each part of the data. deepinv's is that of the two together."""
    kind, model = _noise_model(physics)
    if kind != "GaussianNoise":
        return None
    return torch.as_tensor(model.sigma) / math.sqrt(1 + is_complex)


def stated_photons(physics: Any, like: Tensor) -> PoissonGaussian | None:
    kind, model = _noise_model(physics)
    if kind not in ("PoissonNoise", "PoissonGaussianNoise"):
        return None
    gain, read = _each(model.gain, like), _each(getattr(model, "sigma", 0.0), like)
    return PoissonGaussian(gain, torch.zeros_like(gain), read**2 + LEAST_COUNT * gain**2)


def _variance(physics: Any, is_complex: bool, like: Tensor) -> Callable[[Tensor], Tensor] | None:
    """As a function of the signal; None if the physics does not say."""
    kind, model = _noise_model(physics)
    if (photons := stated_photons(physics, like)) is not None:
        return photons.variance
    if kind == "LogPoissonNoise":
        mu, light = _each(model.mu, like), _each(model.N0, like)
        return lambda seen: 1 / (mu**2 * (light * (-mu * seen).exp()).clamp(min=_HALF_COUNT))
    if (sigma := stated_sigma(physics, is_complex)) is not None and sigma.all():
        return lambda seen: _each(sigma, seen).expand_as(seen) ** 2
    return None


def stated_variance(
    operators: Sequence[Any], shapes: Sequence[tuple[int, ...]], like: Tensor
) -> Callable[[Tensor], Tensor] | None:
    """The variance of each measurement as a function of the signal, if every operator states it."""
    pairs = zip(operators, shapes, strict=True)
    models: Any = [_variance(physics, shape[0] == 2, like.flatten(1)) for physics, shape in pairs]

    def variance(seen: Tensor) -> Tensor:
        parts = seen.flatten(1).split([math.prod(shape) for shape in shapes], 1)
        return torch.cat([f(x) for f, x in zip(models, parts, strict=True)], 1).view_as(seen)

    return variance if all(models) else None


def with_metrics(images: Iterable[Tensor], truth: Tensor | None) -> tuple[Tensor, dict[str, Any]]:
    """The last image, and the curves that deepinv's ``Trainer`` plots: a row for each image."""
    curves: dict[str, list[Tensor]] = {"residual": [], "psnr": []}
    last: Any = None
    for u in images:
        if last is not None:
            curves["residual"].append((u - last).flatten(1).norm(dim=1) / u.flatten(1).norm(dim=1))
        if truth is not None:
            curves["psnr"].append(-10 * (u - truth).abs().square().flatten(1).mean(1).log10())
        last = u
    return last, {name: torch.stack(rows, 1).tolist() for name, rows in curves.items() if rows}
