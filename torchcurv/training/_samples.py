"""The files of a training run, as samples in memory: clean images, pairs, or noisy exposures."""

import hashlib
import itertools
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from .. import io, noise
from .._utils.checks import check_finite
from ..io._find import images_under
from ..io._formats import split_name
from ..ops._filters import reduced
from ..ops._pointwise import spatial
from ._config import Config

_ALIKE = 0.5  # The least correlation between two exposures of a scene, in blocks of 8×8.
_LEAST_STRIP = 32  # Rows of a lone scene that are held out.


class Sample(NamedTuple):
    """``(C, H, W)``, or for a solver of volumes ``(C, D, H, W)``."""

    target: Tensor
    noisy: Tensor | None = None
    """None where the noise is simulated."""
    profile: noise.NoiseProfile | None = None
    """What ``tc.denoise`` would find in the whole noisy image, and so will tell the model."""


def _read(path: Path, volume: bool) -> Tensor:
    file = io.read(path)
    pixels, depth = file.pixels.float(), file.depth_axis
    check_finite(pixels, str(path))
    if not volume:
        return pixels.reshape(-1, *pixels.shape[-3:])
    if depth is None:
        raise ValueError(f"{path} has no slices, but the model is for volumes; give it stacks")
    pixels = pixels.movedim(depth, -3)
    return pixels.reshape(-1, *pixels.shape[-4:])


def _read_folder(folder: str, config: Config) -> dict[str, Tensor]:
    """Batches by relative name without suffix; all with the same channels."""
    root, stacks = Path(folder), {}
    if not root.is_dir():
        raise ValueError(f"{root} is not a folder")
    for path in images_under(root):
        name = path.relative_to(root).with_name(split_name(path.name)[0]).as_posix()
        if name in stacks:
            raise ValueError(f"{root} has two files called {name}; keep one")
        stacks[name] = _read(path, config.volume)
    if not stacks:
        raise ValueError(f"{root} has 0 images")
    channels = {stack.shape[1] for stack in stacks.values()}
    # A stray grey file must not cost a model its colour. Real noise cannot be repeated like that.
    if channels == {1, 3} and not (config.data.grey or config.data.noisy):
        return {name: x.expand(-1, 3, *x.shape[2:]) for name, x in stacks.items()}
    if config.data.grey or len(channels) > 1:
        return {name: stack.mean(1, keepdim=True) for name, stack in stacks.items()}
    return stacks


def _paired(config: Config, clean: dict[str, Tensor]) -> dict[str, list[Sample]]:
    noisy = _read_folder(config.data.noisy, config)
    for name in sorted(clean.keys() ^ noisy.keys()):
        lacking = config.data.noisy if name in clean else config.data.clean
        raise ValueError(f"{name} has no partner in {lacking}; pairs share their file name")
    for name, stack in clean.items():
        if stack[:, 0].shape != noisy[name][:, 0].shape:
            raise ValueError(
                f"{name} has shape {tuple(stack.shape)} when clean and "
                f"{tuple(noisy[name].shape)} when noisy; a pair must agree in size"
            )
    return {name: list(map(Sample, stack, noisy[name])) for name, stack in clean.items()}


def _check_alike(scene: str, first: Tensor, second: Tensor) -> None:
    if first.shape != second.shape:
        raise ValueError(f"the exposures of {scene} differ in size; they must be in register")
    if torch.equal(first, second):
        raise ValueError(f"two exposures of {scene} are the same; their noise must differ")
    blocks = torch.stack([reduced(x[None], 8).flatten() for x in (first, second)])
    if blocks.corrcoef()[0, 1] < _ALIKE:
        raise ValueError(
            f"two exposures of {scene} show different things; give each scene a folder of its own"
        )


