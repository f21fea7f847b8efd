"""Deconvolution and reconstruction of photon counts, and of data that only looks faulty."""

import json
import re
import warnings

import numpy as np
import pytest
import tifffile
import torch
import torch.nn.functional as F
from scipy import ndimage, special
from skimage.restoration import richardson_lucy

import torchcurv as tc
from scripts import scenes
from tests.helpers import command
from torchcurv.metrics import psnr
from torchcurv.training._operators import radon

close = torch.testing.assert_close
PSF = torch.from_numpy(ndimage.gaussian_filter(np.pad([[1.0]], 4), 1.2)).float()
RADIUS = torch.hypot(*scenes.grid(48))
CELL = ((RADIUS < 16) * (0.4 + 0.6 * scenes.shapes(48)))[None, None]
ANGLES = torch.arange(20) * torch.pi / 20
FACE = scenes.portrait()[None, :, 90:130, 100:140]


def blur(x):
    return F.conv2d(F.pad(x, (4,) * 4, "circular"), PSF[None, None])


def quietly(task, *arguments, **options):
    with warnings.catch_warnings(action="error"):
        return task(*arguments, **options)


@pytest.mark.parametrize(("gain", "offset", "read"), [(1, 0, 0), (7.3, 400, 1.5), (1e-3, -0.02, 1)])
def test_counts_in_any_unit_beat_richardson_lucy_and_keep_their_light(gain, offset, read):
    counts = torch.poisson(blur(60 * CELL)) + read * torch.randn_like(CELL)
    u = (quietly(tc.deblur, gain * counts + offset, PSF) - offset) / gain
    y = counts[0, 0].clamp(min=0).numpy()
    peers = [torch.from_numpy(richardson_lucy(y, PSF.numpy(), n, clip=False)) for n in (2, 4, 8)]
    assert psnr(u / 60, CELL) > max(psnr(peer / 60, CELL[0, 0]) for peer in peers) + 1
    close(F.avg_pool2d(u, 24), F.avg_pool2d(counts, 24), rtol=0.03, atol=0)
    assert read or u.min() >= 0


@pytest.mark.parametrize("method", [None, "curvnet", "tv", "elastica"])
@pytest.mark.parametrize("channels", [1, 3])
def test_no_method_makes_light_by_clipping_its_ringing(method, channels):
    dots = F.max_pool2d((torch.rand(channels, 1, 48, 48) < 0.004).float(), 3, 1, 1)
    y = tc.noise.gaussian(blur(dots), 0.003).clamp(min=0).transpose(0, 1)
    u = tc.deblur(y, PSF, 0.003, method=method)
    assert u.min() >= 0 and abs(u.sum() / y.sum() - 1) < 0.02


@pytest.mark.parametrize("method", ["curvnet", "tv"])
def test_the_dark_does_not_outweigh_the_light_in_a_sum_of_squares(method):
    y = torch.poisson(blur(100 * CELL))
    u = tc.reconstruct(y, (blur, blur), method=method)
    assert psnr(u / 100, CELL) > psnr(y / 100, CELL) + 1
    assert abs(u.sum() / y.sum() - 1) < 0.03


def test_the_photon_likelihood_is_what_gains():
    y = torch.poisson(blur(60 * CELL))
    found, white = (tc.reconstruct(y, (blur, blur), likelihood=k) for k in ("auto", "gaussian"))
    assert psnr(found / 60, CELL) > psnr(white / 60, CELL) + 0.4


def test_empty_rays_beside_many_counts_do_not_stall_the_descent():
    x, scanner = F.avg_pool2d(scenes.portrait()[None], 4), radon((64, 64), ANGLES, "cpu")
    y = torch.poisson(1e5 * scanner[0](x)) / 1e5
    counted, white = (
        psnr(tc.reconstruct(y, scanner, method="learned-curvature", likelihood=kind), x)
        for kind in ("poisson", "gaussian")
    )
    assert counted > white - 1


def test_stars_are_sharpened_and_a_few_counts_keep_their_sum():
    stars = torch.zeros(1, 1, 48, 48)
    stars[..., 11::24, 11::24] = torch.tensor([[1e3, 1e4], [1e5, 3e3]])
    u = quietly(tc.reconstruct, torch.poisson(blur(stars) + 50), (blur, blur))
    close(F.avg_pool2d(u - 50, 24), F.avg_pool2d(stars, 24), rtol=0.03, atol=0.5)
    assert u.max() > 0.8e5
    few = torch.poisson(torch.full((48, 48), 0.3))
    close(tc.deblur(few, PSF).sum(), few.sum(), rtol=0.04, atol=0)


