"""``noise.kind = "mixed"``: every kind of noise, each on the kind of picture that it comes with."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..noise._known_noise import profile_from_pair
from ..noise._profile import NoiseProfile, normalised, white
from ..noise._simulate import INSTRUMENTS, Random, blurred, jpeg_round_trip
from ..ops._padding import mirror_pad
from ._scenes import PAINTERS, drawn

_GREY = {
    "white": 12,
    "camera": 5,
    "sensor": 42,
    "photons": 8,
    "ct": 10,
    "mri": 5,
    "log-speckle": 14,
    "linear-speckle": 4,
}
_COLOUR = {"white": 8, "camera": 44, "snapshot": 38, "sensor": 8, "photons": 2}
_CAMERAS = ("camera", "snapshot")
_STAINED = ("spots", "filaments", "filaments", "cells")
_DRAWN = {
    "white": (0.4, ()),
    "camera": (0.15, ("dead_leaves", "text")),
    "snapshot": (0.15, ("dead_leaves", "text")),
    "sensor": (0.45, _STAINED),
    "photons": (0.6, _STAINED),
    "ct": (0.55, ("phantom",)),
    "mri": (0.5, ("phantom",)),
    "log-speckle": (0.6, ("layers",)),
    "linear-speckle": (0.4, ("layers",)),
}
"""For each noise, the share of drawn scenes, and the painters that usually go with it."""
_MOST_CONTRAST = 50_000  # Over the noise: a 16-bit file whose noise is one count.
_SOFT_ZOOM = {False: (1.0, 3.5), True: (1.4, 6.0)}  # A camera's pixels are the finest of all.


def choose_kind(colour: bool, rng: Random) -> str:
    shares = _COLOUR if colour else _GREY
    return rng.choices(list(shares), list(shares.values()))[0]


def photograph(
    images: Sequence[Tensor], kind: str, size: tuple[int, int], colour: bool, rng: Random
) -> Tensor:
    """A random view ``(1, C, H, W)``. Instruments resolve less than a reduced photograph does."""
    image, kind = rng.choice(images), kind.replace("snapshot", "camera")
    sharp = rng.chance({"white": 0.85, "camera": 0.18, "log-speckle": 0.0}.get(kind, 0.25))
    zoom = rng.log_uniform(0.55, 1.4) if sharp else rng.log_uniform(*_SOFT_ZOOM[kind == "camera"])
    zoom = 1.0 if sharp and rng.chance(0.3) else zoom
    stretch = rng.log_uniform(1, 4) if "speckle" in kind else 1.0
    sides = max(2, round(size[0] / zoom)), max(2, round(size[1] / zoom / stretch))
    rows, cols = (max(0, side - n) for side, n in zip(sides, image.shape[-2:], strict=True))
    image = mirror_pad(image, 0, rows, 0, cols)

    def crop() -> Tensor:
        top, left = (rng.randint(0, n - s) for s, n in zip(sides, image.shape[-2:], strict=True))
        return image[None, :, top : top + sides[0], left : left + sides[1]]

    x = max(crop(), crop(), key=lambda x: float(x[:, 0].std()))  # Empty sky teaches little.
    if not colour:
        x = x.mean(1, keepdim=True)
    elif rng.chance(0.4):
        x = x[:, rng.sample(range(3), 3)]
    if sides != size:
        x = F.interpolate(x, size, mode="bicubic", antialias=True).clamp(0, 1)
    x = x.flip([dim for dim in (-2, -1) if rng.chance(0.5)])
    x = x.transpose(-2, -1) if size[0] == size[1] and rng.chance(0.5) else x
    if kind in ("sensor", "photons", "mri", "linear-speckle") and rng.chance(
        0.7
    ):  # Bright things in the dark.
        x = (1 - x if rng.chance(0.3) else x) ** rng.uniform(1, 4) * rng.uniform(0.4, 1)
    elif kind == "log-speckle":
        x = rng.uniform(0.12, 0.35) + rng.uniform(0.2, 0.6) * x ** rng.uniform(1, 3)
    elif kind == "camera":
        x = x ** rng.log_uniform(0.7, 1.6)
    if not sharp and rng.chance(0.2):  # Plain walls and empty backgrounds.
        x = torch.lerp(x.mean((-2, -1), keepdim=True), x, rng.log_uniform(0.05, 1))
    return x.contiguous()


def scene(images: Sequence[Tensor], kind: str, side: int, colour: bool, rng: Random) -> Tensor:
    """A photograph or a drawn scene, of the sort that comes with this kind of noise."""
    share, usual = _DRAWN[kind]
    if not rng.chance(share):
        return photograph(images, kind, (side, side), colour, rng)
    x = drawn(rng.choice(usual if usual and rng.chance(0.7) else list(PAINTERS)), side, colour, rng)
    if kind in (*_CAMERAS, "log-speckle"):  # Through a lens, and never quite black.
        x, background = blurred(x, *[rng.uniform(0.6, 2.5)] * 2), rng.uniform(0.05, 0.4)
    else:
        background = rng.chance(0.8) * rng.log_uniform(0.005, 0.3)
    return background + (1 - background) * rng.log_uniform(0.15, 1) * x


def _snapshot(clean: Tensor, sigma: float, rng: Random) -> Tensor:
    """Modest noise, most of it in the shadows, in a camera's JPEG that may be saved again."""
    noise = INSTRUMENTS["camera"][0](clean, sigma, rng) - clean
    shadows = torch.exp(-rng.uniform(0, 2.2) * (clean.mean(1, keepdim=True) - 0.3))
    noisy = jpeg_round_trip(clean + shadows * noise, rng.randint(90, 98), rng.choice((0, 1, 1, 2)))
    return jpeg_round_trip(noisy, rng.randint(70, 85), 2) if rng.chance(0.65) else noisy


