"""Padding and fill values are found, and true zeros are not taken for them."""

import pytest
import torch
import torch.nn.functional as F

from scripts import scenes
from torchcurv.noise._blanks import no_readings
from torchcurv.noise._simulate import blurred
from torchcurv.tasks._shared.job import Job

Y, X = scenes.grid(96)
OUTSIDES = {
    "border": torch.maximum(Y.abs(), X.abs()) > 36,
    "one line": X.min() == X,
    "wedges": (X - 0.5 * Y).abs() > 28,
    "circle": torch.hypot(Y, X) > 46,
    "rotation": X.abs() + Y.abs() > 60,
}


def photograph(colour=False):
    x = scenes.portrait(colour)[None, :, 80:176, 80:176]
    return x + 0.02 * torch.randn_like(x)


@pytest.mark.parametrize("name", OUTSIDES)
@pytest.mark.parametrize("value", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("colour", [False, True])
def test_padding_of_any_shape_and_value(name, value, colour):
    x = photograph(colour)
    found = no_readings(torch.cat((x.masked_fill(OUTSIDES[name], value), x)))
    assert torch.equal(found[0, 0], OUTSIDES[name]) and not found[1].any()


def test_the_wedges_of_a_deskewed_stack_of_counts():
    outside = OUTSIDES["wedges"][:, None].expand(-1, 20, -1)
    counts = torch.poisson(torch.full(outside.shape, 8.0)).masked_fill(outside, 0)
    found = Job(counts, None, None, volume=True, turn=False, fills=True).missing[0, 0]
    assert found[outside].all() and found[~outside].float().mean() < 0.001


def test_an_interpolated_edge_is_padding_too():
    cover = (28.5 - (X - 0.37 * Y).abs()).clamp(0, 1)
    found = no_readings(cover * (0.2 + photograph()))[0, 0]
    assert found[cover < 1].float().mean() > 0.995 and found[cover == 1].float().mean() < 0.01


def test_padding_is_found_beside_missing_pixels_and_a_fill_value():
    x, missing = photograph().masked_fill(OUTSIDES["border"], 0), torch.rand(96, 96) < 0.4
    x[..., 40:42, 40:44] = -9999
    expected = OUTSIDES["border"] | missing | (x == -9999)
    assert torch.equal(Job(x, missing, None, fills=True).missing, expected)


@pytest.mark.parametrize(("value", "count"), [(-9999, 1), (-3.4e38, 8), (65535, 2), (9.9e36, 99)])
def test_a_few_pixels_of_a_remote_value_are_a_fill(value, count):
    x = photograph()
    x.view(-1)[1000 : 1000 + count] = value
    assert torch.equal(no_readings(x), x == value)


@pytest.mark.parametrize("width", [0.8, 1.5, 3.0])
@pytest.mark.parametrize("light", [3.0, 100.0, 3000.0])
def test_photons_on_a_black_background_are_not_padded(width, light):
    bead, beads = F.pad(torch.ones(1, 1), (48, 47) * 2), (Y % 13 < 1) & (X % 13 < 1)
    objects = 10 * bead, 10 * beads, torch.hypot(Y, X) < 30, torch.exp(-(Y**2 + X**2) / 200)
    rates = torch.stack([blurred(light * x.float(), width, width) for x in objects])
    assert no_readings(torch.poisson(rates.clamp(min=0))[:, None]) is None


def test_drawings_and_clipped_pictures_are_not_padded():
    disc = (30.5 - torch.hypot(Y, X)).clamp(0, 1)
    glow = (torch.hypot(Y, X) / 40 + 0.03 * torch.randn(96, 96)).clamp(max=1)
    images = scenes.shapes(96), disc, disc.round(), blurred(disc, 2, 2), glow, torch.zeros(96, 96)
    assert no_readings(torch.stack(images)[:, None]) is None
