"""Holes, kernels of another pixel size, CT's range and raw mosaics."""

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

import torchcurv as tc
from scripts import scenes
from tests.helpers import command
from torchcurv.cli._pictures import _window


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("task", [tc.denoise, tc.smooth_surface])
@pytest.mark.parametrize("sigma", [None, 9.0])
def test_holes_of_zeros_stay_and_do_not_pull_their_neighbours(task, sigma):
    depth, holes = 2000 + 300 * scenes.ramp(64), torch.rand(64, 64) < 0.05
    u = task(tc.noise.gaussian(depth, 9.0) * ~holes, sigma)
    assert not u[holes].any() and (u - depth)[~holes].std() < 5
    blank = scenes.shapes(64) > 0  # Among heights on both sides of zero.
    assert not task(tc.noise.gaussian(depth - 2150, 9.0) * ~blank, sigma)[blank].any()


def test_nodata_marks_holes_of_any_value():
    holes = np.random.default_rng(0).random((64, 64)) < 0.1
    noisy = tc.noise.gaussian(1000 + 100 * scenes.ramp(64), 9.0).numpy().round().astype("u2")
    noisy[0, 0], holes[0, 0] = 1300, False  # The greatest value would be found unaided.
    tifffile.imwrite("x.tif", np.where(holes, np.uint16(1200), noisy))
    for name, flags in (("with.tif", ("--nodata", 1200)), ("without.tif", ())):
        command("denoise", "x.tif", "-o", name, "--sigma", 30, *flags)
    assert ((tifffile.imread("with.tif") == 1200) == holes).all()
    assert (tifffile.imread("without.tif")[holes] != 1200).any()


def test_a_kernel_is_resampled_to_the_images_pixels_and_spots_do_not_ring_below_zero():
    def write(name, x, microns):
        sizes = {"resolution": (1 / microns,) * 2, "metadata": {"unit": "um"}}
        tifffile.imwrite(name, x.astype("f4"), imagej=True, **sizes)

    sharp = 1000 * scenes.shapes(48).numpy()
    write("x.tif", ndimage.gaussian_filter(sharp, 1.5), 0.2)
    errors = []
    for microns in (0.2, 0.1):
        write("k.tif", ndimage.gaussian_filter(np.pad([[1.0]], 12), 0.3 / microns), microns)
        said = command("deblur", "x.tif", "--kernel", "k.tif", "-o", "u.tif", "--overwrite")
        assert ("2 × 2 times as large" in said) == (microns == 0.1)
        assert tifffile.imread("u.tif").min() == 0
        errors.append((tifffile.imread("u.tif") - sharp).std())
    assert errors[1] < 1.2 * errors[0]
    command("deblur", "x.tif", "--kernel", "k.tif", "-o", "v.tif", "--allow-negative")
    assert tifffile.imread("v.tif").min() < 0


def test_soft_tissue_between_air_and_bone_is_seen_to_be_denoised():
    radius = torch.hypot(*scenes.grid(96))
    head = torch.where(radius < 36, 30.0, torch.where(radius < 42, 2500.0, -1000.0))
    scan = tc.noise.gaussian(head, 2.0).masked_fill(radius > 47, -3024)
    np.save("x.npy", scan.numpy())
    assert "nothing" not in command("denoise", "x.npy", "-o", "u.npy", "--sigma", 2)
    low, high = _window(scan[None], 6.0)
    assert -50 < low < 24 and 36 < high < 110


def test_a_raw_mosaic_is_denoised_as_its_four_planes():
    rgb = scenes.portrait(colour=True)[:, 60:124, 100:164]
    gains = torch.tensor([0.5, 1, 1, 0.7])[:, None, None]
    clean = torch.pixel_shuffle(rgb[[0, 1, 1, 2]] * gains, 2)[:, :127]
    raw, grey = tc.noise.gaussian(clean, 0.04), tc.noise.gaussian(scenes.ramp(128)[None, 1:], 0.04)
    found, hole = tc.denoise(torch.stack((raw, grey))), torch.rand(127, 128) < 0.02
    torch.testing.assert_close(found[1], tc.denoise(grey))
    holed = tc.denoise(raw.masked_fill(hole, torch.nan), torch.full((127, 128), 0.04), missing=hole)
    assert torch.equal(holed[0].isnan(), hole)
    for u in (found[0], holed):
        assert (u - clean)[:, ~hole].std() < 0.028
    np.save("raw.npy", raw[0].numpy())
    command("denoise", "raw.npy", "-o", "u.npy", "--report", "report.json")
    np.testing.assert_allclose(np.load("u.npy"), found[0, 0], atol=1e-4)