def _equally_bright(frames: list[Tensor]) -> list[Tensor]:
    """Each with the mean brightness and contrast of all, in each channel.

    A specimen bleaches, and a lamp drifts. A model would learn to guess that change too.
    """
    blocks = torch.stack([reduced(x[None], 8)[0] for x in frames])
    spreads, means = torch.std_mean(blocks, spatial(blocks), correction=0, keepdim=True)
    gains = torch.where(spreads > 0, spreads.mean(0) / spreads, 1)
    offsets = means.mean(0) - gains * means
    return [gain * x + offset for x, gain, offset in zip(frames, gains, offsets, strict=True)]


def _exposures(stacks: dict[str, Tensor]) -> dict[str, list[Sample]]:
    """For Noise2Noise, each exposure is the target of the others of its scene.

    A scene is a stack, whose frames pair with their neighbours; or else the files that share a
    folder and, if their names have a dot, what stands before it.
    """
    scenes: dict[str, list[Tensor]] = {}
    for name, stack in stacks.items():
        path = Path(name)
        place = path.with_name(path.name.split(".")[0]) if "." in path.name else path.parent
        scenes.setdefault(name if len(stack) > 1 else place.as_posix(), []).extend(stack)
    found = {}
    for scene, frames in scenes.items():
        label = "data.noisy" if scene == "." else scene
        if len(frames) < 2:
            raise ValueError(f"{label} has one exposure; without data.clean, each scene needs two")
        for pair in itertools.pairwise(frames):
            _check_alike(label, *pair)
        is_stack, frames = scene in stacks and len(stacks[scene]) > 1, _equally_bright(frames)
        pairs = itertools.pairwise(frames) if is_stack else itertools.combinations(frames, 2)
        found[scene] = [Sample(*way) for pair in pairs for way in (pair, pair[::-1])]
    return found


def _measured(groups: dict[str, list[Sample]]) -> dict[str, list[Sample]]:
    profiles: dict[int, noise.NoiseProfile] = {}
    for x in (sample.noisy for group in groups.values() for sample in group):
        if x is not None and id(x) not in profiles:
            profiles[id(x)] = noise.estimate(x[None])
    return {
        k: [s._replace(profile=profiles.get(id(s.noisy))) for s in g] for k, g in groups.items()
    }


def _rows(sample: Sample, rows: slice) -> Sample:
    noisy = None if sample.noisy is None else sample.noisy[..., rows, :]
    return sample._replace(target=sample.target[..., rows, :], noisy=noisy)


def read_samples(config: Config) -> tuple[list[Sample], list[Sample], str]:
    """Those to train on, those held out, and a fingerprint. It draws from the global generator."""
    data = config.data
    stacks = _read_folder(data.clean or data.noisy, config)
    if not data.clean:
        groups = _exposures(stacks)
    elif data.noisy:
        groups = _paired(config, stacks)
    else:
        groups = {name: list(map(Sample, stack)) for name, stack in stacks.items()}

    def shape(group: list[Sample]) -> tuple[int, ...]:
        target, noisy, _ = group[0]
        return len(group), len(target) + (0 if noisy is None else len(noisy)), *target.shape[1:]

    listing = repr([(name, shape(group)) for name, group in groups.items()])
    fingerprint = hashlib.sha256(listing.encode()).hexdigest()
    order = torch.randperm(len(groups)).tolist()
    files = list((_measured(groups) if config.model["name"] == "CurvNet" else groups).values())
    if len(files) > 1:
        held = min(max(1, round(data.validation * len(files))), len(files) - 1)
        rest, out = ([s for i in part for s in files[i]] for part in (order[held:], order[:held]))
        return rest, out, fingerprint
    height = files[0][0].target.shape[-2]
    if height < 4:
        raise ValueError("there is one image, and it is too small to hold a strip out; add another")
    strip = min(max(_LEAST_STRIP, round(data.validation * height)), height // 4)
    rest, out = ([_rows(s, r) for s in files[0]] for r in (slice(-strip), slice(-strip, None)))
    return rest, out, fingerprint