def _mottle(like: Tensor, sigma: float, rng: Random) -> Tensor:
    """Blotches many pixels wide, as noise reduction and scanning leave them beside the grain."""
    width = rng.log_uniform(1.5, 7)
    field = 0.6 * rng.normal(like[:, :1]) + rng.uniform(0.2, 0.8) * rng.normal(like)
    return blurred(field, width, width) * (sigma * rng.uniform(0.5, 3))


def _scatterers(clean: Tensor, rng: Random) -> Tensor:
    """Tissue scatters unevenly. That is speckle too, though a profile takes it for the scene."""
    signal = (clean - clean.min()) / (clean.max() - clean.min()).clamp(min=0.1)
    width, grain = rng.log_uniform(0.6, 3), rng.uniform(0.04, 0.14)
    field = blurred(rng.normal(clean), width, width) * (3.5 * width)  # Of about unit size.
    return field * grain * signal.sqrt()


def _rician_mean(x: Tensor, sigma: float) -> Tensor:
    t = (x / sigma) ** 2 / 4
    bessel = (1 + 2 * t) * torch.special.i0e(t) + 2 * t * torch.special.i1e(t)
    return sigma * math.sqrt(math.pi / 2) * bessel


def highlights(side: int, sigma: float, rng: Random) -> Tensor:
    """Stars, bone or ink to add to a scene, from ten to 50,000 times the noise's level."""
    x = drawn(rng.choice(("spots", "spots", "phantom", "plot")), side, False, rng)
    x = torch.relu(x - rng.choice((0, x.median())))
    return x * (sigma * rng.log_uniform(10, _MOST_CONTRAST))


def degrade(clean: Tensor, kind: str, rng: Random) -> tuple[Tensor, Tensor, float]:
    """The noisy image, the target, and the level that was asked of the instrument."""
    if kind == "white":
        sigma = rng.uniform(0.01, 0.31) if rng.chance(0.45) else rng.log_uniform(0.002, 0.15)
        noisy = clean + sigma * rng.normal(clean)
    else:
        instrument, levels = {**INSTRUMENTS, "snapshot": (_snapshot, (0.007, 0.035))}[kind]
        sigma = rng.log_uniform(*levels)
        if kind == "photons":  # From a fiftieth of a photon in a pixel to two hundred.
            sigma = float(clean.mean() + 1e-4) / math.sqrt(rng.log_uniform(0.02, 200))
        mottled = kind in _CAMERAS and clean.shape[1] == 3 and rng.chance(0.5)
        noisy = instrument(clean + _mottle(clean, sigma, rng) if mottled else clean, sigma, rng)
    if kind == "mri":  # A denoiser keeps the brightness, and with it the magnitude's bias.
        clean = _rician_mean(clean, sigma)
    if kind in ("white", "sensor", "ct") and rng.chance(0.25):
        bright = highlights(clean.shape[-1], sigma, rng)
        if kind == "sensor":  # With the shot noise that it would have.
            noisy = noisy + sigma * (bright / clean.mean().clamp(min=sigma)).sqrt() * rng.normal(
                clean
            )
        noisy, clean = noisy + bright, clean + bright
    return noisy, clean, sigma


def perturbed_profile(
    noisy: Tensor, clean: Tensor, doubt: float, rng: Random, underrated: float = 0.0
) -> NoiseProfile:
    """The true profile, with errors like an estimate's, so that a model learns to bear them.

    ``doubt`` is the spread of the levels' logarithms. Coarse noise hides in the picture, so each
    octave reads lower than the last by ``underrated``, on average.
    """
    true = profile_from_pair(noisy, clean)
    doubt *= 2 if rng.chance(0.25) else 1
    overall = doubt * (rng.gauss() + 0.5 * rng.normal(true.level))
    sigma = true.sigma * (overall[..., None] + 0.5 * doubt * rng.normal(true.sigma)).exp()
    drift = (0.7 * doubt * rng.normal(true.octaves) - underrated).cumsum(-1)
    octaves = true.octaves * drift.exp()
    sigma = sigma * (octaves / normalised(octaves))[..., :1]
    return NoiseProfile(true.brightness, sigma, normalised(octaves), true.level)


def example(
    images: Sequence[Tensor], side: int, colour: bool, rng: Random
) -> tuple[Tensor, Tensor, NoiseProfile]:
    """A noisy patch, the clean one, and what a model is told of the noise."""
    kind = choose_kind(colour, rng)
    clean = scene(images, kind, side, colour, rng)
    hidden = _scatterers(clean, rng) if kind == "log-speckle" else 0
    noisy, seen, sigma = degrade(clean + hidden, kind, rng)
    clean = seen - hidden
    if kind == "white":
        return noisy, clean, white(clean.new_full(clean.shape[:2], sigma))
    doubt = 0.14 if kind in _CAMERAS else 0.08
    underrated = 0.1 if kind in _CAMERAS and colour else 0.0
    return noisy, clean, perturbed_profile(noisy, seen, doubt, rng, underrated)
