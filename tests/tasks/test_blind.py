"""Told nothing, the denoiser does no harm to what is not a photograph."""

import warnings

import nibabel
import numpy as np
import pytest
import torch
from PIL import Image

import torchcurv as tc
from scripts import scenes
from tests.helpers import command, near
from torchcurv.metrics import psnr
from torchcurv.noise._blanks import fill_values, solid_areas
from torchcurv.noise._known_noise import profile_from_pair
from torchcurv.noise._network import Estimator
from torchcurv.noise._profile import quartered, white
from torchcurv.noise._simulate import Random, blurred
from torchcurv.ops._filters import local_mean, reduced
from torchcurv.tasks._denoise.safeguards import safeguarded
from torchcurv.training._degradations import degrade
from torchcurv.training._scenes import PAINTERS, TEXTURES, drawn


@pytest.mark.parametrize("kind", PAINTERS | TEXTURES)
def test_a_drawn_scene_never_comes_back_worse(kind):
    rng = Random(len(kind))
    clean = torch.cat([drawn(kind, 96, False, rng) for _ in range(6)])
    noises = ("white", "sensor", "photons", "ct", "mri", "camera")
    cases = [degrade(0.05 + 0.9 * x[None], n, rng)[:2] for x, n in zip(clean, noises, strict=True)]
    noisy, target = map(torch.cat, zip(*cases, strict=True))
    with warnings.catch_warnings(action="ignore"):
        assert psnr(tc.denoise(clean), clean).min() > 44.5
        top = target.amax((1, 2, 3), keepdim=True).clamp(min=1)  # Some have a bright object too.
        before, after = (psnr(x / top, target / top) for x in (noisy, tc.denoise(noisy)))
    assert (after - before).min() > -0.5


@pytest.mark.parametrize("kind", ["spots", "text"])
def test_the_guard_catches_an_estimate_that_is_wrong(kind):
    x = drawn(kind, 128, False, Random(3))
    batch = torch.cat((x, tc.noise.gaussian(x, 0.5, seed=0)))
    with pytest.warns(UserWarning, match=r"image\(s\) \[0\]: what would be removed"):
        u = tc.denoise(batch, noise=white(torch.tensor([[2.0], [0.5]])))
    assert torch.equal(u[0], x[0]) and psnr(u[1], x[0]) > psnr(batch[1], x[0]) + 5


def test_a_small_volume_is_left_alone_with_a_warning(tmp_path):
    x = 1000 + 3000 * blurred(torch.randn(20, 20, 20), 2, 2)
    with pytest.warns(UserWarning, match="too small"):
        assert (tc.denoise(x, volume=True) - x).std() < 0.02 * x.std()
    np.save(tmp_path / "a.npy", x.numpy())
    assert "a.npy: the image is too small" in command("denoise", tmp_path, "-o", tmp_path / "out")


def test_a_narrow_strip_is_too_small_to_measure():
    with pytest.warns(UserWarning, match="too small"):
        tc.denoise(torch.rand(6, 400))


@pytest.mark.parametrize("value", [-3024, 0, 500])
def test_padding_comes_back_as_it_was(value):
    y, x = scenes.grid(96)
    outside = torch.hypot(y, x) > 40
    noisy = (500 + 30 * torch.randn(96, 96)).round().masked_fill(outside, value)
    u = tc.denoise(noisy)
    assert (u[outside] == value).all() and u[~outside].std() < 10


def test_a_large_image_has_the_same_padding_by_parts(monkeypatch):
    x = torch.randn(1, 1, 64, 64)
    x[..., :9], x[..., 34:, 20:] = -9, 0.5
    monkeypatch.setattr("torchcurv.noise._blanks._PART", 1000)
    assert torch.equal(solid_areas(x, True), (x == -9) | (x == 0.5))
    assert solid_areas(x, False) is None


