"""The rule that gives the energy's parameters from an image's contrast, its noise and its operator.

A plain rule takes the prior's scale from the contrast and the noise, and weighs the data by the
noise. A :class:`CurvaturePrior` holds a small network, trained with it, that corrects those values.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...data._newton import quadratic_model
from ...data._probing import probe, quotient, rms
from ...data._scales import contrast_of, is_uneven, local_gain, without_extremes
from ...data._term import DataTerm
from ...ops._differences import div, grad
from ...ops._filters import local_mean
from ...ops._lattice import lattice
from ...ops._pointwise import total
from ...priors._curvature import RULE_INPUTS, CurvaturePrior
from ...priors._custom import energy_of, takes_scale

TAU = 0.125
"""The step size round which the shipped prior is trained."""
_DETAIL = 0.4  # The contrast under which structure counts as noise, over that of the image.
_LEAST_NOISE = 0.01  # Over that detail.
_UNSEEN = 1e-5  # Of the gain: an area with less, such as a clipped one, counts as a hole.
_FORCE = 2.0  # The gradient of total variation on white noise, in the root mean square.


class Setting(NamedTuple):
    """The parameters of :class:`LearnedCurvature`, for each image."""

    lam: Tensor
    scale: Tensor
    noise: Tensor
    tau: Tensor


class Settings(NamedTuple):
    main: Setting
    finish: Setting
    """For the last iterations, which put back some of what a minimum smooths away."""


class Reading(NamedTuple):
    """What the rule is told of each image."""

    detail: Tensor
    sigma: Tensor
    """The noise, as a pixel that is measured has it."""
    gain: Tensor
    features: Tensor
    """``(B, RULE_INPUTS − 1)``, with no unit."""

    def corrections(self, rule: Tensor, is_finish: bool) -> Tensor:
        """The logarithms of the factors on the detail, the noise, ``lam`` and ``tau``."""
        x = torch.cat((self.features, torch.full_like(self.features[:, :1], is_finish)), 1)
        first, second = rule.to(x).tensor_split([RULE_INPUTS], 1)
        hidden = (x[:, None] * first).sum(2).tanh()
        return 2 * ((hidden[:, :, None] * second).sum(1) / 2).tanh()

    def setting(self, rule: Tensor | None, is_finish: bool = False) -> Setting:
        factors: Any = [torch.ones_like(self.detail)] * 4
        if rule is not None:
            factors = [x.view_as(self.detail) for x in self.corrections(rule, is_finish).exp().T]
        detail = factors[0] * self.detail
        level = factors[1] * (self.sigma + _LEAST_NOISE * self.detail) / detail
        growth = torch.sqrt(1 + level**2)
        lam = factors[2] * (growth / level) ** 2 / self.gain
        return Setting(lam, detail * growth, level / growth, factors[3] * TAU)


def _evened(noise: Tensor, answer: Tensor) -> Tensor:
    """A Hessian's answer to noise, as if all areas that it sees had the same gain.

    Otherwise the most sensitive area would set the prior, which would then blur all the others.
    That gain is the geometric mean, and at most twice the harmonic one.
    """
    gain = local_gain(noise, answer) + _UNSEEN
    is_seen = (gain > 2 * _UNSEEN).to(gain.dtype)
    log, inverse = (quotient(total(is_seen * x), total(is_seen)) for x in (gain.log(), 1 / gain))
    return answer / gain / torch.maximum((-log).exp(), inverse / 2)


def _operator_traits(data: DataTerm) -> tuple[Tensor, list[Tensor]]:
    """The typical eigenvalue of the Hessian; the share of those that are not zero; and two ratios
    that say how they fall with frequency. Long waves are left out, so the size does not matter.
    """
    hessian = data.normal if data.is_quadratic else quadratic_model(data, data.start)[1]
    noise, grid = probe(data.start), lattice(data.grid.boundary, data.start.ndim - 2)
    noise = noise - 0.9 * local_mean(noise, 8)
    answer = hessian(noise)
    if data.root is None:  # The rule has learned how the gain varies under photon noise.
        is_evened = is_uneven(data, noise, answer) | (not data.is_linear)
        answer = torch.where(is_evened, _evened(noise, answer), answer)
    mean = quotient(total(noise * answer), total(noise * noise))
    mean = torch.where(mean > 0, mean, 1)
    pairs = [(answer / mean, noise)]
    for _ in range(2):
        answer, noise = (div(grad(x, grid), grid) for x in pairs[-1])
        pairs.append((answer, noise))
    sizes = [quotient(rms(answer), rms(noise)) + 1e-4 for answer, noise in pairs]
    spread = sizes[0].clamp(min=1) ** 2
    return mean * spread * data.coarse_gain, [1 / spread, sizes[1] / sizes[0], sizes[2] / sizes[1]]


def appearance(u: Tensor, noise: Tensor | float = 0.0) -> Tensor:
    """Three channels for each image: its contrast, how evenly its slopes are spread nearby, and how
    steep they are. Under white ``noise``, a contrast that is lost in it counts as faint.
    """
    contrast = contrast_of(u)
    steps = grad(without_extremes(u) / contrast, lattice("neumann", u.ndim - 2))
    slopes = (torch.stack(steps).square().sum(0).mean(1, keepdim=True) + 1e-4).sqrt()
    steepness, share = rms(slopes), (noise / contrast) ** 2
    evenness = rms(local_mean(slopes, 4)) / steepness
    return torch.cat(
        (contrast * (torch.relu(1 - share) + 0.05 * share).sqrt(), evenness, steepness), 1
    )


def read(data: DataTerm, sigma: Tensor, looks: Tensor, is_probed: bool = True) -> Reading:
    """``sigma`` is the noise in a measurement of weight one, and ``looks`` the :func:`appearance`
    of the image so far. Unless ``is_probed``, each pixel is taken to be measured once.
    """
    contrast, evenness, steepness = looks.split(1, 1)
    channels, one = data.start.shape[1], torch.ones_like(total(data.start))
    is_probed &= not (data.is_pointwise and data.weights is None and data.is_quadratic)
    gain, traits = _operator_traits(data) if is_probed else (one, [one] * 3)
    detail, sigma = _DETAIL * math.sqrt(channels) * contrast * one, sigma / gain.sqrt()
    level = (sigma / detail + _LEAST_NOISE).log().clamp(max=3) / 2 + 1
    is_light = data.root is not None and data.root.is_on
    flags = channels > 1, channels == 3, data.grid.volume, is_light, True
    image = (one * x.clamp(-3, 3) for x in (4 * evenness.log() + 1.2, 2 * steepness.log()))
    features = *image, level, *(x.log().clamp(-4, 0) / 2 for x in traits), *(one * x for x in flags)
    return Reading(detail, sigma, gain, torch.cat(features, 1).flatten(1))


def settings_for(prior: Any, data: DataTerm, reading: Reading) -> Settings:
    if isinstance(prior, CurvaturePrior):
        return Settings(reading.setting(prior.rule), reading.setting(prior.rule, is_finish=True))
    setting = reading.setting(None)
    if not takes_scale(prior):
        setting = _in_own_unit(setting, prior, data)
    return Settings(setting, setting)


def _in_own_unit(setting: Setting, prior: Any, data: DataTerm) -> Setting:
    """A prior that takes no ``scale`` has a unit of its own, which ``lam`` and ``tau`` make up for.

    It is given the force that total variation, times the scale, has on noise of that size.
    """
    noise, scale = probe(data.start), setting.scale
    with torch.no_grad():
        energy = energy_of(prior, setting.noise, data.start, data.grid)
        gradient = energy(noise * (scale / rms(noise)), scale)[1]
    force = quotient(rms(gradient), _FORCE * scale)
    force = torch.where(force > 0, force, 1)
    return setting._replace(lam=setting.lam * force, tau=setting.tau / force)
