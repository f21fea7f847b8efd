"""What is known of an image's noise, and what that means for each of its pixels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._migrations.states import allow_old_profiles
from .._utils.pickles import public
from ..ops._filters import binomial, enlarged, reduced
from ..ops._pointwise import guarded

KNOTS = 8
OCTAVES = 4
OCTAVE_SHARES = (192 / 255, 48 / 255, 12 / 255, 3 / 255)
"""How much of white noise's variance lies in each octave, the finest first."""

_OPPONENTS = ("luminance", "red-blue", "green-magenta")


class LocalNoise(NamedTuple):
    """The noise of a batch as a denoiser needs it. For RGB, the channels are the opponent ones."""

    sigma: Tensor
    """The standard deviation; it broadcasts to the batch."""
    growth: Tensor | None = None
    """Its derivative in the brightness, at half resolution; None if it does not follow that."""
    octaves: Tensor | None = None
    """As in :class:`NoiseProfile`; None for white noise."""

    def varies(self) -> bool:
        """Whether ``sigma`` is a map."""
        return any(size != 1 for size in self.sigma.shape[2:])


@public("torchcurv.noise")
@dataclass(frozen=True, eq=False, repr=False)
class NoiseProfile:
    """How strong the noise of each image is, by brightness, channel and scale.

    :func:`estimate` makes one, and ``tc.denoise(x, noise=profile)`` takes it. Indexing picks
    images, and the profile of one image serves a whole batch. Three channels are described as
    luminance and two colour differences, all against the mean of R, G and B.

    >>> profile = tc.noise.estimate(tc.noise.gaussian(torch.zeros(2, 1, 128, 128), 0.1, seed=0))
    >>> len(profile), round(profile[0].level.item(), 2)
    (2, 0.1)
    """

    brightness: Tensor
    """``(B, C, K)``: rising values of the image, in its own unit."""
    sigma: Tensor
    """``(B, C, K)``: the noise's standard deviation at each of them."""
    octaves: Tensor
    """``(B, C, 4)``: the white level that would fill each octave alike, over ``sigma``. The finest
    comes first, and white noise has all ones."""
    level: Tensor
    """``(B, C)``: the root mean square of the noise over the image that was measured."""

    def _tensors(self) -> tuple[Tensor, ...]:
        return self.brightness, self.sigma, self.octaves, self.level

    def __len__(self) -> int:
        return self.level.shape[0]

    def __getitem__(self, images: int | slice | Tensor) -> "NoiseProfile":
        if isinstance(images, slice) or (isinstance(images, Tensor) and images.ndim):
            return NoiseProfile(*(x[images] for x in self._tensors()))
        return NoiseProfile(*(x[images][None] for x in self._tensors()))

    def __iter__(self) -> Iterator["NoiseProfile"]:
        return (self[index] for index in range(len(self)))

    def to(self, *args: torch.device | torch.dtype | str | Tensor) -> "NoiseProfile":
        """On another device or in another dtype, as ``Tensor.to``."""
        return NoiseProfile(*(x.to(*args) for x in self._tensors()))  # type: ignore[call-overload]

    def __repr__(self) -> str:
        lines = []
        for index, image in enumerate(self.to("cpu")[:4]):
            rows = zip(*(x[0].tolist() for x in image._tensors()), strict=True)
            for channel, (at, sigma, octaves, level) in enumerate(rows):
                name = _OPPONENTS[channel] if self.level.shape[1] == 3 else f"channel {channel}"
                lines.append(
                    f"  {f'image {index}, ' * (len(self) > 1)}{name}: sigma {level:.3g} "
                    f"({sigma[1]:.3g} at brightness {at[1]:.3g}, {sigma[-2]:.3g} at {at[-2]:.3g}); "
                    f"fine to coarse {', '.join(f'{level * o:.3g}' for o in octaves)}"
                )
        more = [f"  and {len(self) - 4} more images"] * (len(self) > 4)
        return "\n".join(("NoiseProfile(", *lines, *more, ")"))


def joined(profiles: Sequence[NoiseProfile]) -> NoiseProfile:
    return NoiseProfile(*map(torch.cat, zip(*(p._tensors() for p in profiles), strict=True)))


