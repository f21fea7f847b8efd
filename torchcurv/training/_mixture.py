"""``noise.kind = "mixed"``: every kind of noise, each on the kind of picture that it comes with."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..noise._known_noise import profile_from_pair
from ..noise._profile import NoiseProfile, normalised, white
from ..noise._simulate import Random, blurred
from ..ops._filters import binomial, local_mean
from ..ops._padding import mirror_pad
from ._degradations import CAMERAS, degrade
from ._scenes import PAINTERS, TEXTURES, clouds, drawn, field_like, stained_cells

_GREY = {
    "white": 57,
    "camera": 1,
    "sensor": 18,
    "demosaiced": 6,
    "rising": 6,
    "photons": 4,
    "intensified": 7,
    "ct": 3,
    "mri": 1,
    "log-speckle": 7,
    "linear-speckle": 1,
    "two-part": 1,
    "coarse-speckle": 1,
    "sky": 3,
    "depth": 1,
}
_COLOUR = {"white": 18, "camera": 38, "snapshot": 36, "sensor": 6, "photons": 2}
MICROSCOPES = ("sensor", "demosaiced", "rising")
_STAINED = ("spots", "filaments", "rods", "rods", "cells", "fibres", "fibres")
_DRAWN = {
    "white": (0.15, ("dead_leaves", "filaments", "spots", "grains", "folds", "fibres")),
    "camera": (0.15, ("dead_leaves", "text")),
    "snapshot": (0.15, ("dead_leaves", "text")),
    "sensor": (0.55, _STAINED),
    "demosaiced": (0.55, _STAINED),
    "rising": (0.55, _STAINED),
    "photons": (0.6, _STAINED),
    "intensified": (1.0, _STAINED),
    "ct": (0.55, ("phantom",)),
    "mri": (0.5, ("phantom",)),
    "log-speckle": (0.6, ("layers",)),
    "linear-speckle": (0.4, ("layers",)),
    "two-part": (0.8, ("particles",)),
    "coarse-speckle": (0.85, ("particles", "particles", "phantom", "layers")),
    "sky": (1.0, ("stars", "stars", "stars", "spots", "spots", "crowd")),
    "depth": (1.0, ("relief",)),
}
"""For each noise, the share of drawn scenes, and the painters that usually go with it."""
_NEGATIVES = 0.1  # The share of images whose noise falls with the brightness.
_GRAINY = 0.04  # Under stronger noise than this, a picture's own grain no longer matters.
_SOFT_ZOOM = {False: (1.0, 3.5), True: (1.4, 6.0)}  # A camera's pixels are the finest of all.


def choose_kind(colour: bool, rng: Random) -> str:
    shares = _COLOUR if colour else _GREY
    return rng.choices(list(shares), list(shares.values()))[0]


def detail_of(x: Tensor) -> float:
    """The mean step between neighbouring pixels."""
    return float(x.diff(dim=-1).abs().sum() + x.diff(dim=-2).abs().sum()) / x.numel()


def with_texture(x: Tensor, kind: str, rng: Random) -> Tensor:
    """Fine texture, of which the photographs have too little, over a range of their brightness."""
    texture = drawn(kind, x.shape[-1], False, rng)
    texture = (texture - blurred(texture, 4, 4)) / texture.std().clamp(min=1e-6)
    light = blurred(x.mean(1, keepdim=True), 1.5, 1.5)
    where = torch.sigmoid(rng.gauss(0, 40) * (light - light.mean()))
    return (x * (1 + rng.log_uniform(0.03, 0.3) * where * texture)).clamp(0, 1)


def photograph(images: Sequence[Tensor], kind: str, side: int, colour: bool, rng: Random) -> Tensor:
    """A random square view ``(1, C, H, W)``. Instruments resolve less than a reduced photograph."""
    kind = kind.replace("snapshot", "camera")
    sharp = rng.chance({"white": 0.9, "camera": 0.18, "log-speckle": 0.0}.get(kind, 0.25))
    zoom = rng.log_uniform(0.45, 1.3) if sharp else rng.log_uniform(*_SOFT_ZOOM[kind == "camera"])
    zoom = 1.0 if sharp and rng.chance(0.3) else zoom
    stretch = rng.log_uniform(1, 4) if "speckle" in kind else 1.0
    sides = max(2, round(side / zoom)), max(2, round(side / zoom / stretch))

    def crop() -> Tensor:
        image = rng.choice(images)
        rows, cols = (max(0, s - n) for s, n in zip(sides, image.shape[-2:], strict=True))
        image = mirror_pad(image, 0, rows, 0, cols)
        top, left = (rng.randint(0, n - s) for s, n in zip(sides, image.shape[-2:], strict=True))
        return image[None, :, top : top + sides[0], left : left + sides[1]]

    # Empty sky and blurred backgrounds teach little.
    x = max((crop() for _ in range(3)), key=lambda x: detail_of(x[:, 0, ::2, ::2]))
    if not colour:
        x = x.mean(1, keepdim=True)
    elif rng.chance(0.4):
        x = x[:, rng.sample(range(3), 3)]
    if sides != (side, side):
        x = F.interpolate(x, side, mode="bicubic", antialias=True).clamp(0, 1)
    x = x.flip([dim for dim in (-2, -1) if rng.chance(0.5)])
    x = x.mT if rng.chance(0.5) else x
    if rng.chance(0.15):
        x = with_texture(x, "fibres", rng)
    if kind in (*MICROSCOPES, "photons", "mri", "linear-speckle") and rng.chance(0.7):
        # Bright things in the dark.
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
        return photograph(images, kind, side, colour, rng)
    is_usual = share == 1 or rng.chance(0.75)
    x = drawn(rng.choice(usual if is_usual else [*PAINTERS, *TEXTURES]), side, colour, rng)
    # A real specimen is stained unevenly, and glows. In very little light, that does not show.
    if usual is _STAINED and kind != "intensified" and rng.chance(0.4):
        shade = photograph(images, "sensor", side, False, rng)
        shade = shade / shade.max().clamp(min=1e-6)
        x = shade * torch.lerp(x, x.mean(), rng.uniform(0, 0.6))
        x = x / x.max().clamp(min=1e-6)
    if kind in (*CAMERAS, "log-speckle"):  # Through a lens, and never quite black.
        width = rng.uniform(0.6, 2.5)  # A scanner resolves less across its beam than along it.
        x = blurred(x, width, width * (1 if kind in CAMERAS else rng.uniform(1, 3)))
        background = rng.uniform(0.05, 0.4)
    else:
        background = rng.chance(0.8) * rng.log_uniform(0.005, 0.3)
    return background + (1 - background) * rng.log_uniform(0.15, 1) * x


def specimen(clean: Tensor, kind: str, rng: Random) -> tuple[Tensor, float | None]:
    """A scene as a microscope shows it; and the noise's level, if the light is dim."""
    if rng.chance(0.5):  # A specimen is uneven at every scale.
        clean = (clean * (rng.uniform(0.05, 0.35) * clouds(clean.shape[-1], rng)).exp()).clamp(
            max=1
        )
    if rng.chance(0.5 if kind == "rising" else 0.1):  # Most of it lies out of focus.
        haze = local_mean(clean, 2 ** rng.randint(1, 3))
        clean = torch.lerp(binomial(clean), haze, rng.uniform(0.2, 0.8))
    is_dim = rng.chance(0.35)  # Little light spares a living one, but barely shows it.
    return clean, float(clean.std() + 1e-3) * rng.log_uniform(0.5, 2.5) if is_dim else None


