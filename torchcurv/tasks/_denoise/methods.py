"""The denoising methods, and the table that names them."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..._utils.modes import plain, recorded, traced
from ..._utils.module_cache import cached_module
from ...data._term import DataTerm
from ...models._curvnet import CurvNet
from ...noise._profile import LocalNoise
from ...noise._units import NOISE_LEVEL, Noise, noise_units, plane_levels
from ...ops._colour import decorrelate, recorrelate
from ...priors._curvature import CurvaturePrior
from ...solvers import (
    ElasticaALM,
    ElasticaSplitting,
    GaussianCurvature,
    LearnedCurvature,
    Solver,
    TotalVariation,
)
from ...solvers._core.gradients import with_zero_gradients
from ...solvers._tuning.denoising import STEPS, denoised
from ...solvers._tuning.descent import ITERATIONS
from ...solvers._tuning.settings import appearance
from .._shared import rules
from .._shared.learned import check_model
from .._shared.tiling import OVERLAP
from .whitening import multiscale_residual

# Coarse noise hardly shows in differences. Counted in full, it makes any picture seem plain.
_COARSE_SHOWN = 1.2


class Method(nn.Module):
    """Called with a tile in opponent colours, its noise and :meth:`detail`; gives the residual."""

    overlap = OVERLAP
    """How many pixels neighbouring tiles must share."""
    spatial_dims = 2

    def detail(self, x: Tensor, noise: Noise) -> Tensor | None:
        """What the method needs to know of the whole image, before that is cut into tiles."""
        return None


class NetworkDenoiser(Method):
    def __init__(self, model: CurvNet) -> None:
        super().__init__()
        self.model, self.overlap = model, 32 if model.profiled else OVERLAP

    def forward(self, planes: Tensor, noise: LocalNoise, detail: None) -> Tensor:
        return with_zero_gradients(self.model.residual(planes, noise), self.model)


class ShippedNetwork(NetworkDenoiser):
    """On a large image with real noise, it uses a processor's bfloat16, if there is that."""

    def forward(self, planes: Tensor, noise: LocalNoise, detail: None) -> Tensor:
        is_large = noise.octaves is not None and planes.shape[-2:].numel() >= 256**2
        can = planes.is_cpu and planes.dtype == torch.float32 and plain() and not recorded(planes)
        processor: Any = getattr(torch.cpu, "get_capabilities", dict)  # Older torch does not say.
        if not (is_large and can and processor().get("avx512_bf16")):
            return self.model.residual(planes, noise)
        with torch.autocast("cpu", torch.bfloat16):
            return self.model.residual(planes, noise)


class TrainedSolver(Method):
    """A user's solver, which sees each image at the noise level of its training."""

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        self.solver, self.spatial_dims = solver, solver.spatial_dims

    def forward(self, planes: Tensor, noise: LocalNoise, detail: None) -> Tensor:
        ratio = (self.solver.trained_sigma or NOISE_LEVEL) / NOISE_LEVEL
        return multiscale_residual(lambda f: self.solver(ratio * f) / ratio, planes, noise)


class ClassicalDenoiser(Method):
    """A solver whose parameters come from the fitted rule of that name."""

    def __init__(self, rule: str, solver: Solver, volume: Sequence[float] | None) -> None:
        super().__init__()
        self.rule, self.solver, self.spatial_dims = rule, solver, solver.spatial_dims
        self.weight = 1.0 if volume is None else rules.volume_weight(volume)
        self.finish = None
        if rule == "elastica":  # ALM leaves small steps in shading, which the splitting rounds off.
            a, b = 0.015 * self.weight, 0.003 * self.weight
            self.finish = ElasticaSplitting(a=a, b=b, tau=0.5, num_iters=4, spacing=volume)

    def detail(self, x: Tensor, noise: Noise) -> Tensor:
        blocks, levels = decorrelate(rules.block_means(x)), plane_levels(noise, x, _COARSE_SHOWN)
        return rules.detail(blocks, levels, 2 if self.rule == "surface" else 1)

    def forward(self, planes: Tensor, noise: LocalNoise, detail: Tensor) -> Tensor:
        values = rules.parameters(self.rule, detail)
        if self.weight != 1:
            values |= {name: self.weight * values[name] for name in "ab" if name in values}

        def smooth(f: Tensor) -> Tensor:
            u = rules.solve_each_channel(self.solver, f, values)
            return u if self.finish is None else rules.solve_each_channel(self.finish, u, {})

        return multiscale_residual(smooth, planes, noise)


