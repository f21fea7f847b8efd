"""Training batches. Each is a pure function of the seed, the step and the rank."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms import v2

from .. import noise
from ..noise._profile import NoiseProfile, joined
from ..noise._simulate import INSTRUMENTS, Random
from ..ops._padding import mirror_pad
from . import _mixture
from ._config import Config, Span
from ._degradations import highlights
from ._operators import Measured, measure, with_noise
from ._samples import Sample, read_samples
from ._scenes import PAINTERS, drawn

_VALIDATION_SIDE = 256
_COLOUR_EVERY = 3  # Steps, in a mixture; the others are grey.
_DOUBT = 0.12
_CLOTH = "stripes", "stripes", "fibres"


class Batch(NamedTuple):
    noisy: Tensor
    clean: Tensor
    sigma: Tensor | None = None
    """Known for Gaussian noise only."""
    missing: Tensor | None = None
    profile: NoiseProfile | None = None
    """What a profiled CurvNet is told, where ``sigma`` does not say it all."""
    measured: Measured | None = None
    """For an inverse problem, in which ``noisy`` holds the measurements."""

    def keywords(self) -> dict[str, Any]:
        """What a solver is told beside ``noisy``."""
        if self.measured is None:
            return {} if self.missing is None else {"missing": self.missing}
        return self.measured.for_any_boundary()


@contextlib.contextmanager
def seeded(*key: int) -> Iterator[None]:
    """Seed the global generator, which torchvision draws from, and put it back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
        yield


def _uniform(span: Span, count: int) -> Tensor:
    return span[0] + (span[1] - span[0]) * torch.rand(count)


def _random() -> Random:
    return Random(int(torch.randint(1 << 62, ())))


