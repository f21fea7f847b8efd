"""Training batches. Each is a pure function of the seed, the step and the rank."""

import contextlib
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms import v2

from .. import io, noise
from .._utils.checks import check_finite
from ..io._find import images_under
from ..io._formats import split_name
from ..noise._profile import NoiseProfile, joined
from ..noise._simulate import INSTRUMENTS, Random
from ..ops._padding import mirror_pad
from . import _mixture
from ._config import Config, Span
from ._operators import KINDS, Measured
from ._scenes import PAINTERS, drawn

_VALIDATION_SIDE = 256
_COLOUR_STEPS = (1, 3)  # Of every five, in a mixture; the others are grey.
_DOUBT = 0.12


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

    def to(self, device: torch.device) -> "Batch":
        moved: Any = (None if x is None else x.to(device) for x in self[:-1])
        return Batch(*moved)._replace(measured=self.measured)


@contextlib.contextmanager
def seeded(*key: int) -> Iterator[None]:
    """Seed the global generator, which torchvision draws from, and put it back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
        yield


def _read_folder(folder: str) -> dict[str, Tensor]:
    """``(N, C, H, W)`` stacks by relative name without suffix; all grey unless all agree."""
    root = Path(folder)
    if not root.is_dir():
        raise ValueError(f"{root} is not a folder")
    stacks = {}
    for path in images_under(root):
        pixels = io.read(path).pixels.float()
        check_finite(pixels, str(path))
        name = path.relative_to(root).with_name(split_name(path.name)[0]).as_posix()
        if name in stacks:
            raise ValueError(f"{root} has two files called {name}; keep one")
        stacks[name] = pixels.reshape(-1, *pixels.shape[-3:])
    if len(stacks) < 2:
        raise ValueError(
            f"{root} has {len(stacks)} images; training needs two or more, to hold one out"
        )
    if len({stack.shape[1] for stack in stacks.values()}) > 1:
        return {name: stack.mean(1, keepdim=True) for name, stack in stacks.items()}
    return stacks


def _uniform(span: Span, count: int) -> Tensor:
    return span[0] + (span[1] - span[0]) * torch.rand(count)


def _random() -> Random:
    return Random(int(torch.randint(1 << 62, ())))


class Dataset:
    """All images in memory. A pair is one tensor: the clean channels, then the noisy ones."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._is_mixed = config.noise.kind == "mixed" and not config.data.noisy
        stacks = _read_folder(config.data.clean)
        self.channels = next(iter(stacks.values())).shape[1]
        if config.data.noisy:
            stacks = self._paired(stacks, _read_folder(config.data.noisy))
        listing = repr([(name, tuple(stack.shape)) for name, stack in stacks.items()])
        self.fingerprint = hashlib.sha256(listing.encode()).hexdigest()
        files = list(stacks.values())
        with seeded(config.train.seed):
            order = torch.randperm(len(files)).tolist()
        held = min(max(1, round(config.data.validation * len(files))), len(files) - 1)
        self.held_out = [image for i in order[:held] for image in files[i]]
        self.images = [image for i in order[held:] for image in files[i]]

    def _paired(self, clean: dict[str, Tensor], noisy: dict[str, Tensor]) -> dict[str, Tensor]:
        for name in sorted(clean.keys() ^ noisy.keys()):
            lacking = self.config.data.noisy if name in clean else self.config.data.clean
            raise ValueError(f"{name} has no partner in {lacking}; pairs share their file name")
        for name, stack in clean.items():
            if stack[:, 0].shape != noisy[name][:, 0].shape:
                raise ValueError(
                    f"{name} has shape {tuple(stack.shape)} when clean and "
                    f"{tuple(noisy[name].shape)} when noisy; a pair must agree in size"
                )
        return {name: torch.cat((stack, noisy[name]), 1) for name, stack in clean.items()}

    def _patch(self, image: Tensor) -> Tensor:
        data = self.config.data
        if data.drawn and (rng := _random()).chance(data.drawn):
            return drawn(rng.choice(list(PAINTERS)), data.patch, len(image) == 3, rng)[0].expand(
                len(image), -1, -1
            )
        # Resampling changes the statistics of real noise, so pairs are never zoomed.
        zoom = float(_uniform(data.zoom, 1)) if not data.noisy and torch.rand(()) < 0.5 else 1.0
        side = max(1, round(data.patch / zoom))
        rows, cols = (max(0, side - n) for n in image.shape[-2:])
        image = mirror_pad(image, 0, rows, 0, cols)
        patch = v2.functional.crop(image, *v2.RandomCrop.get_params(image, (side, side)))
        if side != data.patch:
            patch = v2.functional.resize(patch, [data.patch] * 2, v2.InterpolationMode.BICUBIC)
        if data.flips:
            patch = patch.rot90(int(torch.randint(4, ())), (-2, -1))
            patch = v2.functional.horizontal_flip(patch) if torch.rand(()) < 0.5 else patch
        return patch

    def _mixed(self, images: list[Tensor], count: int, side: int, turn: int) -> Batch:
        """``count`` planes: that many grey patches, or a third as many in colour."""
        colour, rng = self.channels == 3 and turn % 5 in _COLOUR_STEPS, _random()
        count = max(1, count // 3) if colour else count
        examples = (_mixture.example(images, side, colour, rng) for _ in range(count))
        noisy, clean, profiles = zip(*examples, strict=True)
        return Batch(torch.cat(noisy), torch.cat(clean), profile=joined(profiles))

    def _measure(self, images: Tensor) -> Batch:
        spec, rng = self.config.operator, _random()
        error = spec.error * rng.random() * rng.chance(0.3)
        measured = KINDS[rng.choice(spec.kind)](images, spec, error, rng)
        y, (low, high) = measured.data, self.config.noise.sigma
        levels = [rng.log_uniform(low, high) if low else rng.uniform(0, high) for _ in y]
        sigma = torch.tensor(levels).view(-1, *(1,) * (y.ndim - 1))
        noise = (
            torch.complex(rng.normal(y.real), rng.normal(y.real))
            if y.is_complex()
            else rng.normal(y)
        )
        support = measured.support
        if isinstance(support, float):
            sigma, support = sigma * support, 1.0
        # A network must also learn to do without sigma, which says little of an inexact operator.
        told = None if error or rng.chance(0.4) else sigma.flatten()
        return Batch(y + support * sigma * noise, measured.target, told, measured=measured)

    def _degrade(self, images: Tensor) -> Batch:
        if self.config.operator.kind:
            return self._measure(images)
        batch = self._with_noise(images)
        if batch.sigma is not None or not self.config.model.get("profiled"):
            return batch
        return batch._replace(profile=_mixture.perturbed_profile(*batch[:2], _DOUBT, _random()))

    def _with_noise(self, images: Tensor) -> Batch:
        if self.config.data.noisy:
            return Batch(images[:, self.channels :], images[:, : self.channels])
        spec, count = self.config.noise, len(images)
        if spec.kind == "speckle":
            return Batch(noise.speckle(images, _uniform(spec.variance, count)), images)
        sigma = _uniform(spec.sigma, count)
        if spec.kind in INSTRUMENTS:
            pairs = zip(images.clamp(0, 1), sigma.tolist(), strict=True)
            return Batch(torch.stack([noise.simulate(x, spec.kind, s) for x, s in pairs]), images)
        if spec.kind == "poisson-gaussian":
            peak = _uniform(spec.peak, count)
            return Batch(noise.poisson_gaussian(images.clamp(min=0), peak, sigma), images)
        noisy = noise.gaussian(images, sigma)
        if spec.kind == "gaussian":
            return Batch(noisy, images, sigma)
        missing = torch.rand_like(images[:, :1]) < _uniform(spec.fraction, count).view(-1, 1, 1, 1)
        return Batch(noisy.masked_fill(missing, 0), images, missing=missing)

    def batch(self, step: int, rank: int) -> Batch:
        with seeded(self.config.train.seed, 1, step, rank):
            if self._is_mixed:
                return self._mixed(
                    self.images, self.config.train.batch, self.config.data.patch, step
                )
            chosen = torch.randint(len(self.images), (self.config.train.batch,)).tolist()
            patches = torch.stack([self._patch(self.images[i]) for i in chosen])
            if self.config.model["name"] == "Reconstructor" and self.channels == 3:
                # It serves grey images too, for a third of the cost.
                patches = (
                    patches.mean(1, True) if step % 6 else patches[: max(1, len(patches) // 3)]
                )
            return self._degrade(patches)

    def validation(self) -> Iterator[Batch]:
        """The middle of each held-out image, with the same noise every time."""
        for index, image in enumerate(self.held_out):
            side = _VALIDATION_SIDE // 2 if self.config.operator.kind else _VALIDATION_SIDE
            size = [min(n, side) for n in image.shape[-2:]]
            with seeded(self.config.train.seed, 2, index):
                if self._is_mixed:
                    batch = self._mixed([image], 1, min(size), index)
                else:
                    batch = self._degrade(v2.functional.center_crop(image, size)[None])
            yield batch
