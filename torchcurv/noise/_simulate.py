"""Noise as instruments make it. Each image gets an instrument of its own, drawn at random."""

import io
import math
import random
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._utils.checks import as_batch, check_choice, check_finite, check_level, like_input
from ..ops._colour import decorrelate, recorrelate
from ..ops._differences import grad
from ..ops._filters import binomial
from ..ops._pointwise import norm
from ._profile import luminance


class Random(random.Random):
    """Settings come from Python's generator, and fields of noise from torch's."""

    def __init__(self, seed: int, device: torch.device | str = "cpu") -> None:
        super().__init__(seed)
        self.generator = torch.Generator(device).manual_seed(self.getrandbits(62))

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def normal(self, like: Tensor) -> Tensor:
        options = {"dtype": like.dtype, "device": like.device, "generator": self.generator}
        return torch.randn(like.shape, **options)  # type: ignore[call-overload]


def _filtered(noise: Tensor, gain: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """``gain`` takes the squared frequencies down and along, in cycles for each pixel."""
    height, width = noise.shape[-2:]
    down = torch.fft.fftfreq(height, device=noise.device, dtype=noise.dtype)[:, None]
    along = torch.fft.rfftfreq(width, device=noise.device, dtype=noise.dtype)
    return torch.fft.irfft2(torch.fft.rfft2(noise) * gain(down**2, along**2), (height, width))


def blurred(noise: Tensor, down: float, along: float) -> Tensor:
    return _filtered(noise, lambda v, u: torch.exp(-2 * math.pi**2 * (down**2 * v + along**2 * u)))


def noise_reduction(noise: Tensor, corner: float, slope: float, blur: float, leak: float) -> Tensor:
    """A camera's own noise reduction, which leaves the coarse noise and a little of the fine."""

    def gain(v: Tensor, u: Tensor) -> Tensor:
        kept = (1 + (v + u) / corner**2) ** (-slope / 2)
        return (kept + leak) * torch.exp(-2 * math.pi**2 * blur**2 * (v + u))

    return _filtered(noise, gain)


def _rms(x: Tensor) -> Tensor:
    return x.square().mean().sqrt() + 1e-12


def _signal_dependence(x: Tensor, rng: Random, depth: float) -> Tensor:
    """A smooth random factor that follows the brightness, as a tone curve's slope does."""
    tilt, bow = rng.uniform(-depth, depth), rng.uniform(-1.5 * depth, 0.5 * depth)
    centred = 2 * x.clamp(0, 1) - 1
    return torch.exp(centred * (tilt + bow * centred))


def _demosaiced(noise: Tensor, rng: Random) -> Tensor:
    """Keep one colour at each pixel, as a Bayer filter does, and interpolate the others."""
    rows = (torch.arange(noise.shape[-2], device=noise.device)[:, None] + rng.randrange(2)) % 2
    cols = (torch.arange(noise.shape[-1], device=noise.device) + rng.randrange(2)) % 2
    sites = torch.stack([rows + cols == k for k in range(3)]).to(noise)
    mosaic = (noise * sites).sum(1, keepdim=True)

    def spread(x: Tensor) -> Tensor:
        return binomial(x * sites) / binomial(sites[None]).clamp(min=1e-6)

    plain = spread(mosaic)
    # Better methods put the detail that one colour saw into all three.
    detail = mosaic - (plain * sites).sum(1, keepdim=True) + 0.5 * (mosaic - binomial(mosaic))
    return plain + rng.uniform(0, 1) * detail


def jpeg_round_trip(x: Tensor, quality: int, subsampling: int) -> Tensor:
    """One grey or RGB image in [0, 1], saved by Pillow and read again."""
    from PIL import Image

    array = (255 * x[0].clamp(0, 1)).round().byte().permute(1, 2, 0).squeeze(-1).cpu().numpy()
    file = io.BytesIO()
    Image.fromarray(array).save(file, "JPEG", quality=quality, subsampling=subsampling)
    decoded = torch.from_numpy(np.atleast_3d(np.array(Image.open(file))))
    return decoded.permute(2, 0, 1)[None].to(x) / 255


def _camera(x: Tensor, sigma: float, rng: Random) -> Tensor:
    if x.shape[1] not in (1, 3):
        return torch.cat([_camera(band, sigma, rng) for band in x.split(1, 1)], 1)
    rgb = x.expand(-1, 3, -1, -1)
    light = rgb.clamp(0, 1) ** 2.2
    balance = x.new_tensor([rng.uniform(1, 2.4), 1, rng.uniform(1, 2.2)]).view(3, 1, 1)
    noise = rng.normal(rgb) * (balance * light + balance**2 * rng.log_uniform(0.001, 0.1)).sqrt()
    noise = _demosaiced(noise, rng) if rng.chance(0.75) else noise
    noise = noise * (light + rng.log_uniform(0.004, 0.08)) ** (1 / 2.2 - 1)
    noise = noise * _signal_dependence(luminance(x), rng, 0.5)
    luma, chroma = decorrelate(noise).split((1, 2), 1)
    if rng.chance(0.8):
        slope, blur = rng.uniform(0.2, 2.0), rng.uniform(0, 0.7)
        luma = noise_reduction(luma, rng.log_uniform(0.04, 0.4), slope, blur, 0)
        slope, leak = rng.uniform(0.8, 3), rng.log_uniform(0.003, 0.2)
        chroma = noise_reduction(chroma, rng.log_uniform(0.02, 0.2), slope, blur, leak)
        if rng.chance(0.4):  # It spares edges, and the strongest grains.
            edges = binomial(norm(grad(binomial(luminance(x)))))
            luma = luma * (1 + rng.uniform(0, 1.2) * edges / (edges + 2 * sigma))
            luma = luma * (1 + rng.uniform(0, 0.5) * (luma / _rms(luma)).abs())
    if rng.chance(0.3):  # Sharpening.
        luma = luma + rng.uniform(0, 1.5) * (luma - blurred(luma, 1.2, 1.2))
    chroma = chroma * (rng.log_uniform(0.2, 1.3) * _rms(luma) / _rms(chroma))
    noise = luma if x.shape[1] == 1 else recorrelate(torch.cat((luma, chroma), 1))
    noisy = (x + noise * (sigma / _rms(noise))).clamp(0, 1)
    if rng.chance(0.7):
        # Coarse settings go with soft pictures, or compression would be all that there is to see.
        coarsest = float((40 * sigma / _rms(x - binomial(x))).clamp(2, 35))
        quality = round(100 - rng.uniform(2, coarsest))
        noisy = jpeg_round_trip(noisy, quality, 2 if rng.chance(0.7) else 0)
    return (255 * noisy).round() / 255


def _sensor(x: Tensor, sigma: float, rng: Random) -> Tensor:
    read = rng.log_uniform(0.003, 0.8)
    light = (x - rng.chance(0.4) * x.min()).clamp(min=0)  # The rest is the sensor's dark offset.
    gain = (1 - read) * sigma**2 / light.mean().clamp(min=sigma / 2)
    photons = torch.poisson(light / gain, rng.generator)
    # A photomultiplier answers each photon with a pulse of random height.
    pulses = rng.chance(0.5) * rng.uniform(0, 0.6) * photons.sqrt() * rng.normal(x)
    noise = gain * (photons + pulses) - light + sigma * read**0.5 * rng.normal(x)
    if rng.chance(0.25):  # A scanning detector lags along its line.
        lag = rng.uniform(0.2, 0.7)
        noise = blurred(noise, 0, lag) if rng.chance(0.7) else blurred(noise, lag, 0)
    elif rng.chance(0.45):  # A scintillator, demosaicing or resampling spreads each count.
        noise = blurred(noise, *[rng.uniform(0.3, 1.1)] * 2)
    if rng.chance(0.1):
        noise = noise + rng.uniform(0, 0.15) * _rms(noise) * rng.normal(x[..., :1])
    noisy = x + noise * (sigma / _rms(noise))
    return (255 * noisy.clamp(0, 1)).round() / 255 if rng.chance(0.4) and sigma > 0.004 else noisy


def _photons(x: Tensor, sigma: float, rng: Random) -> Tensor:
    """A photon-counting detector: whole counts, with no read noise."""
    light = x.clamp(min=0)
    gain = sigma**2 / light.mean().clamp(min=1e-6)
    return gain * torch.poisson(light / gain, rng.generator)


def _ct(x: Tensor, sigma: float, rng: Random) -> Tensor:
    """Filtered back-projection: the ramp filter and its window leave a band of frequencies."""
    window, ramp, floor = rng.uniform(0.3, 1.3), rng.uniform(0.1, 0.3), rng.uniform(0, 0.05)
    streaks = rng.log_uniform(0.6, 1.6) ** 2  # Longer rays through the body are noisier.

    def gain(v: Tensor, u: Tensor) -> Tensor:
        return (streaks * v + u + floor**2) ** ramp * torch.exp(
            -2 * (math.pi * window) ** 2 * (v + u)
        )

    noise = _filtered(rng.normal(x), gain) * _signal_dependence(x, rng, 0.4)
    return x + noise * (sigma / _rms(noise))


def _mri(x: Tensor, sigma: float, rng: Random) -> Tensor:
    """The magnitude of complex noise added to the image: Rician, and so biased where it is dark."""
    parts = rng.normal(x.expand(2, -1, -1, -1))
    if rng.chance(0.5):  # The scanner pads k-space with zeros.
        down, along = rng.uniform(0.25, 0.5), rng.uniform(0.25, 0.5)
        parts = _filtered(parts, lambda v, u: (v <= down**2) & (u <= along**2))
    real, imaginary = (parts * (sigma / _rms(parts))).split(1)
    return torch.hypot(x + real, imaginary)


def _speckle_intensity(x: Tensor, rng: Random) -> Tensor:
    """The intensity of a few looks at a random field, as the instrument's optics blur it."""
    looks, width = rng.choice((1, 1, 1, 2, 3, 6)), rng.log_uniform(0.2, 1.4)
    widths = (width * rng.log_uniform(0.5, 1.6) for _ in range(2))
    field = blurred(rng.normal(x.expand(2 * looks, -1, -1, -1)), *widths)
    intensity = field.square().mean(0, keepdim=True)
    if rng.chance(0.25):  # Resampling for display.
        intensity = torch.lerp(intensity, binomial(intensity), rng.uniform(0.2, 1))
    return intensity / intensity.mean()


def _linear_speckle(x: Tensor, sigma: float, rng: Random) -> Tensor:
    intensity = _speckle_intensity(x, rng)
    factor = intensity ** (sigma / _rms(x) / _rms(intensity - 1)).clamp(max=1)
    return x * factor / factor.mean()


def _log_speckle(x: Tensor, sigma: float, rng: Random) -> Tensor:
    noise = torch.log(_speckle_intensity(x, rng) + rng.log_uniform(0.01, 1))
    noise = (noise - noise.mean()) * _signal_dependence(x, rng, 0.4)
    return (x + noise * (sigma / _rms(noise))).clamp(0, 1)


INSTRUMENTS: dict[str, tuple[Callable[[Tensor, float, Random], Tensor], tuple[float, float]]] = {
    "camera": (_camera, (0.006, 0.08)),
    "sensor": (_sensor, (0.006, 0.25)),
    "photons": (_photons, (0.02, 1.0)),
    "ct": (_ct, (0.001, 0.08)),
    "mri": (_mri, (0.006, 0.15)),
    "linear-speckle": (_linear_speckle, (0.03, 0.4)),
    "log-speckle": (_log_speckle, (0.03, 0.2)),
}
"""Each kind's function of one image, and the range of its default levels."""


def simulate(
    x: Tensor, kind: str = "camera", sigma: float | None = None, *, seed: int | None = None
) -> Tensor:
    """Add realistic noise to images in [0, 1]; each gets an instrument drawn at random.

    Args:
        kind: ``"camera"`` (photons, demosaicing, a tone curve, noise reduction and often JPEG),
            ``"sensor"`` (a microscope's photons, read noise and lag), ``"photons"`` (bare counts),
            ``"ct"`` (band-pass), ``"mri"`` (Rician), or the correlated speckle of OCT and
            ultrasound as ``"linear-speckle"`` or ``"log-speckle"``.
        sigma: the noise's root mean square before any clipping and compression; by default
            random. Linear speckle stops at that of a single look.
        seed: without one, torch's global generator is used.

    >>> noisy = tc.noise.simulate(torch.full((3, 128, 128), 0.5), "camera", 0.05, seed=0)
    >>> 0.03 < noisy.std() < 0.06
    tensor(True)
    """
    check_choice(kind, "kind", INSTRUMENTS)
    batch, (instrument, levels) = as_batch(x), INSTRUMENTS[kind]
    check_finite(batch)
    if (reach := float(batch.detach().abs().max())) > 1.5:
        raise ValueError(f"input reaches {reach:g}; scale it to [0, 1] first")
    if sigma is not None:
        check_level(sigma, "sigma", zero=False)
    rng = Random(int(torch.randint(1 << 62, ())) if seed is None else seed, x.device)
    images = [
        instrument(image, rng.log_uniform(*levels) if sigma is None else sigma, rng)
        for image in batch.split(1)
    ]
    return like_input(torch.cat(images), x)
