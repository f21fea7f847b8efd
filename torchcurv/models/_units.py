"""The unit in which denoisers are tuned: the one that puts the noise at a standard level."""

import torch
from torch import Tensor

from .._checks import batch_parameter, check_level

NOISE_LEVEL = 0.1


def sigma_argument(sigma: Tensor | float, batch: Tensor, name: str = "sigma") -> Tensor:
    """A float or one value for each image, as ``(B, 1, 1, 1)`` or ``(1, 1, 1, 1)``."""
    if not isinstance(sigma, Tensor):
        check_level(sigma, name)
    elif sigma.ndim > 1 and sigma.numel() != sigma.shape[0]:
        raise ValueError(
            f"{name} has shape {tuple(sigma.shape)}; give a float or one value for each image"
        )
    else:
        sigma = sigma.reshape(-1)
    return batch_parameter(sigma, batch, name)


def noise_units(x: Tensor, sigma: Tensor, level: float = NOISE_LEVEL) -> tuple[Tensor, Tensor]:
    """Centre ``x`` and scale its noise to ``level``; also return the size of the new unit.

    A change made to the result goes back as ``x + unit·change``, which is ``x`` at ``sigma = 0``.
    """
    unit = sigma / level
    centred = x - x.mean((-2, -1), keepdim=True)
    least = 1e-5 * centred.detach().abs().mean((-3, -2, -1), keepdim=True)
    divisor = torch.maximum(unit, least)
    return centred / torch.where(divisor > 0, divisor, 1), unit