def test_a_star_leaves_a_clean_picture_alone():
    x = scenes.portrait()[None, :, 80:144, 90:154]
    y, star = tc.noise.gaussian(blur(x), 0.005), F.pad(torch.full((1, 1, 1, 1), 1e4), (9, 54) * 2)
    plain, beside = (tc.deblur(v, PSF)[..., 32:, 32:] for v in (y, y + blur(star)))
    assert psnr(beside, x[..., 32:, 32:]) > psnr(plain, x[..., 32:, 32:]) - 0.3


def test_photon_noise_in_one_image_leaves_the_others_alone():
    white, counts = tc.noise.gaussian(blur(CELL), 0.02), torch.poisson(blur(60 * CELL))
    both = tc.deblur(torch.cat((white, counts)), PSF)
    assert psnr(both[:1], tc.deblur(white, PSF)) > 60
    assert psnr(both[1:] / 60, tc.deblur(counts, PSF) / 60) > 50


def test_tiles_share_what_was_found_of_the_noise():
    x = F.interpolate(scenes.portrait()[None], (24, 400), mode="area") ** 2
    y = torch.poisson(blur(60 * x))
    whole, tiles = (tc.deblur(y, PSF, tile=tile) / 60 for tile in (None, 256))
    assert psnr(tiles, x) > psnr(whole, x) - 0.3


def test_a_stack_no_larger_than_its_psf_keeps_its_light():
    """Haze from outside brightens its first and last slices."""
    psf = tc.widefield_psf(1.3, 0.52, 1.515, (0.3, 0.1, 0.1), (13, 13, 13))
    haze = 200 * torch.linspace(-1, 1, 13).view(-1, 1, 1) ** 2
    y = torch.poisson(2e4 * psf + haze + 5)
    close(tc.deblur(y, psf, likelihood="poisson").sum(), y.sum(), rtol=0.03, atol=0)


def test_the_bar_counts_a_large_stacks_blocks(capsys):
    tc.deblur(torch.rand(2, 4, 200), torch.ones(1, 3, 3), 0.1, volume=True, tile=128, progress=True)
    assert re.search(r"deblur.* (\d+)/\1\b", capsys.readouterr().err)


def test_strength_smooths():
    y = torch.poisson(blur(60 * CELL))
    weak, strong = (tc.energy.total_variation(tc.deblur(y, PSF, strength=s)) for s in (0.5, 2))
    assert strong < 0.9 * weak


def test_sparse_points_and_a_red_picture_are_signal():
    points = (torch.rand(1, 1, 40, 40) < 0.008).float()
    few = radon((40, 40), torch.arange(10) * torch.pi / 10, "cpu")
    u = quietly(tc.reconstruct, tc.noise.gaussian(few[0](points), 1e-4), few)
    assert u[points > 0].mean() > 0.65
    red, keep = FACE * torch.tensor([1, 0.1, 0.1])[:, None, None], torch.rand(3, 40, 40) < 0.4
    assert psnr(quietly(tc.reconstruct, keep * red, (keep.mul,) * 2), red) > 28


def test_each_operator_of_a_list_has_its_own_noise():
    keeps = [torch.rand(40, 40) < 0.5 for _ in range(2)]
    noisy = [k * tc.noise.gaussian(FACE, s) for k, s in zip(keeps, (0.2, 0.01), strict=True)]
    data, maps = [1e3 * noisy[0], noisy[1]], [((1e3 * keeps[0]).mul,) * 2, (keeps[1].mul,) * 2]
    alone = psnr(tc.reconstruct(data[1], maps[1]), FACE)
    for sigma in (None, [200.0, 0.01]):
        assert psnr(tc.reconstruct(data, maps, sigma), FACE) > alone - 0.5


def test_sigma_beside_weights_is_that_of_a_typical_measurement():
    y = tc.noise.gaussian(blur(FACE), 0.03)
    both = tc.reconstruct(y, (blur, blur), 0.03, weights=torch.full_like(y, 0.03**-2))
    assert psnr(both, tc.reconstruct(y, (blur, blur), 0.03)) > 55


