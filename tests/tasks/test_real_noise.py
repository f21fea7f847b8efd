import numpy as np
import pytest
import torch
from skimage import data

import torchcurv as tc
from scripts import scenes
from tests.helpers import near
from torchcurv.metrics import psnr

methods = pytest.mark.parametrize("method", ["curvnet", "elastica", "gaussian-curvature", "tv"])


@methods
@pytest.mark.parametrize("kind", ["camera", "sensor", "log-speckle"])
def test_the_profile_beats_taking_the_noise_for_white(method, kind):
    clean = scenes.portrait(colour=kind == "camera")[None, :, 60:188, 60:188].expand(3, -1, -1, -1)
    clean = 0.2 + 0.6 * clean if kind == "log-speckle" else clean
    noisy = tc.noise.simulate(clean, kind, 0.06, seed=0)
    blind, white = (
        tc.denoise(noisy, s, method=method) for s in (None, tc.noise.estimate_sigma(noisy))
    )
    assert psnr(blind, clean).mean() > psnr(white, clean).mean() + 0.2
    assert psnr(blind, clean).mean() > psnr(noisy, clean).mean() + 2
    assert (blind - noisy).mean((1, 2, 3)).abs().max() < 0.5 / 255


@methods
@pytest.mark.parametrize("counts", [1, 5, 50, 500])
def test_faint_noise_does_no_harm(method, counts):
    land = scenes.terrain()[None, :96, :96]
    smooth = torch.nn.functional.interpolate(land[None], scale_factor=2, mode="bicubic")[0]
    for clean in (65535 * scenes.portrait()[:, 60:188, 60:188], 60 * land, 60 * smooth):
        noisy = tc.noise.gaussian(clean, float(counts), seed=0)
        assert psnr(tc.denoise(noisy, counts, method=method), clean) > psnr(noisy, clean) - 0.1


@pytest.mark.parametrize("name", ["grass", "gravel", "brick"])
def test_clean_texture_is_not_taken_for_noise(name):
    clean = torch.from_numpy(getattr(data, name)()[:256, :256] / 255).float()
    assert psnr(tc.denoise(clean), clean) > 45


@methods
def test_sigma_as_a_map_or_for_each_channel(method):
    clean = scenes.portrait(colour=True)[:, 60:156, 60:156]
    for sigma in (
        torch.linspace(0, 0.15, 96).expand(96, 96),
        torch.tensor([0.0, 0.04, 0.15]).view(3, 1, 1),
    ):
        noisy = tc.noise.gaussian(clean, sigma, seed=0)
        told, even = (
            tc.denoise(noisy, s, method=method)
            for s in (sigma, float(sigma.square().mean().sqrt()))
        )
        assert psnr(told, clean) > psnr(even, clean) + 0.5
        assert torch.equal(told[(sigma == 0).expand_as(told)], noisy[(sigma == 0).expand_as(told)])
    array = tc.denoise(noisy.permute(1, 2, 0).numpy(), [0.0, 0.04, 0.15], method=method)
    np.testing.assert_allclose(array, told.permute(1, 2, 0), atol=1e-5)
    with pytest.raises(ValueError, match=r"sigma has shape \(5, 5\)"):
        tc.denoise(noisy, torch.ones(5, 5))


def test_strength_runs_from_nothing_to_more():
    noisy = tc.noise.gaussian(scenes.portrait()[:, 60:156, 60:156], 0.05, seed=0)
    removed = [(tc.denoise(noisy, strength=s) - noisy).std() for s in (0, 0.5, 1, 2)]
    assert removed[0] == 0
    assert removed[1] == near(removed[2] / 2, rel=1e-3)
    assert removed[3] > 1.05 * removed[2]
    with pytest.raises(ValueError, match="strength=-1"):
        tc.denoise(noisy, strength=-1)


@pytest.mark.parametrize(("share", "cost"), [(0.003, 0.7), (0.1, 3.0)])
@pytest.mark.parametrize("sigma", [None, 0.03])
def test_outliers(share, cost, sigma):
    clean = scenes.portrait()
    noisy = tc.noise.gaussian(clean, 0.03, seed=0)
    spoilt = torch.where(
        torch.rand_like(clean) < share, 1.3 * torch.rand_like(clean).round() - 0.15, noisy
    )
    mended, best = tc.denoise(spoilt, sigma, outliers=True), psnr(tc.denoise(noisy, sigma), clean)
    assert psnr(mended, clean) > best - cost
    assert psnr(tc.denoise(spoilt, sigma), clean) < best - 2


@pytest.mark.parametrize("kind", ["linear-speckle", "log-speckle"])
def test_despeckle_finds_the_scale_of_a_scan(kind):
    clean = scenes.layered_scan().expand(3, 1, -1, -1)
    clean = clean if kind == "linear-speckle" else 0.25 + 0.5 * clean
    noisy = tc.noise.simulate(clean, kind, 0.25 if kind == "linear-speckle" else 0.1, seed=0)
    result = tc.despeckle(noisy)
    assert torch.equal(result, tc.despeckle(noisy, logarithmic=kind == "log-speckle"))
    assert psnr(result, clean).min() > psnr(noisy, clean).min() + 8
    assert result.mean() == near(noisy.mean(), rel=1e-4)


def test_curvnet_is_the_better_default_for_photons():
    photo, on_black = scenes.portrait(), scenes.circles()
    for clean, peak, sigma in ((photo, 2, 0.05), (photo, 50, 0.01), (on_black, 16, 1e-4)):
        noisy = tc.noise.poisson_gaussian(clean, peak, sigma, seed=0)
        classical = psnr(tc.denoise_poisson_gaussian(noisy, method="bcaf"), clean)
        for told in ((), (peak, sigma)):
            assert psnr(tc.denoise_poisson_gaussian(noisy, *told), clean) > classical


def test_white_and_other_noise_in_one_batch_do_not_affect_each_other():
    clean = scenes.portrait()[:, 60:188, 60:188]
    white = tc.noise.gaussian(clean, 0.1, seed=0)
    batch = torch.stack((white, tc.noise.simulate(clean, "camera", 0.06, seed=0), white.flip(2)))
    apart = torch.stack([tc.denoise(x) for x in batch])
    torch.testing.assert_close(tc.denoise(batch), apart, atol=1e-3, rtol=0)
    assert psnr(apart[0], tc.denoise(white, 0.1)) > 50


def test_a_negative_is_denoised_as_well_as_its_positive():
    clean = 0.02 + 0.9 * scenes.shapes(128) * scenes.ramp(128)
    noisy = tc.noise.poisson_gaussian(clean, 40, 0.005, seed=0)
    positive, negative = tc.denoise(torch.stack((noisy, 1 - noisy))[:, None])[:, 0]
    assert (1 - negative - positive).std() < 0.1 * (positive - clean).std()
    profile = tc.noise.estimate(1 - noisy)
    assert profile.sigma[0, 0, 1] > 2 * profile.sigma[0, 0, -2]
    torch.testing.assert_close(tc.denoise(1 - noisy, noise=profile), negative)
