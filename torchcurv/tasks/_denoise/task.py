"""Denoising, in the order in which it runs: estimate, one method in tiles, one safeguard."""

# torch 2.9 cannot trace the annotations of an inner function.
from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._utils.arrays import Array
from ..._utils.checks import check_level
from ...noise._blanks import without_fill
from ...noise._estimate import profile_of
from ...noise._mosaic import without_mosaics
from ...noise._negatives import right_way_up
from ...noise._profile import NoiseProfile
from ...noise._units import Noise, amplified, apply_residual, channel_sigma
from ...ops._pointwise import spatial
from ...solvers import Solver
from .._shared import rules
from .._shared.denoising import DenoisingJob
from .._shared.job import Image, Job
from .._shared.tiling import Blocks, tiled
from .ensemble import at_two_scales, both_ways_up
from .methods import (
    Method,
    ShippedNetwork,
    check_method,
    pick,
    sees_raw_pixels,
    warn_if_unheeded,
    with_prior,
)
from .outliers import OVERLAP, without_outliers
from .safeguards import safeguarded
from .slabs import SLABS, across_slices

_SOLVE_VOLUMES = ("learned-curvature", "elastica", "tv")


def denoise(
    x: Image,
    sigma: Any = None,
    *,
    noise: NoiseProfile | None = None,
    strength: float = 1.0,
    outliers: bool = False,
    method: str | nn.Module = "curvnet",
    prior: Any = None,
    missing: Array | None = None,
    volume: bool | None = None,
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    fused: bool = False,
) -> Image:
    """Remove the noise of a camera, a microscope or a scanner, or white noise of a known level.

    All tasks share the conventions of ``x``, ``missing``, ``tile`` and ``fused``.

    Args:
        x: a tensor ``(H, W)``, ``(C, H, W)`` or ``(B, C, H, W)``, or a NumPy array ``(H, W)`` or
            ``(H, W, C)``; float or integer, in any unit. The result is of the same kind. Three
            channels are taken for RGB, and a raw Bayer frame is denoised as its four planes.
        sigma: the standard deviation of white noise, in the unit of ``x``: a float, one value for
            each image or channel, or a map.
        noise: a profile from ``tc.noise.estimate``. With neither, that of ``x`` is estimated.
            Padding, the sign and the brightness are then kept, and an image that would lose more
            than noise comes back as it was, with a warning.
        strength: under one, only that share of the noise is removed; over one, the noise is taken
            to be that much stronger.
        outliers: first mend hot pixels, dead pixels and impulses. Stars look the same.
        method: ``"curvnet"``, ``"learned-curvature"``, ``"elastica"``, ``"gaussian-curvature"``,
            ``"tv"``, any solver, or a model from :func:`load`.
        prior: an energy to denoise with; any that :class:`LearnedCurvature` takes.
        missing: a mask of pixels to ignore, which may be NaN and come back as they were.
            So do padding, solid areas of zeros, and a fill value that lies far from all others.
        volume: ``x`` has an axis D before H, as a tensor with five axes has by default.
        spacing: of a volume's slices, rows and columns. CurvNet has no need of it, since it
            measures how alike the slices are.
        tile: the longest side worked on at once; by default 1024, or 591 for colour.
        fused: compile the solver's steps, which pays off over many images.

    >>> clean = torch.linspace(0.2, 0.8, 96).expand(3, 96, 96)
    >>> noisy = tc.noise.simulate(clean, "camera", 0.04, seed=0)
    >>> tc.metrics.psnr(tc.denoise(noisy), clean) > tc.metrics.psnr(noisy, clean) + 5
    tensor(True)
    """
    check_method(method)
    method = with_prior(method, prior, fused)
    warn_if_unheeded(method, sigma=sigma, noise=noise)
    check_level(strength, "strength")
    # CurvNet looks only at a pixel's surroundings, and outliers=True is there to mend spikes.
    spikes = method != "curvnet" and not outliers
    job = DenoisingJob(
        x, missing, tile, volume, spacing, method, fills=not outliers, skips_spikes=spikes
    )
    found, pixels = job.given_noise(sigma, noise), job.pixels
    if job.is_empty:
        return job.finish(pixels.clone())
    found = estimated_noise(job, outliers) if found is None else found
    if outliers:
        pixels = _without_outliers(job, found)
    if strength > 1:
        if sees_raw_pixels(method):
            raise ValueError(
                f"strength={strength} is over one, but this solver was not trained for a level "
                "of white noise; raise its weights instead"
            )
        found = amplified(found, strength)
    sign, upright = right_way_up(pixels, found) if isinstance(method, str) else (None, found)
    result = denoise_batch(_signed(pixels, sign), upright, method, job.tile, fused, job.spacing)
    result = _signed(result, sign)
    is_blind = isinstance(found, NoiseProfile)
    blank = job.missing if sees_raw_pixels(method) else job.blank_pixels(is_blind)
    if is_blind and not sees_raw_pixels(method):
        result = safeguarded(pixels, result, blank)
    result = torch.lerp(pixels, result, strength) if strength < 1 else result
    return job.finish(result, keep=blank)


