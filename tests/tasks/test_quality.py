import deepinv
import pytest
import torch
from scipy import ndimage
from skimage import restoration

import torchcurv as tc
from scripts import peers, scenes
from tests.helpers import near
from torchcurv.metrics import dice, psnr, relative_error


@pytest.mark.parametrize("sigma", [5 / 255, 25 / 255, 75 / 255])
def test_denoisers_against_scikit_images_best_tv(sigma):
    clean = scenes.portrait()
    noisy = tc.noise.gaussian(clean, sigma, seed=0)
    peer = peers.best_tv([clean], [noisy], sigma)
    for method, margin in (
        ("tv", -0.15),
        ("elastica", -0.15),
        ("gaussian-curvature", -0.6),
        ("curvnet", 1 if sigma > 0.05 else -0.15),
    ):
        assert psnr(tc.denoise(noisy, method=method), clean) > peer + margin


@pytest.mark.parametrize("method", ["curvnet", "elastica"])
def test_colour_gains_from_decorrelation(method):
    clean = scenes.portrait(colour=True)
    noisy = tc.noise.gaussian(clean, 0.1, seed=0)
    apart = tc.denoise(noisy[:, None], 0.1, method=method)[:, 0]
    assert psnr(tc.denoise(noisy, 0.1, method=method), clean) > psnr(apart, clean) + 0.7


@pytest.mark.parametrize("shape", [(256, 256), (201, 150)])
def test_a_grey_image_gains_from_being_denoised_both_ways_up(shape):
    clean = scenes.portrait()[:, : shape[0], : shape[1]]
    noisy = tc.noise.poisson_gaussian(clean, 40, seed=0)
    once = tc.denoise(noisy, method=tc.CurvNet.pretrained(profiled=True))
    assert psnr(tc.denoise(noisy), clean) > psnr(once, clean) + 0.03


def test_a_clean_image_stays_and_zero_noise_changes_nothing():
    clean = scenes.portrait()
    assert psnr(tc.denoise(clean), clean) > 40
    for method in ("curvnet", "elastica", "gaussian-curvature", "tv"):
        assert torch.equal(tc.denoise(clean, 0, method=method), clean)
    with pytest.raises(ValueError, match="sigma=-1"):
        tc.denoise(clean, -1)


def test_integers_are_clipped_not_wrapped():
    sharp = (255 * scenes.shapes(48)).to(torch.uint8)
    floats, integers = (
        tc.deblur(x, torch.ones(3, 3), method="tv", allow_negative=True)
        for x in (sharp.float(), sharp)
    )
    assert floats.min() < -1 and floats.max() > 256
    assert torch.equal(integers.float(), floats.round().clamp(0, 255))


def test_the_denoiser_is_a_prior_for_deepinv():
    clean = scenes.portrait()[None, :, 32:160, 64:192]
    physics = deepinv.physics.BlurFFT((1, 128, 128), scenes.kernels()["gaussian"][None, None])
    blurred = tc.noise.gaussian(physics.A(clean), 0.01, seed=0)
    model = deepinv.optim.optim_builder(
        "HQS",
        prior=deepinv.optim.PnP(tc.Denoiser()),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 50.0, "g_param": 0.04},
        max_iter=8,
    )
    assert psnr(model(blurred, physics), clean) > psnr(blurred, clean) + 2


@pytest.mark.parametrize("method", ["bcaf", "bca"])
def test_raw_camera_counts_need_no_parameters(method):
    clean = scenes.portrait()
    noisy = tc.noise.poisson_gaussian(clean, 16, 0.1, seed=0)
    grid = torch.cartesian_prod(torch.tensor([10.0, 15, 22]), torch.tensor([3.0, 5, 8]))
    tuned = psnr(tc.BCAf(*grid.T)(noisy.expand(9, -1, -1, -1)), clean.expand(9, -1, -1, -1)).max()
    for offset in (0, 500):
        restored = (tc.denoise_poisson_gaussian(64 * noisy + offset, method=method) - offset) / 64
        assert psnr(restored, clean) > tuned - 0.5
    assert psnr(tc.denoise_poisson_gaussian(noisy, 16, 0.1, method=method), clean) > tuned - 0.5


