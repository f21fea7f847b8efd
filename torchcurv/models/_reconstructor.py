"""Reconstructor: an unrolled network for linear inverse problems."""

import math
from importlib import resources
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .._utils.archive import load_model
from .._utils.checks import batch_parameter, check_count, check_level
from .._utils.modes import full_precision, plain
from .._utils.pickles import public
from ..noise._profile import OCTAVES, LocalNoise
from ..ops._colour import decorrelate, recorrelate
from ..ops._filters import local_mean
from ..ops._lattice import Boundary, lattice
from ..ops._pointwise import total, within
from ..ops._spectral import Spectrum
from ..solvers._core.arguments import batched
from ..solvers._core.data_term import DataTerm
from ..solvers._core.gradients import operator_guard, with_zero_gradients
from ..solvers._core.parameters import Versioned
from ..solvers._core.probing import probe, quotient
from ._curvnet import CurvNet

# Before training, in units of the image's contrast: the denoiser's level falls between these two,
# and the data step weighs the prior by _TRUST·σ² / level².
_FIRST_LEVEL, _LAST_LEVEL, _TRUST, _MOMENTUM = 1.2, 0.15, 0.3, 0.5
_LEAST_NOISE = 1e-3  # Likewise in units of the contrast.
_FEATURES, _MEMORY = 7, 32
_THIN = 8  # A volume is not sliced along an axis that would leave a side shorter than this.


class Scales(NamedTuple):
    """What makes a problem free of units, for each image."""

    contrast: Tensor
    """Of the first guess, against its local mean."""
    gain: Tensor
    """The typical eigenvalue of ``AᵀA``, among those that are not zero."""
    trace: Tensor
    measurements: Tensor
    """How many of them are not zero."""


class Stage(NamedTuple):
    """What one stage hands to the next."""

    image: Tensor
    previous: Tensor
    fitted: Tensor
    """What the denoiser made ``image`` of."""
    memory: Tensor


def _rms(x: Tensor, count: Tensor | None = None) -> Tensor:
    """For each image, in any unit, and with a gradient of zero at zero."""
    size = x.detach().abs().amax(within(x), keepdim=True)
    square = total(quotient(x, size) ** 2) + 1e-12
    return (
        size
        * (
            square / math.prod(x.shape[1:]) if count is None else quotient(square, count) + 1e-30
        ).sqrt()
    )


def _scales(data: DataTerm) -> Scales:
    noise, u = probe(data.start), data.start
    noise = noise / _rms(noise)
    answer = data.normal(noise)
    mean = (noise * answer).mean(within(u), keepdim=True)
    mean = torch.where(mean > 0, mean, 1)
    contrast = _rms(u - local_mean(u, 8)) + 1e-4 * _rms(u)
    count = total((data.weighted(data.y) != 0).to(u.dtype)).clamp(min=1)
    gain = mean * (_rms(answer / mean) ** 2).clamp(min=1)
    return Scales(torch.where(contrast > 0, contrast, 1), gain, mean * u[0].numel(), count)


