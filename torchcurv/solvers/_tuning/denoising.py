"""The short descent by which the energy denoises."""

from typing import Any

import torch
from torch import Tensor

from ...data._term import DataTerm
from .._total_variation import TotalVariation
from .descent import Iterates, finished
from .settings import read, settings_for

STEPS = 9
"""The iterations for which the shipped energy is trained, the finish included."""


def first_guess(data: DataTerm, sigma: Tensor, fused: bool = False) -> Tensor:
    """The energy is slow to start from the noisy image, and quick from one that TV has cleaned."""
    with torch.device(sigma.device):
        solver = TotalVariation(num_iters=6, coupled=True, spatial_dims=sigma.ndim - 2, fused=fused)
    return solver(data, a=0.7 * sigma)


def denoised(solver: Any, data: DataTerm, sigma: Tensor, looks: Tensor, count: int) -> Tensor:
    """``count`` iterations from that guess, with their full momentum from the first on."""
    data = data.replace(init=first_guess(data, sigma, solver.fused))
    settings = settings_for(solver.prior, data, read(data, sigma, looks))
    return finished(solver, data, settings, count, Iterates(data.start, data.start))
