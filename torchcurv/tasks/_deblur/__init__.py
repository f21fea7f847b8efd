"""Deconvolution with a known point spread function."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._utils.arrays import Array
from ..._utils.checks import check_choice
from ..._utils.modes import full_precision
from ...models._reconstructor import Reconstructor
from ...noise._units import plane_levels
from ...ops._colour import decorrelate, recorrelate
from ...ops._fusion import can_fuse, fusing
from ...ops._pointwise import spatial, within
from ...solvers import ElasticaBCD, ElasticaSplitting, TotalVariation
from .._shared.job import Image, Job
from .._shared.learned import LEARNED
from .._shared.tiling import Blocks
from .psf import normalised_psf
from .unknown_rim import deblurred, with_unknown_rim

# All in units of the image's standard deviation.
_LEAST_NOISE = {"given": 0.001, "estimated": 0.02}  # A measured kernel is never exact.
_TV_WEIGHT = 0.5  # Times noise^1.5.
# By the number of axes: the side of the part of a large image that settles the plan for all tiles.
_PILOT = {2: 512, 3: 96}


def _by_solver(
    method: str, fused: bool, kernel: Tensor, x: Tensor, missing: Tensor, noise: Tensor
) -> Tensor:
    f, unknown, inside = with_unknown_rim(decorrelate(x), missing, kernel)
    a = _TV_WEIGHT * noise**1.5
    given: Any = {"missing": unknown, "kernel": kernel}
    options: Any = {"boundary": "periodic", "spatial_dims": kernel.ndim, "fused": fused}
    with torch.device(x.device):
        tv = TotalVariation(num_iters=60, **options)
        bcd = ElasticaBCD(eps=0.02, num_iters=8, boundary="periodic", fused=fused)
        splitting = ElasticaSplitting(a=0.2, b=0.1, momentum=0.85, num_iters=20, **options)
    u = tv(f, a=a, init=f, **given)
    if method == "elastica" and kernel.ndim == 2:
        u = bcd(f, a=0.6 * a, b=0.3 * a, penalty=2 * a, init=u, **given)
    elif method == "elastica":
        u = splitting(f, lam=0.3 / a, init=u, **given)
    return recorrelate(u[inside])


def _by_learned(
    method: Any, fused: bool, kernel: Tensor, x: Tensor, missing: Tensor, sigma: Any, *plan: Tensor
) -> tuple[Tensor, list[Tensor]]:
    least = _LEAST_NOISE["estimated"]
    with fusing(fused and can_fuse(x)):
        return deblurred(method, x, kernel, missing, sigma, fused=fused, least=least, plan=plan)


def _busiest_part(x: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
    """Of each image, the corner or the middle that varies most."""
    sizes, most = x.shape[2:], _PILOT[x.ndim - 2]
    starts = [(0, max(0, n - most)) for n in sizes]
    corners = {*itertools.product(*starts), tuple(end // 2 for _, end in starts)}
    boxes: list[Any] = [
        (..., *(slice(at, at + most) for at in corner)) for corner in sorted(corners)
    ]
    parts, masks = (
        torch.stack([t[box] for box in boxes]) for t in (x, missing.expand(len(x), 1, *sizes))
    )
    best = (
        parts.detach().flatten(2).var(2, correction=0).argmax(0),
        torch.arange(len(x), device=x.device),
    )
    return parts[best], masks[best]


def deblur(
    x: Image,
    kernel: Array,
    sigma: Any = None,
    *,
    method: str | Reconstructor = "curvnet",
    allow_negative: bool = False,
    missing: Array | None = None,
    volume: bool | None = None,
    tile: int | None = None,
    fused: bool = False,
) -> Image:
    """Non-blind deconvolution. Nothing is assumed past the image's edge, so that does not ring.

    Args:
        kernel: the point spread function, ``(h, w)`` or for a volume also ``(d, h, w)``. Its centre
            is at ``size // 2``, and it is scaled here to sum to one. One with an offset, off centre
            or in false colour gets a warning.
        sigma: the noise added after the blur. By default it is found on the way, and then also
            allows for a kernel that is not exact.
        method: one of the learned methods of :func:`reconstruct`; ``"tv"``; or ``"elastica"``,
            which refines TV's result.
        allow_negative: otherwise an image that is nowhere negative stays so.
        x, missing, volume, tile, fused: see :func:`denoise`.

    >>> sharp = (torch.arange(48) % 16 < 8).float().expand(48, 48)
    >>> blurred = torch.nn.functional.avg_pool2d(sharp[None], 5, 1)[0]
    >>> (tc.deblur(blurred, torch.ones(5, 5)) - sharp[2:-2, 2:-2]).abs().mean() < 0.03
    tensor(True)
    """
    if not isinstance(method, Reconstructor):
        check_choice(method, "method", (*LEARNED, "elastica", "tv"))
    job = Job(x, missing, tile, volume, turn=False)
    if job.is_empty:
        return job.finish(job.pixels.clone())
    pixels, taps = job.pixels, normalised_psf(kernel, job.pixels)
    mean = pixels.mean(spatial(pixels), keepdim=True)
    variance = (pixels - mean).square().mean(within(pixels), keepdim=True)
    spread = variance.clamp(min=torch.finfo(mean.dtype).tiny ** 0.5).sqrt()
    unknown = (
        torch.zeros_like(spread, dtype=torch.bool)
        if job.missing is None
        else job.missing.any(1, keepdim=True)
    )
    is_classical, noise = method in ("elastica", "tv"), None
    if sigma is not None or is_classical:
        levels = plane_levels(job.noise(sigma), pixels) / spread
        least = _LEAST_NOISE["estimated" if sigma is None else "given"]
        noise = (levels.square().mean(1, keepdim=True) + 1e-12).sqrt().clamp(least, 10)
    job.pixels, plan = (pixels - mean) / spread, []
    run: Callable[..., Tensor] = functools.partial(_by_solver, str(method), fused, taps)
    if not is_classical:
        learned = functools.partial(_by_learned, method, fused, taps)
        run = lambda *arguments: learned(*arguments)[0]  # noqa: E731
        if max(pixels.shape[2:]) > (job.tile or _PILOT[job.dims]):  # It may be cut into tiles.
            with full_precision(pixels):
                plan = learned(*_busiest_part(job.pixels, unknown), noise)[1]
    reach = max(taps.shape)
    blocks = Blocks(overlap=24 + 2 * max(taps.shape[-2:]), depth_overlap=16 + 2 * len(taps))
    result = job.run(run, unknown, noise, *plan, overlap=72 + 4 * reach, blocks=blocks)
    result = mean + spread * result
    if not allow_negative:
        is_positive = pixels.amin(within(pixels), keepdim=True) >= 0
        result = result.clamp(min=torch.where(is_positive, 0, -torch.inf).to(result.dtype))
    return job.finish(result, keep=job.missing)
