"""The noise models of deepinv's physics, read as a variance for each measurement."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .uneven_noise import Shapes

_HALF_COUNT = 0.5  # Stands in for a count of zero, which has neither a logarithm nor a variance.


def _kind(physics: Any) -> tuple[str, Any]:
    model = getattr(physics, "noise_model", None)
    return type(model).__name__, model


def _each(value: Tensor | float, like: Tensor) -> Tensor:
    """One value for each image, or for all, with the axes of ``like``."""
    return torch.as_tensor(value).to(like).reshape(-1, *(1,) * (like.ndim - 1))


def in_operators_unit(y: Any, physics: Any) -> Any:
    """Raw counts times their gain, and a finite value for a ray that no photon passed."""
    kind, model = _kind(physics)
    if kind == "PoissonNoise" and not model.normalize:
        return y * _each(model.gain, y)
    if kind == "LogPoissonNoise":
        most = (_each(model.N0, y) / _HALF_COUNT).log() / _each(model.mu, y)
        return torch.where(y == math.inf, most, y)
    return y


def _variance(physics: Any) -> Callable[[Tensor], Tensor] | None:
    """As a function of the signal; None if the physics does not say."""
    kind, model = _kind(physics)

    def photons(signal: Tensor) -> Tensor:
        gain = _each(model.gain, signal)
        read = _each(getattr(model, "sigma", 0.0), signal)
        return gain * signal.clamp(min=_HALF_COUNT * gain) + read**2

    def logarithmic(signal: Tensor) -> Tensor:
        mu = _each(model.mu, signal)
        return 1 / (mu**2 * (_each(model.N0, signal) * (-mu * signal).exp()).clamp(min=_HALF_COUNT))

    if kind == "GaussianNoise" and torch.as_tensor(model.sigma).all():
        return lambda signal: _each(model.sigma, signal).expand_as(signal) ** 2
    known = {"PoissonNoise": photons, "PoissonGaussianNoise": photons}
    return (known | {"LogPoissonNoise": logarithmic}).get(kind)


def is_uneven(operators: Sequence[Any]) -> bool:
    """Whether every operator states its noise, and that is more than one level of white noise."""
    is_white = len(operators) == 1 and _kind(operators[0])[0] == "GaussianNoise"
    return not is_white and all(map(_variance, operators))


def stated_weights(
    operators: Sequence[Any], signal: Tensor, shapes: Shapes
) -> tuple[Tensor, Tensor]:
    """Inverse variances, scaled to a geometric mean of one, and the sigma that goes with them."""
    parts = signal.flatten(1).split([math.prod(shape) for shape in shapes], 1)
    models: Any = map(_variance, operators)
    logs = torch.cat([model(part) for model, part in zip(models, parts, strict=True)], 1).log()
    middle = logs.mean(1, keepdim=True)
    return (middle - logs).exp().view_as(signal), (middle[:, 0] / 2).exp()