def test_terrain_in_metres():
    land = scenes.terrain()
    assert 0 < (tc.smooth_surface(land) - land).std() < 3
    assert (tc.smooth_surface(tc.noise.gaussian(land, 20.0, seed=0)) - land).std() < 12


def test_despeckling_beats_log_tv_and_keeps_the_mean():
    clean = scenes.layered_scan()
    noisy = tc.noise.speckle(clean, 0.02, seed=0)
    result = tc.despeckle(noisy)
    assert psnr(result, clean) > peers.best_log_tv(clean, noisy)
    assert result.mean() == near(noisy.mean(), rel=1e-4)
    assert psnr(tc.despeckle(noisy, 0.02), result) > 45


@pytest.mark.parametrize("kernel", ["gaussian", "motion"])
@pytest.mark.parametrize("method", ["curvnet", "elastica", "tv"])
def test_deblurring_beats_scikit_image_up_to_the_edge(kernel, method):
    taps = scenes.kernels()[kernel]
    soft, sharp = scenes.blurred(scenes.portrait()[:, 40:180, 60:200], taps)
    soft = tc.noise.gaussian(soft, 0.01, seed=0)
    result = tc.deblur(soft, taps, method=method)
    assert psnr(result, sharp) > max(peers.best_deconvolutions([sharp], [soft], taps).values())
    for edge in (slice(0, 4), slice(-4, None)):
        assert psnr(result[:, edge], sharp[:, edge]) > psnr(soft[:, edge], sharp[:, edge])


def test_a_faint_sigma_that_is_given_sharpens_more_than_a_blind_run():
    taps = torch.eye(15) / 15
    soft, sharp = scenes.blurred(scenes.portrait()[:, 60:140, 80:160], taps)
    soft = tc.noise.gaussian(soft, 0.0005, seed=0)
    told, blind = (psnr(tc.deblur(soft, taps, sigma), sharp) for sigma in (0.0005, None))
    assert told > blind + 1


def test_the_energy_settles_where_a_bright_ring_leaves_the_frame():
    """Steps that swing in the flat areas would use up its iterations, and leave 23 dB."""
    radius, kernel = torch.hypot(*scenes.grid(64)), scenes.kernels()["motion"]
    soft, sharp = scenes.blurred((1.0 * (radius < 29) - 0.7 * (radius < 25))[None], kernel)
    noisy = tc.noise.gaussian(soft, 0.002, seed=0)
    assert psnr(tc.deblur(noisy, kernel, method="learned-curvature"), sharp) > 25


def test_deblurring_does_not_ring_at_the_edge_of_a_bright_sky():
    taps, scene = scenes.kernels()["motion"], torch.full((1, 138, 138), 0.9)
    scene[:, 60:] = 0.3 * scenes.portrait()[:, 60:138, 60:198]
    soft, sharp = scenes.blurred(scene, taps)
    error = tc.deblur(tc.noise.gaussian(soft, 0.01, seed=0), taps) - sharp
    assert error[:, :40].square().mean().sqrt() < 0.01


@pytest.mark.parametrize("degrees", [0, 90, 45, 135])
@pytest.mark.parametrize("grey", [0.0, 1e-3], ids=["binary", "grey"])
def test_inpainting_joins_a_bar_that_tv_breaks(degrees, grey):
    bar, hole = scenes.broken_bar(degrees)
    bar = bar + grey * torch.rand(64, 64)
    spoilt = bar.masked_fill(hole, torch.nan)
    result = tc.inpaint(spoilt, hole)
    assert torch.equal(result[~hole], bar[~hole])
    assert relative_error(result, bar) < 0.1
    assert tc.inpaint(spoilt, hole, method="tv")[32, 32] < 0.2