class Controller(nn.Module):
    """A small recurrent network that sets each stage's weights from how well the data is met.

    That lets one set of weights serve any operator, and find the noise level where none is given.
    """

    def __init__(self, stages: int) -> None:
        super().__init__()
        self.cell = nn.GRUCell(_FEATURES, _MEMORY)
        self.clock = nn.Parameter(torch.zeros(stages + 1, _MEMORY))
        self.out = nn.Linear(_MEMORY, 4 + OCTAVES)
        self.offsets = nn.Parameter(torch.zeros(stages + 1, 4 + OCTAVES))
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(self, k: int, features: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """Corrections, each between −1 and 1, and the new memory."""
        memory = self.cell(features.to(memory.dtype), memory + self.clock[k])
        return torch.tanh(self.out(memory) + 3 * self.offsets[k]).to(features.dtype), memory


@public()
class Reconstructor(Versioned):
    """An unrolled network for MRI, CT, deconvolution, super-resolution and inpainting.

    Half-quadratic splitting with momentum: each stage takes a proximal step on the
    :class:`DataTerm`, and denoises the result with one shared :class:`CurvNet`. Three channels are
    RGB, and others, like a complex image's two parts, are denoised apart. A volume's stages slice
    it along each axis in turn. A learned prior can lose or invent fine detail.

    Args:
        regulariser, width: of the CurvNet.
        stages: how many times it is applied.
        checkpoint: recompute each stage in the backward pass instead of storing it.
        fused: run CurvNet's solver through ``torch.compile``.

    >>> x, keep = torch.rand(1, 1, 1, 32).expand(1, 1, 32, 32), torch.rand(32, 32) < 0.5
    >>> u = tc.Reconstructor.pretrained()(keep * x, (lambda u: keep * u,) * 2, 0.01)
    >>> tc.metrics.psnr(u, x) > 20
    tensor([True])
    """

    def __init__(
        self,
        regulariser: str = "elastica",
        *,
        width: int = 32,
        stages: int = 12,
        checkpoint: bool = False,
        fused: bool = False,
    ) -> None:
        super().__init__()
        self.stages, self.checkpoint = check_count(stages, "stages"), checkpoint
        self.prior = CurvNet(
            regulariser, width=width, num_iters=2, profiled=True, clip_slopes=True, fused=fused
        )
        # The prior also sees what the data step has just changed.
        self.prior.network.head_maps = guided = nn.Conv2d(6, width, 3, padding=1, bias=False)
        nn.init.zeros_(guided.weight)
        self.controller = Controller(stages)

    @classmethod
    def pretrained(cls, *, checkpoint: bool = False, fused: bool = False) -> "Reconstructor":
        """The shipped network, trained over many simulated operators and noise levels."""
        with resources.as_file(resources.files(__package__) / "reconstructor.safetensors") as path:
            return load_model(path, lambda _, kw: cls(**kw, checkpoint=checkpoint, fused=fused))[0]

    def forward(
        self,
        y: Tensor,
        operator: Any = None,
        sigma: Tensor | float | None = None,
        *,
        strength: float = 1.0,
        volume: bool = False,
        boundary: Boundary = "neumann",
        inner_iters: int = 10,
        **keywords: Any,
    ) -> Tensor:
        """The image whose measurements are ``y``.

        Args:
            operator, **keywords: the data keywords of :class:`Solver`.
            sigma: the noise's standard deviation in ``y``, or in each of its two parts: a float or
                ``(B,)``. By default it is that of a deepinv physics, or else found on the way.
            strength: a factor on sigma.
            volume: the image is ``(B, C, D, H, W)``.
            boundary: for a ``kernel``.
            inner_iters: steps of conjugate gradients in each data step.
        """
        for name in keywords.keys() - set(DataTerm.keywords):
            known = ", ".join(DataTerm.keywords)
            raise TypeError(f"Reconstructor takes no argument {name!r}; use {known}")
        check_level(strength, "strength", zero=False)
        check_count(inner_iters, "inner_iters")
        model: Any = getattr(operator, "noise_model", None)
        if sigma is None and type(model).__name__ == "GaussianNoise":
            sigma = model.sigma
        given = {k: v for k, v in (keywords | {"operator": operator}).items() if v is not None}
        grid = lattice(boundary, 2 + volume)
        with full_precision(y):
            options = {"restores": True, "coupled": True, "freeze": self.checkpoint}
            f, like, layout = batched(y, given, 2 + volume, **options)
            if len(f) == 0:
                return layout.restore(with_zero_gradients(like.clone(), self))
            data = DataTerm(
                f, like, given, grid, Spectrum(like, grid, "kernel" not in given), False
            )
            scales = _scales(data)
        if sigma is not None:
            if not isinstance(sigma, Tensor):
                check_level(sigma, "sigma")
            elif sigma.numel() not in (1, len(f)):
                raise ValueError(
                    f"sigma has shape {tuple(sigma.shape)}; give a float or one value for each "
                    "image, and weights= for noise that differs between measurements"
                )
            sigma = batch_parameter(
                sigma.flatten() if isinstance(sigma, Tensor) else sigma, f, "sigma"
            )
        saves = self.checkpoint and torch.is_grad_enabled() and plain()
        guard = operator_guard(data) if saves else lambda: None

        def advance(k: int, state: Stage) -> Stage:
            guard()
            return self._stage(k, state, data, scales, sigma, strength, inner_iters)

        u = data.start
        state = Stage(u, u, u, self.controller.clock.new_zeros(len(u), _MEMORY))
        for k in range(self.stages + 1):
            state = (
                checkpoint(advance, k, state, use_reentrant=False) if saves else advance(k, state)
            )
        return layout.restore(with_zero_gradients(state.image, self))

    def _stage(
        self,
        k: int,
        state: Stage,
        data: DataTerm,
        scales: Scales,
        sigma: Tensor | None,
        strength: float,
        inner_iters: int,
    ) -> Stage:
        """A data step and then, in all but the last stage, the prior."""
        (image, previous, fitted, memory), contrast = state, scales.contrast
        with full_precision(image):
            unit = contrast * scales.gain.sqrt()  # Of the data.
            root = 1.0 if data.weights is None else (data.weights + 1e-30).sqrt()
            misfits = [root * (data.forward(u) - data.y) for u in (image, fitted)]
            levels = [_rms(r, scales.measurements) / unit for r in misfits]
            levels += [_rms(data.adjoint(root * misfits[0]), scales.trace) / unit]
            levels += [_rms(image - fitted) / contrast]
            noise = 0.7 * levels[0] if sigma is None else sigma.clamp(min=0) / unit
            filled = scales.trace / scales.gain / image[0].numel()
            logs = [
                (x + _LEAST_NOISE).log().expand_as(unit) / 2 + 1 for x in (*levels, noise, filled)
            ]
            features = torch.cat((*logs, torch.full_like(unit, sigma is None)), 1).flatten(1)
            control, memory = self.controller(k, features.clamp(-4, 4), memory)
            louder, smoother, tighter, faster = control[:, :4].T.reshape(4, *unit.shape)

            noise = (
                strength * (noise * (2 * louder).exp() if sigma is None else noise) + _LEAST_NOISE
            )
            fall = (_LAST_LEVEL / _FIRST_LEVEL) ** min(1, k / max(1, self.stages - 1))
            level = ((_FIRST_LEVEL * fall) ** 2 + filled * noise**2).sqrt() * (2 * smoother).exp()
            weight = (level / noise) ** 2 / _TRUST * (3 * tighter).exp()
            is_last = k == self.stages
            ahead = image if is_last else image + (_MOMENTUM + faster) * (image - previous)
            weight = weight / 30 if is_last else weight  # It only takes up what the prior has left.
            fitted = data.prox(ahead, weight / scales.gain, ahead, inner_iters)
        if is_last:
            return Stage(fitted, image, fitted, memory)
        guide = torch.asinh((fitted - ahead) / (level * contrast))
        denoised = self._denoise(k, fitted, guide, level * contrast, control[:, None, 4:].exp())
        return Stage(denoised, image, fitted, memory)

    def _denoise(self, k: int, x: Tensor, guide: Tensor, level: Tensor, octaves: Tensor) -> Tensor:
        """Each stage sees another mirror image, so that the prior's errors do not add up."""
        if x.ndim == 5:
            axis = 2 + k % 3 if min(x.shape[2:]) >= _THIN else 2
            count = x.shape[axis]
            slices = [t.movedim(axis, 1).flatten(0, 1) for t in (x, guide)]
            each = [t.repeat_interleave(count, 0) for t in (level[:, :, 0], octaves)]
            u = self._denoise(k, slices[0], slices[1], each[0], each[1])
            return u.unflatten(0, (-1, count)).movedim(1, axis)
        flips = [dim for dim, on in ((-2, k & 2), (-1, k & 4)) if on]
        planes, guide = (decorrelate((t.mT if k & 1 else t).flip(flips)) for t in (x, guide))
        noise = LocalNoise(level, None, octaves)
        residual = recorrelate(self.prior.residual(planes, noise, guide=guide)).flip(flips)
        return x + (residual.mT if k & 1 else residual)
