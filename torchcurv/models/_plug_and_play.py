"""Deconvolution with CurvNet as the prior."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..noise._units import remove
from ._methods import shipped

# In units of the image's standard deviation.
_FIRST_PRIOR_NOISE = 0.5
_LAST_PRIOR_NOISE = 0.06
_TRUST = 0.3
_ROUNDS = 6


def plug_and_play(
    u: Tensor, f: Tensor, unknown: Tensor, kernel: Tensor, noise: Tensor, fused: bool
) -> Tensor:
    """Half-quadratic splitting on a periodic grid, at falling noise levels."""
    size, prior = u.shape[-2:], shipped("plain", u, fused)
    placed = F.pad(kernel, (0, size[1] - kernel.shape[1], 0, size[0] - kernel.shape[0]))
    transfer = torch.fft.rfft2(placed.roll([-(n // 2) for n in kernel.shape], (0, 1)))
    power = transfer.real**2 + transfer.imag**2
    last = noise.clamp(min=_LAST_PRIOR_NOISE)
    first = last.clamp(min=_FIRST_PRIOR_NOISE)
    for index in range(_ROUNDS):
        level = first * (last / first) ** (index / (_ROUNDS - 1))
        weight = _TRUST * (noise / level) ** 2
        z = anchor = torch.fft.rfft2(u)
        for _ in range(3):  # Unknown data takes the value that the estimate predicts for it.
            data = torch.fft.rfft2(torch.where(unknown, torch.fft.irfft2(transfer * z, size), f))
            z = (transfer.conj() * data + weight * anchor) / (power + weight)
        u = remove(lambda *given: prior(*given, None), torch.fft.irfft2(z, size), level)
    return u
