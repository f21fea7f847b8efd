"""``noise.kind = "mixed"``: every kind of noise, each on the kind of picture that it comes with."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..noise._known_noise import profile_from_pair
from ..noise._profile import NoiseProfile, normalised, white
from ..noise._simulate import INSTRUMENTS, Random, jpeg_round_trip
from ..ops._padding import mirror_pad

_GREY = {"white": 48, "camera": 14, "sensor": 20, "log-speckle": 13, "linear-speckle": 5}
_COLOUR = {"white": 20, "camera": 38, "snapshot": 35, "sensor": 7}
_SOFT_ZOOM = {False: (1.0, 3.5), True: (1.4, 6.0)}  # A camera's pixels are the finest of all.


def choose_kind(colour: bool, rng: Random) -> str:
    shares = _COLOUR if colour else _GREY
    return rng.choices(list(shares), list(shares.values()))[0]


def scene(
    images: Sequence[Tensor], kind: str, size: tuple[int, int], colour: bool, rng: Random
) -> Tensor:
    """A random view ``(1, C, H, W)``. Instruments resolve less than a reduced photograph does."""
    image, kind = rng.choice(images), kind.replace("snapshot", "camera")
    sharp = rng.chance({"white": 0.85, "camera": 0.18}.get(kind, 0.25))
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
    if kind in ("sensor", "linear-speckle") and rng.chance(0.7):  # Bright things in the dark.
        x = (1 - x if rng.chance(0.3) else x) ** rng.uniform(1, 4) * rng.uniform(0.4, 1)
    elif kind == "log-speckle":
        x = rng.uniform(0.12, 0.35) + rng.uniform(0.2, 0.6) * x ** rng.uniform(1, 3)
    elif kind == "camera":
        x = x ** rng.log_uniform(0.7, 1.6)
    if not sharp and rng.chance(0.2):  # Plain walls and empty backgrounds.
        x = torch.lerp(x.mean((-2, -1), keepdim=True), x, rng.log_uniform(0.05, 1))
    return x.contiguous()


def _snapshot(clean: Tensor, sigma: float, rng: Random) -> Tensor:
    """Modest noise, most of it in the shadows, in a camera's JPEG that may be saved again."""
    noise = INSTRUMENTS["camera"][0](clean, sigma, rng) - clean
    shadows = torch.exp(-rng.uniform(0, 2.2) * (clean.mean(1, keepdim=True) - 0.3))
    noisy = jpeg_round_trip(clean + shadows * noise, rng.randint(90, 98), rng.choice((0, 1, 1, 2)))
    return jpeg_round_trip(noisy, rng.randint(70, 85), 2) if rng.chance(0.65) else noisy


def degrade(clean: Tensor, kind: str, rng: Random) -> tuple[Tensor, float]:
    """The noisy image, and the level that was asked of its instrument."""
    if kind != "white":
        instrument, levels = {**INSTRUMENTS, "snapshot": (_snapshot, (0.007, 0.035))}[kind]
        sigma = rng.log_uniform(*levels)
        return instrument(clean, sigma, rng), sigma
    if rng.chance(0.1):
        sigma = rng.log_uniform(1e-4, 0.012)
    else:
        sigma = rng.uniform(0.01, 0.31) if rng.chance(0.6) else rng.log_uniform(0.01, 0.15)
    return clean + sigma * rng.normal(clean), sigma


def perturbed_profile(noisy: Tensor, clean: Tensor, doubt: float, rng: Random) -> NoiseProfile:
    """The true profile, with errors like an estimate's, so that a model learns to bear them."""
    true = profile_from_pair(noisy, clean)
    doubt *= 2 if rng.chance(0.25) else 1
    overall = doubt * (rng.gauss() + 0.5 * rng.normal(true.level))
    sigma = true.sigma * (overall[..., None] + 0.5 * doubt * rng.normal(true.sigma)).exp()
    drift = (0.7 * doubt * rng.normal(true.octaves)).cumsum(-1)
    return NoiseProfile(true.brightness, sigma, normalised(true.octaves * drift.exp()), true.level)


def example(
    images: Sequence[Tensor], side: int, colour: bool, rng: Random
) -> tuple[Tensor, Tensor, NoiseProfile]:
    """A noisy patch, the clean one, and what a model is told of the noise."""
    kind = choose_kind(colour, rng)
    clean = scene(images, kind, (side, side), colour, rng)
    noisy, sigma = degrade(clean, kind, rng)
    if kind == "white":
        return noisy, clean, white(clean.new_full(clean.shape[:2], sigma))
    return (
        noisy,
        clean,
        perturbed_profile(noisy, clean, 0.17 if kind in ("camera", "snapshot") else 0.08, rng),
    )