def _scatterers(clean: Tensor, rng: Random) -> Tensor:
    """Tissue scatters unevenly. That is speckle too, though a profile takes it for the scene."""
    signal = (clean - clean.min()) / (clean.max() - clean.min()).clamp(min=0.1)
    width, grain = rng.log_uniform(0.6, 4.5), rng.log_uniform(0.025, 0.15)
    return field_like(clean, width, rng) * grain * signal.sqrt()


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
    images: Sequence[Tensor], side: int, colour: bool, rng: Random, cells: float = 0.0
) -> tuple[Tensor, Tensor, NoiseProfile]:
    """A noisy patch, the clean one, and what a model is told of the noise.

    The share ``cells`` of the grey patches are stained cells under a microscope.
    """
    if cells and not colour and rng.chance(cells):
        kind = rng.choices(MICROSCOPES, [_GREY[name] for name in MICROSCOPES])[0]
        clean = rng.uniform(0.3, 1) * stained_cells(side, rng)
        level: float | None = float(clean.mean()) * rng.log_uniform(0.1, 1.2)
    else:
        kind = choose_kind(colour, rng)
        clean = scene(images, kind, side, colour, rng)
        clean, level = specimen(clean, kind, rng) if kind in MICROSCOPES else (clean, None)
    if kind == "white" and rng.chance(0.4):  # Strong noise takes the longest to learn.
        level = rng.uniform(0.15, 0.35)
    hidden = _scatterers(clean, rng) if kind == "log-speckle" else 0
    noisy, seen, sigma = degrade(clean + hidden, kind, rng, level)
    clean = seen - hidden
    if kind == "white":
        if rng.chance(0.05):  # Under detail that dwarfs the noise, the best is to do nothing.
            share = rng.log_uniform(1e-3, 0.1)
            noisy, sigma = torch.lerp(clean, noisy, share), share * sigma
        elif sigma < _GRAINY and rng.chance(0.6):  # Most pictures keep a grain of their own.
            grain = sigma * rng.uniform(0.2, 0.8) * rng.normal(clean[:, :1])
            noisy, clean = noisy + grain, clean + grain
        return noisy, clean, white(clean.new_full(clean.shape[:2], sigma))
    if kind in (*MICROSCOPES, "photons") and rng.chance(_NEGATIVES):
        noisy, clean, seen = 1 - noisy, 1 - clean, 1 - seen
    doubt = 0.14 if kind in CAMERAS else 0.08
    # A specimen's own texture reads as coarse noise, and a camera's coarse noise as the scene.
    underrated = -0.035 if kind in MICROSCOPES else 0.1 * (kind in CAMERAS and colour)
    return noisy, clean, perturbed_profile(noisy, seen, doubt, rng, underrated)
