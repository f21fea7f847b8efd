"""How a short descent on the energy starts in plain denoising."""

import torch
from torch import Tensor

from ...data._term import DataTerm
from .._total_variation import TotalVariation

STEPS = 9
"""The iterations for which the shipped energy is trained, the finish included."""


def first_guess(data: DataTerm, sigma: Tensor, fused: bool = False) -> Tensor:
    """The energy is slow to start from the noisy image, and quick from one that TV has cleaned."""
    with torch.device(sigma.device):
        solver = TotalVariation(num_iters=6, coupled=True, spatial_dims=sigma.ndim - 2, fused=fused)
    return solver(data, a=0.7 * sigma)