class EnergyDenoiser(Method):
    """The learned curvature energy. It takes RGB together, and other channels one by one."""

    overlap = 48

    def __init__(self, prior: Any, fused: bool, volume: Sequence[float] | None = None) -> None:
        super().__init__()
        options: Any = {"fused": fused, "spacing": volume}
        is_quick = prior is None or isinstance(prior, CurvaturePrior)
        count = STEPS if is_quick else ITERATIONS
        self.solver = LearnedCurvature(prior=prior, num_iters=count, edge_aware=True, **options)
        self.spatial_dims = self.solver.spatial_dims

    @staticmethod
    def _images(x: Tensor) -> Tensor:
        return x if x.shape[1] == 3 else x.flatten(0, 1)[:, None]

    def detail(self, x: Tensor, noise: Noise) -> Tensor:
        """The appearance, in the unit of the solver's input."""
        f = noise_units(decorrelate(x), plane_levels(noise, x))[0]
        return appearance(self._images(f), NOISE_LEVEL).reshape(
            x.shape[0], -1, *(1,) * (x.ndim - 2)
        )

    def forward(self, planes: Tensor, noise: LocalNoise, detail: Tensor) -> Tensor:
        def smooth(f: Tensor) -> Tensor:
            solver, images = self.solver, self._images(recorrelate(f))
            looks = detail.reshape(-1, 3, *(1,) * (f.ndim - 2))
            sigma = torch.full_like(looks[:, :1], NOISE_LEVEL)
            data = DataTerm.build(images, volume=f.ndim == 5, spacing=solver.spacing)
            u = denoised(solver, data, sigma, looks, solver.num_iters)
            return decorrelate(u.reshape(f.shape))

        return multiscale_residual(smooth, planes, noise)


# Of the elastica solvers, ALM gives the best image in few iterations once its penalties are fitted.
_TABLE: dict[str, Callable[..., Any]] = {
    "curvnet": CurvNet,
    "learned-curvature": LearnedCurvature,
    "elastica": partial(ElasticaALM, num_iters=20),
    "gaussian-curvature": partial(GaussianCurvature, momentum=0.9, coarse_iters=6, num_iters=8),
    "tv": partial(TotalVariation, num_iters=20),
    "surface": partial(GaussianCurvature, momentum=0.9, coarse_iters=10, num_iters=13),
}
METHODS = tuple(name for name in _TABLE if name != "surface")  # That is smooth_surface's own.


def _build(name: str, fused: bool, volume: Sequence[float] | None, weights: bool = True) -> Method:
    if name == "curvnet":
        shape: Any = {"num_iters": 1, "clip_slopes": True, "fast_colour": True, "deep_grey": True}
        make = CurvNet.pretrained if weights else partial(CurvNet, **shape)
        return ShippedNetwork(make(profiled=True, fused=fused))
    if name == "learned-curvature":
        prior = None if weights else CurvaturePrior()
        return EnergyDenoiser(prior, fused, volume)
    return ClassicalDenoiser(name, _TABLE[name](fused=fused, spacing=volume), volume)


def pick(
    method: str | nn.Module, x: Tensor, fused: bool, spacing: Sequence[float] | None = None
) -> Method:
    """The method for the batch ``x``."""
    if isinstance(method, CurvNet):
        return NetworkDenoiser(method)
    if isinstance(method, EnergyDenoiser):
        volume = rules.volume_spacing(spacing) if x.ndim == 5 else None
        with torch.device(x.device):
            return EnergyDenoiser(method.solver.prior, fused, volume)
    if isinstance(method, Solver):
        return TrainedSolver(method)
    if x.ndim < 5 or method == "curvnet":
        return cached_module(_build, x, method, fused, None)
    if method == "gaussian-curvature":
        raise ValueError(
            "method='gaussian-curvature' does not take volumes: it treats an image as a surface; "
            "use 'curvnet', 'learned-curvature', 'elastica' or 'tv'"
        )
    return cached_module(_build, x, method, fused, rules.volume_spacing(spacing))


def check_method(method: str | nn.Module, names: Sequence[str] = METHODS) -> None:
    if not isinstance(method, EnergyDenoiser):
        check_model(method, names, network=CurvNet)


def with_prior(method: str | nn.Module, prior: Any, fused: bool) -> str | nn.Module:
    """The method for a call that may have ``prior=``."""
    if prior is None:
        return method
    check_model(None if method == "curvnet" else method, (None, *METHODS), prior, network=CurvNet)
    return EnergyDenoiser(prior, fused)


def sees_raw_pixels(method: str | nn.Module) -> bool:
    """Whether it is a solver that must get the image as it is, whatever the noise."""
    return isinstance(method, Solver) and (method.counts_photons or not method.trained_sigma)


def warn_if_unheeded(method: str | nn.Module, **levels: object) -> None:
    """A solver that sees raw pixels has no use for what the caller has said of the noise."""
    given = [name for name, value in levels.items() if value is not None]
    if given and isinstance(method, Solver) and sees_raw_pixels(method) and not traced():
        mend = "set its trained_sigma to the level of white noise that its weights suit"
        mend = "change its weights instead" if method.counts_photons else mend
        warnings.warn(
            f"{' and '.join(given)} has no effect on this {type(method).__name__}, which sees the "
            f"pixels as they are; {mend}",
            stacklevel=3,
        )