def test_blank_data_and_a_complex_function_alone():
    keep = (torch.rand(40) < 0.5) | (torch.fft.fftfreq(40).abs() < 0.08)
    pair = lambda u: keep * torch.fft.fft2(u), lambda k: 1600 * torch.fft.ifft2(keep * k)
    x = FACE * torch.exp(1j * torch.linspace(0, 3, 40))
    assert not tc.reconstruct(0 * pair[0](x), pair).any()
    u = tc.reconstruct(pair[0](x), pair)
    close(tc.reconstruct(pair[0](x), pair[0], shape=(40, 40)), u[0, 0], atol=2e-2, rtol=0)
    close(tc.reconstruct(1j * pair[0](x), pair), 1j * u, atol=2e-2, rtol=0)
    assert not tc.reconstruct(pair[0](FACE), pair[0], shape=(40, 40)).is_complex()


def test_a_raw_psf_is_mended_and_a_filter_is_refused():
    y = tc.noise.gaussian(blur(FACE), 0.01)
    wide = F.pad(PSF, (2,) * 4)
    for words, raw in (("offset", wide + 0.05 * PSF.max()), ("corner", torch.fft.ifftshift(wide))):
        with pytest.warns(UserWarning, match=words):
            assert psnr(tc.deblur(y, raw), tc.deblur(y, wide)) > 50
    with pytest.raises(ValueError, match=r"no blur.*tc\.reconstruct"):
        tc.deblur(y, torch.tensor([[-1.0, 2.05, -1.0]]))


def test_the_widefield_psf_is_airys_in_focus_and_is_differentiable():
    psf = tc.widefield_psf(0.9, 0.5, 1.33, (0.3, 0.05, 0.05), (5, 21, 21))
    v = 2 * np.pi * 0.9 / 0.5 * 0.05 * np.arange(1, 11)
    airy = torch.from_numpy((2 * special.j1(v) / v) ** 2).float()
    close(psf[2, 10, 11:] / psf.max(), airy, atol=1e-3, rtol=0)
    # At a small aperture, the axis first goes dark at 2·wavelength·index / na².
    axis = tc.widefield_psf(0.1, 0.5, 1.0, (50, 1, 1), (5, 1, 1)).flatten()
    close(axis[3:] / axis[2], torch.tensor([4 / np.pi**2, 0]), atol=5e-3, rtol=0)
    optics = [torch.tensor(x).double().requires_grad_() for x in (0.9, 0.5, 1.33)]
    assert torch.autograd.gradcheck(
        lambda *x: tc.widefield_psf(*x, (0.3, 0.1, 0.1), (3, 3, 3)), optics
    )
    with pytest.raises(ValueError, match="not in one unit"):
        tc.widefield_psf(1.3, 520, 1.515, (0.1, 0.1))


def test_a_psf_with_slices_makes_a_volume():
    psf, x = np.ones((2, 2, 2), "f4"), np.random.default_rng(0).random((6, 7, 8), "f4")
    np.testing.assert_array_equal(*(tc.deblur(x, psf, method="tv", volume=v) for v in (None, True)))


def test_the_command_line_takes_the_optics_and_reports_the_noise(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    psf = tc.widefield_psf(1.0, 0.5, 1.33, (0.1, 0.1))
    light = ndimage.convolve(100 * CELL[0, 0].numpy(), psf.numpy())
    counts = (4 * np.random.default_rng(0).poisson(light) + 100).astype("u2")
    tifffile.imwrite("x.tif", counts)
    flags = "deblur", "x.tif", "-o", "u.tif", "--na", 1.0, "--wavelength", 0.5, "--index", 1.33
    assert "give --spacing" in command(*flags, status=1)
    tifffile.imwrite("x.tif", counts, resolution=(1e5, 1e5), resolutionunit="CENTIMETER")
    command(*flags, "--report", "r.jsonl")
    report = json.loads((tmp_path / "r.jsonl").read_text("utf-8"))
    assert report["noise"]["gain"] == pytest.approx(4, rel=0.25)
    assert report["noise"]["offset"] == pytest.approx(100, abs=3)
    assert report["light"] == pytest.approx(1, abs=0.01)
    assert np.abs(tifffile.imread("u.tif") - tc.deblur(counts, psf).astype(float)).mean() < 1
