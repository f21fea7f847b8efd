"""Reconstructor: an unrolled network for linear inverse problems."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .._utils.archive import Versioned
from .._utils.checks import check_count, check_level
from .._utils.modes import full_precision, plain
from .._utils.pickles import public
from ..data._physics import with_metrics
from ..data._probing import rms
from ..data._scales import Scales, scales_of
from ..data._stated import stated_noise
from ..data._term import DataTerm
from ..noise._profile import OCTAVES, LocalNoise
from ..ops._colour import decorrelate, recorrelate
from ..ops._fusion import fusing, stage
from ..ops._lattice import Boundary
from ..ops._tables import sharing_tables
from ..solvers._core.gradients import operator_guard, with_zero_gradients
from ._curvnet import CurvNet, load_shipped

# Before training, in units of the image's contrast: the denoiser's level falls between these two,
# and the data step weighs the prior by _TRUST·σ² / level².
_FIRST_LEVEL, _LAST_LEVEL, _TRUST, _MOMENTUM = 1.2, 0.15, 0.3, 0.5
_LAST_STEP = 1 / 30  # The closing data step only puts back what the prior should not have taken.
_LEAST_NOISE = 1e-3  # Likewise in units of the contrast.
_CARRIED = 0.7  # The part of one data step that is expected of the next.
_FEATURES, _MEMORY = 7, 32
_THIN = 8  # A volume is not sliced along an axis that would leave a side shorter than this.


class Settings(NamedTuple):
    """The parameters of one stage, for each image, in the problem's own units."""

    level: Tensor
    """The level of the noise that the prior is to remove."""
    weight: Tensor
    """The data's weight in the proximal step."""
    momentum: Tensor
    octaves: Tensor
    """The spectrum of that noise, along the channel axis."""
    sigma: Tensor
    """The level of the noise in the data: as given, or as found by then."""


class Stage(NamedTuple):
    """What one stage hands to the next."""

    image: Tensor
    previous: Tensor
    fitted: Tensor
    """What the denoiser made ``image`` of."""
    pull: Tensor
    """How far the data step had moved that."""
    memory: Tensor
    """The hidden state of the controller's GRU, ``(B, 32)``."""