def either(choice: Tensor, first: NoiseProfile, second: NoiseProfile) -> NoiseProfile:
    """The first where ``choice``, which is ``(B, C)``, and elsewhere the second."""
    pairs = zip(first._tensors(), second._tensors(), strict=True)
    return NoiseProfile(
        *(torch.where(choice if a.ndim == 2 else choice[..., None], a, b) for a, b in pairs)
    )


def rescaled(profile: NoiseProfile, unit: Tensor) -> NoiseProfile:
    """The profile of the images times ``unit``, which has one value, or one for each image."""
    unit = unit.reshape(-1, 1, 1)
    sigma = profile.sigma * unit
    octaves = profile.octaves.expand(len(sigma), -1, -1)
    return NoiseProfile(profile.brightness * unit, sigma, octaves, profile.level * unit[..., 0])


def white(level: Tensor) -> NoiseProfile:
    """White noise with the standard deviations ``(B, C)``."""
    ones = level.new_ones(*level.shape, KNOTS)
    return NoiseProfile(ones.cumsum(-1), level[..., None] * ones, ones[..., :OCTAVES], level)


def _mean_level(octaves: Tensor, weights: Sequence[float]) -> Tensor:
    total = torch.zeros_like(octaves[..., 0])
    for level, weight in zip(octaves.unbind(-1), weights, strict=True):
        total = torch.addcmul(total, level, level, value=weight)
    return guarded(total, 1e-30).sqrt()


def normalised(octaves: Tensor) -> Tensor:
    """Levels for each octave, scaled so that together they have a variance of one."""
    return octaves / _mean_level(octaves, OCTAVE_SHARES)[..., None]


def quartered(profile: NoiseProfile) -> NoiseProfile:
    """The profile of the means of 4×4 blocks. Noise is taken to go on as in its coarsest octave."""
    third, coarsest = profile.octaves[..., 2:].split(1, -1)
    octaves = torch.cat((third, *[coarsest] * 3), -1) / 4
    gain = _mean_level(octaves, OCTAVE_SHARES)[..., None]
    level = gain[..., 0] * profile.level
    return NoiseProfile(profile.brightness, gain * profile.sigma, octaves / gain, level)


def luminance(x: Tensor) -> Tensor:
    """What the noise's level follows: the mean of R, G and B, or else each channel itself."""
    return x.mean(1, keepdim=True) if x.shape[1] == 3 else x


def _interpolated(at: Tensor, knots: Tensor, tables: Tensor) -> Tensor:
    """Each of a stack of ``(B, C, K)`` tables at the values of a batch; level past the ends."""
    axes = (..., *(None,) * (at.ndim - 2))
    knots, tables = knots[:, : at.shape[1]].movedim(-1, 0), tables.movedim(-1, 0)
    widths = knots.diff(dim=0)
    ramps = ((at - knots[:-1][axes]) / widths.masked_fill(widths <= 0, torch.inf)[axes]).clamp(0, 1)
    result = tables[0][axes]
    for rise, ramp in zip(tables.diff(dim=0).unbind(), ramps.unbind(), strict=True):
        result = torch.addcmul(result, rise[axes], ramp)
    return result


def local_noise(profile: NoiseProfile, x: Tensor) -> LocalNoise:
    """Read the profile off at the brightness around each pixel of ``x``."""
    knots, sigma = profile.brightness, profile.sigma
    # Central differences, over a span no shorter than the noise, which blurs the brightness.
    ends = [torch.cat((t[..., :1], t, t[..., -1:]), -1) for t in (knots, sigma)]
    span, rise = (t[..., 2:] - t[..., :-2] for t in ends)
    span = torch.maximum(span, 2 * sigma)
    growth = (rise / torch.where(span > 0, span, 1)).clamp(-1, 1)
    brightness = binomial(reduced(luminance(x), 2))
    sigma, growth = _interpolated(brightness, knots, torch.stack((sigma, growth))).unbind()
    return LocalNoise(enlarged(sigma, 2, x), growth, profile.octaves)


def effective_level(octaves: Tensor) -> Tensor:
    """The white level that is about as hard to tell from the picture, over ``sigma``."""
    return _mean_level(octaves, (0.3, 0.35, 0.25, 0.1))


# A profile holds only tensors, so ``torch.load`` may open it.
torch.serialization.add_safe_globals([NoiseProfile])
allow_old_profiles(NoiseProfile)