@pytest.mark.parametrize("value", [-3024, 0, 30_000])
def test_only_a_value_far_from_all_others_is_a_fill(value):
    counts, holes = torch.poisson(torch.full((2, 1, 40, 40), 2.0)), torch.rand(2, 1, 40, 40) < 0.1
    holes[1] = False
    assert torch.equal(fill_values((counts + 1000).masked_fill(holes, value)), holes)
    assert fill_values(counts) is None and fill_values(counts.clamp(1, 4)) is None
    counts[..., 5, 5] = 30_000  # A star.
    assert fill_values(counts) is None


def test_a_mask_of_missing_pixels_does_not_hide_a_fill_value():
    holes, missing = torch.rand(2, 48, 48) < 0.1
    noisy = (1000 + 3 * torch.randn(48, 48)).masked_fill(holes, 500)
    assert (tc.denoise(noisy, 300.0, missing=missing, method="tv")[holes] == 500).all()


def test_a_colour_that_is_clipped_alone_is_no_padding():
    clean = torch.full((3, 96, 96), 0.5)
    clean[0, :48], clean[2] = 1.2, 0
    noisy = (clean + 0.03 * torch.randn(3, 96, 96) * (clean > 0)).clamp(max=1)
    noisy[:2, :, :20] = torch.tensor([0.9, 0.1]).view(2, 1, 1)
    padding = solid_areas(noisy[None], True)[0]
    assert padding[:, :, :20].all() and padding[2].all() and not padding[:2, :, 20:].any()


@pytest.mark.parametrize("share", [0.15, 0.5])
def test_the_guard_keeps_a_random_mask(share):
    x = (torch.rand(96, 96) < share).float()
    with pytest.warns(UserWarning, match="does not look like noise"):
        assert torch.equal(tc.denoise(x, noise=white(x.std().view(1, 1))), x)


def test_the_guard_keeps_a_fine_periodic_pattern():
    y, x = scenes.grid(96)
    weave = torch.sin(1.5 * x + 0.3 * y) + torch.sin(1.7 * y - 0.4 * x) + torch.sin(x + y)
    weave = weave + 0.05 * torch.randn(96, 96)
    with pytest.warns(UserWarning, match="does not look like noise"):
        assert torch.equal(tc.denoise(weave, noise=white(torch.tensor([[2.0]]))), weave)


def test_the_guard_keeps_a_halftone_on_uneven_ground():
    shades = 0.5 + 1.5 * blurred(tc.noise.gaussian(torch.zeros(128, 128), 1, seed=0), 8, 8)
    dots = np.array(Image.fromarray((255 * shades).byte().numpy()).convert("1"))
    x = tc.noise.gaussian(torch.tensor(dots) + 3 * scenes.shapes(), 0.35, seed=0)
    with pytest.warns(UserWarning, match="does not look like noise"):
        assert torch.equal(tc.denoise(x, noise=white(torch.tensor([[0.7]]))), x)


@pytest.mark.parametrize("kind", ["uniform", "sharpened"])
def test_noise_that_is_like_a_halftone_in_one_way_alone_is_removed(kind):
    noise = torch.rand(128, 128) - 0.5 if kind == "uniform" else torch.randn(128, 128)
    noise = noise if kind == "uniform" else noise - blurred(noise, 1, 1)
    noisy = scenes.shapes() + 0.1 * noise / noise.std()
    u = tc.denoise(noisy, noise=white(torch.tensor([[0.1]])))
    assert (u - scenes.shapes()).std() < 0.03


@pytest.mark.parametrize("side", [8, 16, 24])
def test_the_noise_of_a_small_image_is_not_taken_for_a_pattern(side):
    x = blurred(torch.randn(16, 3, side, side), 0.7, 0.7)
    assert (tc.denoise(x, noise=white(x.new_ones(1, 3))) != x).flatten(1).any(1).all()


@pytest.mark.parametrize("rate", [0.03, 0.1, 0.5])
def test_the_zeros_of_a_few_photons_are_data(rate):
    counts = torch.poisson(torch.full((160, 160), rate))
    u = tc.denoise(counts)
    assert u.min() >= 0 and u.mean() == near(counts.mean(), rel=0.01)
    assert u.std() < counts.std() / 4