def _linear(x: Tensor, weight: Tensor, bias: Any) -> Tensor:
    """As a sum, which compiles into the kernels beside it. A matrix product would be its own."""
    return (x[:, None] * weight).sum(2) + bias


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
        return self._step(features, memory, self.clock[k], self.offsets[k])

    @stage
    def _step(
        self, features: Tensor, memory: Tensor, clock: Tensor, offsets: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A GRU, written out: the cell's own call has no rule for vmap, nor for fake tensors."""
        cell, out, memory = self.cell, self.out, memory + clock
        new = _linear(features.to(memory.dtype), cell.weight_ih, cell.bias_ih).chunk(3, 1)
        old = _linear(memory, cell.weight_hh, cell.bias_hh).chunk(3, 1)
        reset, keep = (new[0] + old[0]).sigmoid(), (new[1] + old[1]).sigmoid()
        memory = torch.lerp((new[2] + reset * old[2]).tanh(), memory, keep)
        control = torch.tanh(_linear(memory, out.weight, out.bias) + 3 * offsets)
        return control.to(features.dtype), memory


class Evidence(NamedTuple):
    """How well a stage meets the data, for each image."""

    features: Tensor
    """The controller's input."""
    noise: Tensor
    """As given, or else a first guess at it; in ``unit``."""
    is_blind: Tensor
    filled: Tensor
    """For a mask, the share of the pixels that it keeps."""
    unit: Tensor
    """The measurements' scale: contrast·√gain."""


@stage
def _evidence(
    state: Stage,
    seen: tuple[Tensor, ...],
    y: Tensor,
    weights: Tensor | None,
    force: Tensor,
    scales: Scales,
    sigma: Tensor,
) -> Evidence:
    """``seen`` is what the operator makes of the image, and of the fit that it was denoised from.

    A sigma of zero counts as unknown, since exact data too is best met step by step.
    """
    unit = scales.contrast * scales.gain.sqrt()
    root = 1.0 if weights is None else (weights + 1e-30).sqrt()
    sizes = [rms(root * (x - y), scales.measurements) / unit for x in seen]
    sizes += [rms(force, scales.trace) / unit, rms(state.image - state.fitted) / scales.contrast]
    is_blind = (sigma == 0).expand_as(unit)
    noise = torch.where(is_blind, 0.7 * sizes[0], sigma / unit)
    filled = scales.trace / scales.gain / force[0].numel()
    logs = [(x + _LEAST_NOISE).log().expand_as(unit) / 2 + 1 for x in (*sizes, noise, filled)]
    features = torch.cat((*logs, is_blind.to(unit.dtype)), 1).flatten(1)
    return Evidence(features.clamp(-4, 4), noise, is_blind, filled, unit)


@stage
def _corrected(
    control: Tensor,
    seen: Evidence,
    scales: Scales,
    variance: Tensor,
    strength: Tensor,
    least: Tensor,
) -> Settings:
    """A plain schedule, whose level has this ``variance``, with the controller's corrections."""
    control = control.view(*control.shape, *seen.unit.shape[2:])
    to_noise, to_level, to_weight, to_momentum, octaves = control.split((1, 1, 1, 1, OCTAVES), 1)
    found = torch.maximum(seen.noise * (2 * to_noise).exp(), least / seen.unit)
    noise = strength * torch.where(seen.is_blind, found, seen.noise) + _LEAST_NOISE
    level = (variance + seen.filled * noise**2).sqrt() * (2 * to_level).exp()
    weight = (level / noise) ** 2 / _TRUST * (3 * to_weight).exp() / scales.gain
    return Settings(
        level * scales.contrast, weight, _MOMENTUM + to_momentum, octaves.exp(), noise * seen.unit
    )


@stage
def _with_momentum(state: Stage, momentum: Tensor) -> Tensor:
    return state.image + momentum * (state.image - state.previous)


@stage
def _guide(pull: Tensor, level: Tensor) -> Tensor:
    """What the data step has changed, as the prior is shown it."""
    return torch.asinh(pull / level)


def _data_step(
    data: DataTerm, v: Tensor, weight: Tensor, pull: Tensor, steps: int, is_brief: Tensor | bool
) -> Tensor:
    if is_brief is False:
        return data.prox(v, weight, v, steps)
    brief = data.prox(v, weight, v + _CARRIED * pull, probed=True)
    return (
        brief if is_brief is True else torch.where(is_brief, brief, data.prox(v, weight, v, steps))
    )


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
        fused: run the solver and most other pixelwise work through ``torch.compile``.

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
        return load_shipped("reconstructor", partial(cls, checkpoint=checkpoint, fused=fused))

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
                ``(B,)``. By default it is that of a deepinv physics, or else found on the way, as
                it also is for a sigma of zero.
            strength: a factor on sigma.
            volume: the image is ``(B, C, D, H, W)``.
            boundary: for a ``kernel``.
            inner_iters: steps of conjugate gradients in each data step.
        """
        check_level(strength, "strength", zero=False)
        check_count(inner_iters, "inner_iters")
        has_metrics, truth = keywords.pop("compute_metrics", False), keywords.pop("x_gt", None)
        options: Any = {"fused": self.prior._is_fused, "freeze": self.checkpoint}
        data = DataTerm.build(y, operator, boundary=boundary, volume=volume, **options, **keywords)
        if not data.is_linear:
            raise ValueError("Reconstructor needs a linear operator; use tc.reconstruct")
        images: Iterable[Tensor] = [data.start.clone()]
        if data.y.shape[0] > 0:
            data, level, _ = stated_noise(data, operator, sigma)
            images = (u for u, _ in self.iterates(data, level, strength, inner_iters))
        if has_metrics:  # deepinv's Trainer asks for these to plot.
            return cast(Tensor, with_metrics(map(data.layout.restore, images), truth))
        for u in images:
            last = u
        return data.layout.restore(with_zero_gradients(last, self))

    def iterates(
        self,
        data: DataTerm,
        sigma: Tensor,
        strength: float = 1.0,
        inner_iters: int = 10,
        plan: Sequence[Settings] = (),
        least: float = 0.0,
        is_brief: Tensor | bool = False,
    ) -> Iterator[tuple[Tensor, Settings]]:
        """Each stage's image, as a real batch, and the settings that the controller chose for it.

        Args:
            data: a data term that is built already.
            sigma: with the axes of a batch; zero where it is to be found.
            strength, inner_iters: as in a call.
            plan: pass the settings of one run again, so that all the tiles of an image match.
            least: a floor under the noise that is found, for an operator that is not exact.
            is_brief: for all images or for each, whether a few steps of conjugate gradients will
                do. They are preconditioned, and start from the last stage's.
        """
        compiled = self.prior._compiles(data.start)
        with full_precision(data.y), fusing(compiled):
            scales = scales_of(data)
        factor, floor = sigma.new_full((), strength), sigma.new_full((), least)
        saves = self.checkpoint and torch.is_grad_enabled() and plain()
        guard = operator_guard(data) if saves else lambda: None

        def advance(k: int, state: Stage) -> tuple[Stage, Settings]:
            """A data step and then, in all but the last stage, the prior."""
            guard()
            with full_precision(data.y), fusing(compiled):
                if not plan:
                    now, memory = self._settings(k, state, data, scales, sigma, factor, floor)
                else:
                    now, memory = plan[k], state.memory
                ahead = _with_momentum(state, now.momentum)
                u = fitted = _data_step(data, ahead, now.weight, state.pull, inner_iters, is_brief)
                pull = fitted - ahead
                guide = _guide(pull, now.level) if k < self.stages else None
            if guide is not None:
                u = self._denoise(k, fitted, guide, now.level, now.octaves.flatten(1)[:, None])
            return Stage(u, state.image, fitted, pull, memory), now

        u = data.start
        state = Stage(
            u, u, u, torch.zeros_like(u), self.controller.clock.new_zeros(len(u), _MEMORY)
        )
        run = partial(checkpoint, advance, use_reentrant=False) if saves else advance
        with sharing_tables():
            for k in range(self.stages + 1):
                state, now = run(k, state)
                yield state.image, now

    def _settings(
        self,
        k: int,
        state: Stage,
        data: DataTerm,
        scales: Scales,
        sigma: Tensor,
        strength: Tensor,
        least: Tensor,
    ) -> tuple[Settings, Tensor]:
        """Of stage k; and the controller's new memory."""
        measured = data.forward(state.image), data.forward(state.fitted)
        force = data.adjoint(data.weighted(measured[0] - data.y))
        seen = _evidence(state, measured, data.y, data.weights, force, scales, sigma)
        control, memory = self.controller(k, seen.features, state.memory)
        fall = (_LAST_LEVEL / _FIRST_LEVEL) ** min(1, k / max(1, self.stages - 1))
        variance = seen.unit.new_full((), (_FIRST_LEVEL * fall) ** 2)
        now = _corrected(control, seen, scales, variance, strength, least)
        if k == self.stages:
            now = now._replace(weight=_LAST_STEP * now.weight, momentum=0 * now.momentum)
        return now, memory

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

        def flipped(t: Tensor) -> Tensor:
            return t.flip(flips) if flips else t.contiguous()

        planes, guide = (decorrelate(flipped(t.mT if k & 1 else t)) for t in (x, guide))
        noise = LocalNoise(level, None, octaves)
        residual = flipped(recorrelate(self.prior.residual(planes, noise, guide=guide)))
        return x + (residual.mT if k & 1 else residual)


_SHIPPED_STAGES = {"reconstructor": 12, "deblurrer": 5}


def shipped(name: str, fused: bool, weights: bool = True) -> Reconstructor:
    """For ``cached_module``. The deblurrer is trained on blurs alone, so it needs fewer stages."""
    make = partial(Reconstructor, stages=_SHIPPED_STAGES[name], fused=fused)
    return load_shipped(name, make) if weights else make()
