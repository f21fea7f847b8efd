"""Which denoiser a batch goes to, and in what pieces."""

# torch 2.9 cannot trace the annotations of an inner function.
from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ..._utils.modes import has_values
from ...models._curvnet import CurvNet
from ...noise._profile import LocalNoise, NoiseProfile
from ...noise._units import Noise, remove
from ...ops._filters import enlarged, reduced
from ...solvers import Solver
from .._inpaint.windows import groups
from .._shared import rules
from .._shared.tiling import OVERLAP, Blocks, tiled
from .margins import COARSE_FACTOR, coarse_rest, is_white, white_level, with_margin
from .methods import Learned, Method, Ruled, sees_raw_pixels, shipped
from .slabs import across_slices

_SLABS = Blocks(voxels=1 << 23, side=512, overlap=72, depth_overlap=8)
_PROFILED_OVERLAP = 48


def choose(
    method: str | nn.Module, x: Tensor, fused: bool, spacing: Sequence[float] | None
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
        return Ruled(str(method), fused, rules.volume_spacing(spacing))


def denoise_with(method: Method, x: Tensor, noise: Noise, tile: int | None) -> Tensor:
    model = method.model if isinstance(method, Learned) else method.solver
    flat = x.ndim == 5 and (isinstance(model, CurvNet) or model.spatial_dims == 2)

    def run(part: Tensor, noise: Noise, detail: Tensor | None) -> Tensor:
        def change(planes: Tensor, local: LocalNoise) -> Tensor:
            return method(planes, local, detail)

        return remove(functools.partial(across_slices, change) if flat else change, part, noise)

    overlap = _PROFILED_OVERLAP if isinstance(model, CurvNet) and model.profiled else OVERLAP
    blocks = _SLABS if flat else Blocks()
    return tiled(run, x, noise, method.detail(x, noise), tile=tile, overlap=overlap, blocks=blocks)


def _by_profiled_curvnet(x: Tensor, noise: NoiseProfile, tile: int | None, fused: bool) -> Tensor:
    u = denoise_with(shipped("profiled", x, fused), x, with_margin(noise), tile)
    if u.ndim == 5:
        return u
    small = reduced(u, COARSE_FACTOR)
    rest = denoise_with(shipped("curvnet", x, fused), small, coarse_rest(noise), tile) - small
    return u + enlarged(rest, COARSE_FACTOR, u)


def _by_kind(run: Callable[[Tensor, Noise], Tensor], x: Tensor, profile: NoiseProfile) -> Tensor:
    """Images whose noise is white are given its level, which is quicker and better."""

    def told(white: object, noise: NoiseProfile) -> Noise:
        return white_level(noise)[(..., *(None,) * (x.ndim - 4))] if white else noise

    kinds = groups(is_white(profile).tolist() if has_values(x) else [False])
    if len(kinds) == 1:
        return run(x, told(next(iter(kinds)), profile))
    for white, images in kinds.items():
        index = torch.tensor(images, device=x.device)
        x = x.index_copy(0, index, run(x[index], told(white, profile[index])))
    return x


def _stands_apart(x: Tensor, spacing: Sequence[float] | None) -> bool:
    return x.shape[2] == 1 or (spacing is not None and spacing[0] >= rules.THICK * max(spacing[1:]))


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
    if x.ndim == 5 and method in ("elastica", "tv") and _stands_apart(x, spacing):
        return _slice_by_slice(x, noise, method, tile, fused)

    def run(part: Tensor, noise: Noise) -> Tensor:
        if isinstance(noise, NoiseProfile) and method == "curvnet":
            return _by_profiled_curvnet(part, noise, tile, fused)
        if isinstance(noise, NoiseProfile) and isinstance(method, CurvNet) and method.profiled:
            noise = with_margin(noise)
        return denoise_with(choose(method, part, fused, spacing), part, noise, tile)

    return _by_kind(run, x, noise) if isinstance(noise, NoiseProfile) else run(x, noise)
