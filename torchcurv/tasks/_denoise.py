"""Denoising."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._arrays import Array
from .._checks import check_level
from .._modes import has_values
from ..models import _rules
from ..models._curvnet import CurvNet
from ..models._methods import Learned, Method, Ruled, check_method, sees_raw_pixels, shipped
from ..models._slabs import across_slices
from ..noise._blind import profile_of
from ..noise._margins import COARSE_FACTOR, coarse_rest, is_white, with_margin
from ..noise._outliers import REACH, without_outliers
from ..noise._profile import LocalNoise, NoiseProfile
from ..noise._units import Noise, amplified, channel_sigma, plane_levels, remove
from ..ops._filters import enlarged, reduced
from ..ops._pointwise import spatial
from ..ops._windows import groups
from ..solvers import Solver
from ._job import Image, Job
from ._tiling import Blocks, tiled

_SLABS = Blocks(voxels=1 << 23, side=512, overlap=72, depth_overlap=8)


def choose(
    method: str | nn.Module, x: Tensor, noise: Noise, fused: bool, spacing: Sequence[float] | None
) -> Method:
    if isinstance(method, (Solver, CurvNet)):
        return Learned(method)
    if x.ndim == 4 or method == "curvnet":
        return shipped(str(method), x, fused)
    if method == "gaussian-curvature":
        raise ValueError(
            "method='gaussian-curvature' does not take volumes: it treats an image as a surface; "
            "use 'curvnet', 'elastica' or 'tv'"
        )
    with torch.device(x.device):
        return Ruled(str(method), fused, _rules.volume_spacing(spacing))


def denoise_with(method: Method, x: Tensor, noise: Noise, tile: int | None) -> Tensor:
    model = method.model if isinstance(method, Learned) else method.solver
    flat = x.ndim == 5 and (isinstance(model, CurvNet) or model.spatial_dims == 2)

    def run(part: Tensor, noise: Noise, detail: Tensor | None) -> Tensor:
        def change(planes: Tensor, local: LocalNoise) -> Tensor:
            return method(planes, local, detail)

        return remove(functools.partial(across_slices, change) if flat else change, part, noise)

    return tiled(
        run, x, noise, method.detail(x, noise), tile=tile, blocks=_SLABS if flat else Blocks()
    )


def _by_either_curvnet(x: Tensor, profile: NoiseProfile, tile: int | None, fused: bool) -> Tensor:
    """White noise goes to the plain network, which is the better at it and the quicker."""

    def run(plain: bool, part: Tensor, noise: NoiseProfile) -> Tensor:
        white = shipped("curvnet", x, fused)
        if plain:
            told = noise if x.shape[1] == 3 else plane_levels(noise, part)
            return denoise_with(white, part, told, tile)
        u = denoise_with(shipped("profiled", x, fused), part, with_margin(noise), tile)
        if u.ndim == 5:
            return u
        small = reduced(u, COARSE_FACTOR)
        rest = denoise_with(white, small, coarse_rest(noise), tile) - small
        return u + enlarged(rest, COARSE_FACTOR, u)

    kinds = groups(is_white(profile).tolist() if has_values(x) else [False])
    if len(kinds) == 1:
        return run(bool(next(iter(kinds))), x, profile)
    for plain, images in kinds.items():
        index = torch.tensor(images, device=x.device)
        x = x.index_copy(0, index, run(bool(plain), x[index], profile[index]))
    return x


def denoise_batch(
    x: Tensor,
    noise: Noise,
    method: str | nn.Module,
    tile: int | None,
    fused: bool,
    spacing: Sequence[float] | None = None,
) -> Tensor:
    if isinstance(method, Solver) and sees_raw_pixels(method):
        return tiled(method, x, tile=tile)
    if isinstance(noise, NoiseProfile):
        if method == "curvnet":
            return _by_either_curvnet(x, noise, tile, fused)
        if isinstance(method, CurvNet) and method.profiled:
            noise = with_margin(noise)
    return denoise_with(choose(method, x, noise, fused, spacing), x, noise, tile)


def _mend(job: Job, noise: Noise | None) -> Tensor:
    x = job.pixels
    extremes = x.amin(spatial(x), keepdim=True), x.amax(spatial(x), keepdim=True)

    def run(part: Tensor, low: Tensor, high: Tensor, noise: Noise | None) -> Tensor:
        return without_outliers(
            part, low, high, None if noise is None else channel_sigma(noise, part)
        )

    return job.run(run, *extremes, noise, overlap=8 * REACH)


def _estimated(job: Job, outliers: bool) -> NoiseProfile:
    return profile_of(job.observed(_mend(job, None) if outliers else job.pixels))


def found_noise(
    x: Tensor, missing: Tensor | None, outliers: bool, tile: int | None
) -> NoiseProfile:
    """The profile that :func:`denoise` would estimate."""
    job = Job(x, missing, tile, None)
    return job.in_own_unit(_estimated(job, outliers))


def denoise(
    x: Image,
    sigma: Any = None,
    *,
    noise: NoiseProfile | None = None,
    strength: float = 1.0,
    outliers: bool = False,
    method: str | nn.Module = "curvnet",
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
            channels are taken for RGB.
        sigma: the standard deviation of white noise, in the unit of ``x``: a float, one value for
            each image or channel, or a map.
        noise: a profile from ``tc.noise.estimate``. With neither, that of ``x`` is estimated.
        strength: under one, only that share of the noise is removed; over one, the noise is taken
            to be that much stronger.
        outliers: first mend hot pixels, dead pixels and impulses. Stars look the same.
        method: ``"curvnet"``, ``"elastica"``, ``"gaussian-curvature"``, ``"tv"``, or a model
            from :func:`load`.
        missing: a mask of pixels to ignore, which may be NaN and come back as they were.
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
    check_level(strength, "strength")
    job = Job(x, missing, tile, volume, spacing)
    found, pixels = job.given_noise(sigma, noise), job.pixels
    if job.is_empty:
        return job.finish(pixels.clone())
    found = _estimated(job, outliers) if found is None else found
    if outliers:
        pixels = _mend(job, found)
    if strength > 1:
        if sees_raw_pixels(method):
            raise ValueError(
                f"strength={strength} is over one, but this solver was not trained for a level "
                "of white noise; raise its weights instead"
            )
        found = amplified(found, strength)
    result = denoise_batch(pixels, found, method, job.tile, fused, job.spacing)
    result = torch.lerp(pixels, result, strength) if strength < 1 else result
    return job.finish(result, keep=job.missing)