@pytest.mark.parametrize("sigma", [None, 1.0])
def test_noise_goes_right_up_to_a_steep_edge(sigma):
    clean = 8000 + 45_000 * (torch.hypot(*scenes.grid(96)) < 30)
    error = tc.denoise(tc.noise.gaussian(clean.float(), 1.0, seed=0), sigma) - clean
    assert error.std() < 0.4 and error.abs().max() < 6


@pytest.mark.parametrize("sigma", [None, 10.0])
def test_noise_goes_up_to_the_foot_of_a_bright_star(sigma):
    radius = torch.hypot(*scenes.grid(96))
    clean = 500 + 15_000 * torch.exp(-(radius**2) / 3)
    error = tc.denoise(tc.noise.gaussian(clean, 10.0, seed=0), sigma) - clean
    assert error[(radius > 6) & (radius < 12)].std() < 2 and error[radius <= 6].std() < 10


def test_the_faint_band_pass_noise_of_ct_is_found_beside_bone():
    radius = torch.hypot(*scenes.grid(160))
    clean = blurred(0.35 * (radius < 70) + 0.6 * ((radius - 65).abs() < 5), 1, 1)
    noisy, brain = tc.noise.simulate(clean, "ct", 0.0015, seed=0), radius < 50
    assert (tc.denoise(noisy) - clean)[brain].std() < 0.6 * (noisy - clean)[brain].std()


@pytest.mark.parametrize("fill", [-3024.0, 30_000.0])
def test_a_fill_value_far_from_the_data_does_not_hide_its_noise(fill):
    radius = torch.hypot(*scenes.grid(160))
    clean = blurred(1000.0 * (radius < 55) + 1300 * ((radius - 52).abs() < 3), 1, 1) - 1000
    noisy = clean + blurred(torch.randn(160, 160), 0.6, 0.6) * torch.where(radius < 55, 8, 2)
    near_by, far = (noisy.masked_fill(radius > 78, v) for v in (noisy[radius <= 78].min(), fill))
    left = [(tc.denoise(x) - clean)[radius < 40].std() for x in (near_by, far)]
    assert left[1] < 1.3 * left[0] and left[1] < 0.4 * (noisy - clean)[radius < 40].std()


def test_stripes_of_any_pattern_are_no_noise():
    bars = torch.rand(200).expand(100, -1)
    assert torch.equal(tc.denoise(bars), bars)


def test_two_exposures_measure_noise_that_hides_in_texture(tmp_path):
    clean = 0.5 + 0.3 * torch.randn(128, 128)
    first, second = (tc.noise.gaussian(clean, 0.05, seed=k) for k in (1, 2))
    for missing in (None, torch.rand(128, 128) < 0.3):
        profile = tc.noise.estimate(first, repeat=1.01 * second, missing=missing)
        assert profile.level == near(0.05, rel=0.05)
        assert (profile.sigma / 0.05 - 1).abs().max() < 0.2
    for words, repeat in (("the same as", first), ("repeat has shape", second[1:])):
        with pytest.raises(ValueError, match=words):
            tc.noise.estimate(first, repeat=repeat)
    a, b, out = (tmp_path / f"{name}.npy" for name in "abc")
    np.save(a, first), np.save(b, second)
    command("denoise", a, "--repeat", b, "-o", out)
    expected = tc.denoise(first, noise=tc.noise.estimate(first, repeat=second))
    np.testing.assert_allclose(np.load(out), expected, atol=1e-5)


@pytest.mark.parametrize("depth", [1, 5])
def test_a_nifti_volume_comes_out_the_same_whichever_axis_is_short(depth, tmp_path):
    clean = scenes.portrait()[0, 100:148, 100:148, None].expand(-1, -1, depth)
    noisy = (clean + 0.1 * torch.randn(clean.shape)).numpy()
    for axis in range(3):
        turned = nibabel.Nifti1Image(np.moveaxis(noisy, 2, axis), np.eye(4))
        nibabel.save(turned, tmp_path / f"{axis}.nii")
    command("denoise", tmp_path, "-o", tmp_path / "out")
    files = (nibabel.load(tmp_path / f"out/{axis}.nii").get_fdata() for axis in range(3))
    first, *others = (np.moveaxis(x, axis, 2) for axis, x in enumerate(files))
    assert (first - clean.numpy()).std() < 0.06
    np.testing.assert_allclose(others, [first, first], atol=1e-4)