class Dataset:
    """All samples in memory."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._is_mixed = config.noise.kind == "mixed" and not config.data.noisy
        with seeded(config.train.seed):
            self.samples, self.held_out, self.fingerprint = read_samples(config)
        self.channels = len(self.samples[0].target)

    def _patch(self, sample: Sample) -> Tensor:
        """Of a pair, the target's channels and then the noisy ones."""
        data, parts = self.config.data, [x for x in (sample.target, sample.noisy) if x is not None]
        if data.drawn and (rng := _random()).chance(data.drawn):
            scene = drawn(rng.choice(list(PAINTERS)), data.patch, self.channels == 3, rng)
            return scene[0].expand(self.channels, -1, -1)
        # Resampling changes the statistics of real noise, so pairs are never zoomed.
        zoom = float(_uniform(data.zoom, 1)) if not data.noisy and torch.rand(()) < 0.5 else 1.0
        side = max(1, round(data.patch / zoom))
        if self.config.volume:
            depth = min(data.patch, *(s.target.shape[1] for s in self.samples))
            first = int(torch.randint(sample.target.shape[1] - depth + 1, ()))
            parts = [x[:, first : first + depth] for x in parts]
        rows, cols = (max(0, side - n) for n in sample.target.shape[-2:])
        parts = [mirror_pad(x, 0, rows, 0, cols) for x in parts]
        boxes = [v2.RandomCrop.get_params(parts[0], (side, side)) for _ in range(data.crops)]
        crops = (torch.cat([v2.functional.crop(x, *box) for x in parts]) for box in boxes)
        patch = max(crops, key=_mixture.detail_of)
        if side != data.patch:
            patch = v2.functional.resize(patch, [data.patch] * 2, v2.InterpolationMode.BICUBIC)
        if data.textured and (rng := _random()).chance(data.textured):
            patch = _mixture.with_texture(patch[None], rng.choice(_CLOTH), rng)[0]
        if data.flips:
            patch = patch.rot90(int(torch.randint(4, ())), (-2, -1))
            patch = v2.functional.horizontal_flip(patch) if torch.rand(()) < 0.5 else patch
        return patch

    def _mixed(self, images: list[Tensor], count: int, side: int, turn: int) -> Batch:
        """``count`` grey patches, or half as many in colour, which cost about as much."""
        colour, rng = self.channels == 3 and turn % _COLOUR_EVERY == 1, _random()
        count = max(1, count // 2) if colour else count
        cells = self.config.data.cells
        examples = (_mixture.example(images, side, colour, rng, cells) for _ in range(count))
        noisy, clean, profiles = zip(*examples, strict=True)
        return Batch(torch.cat(noisy), torch.cat(clean), profile=joined(profiles))

    def _measure(self, images: Tensor) -> Batch:
        spec, rng = self.config.operator, _random()
        error = spec.error * rng.random() * rng.chance(0.3)
        measured = measure(rng.choice(spec.kind), images, spec, error, rng)
        low, high = self.config.noise.sigma
        levels = [rng.log_uniform(low, high) if low else rng.uniform(0, high) for _ in images]
        noisy, sigma = with_noise(measured, levels, rng)
        # A network must also learn to do without sigma, which says little of an inexact operator.
        is_hidden = error or rng.chance(0.4)
        told = None if is_hidden and self.config.model["name"] == "Reconstructor" else sigma
        return Batch(noisy, measured.target, told, measured=measured)

    def _degrade(self, images: Tensor, samples: list[Sample]) -> Batch:
        if self.config.operator.kind:
            return self._measure(images)
        if self.config.data.noisy:
            profiles = [s.profile for s in samples if s.profile is not None]
            profile = joined(profiles) if profiles else None
            return Batch(images[:, self.channels :], images[:, : self.channels], profile=profile)
        batch = self._with_noise(images)
        if batch.sigma is not None or not self.config.model.get("profiled"):
            return batch
        return batch._replace(profile=_mixture.perturbed_profile(*batch[:2], _DOUBT, _random()))

    def _with_noise(self, images: Tensor) -> Batch:
        spec, count = self.config.noise, len(images)
        if spec.kind == "speckle":
            return Batch(noise.speckle(images, _uniform(spec.variance, count)), images)
        sigma = _uniform(spec.sigma, count)
        if spec.kind in INSTRUMENTS:
            pairs = zip(images.clamp(0, 1), sigma.tolist(), strict=True)
            # A volume's slices go through the simulator as a batch.
            noisy = torch.stack(
                [
                    noise.simulate(x.transpose(0, -3), spec.kind, s).transpose(0, -3)
                    for x, s in pairs
                ]
            )
            return Batch(noisy, images)
        if spec.kind == "poisson-gaussian":
            peak = _uniform(spec.peak, count)
            return Batch(noise.poisson_gaussian(images.clamp(min=0), peak, sigma), images)
        # A CurvNet that sees slopes as they are could learn nothing from such contrasts.
        is_bounded = self.config.model["name"] != "CurvNet" or self.config.model.get("clip_slopes")
        if is_bounded and (share := self.config.data.drawn):
            rng, images = _random(), images.clone()
            for image, level in zip(images, sigma.tolist(), strict=True):
                if image.shape[-2] == image.shape[-1] and rng.chance(share):
                    image += highlights(image.shape[-1], level, rng)[0]
        noisy = noise.gaussian(images, sigma)
        if spec.kind == "gaussian":
            return Batch(noisy, images, sigma)
        missing = torch.rand_like(images[:, :1]) < _uniform(spec.fraction, count).view(
            -1, *(1,) * (images.ndim - 1)
        )
        return Batch(noisy.masked_fill(missing, 0), images, missing=missing)

    def batch(self, step: int, rank: int) -> Batch:
        count = self.config.train.batch
        with seeded(self.config.train.seed, 1, step, rank):
            if self._is_mixed:
                images = [sample.target for sample in self.samples]
                return self._mixed(images, count, self.config.data.patch, step)
            chosen = [self.samples[i] for i in torch.randint(len(self.samples), (count,)).tolist()]
            patches = torch.stack([self._patch(sample) for sample in chosen])
            if self.config.model["name"] == "Reconstructor" and self.channels == 3:
                # It serves grey images too, which cost a third as much.
                patches = patches.mean(1, True) if step % 6 else patches[: max(1, count // 3)]
            return self._degrade(patches, chosen)

    def validation(self) -> Iterator[Batch]:
        """The middle of each held-out sample, with the same noise every time."""
        is_costly = self.config.operator.kind or self.config.volume
        side = _VALIDATION_SIDE // 2 if is_costly else _VALIDATION_SIDE
        for index, sample in enumerate(self.held_out):
            spans = [
                slice(max(0, (n - side) // 2), max(0, (n - side) // 2) + side)
                for n in sample.target.shape[1:]
            ]
            middle = torch.cat(
                [x[:, *spans] for x in (sample.target, sample.noisy) if x is not None]
            )
            with seeded(self.config.train.seed, 2, index):
                if self._is_mixed:
                    batch = self._mixed([sample.target], 1, min(middle.shape[-2:]), index)
                else:
                    batch = self._degrade(middle[None], [sample])
            yield batch
