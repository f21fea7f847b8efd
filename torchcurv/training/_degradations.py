"""The noise of the training mixture: the public simulator's kinds, and some of its own."""

import math

import torch
from torch import Tensor

from ..noise._simulate import INSTRUMENTS, Random, blurred, jpeg_round_trip, noise_reduction
from ._scenes import drawn, field_like

CAMERAS = ("camera", "snapshot")
_MOST_CONTRAST = 50_000  # Over the noise: a 16-bit file whose noise is one count.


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


def _two_parts(clean: Tensor, sigma: float, rng: Random) -> Tensor:
    """White noise beside a coarse part, as ice gives in electron microscopy."""
    width, share = rng.log_uniform(0.8, 3.5), rng.uniform(0.1, 0.7)
    coarse = field_like(clean, width, rng)
    return clean + sigma * (share**0.5 * coarse + (1 - share) ** 0.5 * rng.normal(clean))


def _coarse_speckle(clean: Tensor, sigma: float, rng: Random) -> Tensor:
    """Ultrasound: grains of several pixels, longer one way. Most scanners save the logarithm."""
    short = rng.log_uniform(0.7, 2.5)
    widths = rng.sample((short, min(short * rng.log_uniform(1, 4), 6)), 2)
    parts = rng.normal(clean.expand(2 * rng.choice((1, 1, 1, 2, 4)), -1, -1, -1))
    intensity = blurred(parts, *widths).square().mean(0, keepdim=True)
    if rng.chance(0.2):
        factor = intensity ** rng.choice((0.5, 0.5, 1))
        return clean * factor / factor.mean()
    noise = torch.log(intensity / intensity.mean() + rng.log_uniform(1e-4, 0.1))
    return clean + sigma * (noise - noise.mean()) / noise.std()


def _demosaiced(clean: Tensor, sigma: float, rng: Random) -> Tensor:
    """One channel of a colour sensor. Its noise is interpolated, and so differs between pixels."""
    rows, cols = (torch.arange(n) + rng.randint(0, 1) for n in clean.shape[-2:])
    is_green = rng.chance(0.7)  # Read at every second pixel; red and blue at every fourth.
    unread = (rows[:, None] + cols) % 2 if is_green else (rows[:, None] | cols) % 2
    read, width = (1 - unread).to(clean).expand_as(clean), rng.uniform(0.5, 1)
    light = (clean / clean.mean().clamp(min=1e-6) + rng.log_uniform(0.1, 10)).sqrt()
    noise = light * blurred(read * rng.normal(clean), width, width) / blurred(read, width, width)
    return clean + noise * (sigma / noise.std())


def _rising(clean: Tensor, sigma: float, rng: Random) -> Tensor:
    """Noise that keeps rising to the coarsest octave, as from a widefield microscope's camera."""
    noise = _demosaiced(clean, sigma, rng) - clean
    noise = noise_reduction(noise, rng.log_uniform(0.02, 0.15), rng.uniform(0.05, 0.45), 0, 0)
    noise = noise + rng.uniform(0, 0.55) * noise.std() * rng.normal(clean)
    return clean + noise * (sigma / noise.std())


def _intensified(clean: Tensor, ratio: float, rng: Random) -> Tensor:
    """So little light that the noise is about as strong as the scene's contrast, by this ``ratio``.

    An image intensifier or a scintillator spreads each count over its neighbours.
    """
    noise = blurred(rng.normal(clean), *[rng.uniform(0.2, 1.1)] * 2)
    return clean + noise * (ratio * (clean.std() + 1e-3) / noise.std())


def _sky(clean: Tensor, ratio: float, rng: Random) -> Tensor:
    """Read noise, and some photon noise, as a ``ratio`` to what the scene's faint parts vary by."""
    light = clean - clean.min()
    spread = (light - light.median()).abs().median().clamp(min=1e-4)
    photons = rng.chance(0.5) * rng.log_uniform(0.01, 1) * light / (spread + light.median())
    return clean + ratio * spread * (1 + photons).sqrt() * rng.normal(clean)


def _range_finder(clean: Tensor, sigma: float, rng: Random) -> Tensor:
    """An error that grows with the distance, in steps that grow likewise."""
    near = rng.log_uniform(0.3, 3)
    inverse = 1 / (clean + near)
    error = sigma * inverse.mean() ** 2
    noise = blurred(rng.normal(clean), *[rng.chance(0.3) * rng.uniform(0.3, 1)] * 2)
    step = error * rng.log_uniform(0.1, 2)
    return 1 / (step * ((inverse + error * noise / noise.std()) / step).round()) - near


_KINDS = INSTRUMENTS | {
    "snapshot": (_snapshot, (0.007, 0.035)),
    "two-part": (_two_parts, (0.02, 1.0)),
    "coarse-speckle": (_coarse_speckle, (0.05, 0.4)),
    "demosaiced": (_demosaiced, (0.006, 0.15)),
    "rising": (_rising, (0.006, 0.15)),
    "intensified": (_intensified, (0.5, 2.5)),
    "sky": (_sky, (0.02, 4.0)),
    "depth": (_range_finder, (0.0005, 0.015)),
}


def _rician_mean(x: Tensor, sigma: float) -> Tensor:
    t = (x / sigma) ** 2 / 4
    bessel = (1 + 2 * t) * torch.special.i0e(t) + 2 * t * torch.special.i1e(t)
    return sigma * math.sqrt(math.pi / 2) * bessel


def highlights(side: int, sigma: float, rng: Random) -> Tensor:
    """Stars, bone or ink to add to a scene, from ten to 50,000 times the noise's level."""
    x = drawn(rng.choice(("spots", "spots", "phantom", "plot")), side, False, rng)
    x = torch.relu(x - rng.choice((0, x.median())))
    return x * (sigma * rng.log_uniform(10, _MOST_CONTRAST))


def degrade(
    clean: Tensor, kind: str, rng: Random, level: float | None = None
) -> tuple[Tensor, Tensor, float]:
    """The noisy image, the target, and the level that was asked of the instrument.

    The ``level`` is drawn from the usual range of its kind, unless it is given.
    """
    if kind == "white":
        sigma = level or (
            rng.uniform(0.01, 0.31) if rng.chance(0.45) else rng.log_uniform(0.002, 0.15)
        )
        noisy = clean + sigma * rng.normal(clean)
    else:
        instrument, levels = _KINDS[kind]
        sigma = level or rng.log_uniform(*levels)
        if kind == "photons":  # From a fiftieth of a photon in a pixel to two hundred.
            sigma = float(clean.mean() + 1e-4) / math.sqrt(rng.log_uniform(0.02, 200))
        mottled = kind in CAMERAS and clean.shape[1] == 3 and rng.chance(0.5)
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
