"""The simulator and the estimate, on pictures that the estimator was not trained on."""

import pickle

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchcurv as tc
from scripts import scenes
from tests.helpers import near
from torchcurv.noise._known_noise import profile_from_pair
from torchcurv.noise._network import Estimator
from torchcurv.noise._patch_features import patch_features, patches_of
from torchcurv.tasks._denoise.outliers import _ranked

KINDS = ["camera", "sensor", "linear-speckle", "log-speckle"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("channels", [1, 2, 3])
def test_simulated_noise_is_seeded_and_has_its_level(kind, channels):
    x, state = scenes.ramp(96).expand(4, channels, -1, -1) * 0.5 + 0.25, torch.get_rng_state()
    noisy = tc.noise.simulate(x, kind, 0.04, seed=1)
    assert torch.equal(noisy, tc.noise.simulate(x, kind, 0.04, seed=1))
    assert not torch.equal(noisy[0], noisy[1])
    assert torch.equal(state, torch.get_rng_state())
    assert (noisy - x).std() == near(0.04, rel=0.35)
    assert abs((noisy - x).mean()) < 0.004
    assert tc.noise.simulate(x[0, :, :1, :2], kind).isfinite().all()


def test_bad_simulations_are_named():
    for error, attempt in (("kind='film'", ("film",)), ("sigma=0", ("camera", 0.0))):
        with pytest.raises(ValueError, match=error):
            tc.noise.simulate(torch.rand(8, 8), *attempt)
    with pytest.raises(ValueError, match=r"scale it to \[0, 1\]"):
        tc.noise.simulate(255 * torch.ones(8, 8))


def test_the_sorting_network_sorts():
    values = torch.rand(8, 500)
    assert torch.equal(torch.stack(_ranked(list(values))), values.sort(0).values)


@pytest.mark.parametrize("sigma", [0.03, 0.1, 0.3])
def test_white_noise_is_found_white_despite_borders_gaps_and_clipping(sigma):
    noisy = tc.noise.gaussian(scenes.portrait(), sigma, seed=0)
    bordered, holed, clipped = noisy.clone(), noisy.clone(), noisy.clone()
    bordered[:, :100], holed[:, 50:90], clipped[:, :, 170:] = 0, torch.nan, noisy.max()
    scattered = noisy.masked_fill(torch.rand(256, 256) < 0.3, torch.nan)
    profile = tc.noise.estimate(torch.stack((noisy, bordered, holed, clipped, scattered)))
    assert (profile.level / sigma - 1).abs().max() < 0.15
    assert (profile.octaves[:4] - 1).abs().max() < 0.15


def test_photon_noise_grows_with_the_brightness():
    profile = tc.noise.estimate(tc.noise.poisson_gaussian(scenes.portrait(), 100, 0.01, seed=0))
    expected = (profile.brightness.clamp(min=0) / 100 + 1e-4).sqrt()
    assert (profile.sigma / expected)[..., 1:-1].log().abs().max() < 0.25


def test_blurred_noise_is_coarse():
    clean = scenes.portrait()
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((256, 256)), 0.9)
    noisy = clean + 0.15 * torch.from_numpy(noise).float()
    found, true = tc.noise.estimate(noisy), profile_from_pair(noisy[None], clean[None])
    levels = [p.level[..., None] * p.octaves for p in (found, true)]
    assert (levels[0] / levels[1]).log().abs().max() < 0.3
    assert true.level == near((noisy - clean).std(), rel=0.01)


def test_any_unit_offset_and_kind_of_input():
    x = tc.noise.simulate(scenes.portrait(colour=True), "camera", 0.04, seed=0)
    expected = tc.noise.estimate(x)
    for unit, offset in ((255, 1000), (1e-20, 0), (1e20, 0)):
        found = tc.noise.estimate((unit * x + offset).permute(1, 2, 0).numpy())
        torch.testing.assert_close(found.sigma / unit, expected.sigma, rtol=5e-3, atol=0)
    hole = torch.rand(256, 256) < 0.1
    pair = tc.noise.estimate(x, missing=hole), tc.noise.estimate(x.masked_fill(hole, torch.inf))
    assert torch.equal(pair[0].sigma, pair[1].sigma)


def test_drawings_and_blanks_have_no_noise():
    for image in (
        scenes.shapes(),
        scenes.ramp(),
        torch.ones(9, 9),
        torch.ones(1, 1),
        torch.full((9, 9), torch.nan),
    ):
        assert tc.noise.estimate(image).level < 1e-3


def test_a_profile_prints_pickles_and_serves_other_images():
    x = torch.stack([tc.noise.gaussian(scenes.ramp(64)[None], s, seed=0) for s in (0.05, 0.2)])
    profile = pickle.loads(pickle.dumps(tc.noise.estimate(x)))
    assert "image 1, channel 0: sigma 0." in repr(profile)
    assert torch.equal(tc.denoise(x, noise=profile), tc.denoise(x))
    torch.testing.assert_close(
        tc.denoise(x, noise=profile[1])[1], tc.denoise(x[1]), atol=1e-4, rtol=0
    )
    for error, words, options in (
        (ValueError, "2 image", {"noise": profile}),
        (ValueError, "both given", {"noise": profile[0], "sigma": 0.1}),
        (TypeError, "as sigma=", {"noise": 0.1}),
    ):
        with pytest.raises(error, match=words):
            tc.denoise(x[0], **options)


def test_an_estimator_of_an_earlier_format_loads_and_is_never_in_doubt():
    model = Estimator()
    features = patch_features(patches_of(torch.rand(1, 1, 48, 48)), 48**2)
    with torch.no_grad():
        model.embed[0].weight[:, 40:] = 0
    old = dict(model.state_dict())
    old["embed.0.weight"] = old["embed.0.weight"][:, :40]
    old |= {name: old[name][:-1] for name in ("decide.2.weight", "decide.2.bias")}
    first = {k.replace("broadcast", "tell").replace("update", "think"): v for k, v in old.items()}
    for state in (old, first):
        (loaded := Estimator()).load_state_dict(state)
        torch.testing.assert_close(loaded(features)[:-1], model(features)[:-1])
        assert loaded(features).overrated < -10