def test_inpainting_prefers_the_arc_to_the_chord():
    disc, hole, chord = scenes.broken_disc()
    result = tc.inpaint(disc, hole)
    assert (result - disc).abs().sum() < (result - chord).abs().sum() / 2


def test_inpainting_a_deep_hole_goes_through_a_coarser_level():
    y, x = scenes.grid(160)
    edge, hole = torch.sigmoid(y - 0.5 * x), torch.hypot(x, y) < 45
    assert relative_error(tc.inpaint(edge, hole), edge) < 0.05


def test_scattered_pixels_against_the_biharmonic_fill():
    clean, missing = scenes.portrait()[0], torch.rand(256, 256) < 0.5
    peer = torch.from_numpy(restoration.inpaint_biharmonic(clean.numpy(), missing.numpy()))
    assert psnr(tc.inpaint(clean, missing), clean) > psnr(peer, clean)


def test_awkward_masks():
    x = torch.rand(8, 8)
    assert torch.equal(tc.inpaint(x, x > 2), x)
    with pytest.raises(ValueError, match="height and width"):
        tc.inpaint(x, x[:4] > 0.5)
    with pytest.raises(ValueError, match="covers a whole image"):
        tc.inpaint(x, x < 2)
    with pytest.raises(ValueError, match="two values"):
        tc.inpaint(x, x)


@pytest.mark.parametrize("method", ["splitting", "alpd", "alm", "bcd"])
def test_segmenting_noisy_shapes(method):
    truth = scenes.shapes()
    assert dice(tc.segment(tc.noise.gaussian(truth, 0.3, seed=0), method=method), truth) > 0.97


def test_segmenting_a_small_object():
    truth = (torch.hypot(*scenes.grid(128)) < 9).float()
    assert dice(tc.segment(tc.noise.gaussian(truth, 0.3, seed=0)), truth) > 0.95


def test_curvature_closes_gaps_that_open_without_it_from_the_same_start():
    letters, gaps = scenes.broken_letters()
    noisy = tc.noise.gaussian(letters * ~gaps, 0.1, seed=0)
    plain, curved = (tc.segment(noisy, b=b, method="bcd") > 0.5 for b in (0, 300))
    area = gaps.sum((1, 2, 3))
    assert ((plain & gaps).sum((1, 2, 3)) < 0.1 * area).all()
    assert ((curved & gaps).sum((1, 2, 3)) > 0.8 * area).all()
    assert (dice(curved, letters) > 0.95).all()


@pytest.mark.parametrize("degrees", [0, 20, 45, 112])
def test_gaps_close_and_the_channel_between_two_strokes_stays_open(degrees):
    whole, gaps, channel = (x[16:-16, 16:-16] for x in scenes.strokes(degrees))
    mask = tc.segment(tc.noise.gaussian(whole * ~gaps, 0.25, seed=0), b=300) > 0.5
    assert mask[gaps].float().mean() >= 0.8
    assert mask[channel].float().mean() <= 0.05
    assert dice(mask, whole) >= 0.96


def test_a_broken_tree_of_thin_vessels_is_one_piece_again():
    whole, gaps = scenes.vessels()
    noisy = tc.noise.gaussian(whole * ~gaps, 0.1, seed=0)
    plain, curved = (tc.segment(noisy, b=b, method="bcd") > 0.5 for b in (0, 300))
    assert [ndimage.label(mask)[1] for mask in (plain, curved)] == [6, 1]
    assert dice(curved, whole) >= 0.96


def test_an_illusory_disc_gets_arcs_where_tv_draws_chords():
    disc, unknown = scenes.illusory_disc()
    plain, curved = (tc.inpaint(disc, unknown, method=m) for m in ("tv", "elastica"))
    assert (curved - disc).abs().sum() < (plain - disc).abs().sum() / 2
