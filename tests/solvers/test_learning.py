"""Gradients predict what a change of 2 % does, and Adam learns from the defaults."""

import pytest
import torch
import torch.nn.functional as F

import torchcurv as tc
from scripts import scenes
from tests.helpers import near
from tests.solvers.cases import RESTORERS

HOLE = F.pad(torch.ones(8, 8, dtype=torch.bool), (6,) * 4)


def crops(*corners, sigma=0.1, seed=0):
    clean = torch.stack([scenes.portrait()[:, y : y + 20, x : x + 20] for y, x in corners])
    return tc.noise.gaussian(clean, sigma, seed=seed), clean


def slope_and_difference(layer, name, noisy, clean, **keywords):
    def loss(factor):
        value = factor * float(getattr(layer, name))
        return (layer(noisy.double(), **{name: value}, **keywords) - clean).square().sum()

    one = torch.ones((), dtype=torch.float64, requires_grad=True)
    with torch.no_grad():
        difference = (loss(1.02 * one) - loss(0.98 * one)) / 0.04
    return torch.autograd.grad(loss(one), one)[0], difference


@pytest.mark.parametrize("name", ["a", "b"])
def test_alpd_at_four_times_a(name):
    pair = crops((120, 120), (60, 100), (150, 60))
    slope, difference = slope_and_difference(tc.ElasticaALPD(b=0.2), name, *pair)
    assert slope == near(difference, rel=0.05)
    printed = tc.ElasticaALPD(b=0.2, relaxation=1)
    assert slope_and_difference(printed, name, *pair)[0] != near(difference, rel=2)


def test_alpds_segmenter_with_b_equal_to_a():
    truth = scenes.shapes(48)[None, None]
    pair = tc.noise.gaussian(truth, 0.4, seed=0), truth
    slope, difference = slope_and_difference(tc.ALPDSegmentation(b=0.4), "b", *pair)
    assert slope == near(difference, rel=0.15)


@pytest.mark.parametrize("name", ["a", "b"])
@pytest.mark.parametrize(
    "kind", [tc.SplittingSegmentation, tc.ALPDSegmentation, tc.ALMSegmentation]
)
def test_segmenters_at_their_defaults(kind, name):
    truth = scenes.shapes(48).expand(4, 1, 48, 48)
    pair = tc.noise.gaussian(truth, 0.4, seed=1), truth
    slope, difference = slope_and_difference(kind(), name, *pair)
    assert slope == near(difference, rel=0.1)


def test_bcd_through_a_hole():
    pair = crops((120, 120), (60, 100), (150, 60))
    slope, difference = slope_and_difference(tc.ElasticaBCD(), "a", *pair, missing=HOLE)
    assert slope == near(difference, rel=0.1)


def test_hole_eps_acts_only_in_a_hole_and_the_papers_settings_are_saved(tmp_path):
    noisy, _ = crops((120, 120))
    default, given = tc.ElasticaBCD(num_iters=2), tc.ElasticaBCD(hole_eps=0, num_iters=2)
    assert torch.equal(default(noisy), given(noisy))
    assert not torch.equal(default(noisy, missing=HOLE), given(noisy, missing=HOLE))
    for layer in (default, given, tc.ElasticaALPD(relaxation=1, num_iters=5)):
        tc.save(layer, tmp_path / "layer.safetensors")
        loaded = tc.load(tmp_path / "layer.safetensors")
        torch.testing.assert_close(loaded(noisy, missing=HOLE), layer(noisy, missing=HOLE))


@pytest.mark.parametrize("kind", RESTORERS.values(), ids=RESTORERS)
@pytest.mark.parametrize("missing", [None, HOLE], ids=["denoising", "inpainting"])
def test_adam_lowers_a_held_out_loss_from_the_defaults(kind, missing):
    """The noise is stronger than the defaults expect. The costly solvers run fewer iterations."""
    seen = crops(*((y, x) for y in (50, 110, 170) for x in (60, 120)), sigma=0.15)
    held_out = crops(*((y, x) for y in (80, 140, 200) for x in (90, 150)), sigma=0.15, seed=1)
    is_costly = kind in (tc.ElasticaBCD, tc.GaussianCurvature, tc.LearnedCurvature)
    layer = kind(learnable=True, **{"num_iters": 8} if is_costly else {})

    def loss(noisy, clean):
        return (layer(noisy, missing=missing) - clean).square().mean()

    with torch.no_grad():
        before = loss(*held_out)
    optimiser = torch.optim.Adam(layer.parameters(), 0.05)
    for _ in range(2):
        optimiser.zero_grad()
        loss(*seen).backward()
        optimiser.step()
    with torch.no_grad():
        assert loss(*held_out) < 0.998 * before
