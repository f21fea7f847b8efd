"""Denoising of photon counts with read noise."""

from typing import Any

import torch
from torch import Tensor

from .._checks import check_choice
from ..models._units import NOISE_LEVEL
from ..noise._estimate import variance_lines
from ..solvers import BCA, BCAf
from . import _rules
from ._denoise import by_planes
from ._job import Array, Image, Job

_ITERATIONS = 25


def _noise_model(job: Job, peak: Any, sigma: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Gain, read variance and dark level of ``variance = gain·(x − dark) + read``."""
    gain = None if peak is None else 1 / job.level(peak, "peak", zero=False, power=-1)
    read = None if sigma is None else job.sigma(sigma) ** 2
    if gain is not None and read is not None:
        return gain, read, torch.zeros_like(gain)
    mean = job.pixels.mean((1, 2, 3), keepdim=True)
    slope, floor = (v.view(-1, 1, 1, 1) for v in variance_lines(job.measured))
    # The fitted line is surest at the mean, so it pivots there to meet what is known.
    variance = torch.relu(slope * mean + floor)
    gain = torch.relu(slope) if gain is None else gain
    floor = variance - gain * mean
    read = torch.relu(floor) if read is None else read
    # A line that would cross zero variance at a positive level reveals a camera's dark offset.
    dark = torch.relu(read - floor) / torch.where(gain > 0, gain, torch.inf)
    return gain, read, torch.minimum(dark, torch.relu(mean))


def denoise_poisson_gaussian(
    x: Image,
    peak: Any = None,
    sigma: Any = None,
    *,
    method: str = "bcaf",
    missing: Array | None = None,
    tile: int | None = None,
    fused: bool = False,
) -> Image:
    """Remove the noise ``Poisson(peak·u) / peak + N(0, sigma²)`` of low-light images.

    ``peak`` is photons for each unit of ``x``, which for raw counts is one over the camera's gain,
    and ``sigma`` is the read noise in the unit of ``x``. Either is estimated unless given, along
    with any dark offset; if you give both, subtract the offset first. Pixels may be negative, but
    the true image may not. ``method`` is ``"bcaf"`` or ``"bca"``. Channels are denoised one by
    one. For the other arguments see :func:`denoise`.

    >>> clean = torch.linspace(0, 1, 64).expand(64, 64)
    >>> noisy = tc.noise.poisson_gaussian(clean, 16, 0.1, seed=0)
    >>> tc.metrics.psnr(tc.denoise_poisson_gaussian(noisy), clean) > 28
    tensor(True)
    """
    check_choice(method, "method", ("bcaf", "bca"))
    job = Job(x, missing, tile)
    gain, read, dark = _noise_model(job, peak, sigma)
    least = torch.finfo(job.pixels.dtype).tiny ** 0.5
    mean = torch.relu(job.pixels.mean((-2, -1), keepdim=True) - dark)
    noisy = gain * mean + read > least
    variance = torch.where(noisy, gain * mean + read, 1)
    unit, share = variance.sqrt() / NOISE_LEVEL, read / variance
    brightness = (mean / unit).clamp(min=0.005)
    fine = _rules.halved(job.pixels)
    coarse = _rules.halved(_rules.halved(fine))  # With few photons, only large blocks show content.
    rule = _rules.parameters(
        method,
        _rules.detail(fine, variance.sqrt()),
        _rules.detail(coarse, variance.sqrt() / 4) - 3,
        share,
        (brightness / NOISE_LEVEL).log().clamp(-2, 3),
        2 * _rules.edginess(coarse).clamp(0, 1.5) - 1,
    )
    # Near its minimum the energy is a weighted TV model whose weight is 1/lam1 + u/lam2.
    rule["lam1"] = 1 / (NOISE_LEVEL * (share + 0.1) * rule.pop("gaussian"))
    rule["lam2"] = brightness / (NOISE_LEVEL * (1.1 - share) * rule.pop("poisson"))
    solver = (BCAf if method == "bcaf" else BCA)(num_iters=_ITERATIONS, fused=fused)

    def run(part: Tensor, dark: Tensor, unit: Tensor, *values: Tensor) -> Tensor:
        u = by_planes(solver, (part - dark) / unit, dict(zip(rule, values, strict=True)))
        return unit * torch.relu(u)

    signal = job.run(run, dark, unit, *rule.values())
    # The model's mean is a little off, and the noise leaves the input's mean unbiased.
    found = signal.mean((-2, -1), keepdim=True)
    correction = (mean / found.clamp(min=least)).clamp(max=2)
    return job.finish(torch.where(noisy, dark + correction * signal, job.pixels), keep=job.missing)