def test_a_large_image_is_safeguarded_alike_by_bands(monkeypatch):
    x = tc.noise.gaussian(scenes.ramp(100)[None, None] - 0.3, 0.1, seed=0).clamp(min=0)
    x[..., 20:70, :9] = 0
    whole = safeguarded(x, 0.9 * local_mean(x, 2), solid_areas(x, True))
    monkeypatch.setattr("torchcurv.noise._blanks._PART", 100)
    torch.testing.assert_close(safeguarded(x, 0.9 * local_mean(x, 2), solid_areas(x, True)), whole)


def error_of(task, noisy, clean):
    """The root mean square error of a blind call, over that of its input."""
    return (task(noisy) - clean).square().mean().sqrt() / (noisy - clean).square().mean().sqrt()


@pytest.mark.filterwarnings("ignore:its fine texture")
@pytest.mark.parametrize("density", [0.02, 0.08, 0.3])
def test_a_crowded_field_of_stars_is_not_taken_for_noise(density):
    fluxes = 30 * torch.rand(160, 160) ** -0.7 * (torch.rand(160, 160) < density)
    clean = 100 + blurred(fluxes, 1.2, 1.2)
    assert error_of(tc.denoise, tc.noise.gaussian(clean, 0.3, seed=0), clean) < 1.1


def test_coarse_noise_goes_with_the_white_noise_beside_it():
    y, x = scenes.grid(256)
    clean = -0.5 * (torch.hypot(y % 85 - 42, x % 85 - 42) < 18)
    coarse = blurred(torch.randn(256, 256), 1.5, 1.5)
    noisy = clean + 0.7 * (torch.randn(256, 256) + coarse / coarse.std())
    assert error_of(tc.denoise, noisy, clean) < 0.25


@pytest.mark.parametrize(("is_plain", "least"), [(True, 0.4), (False, -0.05)])
def test_a_reduced_image_helps_a_plain_specimen_under_coarse_noise(is_plain, least, monkeypatch):
    plain = 0.3 + 0.1 * blurred(scenes.shapes(255), 6, 6)
    clean = plain if is_plain else drawn("text", 255, False, Random(1))[0, 0]
    noise = blurred(tc.noise.gaussian(torch.zeros(255, 255), 1, seed=0), 0.9, 0.9)
    noisy = clean + 0.05 * noise / noise.std()
    both = psnr(tc.denoise(noisy), clean)
    monkeypatch.setattr("torchcurv.tasks._denoise.ensemble._REDUCED_SHARE", 0)
    assert both - psnr(tc.denoise(noisy), clean) > least


def test_the_profile_of_block_means_is_that_of_their_noise():
    noise = blurred(torch.randn(1, 1, 512, 512), 0.8, 0.8)
    found, true = (profile_from_pair(x, 0 * x) for x in (noise, reduced(noise, 4)))
    assert quartered(found).level == near(true.level, rel=0.12)


@pytest.mark.parametrize("grain", [(1.2, 3.5), (3.0, 1.5)])
def test_speckle_with_long_grains(grain):
    clean = 130 + 30 * scenes.shapes(192)
    speckle = blurred(torch.randn(2, 192, 192), *grain).square().sum(0).log()
    assert error_of(tc.despeckle, clean + 17 * (speckle - speckle.mean()), clean) < 0.4


def test_quantised_depth_with_holes():
    depth = 2400 + 900 * scenes.ramp(128) - 1100 * scenes.shapes(128)
    holes = blurred(torch.randn(128, 128), 2, 2) > 0.2
    noisy = 4 * ((depth + 1e-6 * depth**2 * torch.randn(128, 128)) / 4).round() * ~holes
    assert error_of(tc.denoise, noisy, depth * ~holes) < 0.4