def _signed(x: Tensor, sign: Tensor | None) -> Tensor:
    return x if sign is None else sign * x


def estimated_noise(job: Job, outliers: bool) -> NoiseProfile:
    # A dead pixel looks like a fill value, so those are sought only once it is gone.
    x = job.observed(_without_outliers(job, None) if outliers else job.pixels)
    return profile_of(without_mosaics(without_fill(x) if outliers else x), doubts=True)


def _without_outliers(job: Job, noise: Noise | None) -> Tensor:
    x = job.pixels
    extremes = x.amin(spatial(x), keepdim=True), x.amax(spatial(x), keepdim=True)

    def mend(part: Tensor, low: Tensor, high: Tensor, noise: Noise | None) -> Tensor:
        sigma = None if noise is None else channel_sigma(noise, part)
        return without_outliers(part, low, high, sigma)

    return job.run(mend, *extremes, noise, overlap=OVERLAP)


def denoise_batch(
    x: Tensor,
    noise: Noise,
    method: str | nn.Module,
    tile: int | None,
    fused: bool,
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """Pick the method for each image's noise, and run it."""
    if isinstance(method, Solver) and sees_raw_pixels(method):
        return tiled(method, x, tile=tile)
    if x.ndim == 5 and method in _SOLVE_VOLUMES and rules.slices_stand_apart(x, spacing):
        return _slice_by_slice(x, noise, method, tile, fused)
    run = functools.partial(run_tiled, pick(method, x, fused, spacing), tile=tile)
    if method == "curvnet" and isinstance(noise, NoiseProfile) and x.shape[1] != 3:
        return at_two_scales(run, x, noise)
    return run(x, noise)


def _slice_by_slice(
    x: Tensor, noise: Noise, method: str | nn.Module, tile: int | None, fused: bool
) -> Tensor:
    count, _, depth = x.shape[:3]
    if not isinstance(noise, NoiseProfile):
        noise = noise.expand(count, -1, depth, -1, -1).transpose(1, 2).flatten(0, 1)
    elif len(noise) > 1:
        noise = noise[torch.arange(count * depth, device=x.device) // depth]
    u = denoise_batch(x.transpose(1, 2).flatten(0, 1), noise, method, tile, fused)
    return u.unflatten(0, (count, depth)).transpose(1, 2)


def run_tiled(method: Method, x: Tensor, noise: Noise, tile: int | None) -> Tensor:
    """Add the method's residual to each tile. One for images takes a volume in slabs."""
    in_slabs = x.ndim - 2 > method.spatial_dims

    def denoise_tile(part: Tensor, noise: Noise, detail: Tensor | None) -> Tensor:
        residual = once = functools.partial(method, detail=detail)
        if isinstance(method, ShippedNetwork) and part.shape[1] != 3:
            residual = functools.partial(both_ways_up, once)
        if in_slabs:
            residual = functools.partial(across_slices, residual, once)
        return apply_residual(residual, part, noise)

    blocks, detail = SLABS if in_slabs else Blocks(), method.detail(x, noise)
    return tiled(denoise_tile, x, noise, detail, tile=tile, overlap=method.overlap, blocks=blocks)
