import functools

import numpy as np
import pytest
import torch

import torchcurv as tc
from scripts import scenes
from torchcurv.metrics import dice, psnr

TASKS = {
    **{m: functools.partial(tc.denoise, method=m) for m in ("curvnet", "elastica", "tv")},
    "poisson": tc.denoise_poisson_gaussian,
    "bcaf": functools.partial(tc.denoise_poisson_gaussian, method="bcaf"),
    "despeckle": tc.despeckle,
    "segment": tc.segment,
}
every_task = pytest.mark.parametrize("name", TASKS)


def by_slices(task, x, *arguments):
    return task(x[0].transpose(0, 1), *arguments).transpose(0, 1)[None]


@every_task
def test_a_volume_beats_its_slices(name):
    clean = scenes.tissue(40)[None, None, 12:28]
    if name == "segment":
        truth = (clean > 0.5).float()
        noisy = tc.noise.gaussian(truth, 0.6, seed=0)
        assert dice(tc.segment(noisy), truth) > dice(by_slices(tc.segment, noisy), truth)
        return
    noisy = (
        tc.noise.speckle(clean, 0.05, seed=0)
        if name == "despeckle"
        else tc.noise.gaussian(clean, 0.1, seed=0)
    )
    noisy = (
        tc.noise.poisson_gaussian(clean, 30, 0.03, seed=0) if name in ("poisson", "bcaf") else noisy
    )
    assert psnr(TASKS[name](noisy), clean) > psnr(by_slices(TASKS[name], noisy), clean) + 0.4


@pytest.mark.parametrize("name", ["curvnet", "elastica", "tv"])
@pytest.mark.parametrize(("count", "step"), [(1, 1), (2, 1), (3, 1), (8, 5), (5, 10)])
def test_few_or_thick_slices_do_no_worse(name, count, step):
    clean = scenes.tissue(48)[None, None, : count * step : step]
    noisy = tc.noise.gaussian(clean, 0.1, seed=0)
    found = TASKS[name](noisy, 0.1, spacing=(step, 1, 1))
    assert psnr(found, clean) > psnr(by_slices(TASKS[name], noisy, 0.1), clean) - 0.02


def test_noise_that_runs_through_the_slices_is_removed_as_from_one():
    clean = scenes.portrait()[:, 60:124, 60:124]
    noisy = tc.noise.gaussian(clean, 0.1, seed=0)
    found = tc.denoise(noisy.expand(8, -1, -1), 0.1, volume=True)
    assert psnr(found[3:4], clean) > psnr(tc.denoise(noisy, 0.1), clean) - 0.2


@every_task
def test_arrays_masks_units_and_gradients(name):
    task = TASKS[name]
    x = tc.noise.gaussian(0.25 + 0.5 * scenes.tissue(20)[:5], 0.05, seed=0)
    expected = task(x[None, None])[0, 0]
    scale = 1 if name == "segment" else 1000
    assert np.abs(task(1000 * x.numpy(), volume=True) / scale - expected.numpy()).max() < 2e-3
    colour = task((200 * x).byte()[..., None].expand(-1, -1, -1, 3).numpy(), volume=True)
    assert (colour.dtype, colour.shape) == (
        "u1",
        (5, 20, 20) if name == "segment" else (5, 20, 20, 3),
    )
    missing = (torch.rand(5, 20, 20) < 0.05) | (torch.arange(5) == 1)[:, None, None]
    holed = task(x.masked_fill(missing, torch.nan), missing=missing, volume=True)
    assert (holed - expected)[~missing].abs().mean() < 0.04
    slope = torch.autograd.grad(task(x.requires_grad_(), volume=True).square().sum(), x)[0]
    assert slope.isfinite().all() and slope.abs().sum() > 0


@pytest.mark.parametrize("name", ["curvnet", "tv"])
def test_blocks_agree_with_the_whole(name):
    clean = scenes.tissue(24).repeat(6, 1, 1)[None, None]
    noisy = tc.noise.gaussian(clean, 0.1, seed=0)
    assert psnr(*(TASKS[name](noisy, tile=tile) for tile in (128, 200))) > 55


def test_what_takes_no_volume_says_why():
    x = torch.rand(1, 1, 4, 8, 8)
    for words, attempt in (
        ("does not take volumes", lambda: tc.denoise(x, method="gaussian-curvature")),
        ("does not take volumes", lambda: tc.segment(x, b=300)),
        ("pass volume=True", lambda: tc.denoise(x[0, 0], spacing=(2, 1, 1))),
        ("does not suit 3 axes", lambda: tc.denoise(x, spacing=(2, 1))),
    ):
        with pytest.raises(ValueError, match=words):
            attempt()
