"""``tc.energy``, ``tc.metrics`` and ``tc.noise``."""

import math

import pytest
import torch
from skimage import metrics as peer

import torchcurv as tc
from scripts import scenes
from tests.helpers import near


def test_the_elastica_of_a_soft_disc_is_that_of_a_circle():
    radius = 30
    disc = torch.sigmoid((radius - torch.hypot(*scenes.grid(128)).double()) / 2)
    assert tc.energy.total_variation(disc) == near(2 * math.pi * radius, rel=0.01)
    assert tc.energy.elastica(disc, a=0.0, b=1.0) == near(2 * math.pi / radius, rel=0.05)


def test_the_gaussian_curvature_of_a_bump_matches_its_formula():
    y, x = (at.double() for at in scenes.grid(161))
    s, bump = 15, 20 * torch.exp(-(x**2 + y**2) / 450)
    determinant = bump**2 * (1 - (x**2 + y**2) / s**2) / s**4
    expected = (determinant.abs() / (1 + bump**2 * (x**2 + y**2) / s**4) ** 1.5).sum()
    assert tc.energy.gaussian_curvature(bump) == near(expected, rel=0.02)


@pytest.mark.parametrize("name", tc.energy.__all__)
def test_energies_are_per_image_losses(name):
    u = torch.stack((torch.zeros(3, 6, 7), torch.rand(3, 6, 7))).requires_grad_()
    values = getattr(tc.energy, name)(u)
    assert values.shape == (2,)
    assert values[1].detach() == near(getattr(tc.energy, name)(u[1].detach()))
    assert torch.autograd.grad(values.sum(), u)[0].isfinite().all()


def test_psnr_and_ssim_equal_scikit_image():
    clean = 255 * scenes.portrait(colour=True).double()
    noisy = tc.noise.gaussian(clean, 20.0, seed=0)
    pair = clean.numpy(), noisy.numpy()
    assert tc.metrics.psnr(noisy, clean, 255) == near(
        peer.peak_signal_noise_ratio(*pair, data_range=255)
    )
    settings = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": 0}
    expected = peer.structural_similarity(*pair, data_range=255, **settings)
    assert tc.metrics.ssim(noisy, clean, 255) == near(expected)
    with pytest.raises(ValueError, match="must agree"):
        tc.metrics.psnr(noisy, clean[:1])


@pytest.mark.parametrize(
    ("add", "variance"),
    [
        (lambda x, **k: tc.noise.gaussian(x, 0.2, **k), 0.04),
        (lambda x, **k: tc.noise.poisson_gaussian(x, 10, 0.1, **k), 0.06),
        (lambda x, **k: tc.noise.speckle(x, 0.2, **k), 0.05),
    ],
)
def test_noise_is_seeded_and_has_its_moments(add, variance):
    x, state = torch.full((300, 300), 0.5), torch.get_rng_state()
    noisy = add(x, seed=1)
    assert torch.equal(noisy, add(x, seed=1))
    assert not torch.equal(noisy, add(x, seed=2))
    assert torch.equal(state, torch.get_rng_state())
    assert noisy.mean() == near(0.5, rel=0.01)
    assert noisy.var() == near(variance, rel=0.03)


@pytest.mark.parametrize("sigma", [0.04, 0.1, 0.3])
def test_sigma_is_found_despite_borders_and_gaps(sigma):
    noisy = tc.noise.gaussian(scenes.portrait(), sigma, seed=0)
    bordered, holed = noisy.clone(), noisy.clone()
    bordered[:, :140], holed[:, 50:90] = 0, torch.nan
    for found in tc.noise.estimate_sigma(torch.stack((noisy, bordered, holed))):
        assert found == near(sigma, rel=0.08)


def test_sigma_is_found_when_scattered_pixels_are_missing():
    noisy = tc.noise.gaussian(scenes.portrait(), 0.1, seed=0)
    holed = noisy.masked_fill(torch.rand(256, 256) < 0.3, torch.nan)
    assert tc.noise.estimate_sigma(holed) == near(0.1, rel=0.12)


def test_drawings_have_no_noise():
    for image in (scenes.shapes(), torch.ones(9, 9), torch.ones(1, 1)):
        assert tc.noise.estimate_sigma(image) == 0


@pytest.mark.parametrize("unit", [1, 4095])
def test_peak_and_sigma_are_found(unit):
    noisy = unit * tc.noise.poisson_gaussian(scenes.portrait(), 16, 0.1, seed=0)
    peak, sigma = tc.noise.estimate_poisson_gaussian(noisy)
    assert (peak * unit, sigma / unit) == (near(16, rel=0.1), near(0.1, rel=0.1))


@pytest.mark.parametrize("name", tc.energy.__all__)
@pytest.mark.parametrize("shape", [(2, 3, 6, 7), (2, 1, 4, 6, 7)])
def test_reductions(name, shape):
    u, energy = torch.rand(shape), getattr(tc.energy, name)
    assert energy(u, reduction="sum") == near(energy(u).sum(), rel=1e-5)
    assert energy(u, reduction="mean") == near(energy(u).sum() / u.numel(), rel=1e-5)
    with pytest.raises(ValueError, match="reduction='max'"):
        energy(u, reduction="max")


@pytest.mark.parametrize("unit", [1, 255])
def test_the_elastica_is_safe_as_a_loss(unit):
    clean = (255 * scenes.portrait()[:, 64:160, 64:160]).round() / 255
    slope = torch.func.grad(tc.energy.elastica)
    assert slope(unit * clean).abs().max() < 100
    u = plain = f = tc.noise.gaussian(clean, 0.1, seed=0)
    for _ in range(100):
        u = u - 0.1 * (u - f + slope(unit * u, 0.05, 0.01))
        plain = plain - 0.1 * (plain - f + 0.05 * torch.func.grad(tc.energy.total_variation)(plain))
    assert tc.metrics.psnr(u, clean) > tc.metrics.psnr(plain, clean) > 25
    assert torch.autograd.gradcheck(tc.energy.elastica, torch.rand(5, 6).double().requires_grad_())


def test_ssim_uses_no_operation_that_tf32_rounds():
    x = torch.rand(16, 16)
    with torch.profiler.profile() as profile:
        tc.metrics.ssim(x, x)
    assert not [e.name for e in profile.events() if "conv" in e.name or e.name.endswith("mm")]
