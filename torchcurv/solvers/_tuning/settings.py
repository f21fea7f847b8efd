"""The rule that gives the learned energy's parameters from an image's contrast and its noise."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...data._newton import quadratic_model
from ...data._probing import probe, quotient, rms
from ...data._scales import contrast_of, scales_of, typical_gain
from ...data._term import DataTerm
from ...priors._custom import energy_of, takes_scale

TAU = 0.125
"""The step size that the shipped prior is trained for."""
WARM_CONTRAST = 1.5
"""An image that is restored already has lost some contrast, by about this factor."""
_DETAIL = 0.26  # The contrast under which structure counts as noise, over that of the image.
_LEAST_NOISE = 0.01  # Over the prior's scale.
_SPARSITY_POWER = -0.35  # The fewer the measurements, the more contrast a first guess misses.
_LEAST_FILLED = 0.02
_FORCE = 2.0  # The gradient of total variation on white noise, in the root mean square.


class Setting(NamedTuple):
    """The parameters of :class:`LearnedCurvature`, for each image."""

    lam: Tensor
    scale: Tensor
    noise: Tensor
    tau: Tensor | float = TAU

    def finer(self) -> "Setting":
        """The setting for the same noise, and half the contrast."""
        factor = torch.sqrt(self.noise**2 + (1 - self.noise**2) / 4)
        return Setting(self.lam * factor**2, self.scale * factor, self.noise / factor, self.tau)


def pixel_setting(contrast: Tensor, sigma: Tensor) -> Setting:
    """The rule under which the shipped prior is trained, for data that are pixels."""
    detail = _DETAIL * contrast
    level = sigma / detail + _LEAST_NOISE
    growth = torch.sqrt(1 + level**2)
    return Setting((growth / level) ** 2, detail * growth, level / growth)


def expected_contrast(data: DataTerm) -> Tensor:
    """The contrast that the image will have, as guessed from the smooth least-squares fit."""
    scales, image = scales_of(data), data.start[0]
    filled = (scales.trace / scales.gain / image.numel()).clamp(_LEAST_FILLED, 1)
    return math.sqrt(len(image)) * scales.contrast * filled**_SPARSITY_POWER


def restored_contrast(data: DataTerm) -> Tensor:
    """The same from a ``start`` that is good already, as the prior sees it."""
    return WARM_CONTRAST * contrast_of(data.start if data.root is None else data.root(data.start))


def setting_for(data: DataTerm, sigma: Tensor, contrast: Tensor | None = None) -> Setting:
    """The rule for any data term. ``sigma`` is the noise in a measurement of weight one."""
    hessian = data.normal if data.is_quadratic else quadratic_model(data, data.start)[1]
    gain = typical_gain(hessian, data.start)
    contrast = expected_contrast(data) if contrast is None else contrast
    found = pixel_setting(contrast, sigma / gain.sqrt())
    return found._replace(lam=found.lam / gain)


def for_prior(setting: Setting, prior: Any, like: Tensor, grid: Any) -> Setting:
    """A prior that takes no ``scale`` has a unit of its own, which ``lam`` and ``tau`` make up for.

    It is given the force that total variation, times the scale, has on noise of that size.
    """
    if takes_scale(prior):
        return setting
    noise, scale = probe(like), setting.scale.reshape(-1, *(1,) * (like.ndim - 1))
    with torch.no_grad():
        gradient = energy_of(prior, setting.noise, like, grid)(noise * (scale / rms(noise)), scale)[
            1
        ]
    force = quotient(rms(gradient), _FORCE * scale)
    force = torch.where(force > 0, force, 1).view_as(setting.scale)
    return setting._replace(lam=setting.lam * force, tau=setting.tau / force)
