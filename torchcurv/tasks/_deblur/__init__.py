"""Deconvolution with a known kernel."""

import functools
import warnings
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._utils.arrays import Array, as_tensor
from ..._utils.checks import check_choice, check_finite
from ..._utils.modes import has_values
from ...noise._units import plane_levels
from ...ops._colour import decorrelate, recorrelate
from ...ops._padding import fast_size
from ...solvers import ElasticaBCD, TotalVariation
from .._shared.job import Image, Job
from .plug_and_play import plug_and_play
from .psf import psf_warnings

# All in units of the image's standard deviation.
_LEAST_NOISE = {"given": 0.001, "estimated": 0.005}
_TV_WEIGHT = 0.5  # Times noise^1.5.
_TV_ITERATIONS = {"curvnet": 20, "elastica": 60, "tv": 60}


class KernelWarning(UserWarning):
    """The kernel is usable, but probably not what was meant."""


def _kernel(kernel: Array, like: Tensor) -> Tensor:
    if isinstance(kernel, np.ndarray):
        while kernel.ndim > 2 and kernel.shape[0] == 1:
            kernel = kernel[0]
    planes = as_tensor(kernel, "kernel").to(like.dtype)
    channels = planes.shape[:-2].numel()
    if planes.ndim < 2 or channels not in (1, 3, 4) or planes.numel() == 0:
        raise ValueError(f"kernel has shape {tuple(kernel.shape)}; give one (h, w) kernel")
    planes = planes.reshape(channels, *planes.shape[-2:])[:3]  # A picture of it may have alpha.
    taps = planes.mean(0)
    if has_values(taps):
        check_finite(taps, "kernel")
        if not taps.sum() > 1e-3 * taps.abs().sum():
            raise ValueError(
                f"kernel sums to {float(taps.detach().sum()):g}; a blur's sum is positive"
            )
        for doubt in psf_warnings(planes):
            warnings.warn(doubt, KernelWarning, stacklevel=3)
    return (taps / taps.sum()).to(like.device)


def _deblur(
    kernel: Tensor, method: str, fused: bool, x: Tensor, missing: Tensor, *levels: Tensor
) -> Tensor:
    """Solve on a larger periodic grid whose rim is unobserved, so the edge assumes nothing."""
    mean, spread, noise = levels
    (height, width), (top, left) = x.shape[-2:], (n // 2 + 4 for n in kernel.shape)
    bottom, right = (fast_size(n + 2 * m, 4) - n - m for n, m in ((height, top), (width, left)))
    rim = left, right, top, bottom
    f = F.pad((x - mean) / spread, rim, "replicate")
    unknown = F.pad(missing.expand(len(x), 1, height, width), rim, value=True)
    a, planes = _TV_WEIGHT * noise**1.5, decorrelate(f)
    tv = TotalVariation(num_iters=_TV_ITERATIONS[method], boundary="periodic", fused=fused)
    u = tv(planes, a=a, missing=unknown, kernel=kernel, init=planes)
    if method == "elastica":
        bcd = ElasticaBCD(eps=0.02, num_iters=8, boundary="periodic", fused=fused)
        weights: Any = {"a": 0.6 * a, "b": 0.3 * a, "penalty": 2 * a}
        u = bcd(planes, missing=unknown, kernel=kernel, init=u, **weights)
    u = recorrelate(u)
    if method == "curvnet":
        u = plug_and_play(u, f, unknown, kernel, noise, fused)
    return mean + spread * u[..., top : top + height, left : left + width]


def deblur(
    x: Image,
    kernel: Array,
    sigma: Any = None,
    *,
    method: str = "curvnet",
    missing: Array | None = None,
    tile: int | None = None,
    fused: bool = False,
) -> Image:
    """Undo a known blur. Nothing is assumed past the image's edge, so the edge does not ring.

    ``kernel`` is the ``(h, w)`` point spread function, centred at ``(h // 2, w // 2)`` and scaled
    here to sum to one; one with an offset, off centre or in false colour gets a warning.
    ``sigma`` is the noise added after the blur, estimated unless given.
    ``method`` is ``"tv"``, or ``"elastica"`` or ``"curvnet"``, which refine TV's result. For the
    other arguments see :func:`denoise`.

    >>> sharp = (torch.arange(48) % 16 < 8).float().expand(48, 48)
    >>> blurred = torch.nn.functional.avg_pool2d(sharp[None], 5, 1)[0]
    >>> (tc.deblur(blurred, torch.ones(5, 5)) - sharp[2:-2, 2:-2]).abs().mean() < 0.03
    tensor(True)
    """
    check_choice(method, "method", ("curvnet", "elastica", "tv"))
    job = Job(x, missing, tile)
    if job.is_empty:
        return job.finish(job.pixels.clone())
    taps, mean = _kernel(kernel, job.pixels), job.pixels.mean((-2, -1), keepdim=True)
    variance = (job.pixels - mean).square().mean((1, 2, 3), keepdim=True)
    spread = variance.clamp(min=torch.finfo(mean.dtype).tiny ** 0.5).sqrt()
    least = _LEAST_NOISE["estimated" if sigma is None else "given"]
    levels = plane_levels(job.noise(sigma), job.pixels) / spread
    noise = (levels.square().mean(1, keepdim=True) + 1e-12).sqrt().clamp(least, 10)
    if job.missing is None:
        unknown = torch.zeros(1, 1, 1, 1, dtype=torch.bool, device=mean.device)
    else:
        unknown = job.missing.any(1, keepdim=True)
    run = functools.partial(_deblur, taps, method, fused)
    result = job.run(run, unknown, mean, spread, noise, overlap=72 + 4 * max(taps.shape))
    return job.finish(result, keep=job.missing)
