"""Told nothing, segmentation copes with outliers, rare phases, uneven light and padding."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

import torchcurv as tc
from scripts import scenes
from torchcurv.metrics import dice
from torchcurv.tasks._segment import background

Y, X = (at / 64 for at in scenes.grid(128))
RADIUS = torch.hypot(Y, X)
CELLS = torch.hypot((Y + 1) % 0.5 - 0.25, (X + 1) % 0.66 - 0.3) < 0.11
SHAPES = {
    "cells": CELLS,
    "holes": ~CELLS,
    "half plane": X > 0.05,
    "corner": (X > 0) & (Y > 0),
    "large disc": RADIUS < 0.8,
    "one cell": torch.hypot(Y - 0.3, X + 0.4) < 0.09,
}
LIGHTS = {"ramp": 0.65 + 0.35 * X, "vignette": 0.25 + 0.75 * torch.exp(-(RADIUS**2))}


def noisy(x, sigma):
    return x + sigma * torch.randn(x.shape)


def score(image, truth, **options):
    return dice((tc.segment(image, **options) > 0.5).float(), truth.float())


@pytest.mark.parametrize("light", LIGHTS.values(), ids=LIGHTS)
@pytest.mark.parametrize("truth", SHAPES.values(), ids=SHAPES)
def test_uneven_light_that_multiplies_or_adds(light, truth):
    assert score(noisy(light * (0.5 + 0.35 * truth), 0.02), truth) > 0.96
    assert score(noisy(light + 0.25 * truth, 0.04), truth) > 0.96


def test_a_narrow_spot_of_light(monkeypatch):
    spot = torch.exp(-((Y - 0.3) ** 2 + (X + 0.2) ** 2) / (2 * 0.3**2))
    x = noisy(2 * spot + 0.35 * CELLS, 0.04)
    assert score(x, CELLS) > 0.96
    monkeypatch.setattr(background, "_STRONG", 0)
    assert score(x, CELLS) < 0.9


def test_one_threshold_fails_under_uneven_light():
    assert score(noisy(LIGHTS["ramp"] + 0.25 * CELLS, 0.04), CELLS, background=False) < 0.6


@pytest.mark.parametrize("shape", [(3, 128, 128), (1, 1, 6, 128, 128)])
def test_uneven_light_in_colour_and_in_a_volume(shape):
    tint = torch.tensor([1.0, 0.7, 0.4])[:, None, None] if shape[0] == 3 else 1
    lit = noisy((tint * LIGHTS["vignette"] * (0.6 + 0.4 * CELLS)).expand(shape), 0.03)
    assert ((tc.segment(lit) > 0.5) != CELLS).float().mean() < 0.01


@pytest.mark.parametrize("truth", SHAPES.values(), ids=SHAPES)
def test_even_light_is_left_alone(truth):
    x = noisy(truth.float(), 0.3)
    assert torch.equal(tc.segment(x), tc.segment(x, background=False))


@pytest.mark.parametrize("steepness", [2, 4])
def test_one_soft_blob_is_not_taken_for_light(steepness):
    blob = torch.exp(-steepness * RADIUS**2)
    assert score(noisy(blob, 0.03), blob > 0.42) > 0.85


@pytest.mark.parametrize("count", [1, 30, 200])
@pytest.mark.parametrize("sign", [1, -1])
def test_outliers_do_not_take_over_the_means(count, sign):
    x = noisy(500 + 300.0 * CELLS, 40)
    x.view(-1)[torch.randperm(x.numel())[:count]] = sign * 30_000 * (1 + torch.rand(count))
    assert score(x, CELLS) > 0.97


@pytest.mark.parametrize("place", [(5, 64), (0, 64), (64, -1), (0, 0)])
def test_a_hot_pixel_is_no_object_on_the_edge_either(place):
    x = noisy(scenes.shapes(), 0.2)
    x[place] = 1e4
    assert tc.segment(x)[place] < 0.5


def test_a_star_does_not_take_over_the_means():
    assert score(noisy(500 + 300.0 * CELLS, 40) + 6e4 * torch.exp(-1000 * RADIUS**2), CELLS) > 0.96


@pytest.mark.parametrize(("contrast", "least"), [(1.5, 0.8), (3, 0.9), (300, 0.97)])
def test_a_rare_phase_is_found_beside_a_hot_pixel(contrast, least):
    x = noisy(contrast * SHAPES["one cell"].float(), 1)
    x[5, 7] = 1e4
    assert score(x, SHAPES["one cell"]) > least


def test_padding_and_fill_values_are_no_phase():
    x, inside = noisy(500 + 300.0 * CELLS, 40), (X - 0.4 * Y).abs() < 0.6
    assert score(F.pad(x, (20,) * 4), F.pad(CELLS, (20,) * 4)) > 0.98
    assert score(x * inside, CELLS & inside) > 0.98
    assert score(x.masked_fill(RADIUS < 0.4, -9999), CELLS & (RADIUS >= 0.4)) > 0.98


def test_one_exact_value_may_be_a_phase():
    disc = SHAPES["large disc"]
    assert score(noisy(1 + 0.3 * X, 0.05) * disc, disc) > 0.99
    assert score(noisy(1 + 0.5 * (X > 0), 0.02) * CELLS, CELLS) > 0.99
    assert score(noisy(20 + 300.0 * CELLS, 3).clamp(max=255), CELLS) > 0.99


def test_the_gradient_under_uneven_light_is_right_and_deterministic_on_a_gpu():
    x, used = noisy(LIGHTS["ramp"] + 0.25 * CELLS, 0.06).double().requires_grad_(), set()
    direction, weights = torch.randn(2, *x.shape).double()

    class Names(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            used.add(func.__name__)
            return func(*args, **(kwargs or {}))

    with Names():
        slope = (torch.autograd.grad(tc.segment(x), x, weights)[0] * direction).sum()
    refused = "upsample", "adaptive", "reflection", "replication", "pool3d", "cumsum", "median"
    assert not [name for name in used if any(word in name for word in refused)]
    with torch.no_grad():
        ahead, behind = (tc.segment(x + h * direction) for h in (1e-9, -1e-9))
    torch.testing.assert_close(slope, ((ahead - behind) * weights).sum() / 2e-9, rtol=1e-3, atol=0)
