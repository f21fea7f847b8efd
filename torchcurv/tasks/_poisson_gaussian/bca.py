"""BCA and BCAf with their parameters set from a photon model."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...noise._poisson_gaussian import PoissonGaussian
from ...noise._units import NOISE_LEVEL
from ...ops._pointwise import spatial
from ...solvers import BCA, BCAf
from .._shared import rules

_ITERATIONS = 25


def denoise_by_bca(
    method: str,
    x: Tensor,
    model: PoissonGaussian,
    run: Callable[..., Tensor],
    fused: bool,
    spacing: Sequence[float] | None,
) -> Tensor:
    """``run(function, *others)`` applies a function to the tiles of ``x``."""
    gain, read, dark = model
    least = torch.finfo(x.dtype).tiny ** 0.5
    mean = torch.relu(x.mean(spatial(x), keepdim=True) - dark)
    noisy = gain * mean + read > least
    variance = torch.where(noisy, gain * mean + read, 1)
    unit, share = variance.sqrt() / NOISE_LEVEL, read / variance
    brightness = (mean / unit).clamp(min=0.005)
    fine = rules.block_means(x)
    coarse = rules.block_means(
        rules.block_means(fine)
    )  # With few photons, only large blocks show content.
    rule = rules.parameters(
        method,
        rules.detail(fine, variance.sqrt()),
        rules.detail(coarse, variance.sqrt() / 4) - 3,
        share,
        (brightness / NOISE_LEVEL).log().clamp(-2, 3),
        2 * rules.gradient_sparsity(coarse).clamp(0, 1.5) - 1,
    )
    steps = rules.volume_spacing(spacing) if x.ndim == 5 else None
    weight = NOISE_LEVEL * (1.0 if steps is None else rules.volume_weight(steps))
    # Near its minimum the energy is a weighted TV model whose weight is 1/lam1 + u/lam2.
    rule["lam1"] = 1 / (weight * (share + 0.1) * rule.pop("gaussian"))
    rule["lam2"] = brightness / (weight * (1.1 - share) * rule.pop("poisson"))
    with torch.device(x.device):
        solver = (BCAf if method == "bcaf" else BCA)(
            num_iters=_ITERATIONS, fused=fused, spacing=steps
        )

    def restore(part: Tensor, dark: Tensor, unit: Tensor, *values: Tensor) -> Tensor:
        u = rules.solve_each_channel(
            solver, (part - dark) / unit, dict(zip(rule, values, strict=True))
        )
        return unit * torch.relu(u)

    signal = run(restore, dark, unit, *rule.values())
    # The model's mean is a little off, and the noise leaves the input's mean unbiased.
    correction = (mean / signal.mean(spatial(x), keepdim=True).clamp(min=least)).clamp(max=2)
    return torch.where(noisy, dark + correction * signal, x)
