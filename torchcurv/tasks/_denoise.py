"""Gaussian denoising."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import check_choice
from ..models._curvnet import CurvNet
from ..models._units import noise_units
from ..ops._colour import decorrelate, recorrelate
from ..ops._padding import pad_to_fast
from ..solvers import ElasticaALM, ElasticaSplitting, GaussianCurvature, Solver, TotalVariation
from . import _rules
from ._job import Array, Image, Job
from ._tiling import tiled

METHODS = ("curvnet", "elastica", "gaussian-curvature", "tv")

# Of the elastica solvers, ALM gives the best image in few iterations once its penalties are fitted.
_SOLVERS: dict[str, tuple[Callable[..., Solver], int]] = {
    "tv": (TotalVariation, 20),
    "elastica": (ElasticaALM, 20),
    "gaussian-curvature": (GaussianCurvature, 50),
    "surface": (GaussianCurvature, 80),
}


@functools.cache
def shipped_model(device: torch.device, dtype: torch.dtype, fused: bool) -> CurvNet:
    with torch.inference_mode(False):
        return CurvNet.pretrained(fused=fused).to(device, dtype).requires_grad_(False)


def by_planes(solver: Solver, f: Tensor, values: dict[str, Tensor]) -> Tensor:
    """Run each channel as an image of its own, with its own values, at a size the FFT likes."""
    flat = {name: value.expand(*f.shape[:2], 1, 1).flatten() for name, value in values.items()}
    u = solver(pad_to_fast(f.flatten(0, 1)[:, None]), **flat)
    return u[..., : f.shape[-2], : f.shape[-1]].reshape(f.shape)


def by_rule(x: Tensor, sigma: Tensor, rule: str, tile: int, fused: bool, colour: bool) -> Tensor:
    """Denoise with a classical solver whose parameters come from a fitted rule."""
    into, back = (decorrelate, recorrelate) if colour else (lambda y: y, lambda y: y)
    kind, iterations = _SOLVERS[rule]
    solver = kind(num_iters=iterations, fused=fused)

    def run(part: Tensor, sigma: Tensor, detail: Tensor) -> Tensor:
        f, unit = noise_units(into(part), sigma)
        u = by_planes(solver, f, _rules.parameters(rule, detail))
        if rule == "elastica":  # ALM leaves small steps in shading, which the splitting rounds off.
            u = by_planes(ElasticaSplitting(a=0.015, b=0.003, tau=0.5, num_iters=4), u, {})
        return part + back(unit * (u - f))

    detail = _rules.detail(into(_rules.halved(x)), sigma, 2 if rule == "surface" else 1)
    return tiled(run, x, sigma, detail, tile=tile)


def denoise_batch(
    x: Tensor, sigma: Tensor, method: str | nn.Module, tile: int, fused: bool
) -> Tensor:
    if isinstance(method, Solver):
        return tiled(functools.partial(_with_trained_solver, method), x, sigma, tile=tile)
    if isinstance(method, CurvNet):
        return tiled(method, x, sigma, tile=tile)
    if method == "curvnet":
        return tiled(shipped_model(x.device, x.dtype, fused), x, sigma, tile=tile)
    check_choice(method, "method", METHODS)
    return by_rule(x, sigma, str(method), tile, fused, colour=True)


def _with_trained_solver(solver: Solver, x: Tensor, sigma: Tensor) -> Tensor:
    """Scale the image to the noise level of the training, where that is known."""
    if "eta" in solver._ranges:
        raise ValueError(f"method is a {type(solver).__name__}, which segments; give a denoiser")
    level = getattr(solver, "_trained_sigma", None)
    if not level or "lam1" in solver._ranges:  # Poisson models depend on the true zero.
        return solver(x)
    f, unit = noise_units(x, sigma, level)
    return x + unit * (solver(f) - f)


def denoise(
    x: Image,
    sigma: Any = None,
    *,
    method: str | nn.Module = "curvnet",
    missing: Array | None = None,
    tile: int | None = None,
    fused: bool = False,
) -> Image:
    """Remove white Gaussian noise.

    All tasks share the conventions of ``x``, ``missing``, ``tile`` and ``fused``.

    Args:
        x: a tensor ``(H, W)``, ``(C, H, W)`` or ``(B, C, H, W)``, or a NumPy array ``(H, W)`` or
            ``(H, W, C)``; float or integer, in any unit. The result is of the same kind. Three
            channels are taken for RGB.
        sigma: the noise's standard deviation in the unit of ``x``: a float, one value for each
            image, or None to estimate it.
        method: ``"curvnet"``, ``"elastica"``, ``"gaussian-curvature"``, ``"tv"``, or a model
            from :func:`load`.
        missing: a mask of pixels to ignore, which may be NaN and come back as they were.
        tile: the longest side worked on at once; by default 1024, or 591 for colour.
        fused: compile the solver's steps, which pays off over many images.

    >>> clean = torch.linspace(0, 1, 64).expand(64, 64)
    >>> noisy = tc.noise.gaussian(clean, 0.1, seed=0)
    >>> tc.metrics.psnr(tc.denoise(noisy), clean) > 33
    tensor(True)
    """
    job = Job(x, missing, tile)
    result = denoise_batch(job.pixels, job.sigma(sigma), method, job.tile, fused)
    return job.finish(result, keep=job.missing)


class Denoiser(nn.Module):
    """:func:`denoise` as a module, called as ``prior(x, sigma)``. It keeps no state between calls.

    >>> prior = tc.Denoiser(method="tv")
    >>> prior(torch.rand(2, 3, 16, 16), torch.tensor([0.1, 0.2])).shape
    torch.Size([2, 3, 16, 16])
    """

    def __init__(self, method: str | nn.Module = "curvnet", *, fused: bool = False) -> None:
        super().__init__()
        if not isinstance(method, (Solver, CurvNet)):
            check_choice(method, "method", METHODS)
        self.method, self.fused = method, fused

    def forward(self, x: Tensor, sigma: Tensor | float | None = None) -> Tensor:
        return denoise(x, sigma, method=self.method, fused=self.fused)

    def extra_repr(self) -> str:
        return f"method={self.method!r}" if isinstance(self.method, str) else ""
