"""Laws that every task obeys, on seeded scenes. A new task needs one row in ``TASKS``."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import pytest
import torch
import torch.nn.functional as F

import torchcurv as tc
from scripts import scenes
from torchcurv.ops._filters import binomial

SIDE, SEEDS = 64, 2
FAR = ..., slice(32, None), slice(32, None)


def photograph(seed):
    top, left = 40 + 70 * seed, 60 + 30 * seed
    return 0.1 + 0.8 * scenes.portrait()[:, top : top + SIDE, left : left + SIDE]


def cells(seed):
    y, x = scenes.grid(SIDE)
    centres = 56 * torch.rand(2, 7, 1, 1, generator=torch.Generator().manual_seed(seed)) - 28
    return (torch.hypot(y - centres[0], x - centres[1]) < 6).any(0, keepdim=True).float()


def deblur(x):
    return tc.deblur(x, torch.tensor([1.0, 2, 1]).outer(torch.tensor([1.0, 2, 1])))


def blurred(x, seed):
    return tc.noise.gaussian(binomial(x), 0.02, seed=seed)


def inpaint(x):
    """The holes are set by the pixels' places in the picture, and are their own mirror image."""
    y, along = scenes.grid(SIDE)
    hole = ((y.abs() + along.abs()) % 7 < 2) & (torch.maximum(y.abs(), along.abs()) < 20)
    return tc.inpaint(x, hole if x.shape[-1] == SIDE else F.pad(hole, (24, 8, 16, 16)))


def reconstruct(x):
    keep = (torch.fft.fftfreq(SIDE).abs() < 0.3).float()
    keep = keep.outer(keep)
    scan = lambda u: keep * torch.fft.fft2(u, norm="ortho")  # noqa: E731
    return tc.reconstruct(scan(x), (scan, lambda k: torch.fft.ifft2(keep * k, norm="ortho").real))


class Task(NamedTuple):
    run: Callable
    """From a batch of data to a batch of results."""
    degrade: Callable = functools.partial(tc.noise.gaussian, sigma=0.05)
    """From the truth and ``seed=`` to the data."""
    truth: Callable = photograph
    is_mask: bool = False
    exempt: tuple[str, ...] = ()
    """Laws that its model rules out."""


TASKS = {
    "denoise": Task(tc.denoise),
    "denoise by tv": Task(functools.partial(tc.denoise, method="tv")),
    "denoise by elastica": Task(functools.partial(tc.denoise, method="elastica")),
    "photons": Task(
        tc.denoise_poisson_gaussian,
        lambda x, seed: tc.noise.poisson_gaussian(x, 60, 0.02, seed=seed),
    ),
    "photons by bcaf": Task(
        functools.partial(tc.denoise_poisson_gaussian, method="bcaf"),
        lambda x, seed: tc.noise.poisson_gaussian(x, 60, 0.02, seed=seed),
    ),
    # Speckle multiplies, so the place of zero matters.
    "despeckle": Task(
        tc.despeckle, lambda x, seed: tc.noise.speckle(x, 0.04, seed=seed), exempt=("offset",)
    ),
    "deblur": Task(deblur, blurred),
    "inpaint": Task(inpaint, lambda x, seed: x),
    # An operator says what the frame is, and spreads a bright pixel over all of the data.
    "reconstruct": Task(reconstruct, exempt=("padding", "bright pixel")),
    "surface": Task(tc.smooth_surface),
    "segment": Task(
        tc.segment,
        lambda x, seed: tc.noise.gaussian(2 + x, 0.3, seed=seed),
        cells,
        is_mask=True,
        exempt=("light",),
    ),
}


def law(name):
    return pytest.mark.parametrize("name", [n for n, t in TASKS.items() if name not in t.exempt])


@functools.cache
def case(name):
    """The task, the truth, the data and the result."""
    task = TASKS[name]
    truth = torch.stack([task.truth(seed) for seed in range(SEEDS)])
    data = task.degrade(truth, seed=0)
    return task, truth, data, task.run(data)


def assert_as_good(name, found, part=..., decibels=0.3):
    """``found`` is as near the truth as the plain result, and nearer still to that result."""
    task, truth, _, plain = case(name)
    error, change, usual = (
        (a - b)[part].square().mean((1, 2, 3))
        for a, b in ((found, truth), (found, plain), (plain, truth))
    )
    if task.is_mask:
        assert change.max() < 0.003
    else:
        assert (10 * (error / usual).log10()).max() < decibels
        assert (change / usual).max() < 0.3


@law("unit")
@pytest.mark.parametrize("unit", [1e-6, 4095.0])
def test_a_change_of_unit(name, unit):
    task, _, data, plain = case(name)
    found = task.run(unit * data) / (1 if task.is_mask else unit)
    assert tc.metrics.psnr(found, plain).min() > 60


@law("offset")
@pytest.mark.parametrize("offset", [-3.0, 100.0])
def test_an_offset(name, offset):
    task, _, data, _ = case(name)
    assert_as_good(name, task.run(data + offset) - (0 if task.is_mask else offset))


@law("flip")
@pytest.mark.parametrize(
    "flip", [lambda x: x.flip(-1), lambda x: x.mT], ids=["mirror", "transpose"]
)
def test_a_flip(name, flip):
    task, _, data, _ = case(name)
    assert_as_good(name, flip(task.run(flip(data))))


@law("padding")
@pytest.mark.parametrize("value", [0.0, -9999.0])
def test_padding(name, value):
    task, _, data, _ = case(name)
    found = task.run(F.pad(data, (24, 8, 16, 16), value=value))
    assert_as_good(name, found[..., 16:-16, 24:-8])
    assert (found[..., :24] == (0 if task.is_mask else value)).all()


@law("bright pixel")
@pytest.mark.parametrize("value", [30.0, 1e4])
def test_a_far_bright_pixel(name, value):
    task, _, data, _ = case(name)
    assert_as_good(name, task.run(data + F.pad(torch.full((1, 1), value), (6, SIDE - 7) * 2)), FAR)


@law("batch")
def test_the_other_images_of_a_batch(name):
    task, _, data, plain = case(name)
    padded = F.pad(1e5 * data[1:, :, 8:-8, 8:-8], (8,) * 4)
    found = task.run(torch.cat((padded, data[:1], 0 * padded)))
    assert tc.metrics.psnr(found[1], plain[0]) > 70


@law("light")
def test_the_light_is_kept(name):
    _, _, data, plain = case(name)
    torch.testing.assert_close(plain.mean((2, 3)), data.mean((2, 3)), rtol=0.005, atol=0)
    torch.testing.assert_close(F.avg_pool2d(plain, 32), F.avg_pool2d(data, 32), rtol=0.03, atol=0)
