"""Deconvolution with CurvNet as the prior."""

import torch
from torch import Tensor

from ...ops._linear import Blur
from .._denoise.methods import pick
from .._shared import rules

ROUNDS = 3
_USUAL_NOISE = 0.05  # In units of the image's standard deviation, as all levels here are.


def plug_and_play(
    u: Tensor, f: Tensor, unknown: Tensor, kernel: Tensor, noise: Tensor, fused: bool
) -> Tensor:
    """Half-quadratic splitting on a periodic grid, with a fitted level and step for each round."""
    size, prior = u.shape[-2:], pick("curvnet", u, fused).get_submodule("model")
    transfer = Blur(kernel[None, None], u, "periodic").transfer
    power = transfer.real**2 + transfer.imag**2
    rule = rules.parameters("deblur", (noise / _USUAL_NOISE).log().clamp(-3, 3))
    excess = torch.zeros_like(u)
    for index in range(ROUNDS):
        level = torch.maximum(rule[f"level {index}"], noise / 4)
        weight = rule[f"trust {index}"] * (noise / level) ** 2
        back, anchor = transfer.conj() / (power + weight), torch.fft.rfft2(u - excess)
        z, anchor = torch.fft.rfft2(u), anchor * (weight / (power + weight))
        for _ in range(2):  # Unknown data takes the value that the estimate predicts for it.
            data = torch.where(unknown, torch.fft.irfft2(transfer * z, size), f)
            z = torch.addcmul(anchor, back, torch.fft.rfft2(data))
        noisy = torch.fft.irfft2(z, size) + excess
        u = prior(noisy, level)
        if index < ROUNDS - 1:  # A share of ADMM's multiplier.
            excess = rule[f"memory {index}"] * (noisy - u)
    return u