@pytest.mark.parametrize("overrated", [False, True])
def test_in_doubt_only_white_noise_goes_and_the_warning_names_sigma(
    overrated, monkeypatch, recwarn
):
    forward = Estimator.forward

    def judged(self, patches):
        found = forward(self, patches)
        return found._replace(overrated=torch.full_like(found.overrated, 1 if overrated else -9))

    monkeypatch.setattr(Estimator, "forward", judged)
    noise = blurred(torch.randn(128, 128), 1, 1)
    profile = tc.noise.estimate(scenes.shapes() + 0.1 * noise)
    assert bool(profile.level < 0.06 * noise.std()) == overrated
    assert bool((profile.octaves - 1).abs().max() < 1e-3) == overrated
    assert any("sigma=" in str(warning.message) for warning in recwarn) == overrated


def test_white_noise_that_may_be_the_picture_is_mostly_left_with_a_warning(monkeypatch):
    forward, x = Estimator.forward, scenes.shapes() + 0.1 * torch.randn(128, 128)
    assert tc.noise.estimate(x).level > 0.09

    def judged(self, patches):
        found = forward(self, patches)
        return found._replace(overrated=torch.full_like(found.overrated, -0.5))

    monkeypatch.setattr(Estimator, "forward", judged)
    with pytest.warns(UserWarning, match="sigma="):
        assert tc.noise.estimate(x).level < 0.03


@pytest.mark.parametrize(("width", "odds", "warns"), [(1, 3, True), (1, 5, False), (0, 3, False)])
def test_coarse_noise_that_is_only_likely_is_counted_with_a_warning(
    width, odds, warns, monkeypatch, recwarn
):
    forward = Estimator.forward

    def judged(self, patches):
        overrated, noisy = torch.full((1, 1), -float(odds)), torch.full((1, 1), 4.0)
        white = torch.full((1, 1), -9.0 if width else 9.0)
        return forward(self, patches)._replace(overrated=overrated, noisy=noisy, white=white)

    monkeypatch.setattr(Estimator, "forward", judged)
    noise = 0.1 * blurred(torch.randn(128, 128), width, width)
    assert tc.noise.estimate(scenes.shapes() + noise).level > 0.8 * noise.std()
    assert any("texture lost" in str(warning.message) for warning in recwarn) == warns


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("kind", ["camera", "sensor"])
def test_a_call_runs_the_network_once_at_full_size(channels, kind, monkeypatch):
    calls, residual = [], tc.CurvNet.residual
    monkeypatch.setattr(tc.CurvNet, "residual", lambda *a: calls.append(a) or residual(*a))
    x = tc.noise.simulate(scenes.ramp(64).expand(channels, -1, -1), kind, 0.05, seed=0)
    tc.denoise(x)
    is_coarse = channels == 1 and tc.noise.estimate(x).octaves[0, 0, -1] > 1.2
    assert [call[1].shape[-1] for call in calls] == ([64, 16] if is_coarse else [64])


@pytest.mark.parametrize(("count", "side"), [(8, 96), (1, 288)])
def test_folds_that_fill_an_image_are_not_erased_as_coarse_noise(count, side):
    field = blurred(tc.noise.gaussian(torch.zeros(count, 1, side, side), 1, seed=0), 3, 3)
    clean = blurred(0.8 - 0.3 * torch.exp(-((field / field.std() / 0.6) ** 2)), 1, 1)
    noisy = tc.noise.gaussian(clean, 0.1, seed=1)
    with warnings.catch_warnings(action="error"):
        blind = tc.denoise(noisy)
    assert (psnr(blind, clean) - psnr(tc.denoise(noisy, 0.1), clean)).min() > -0.5


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("sigma", [0.0003, 0.001])
def test_soft_tissue_with_next_to_no_noise_is_not_taken_for_coarse_noise(sigma):
    clean = scenes.tissue(48)[::6, None]
    noisy = tc.noise.gaussian(clean, sigma, seed=0)
    assert (psnr(tc.denoise(noisy), clean) - psnr(noisy, clean)).min() > -0.5
