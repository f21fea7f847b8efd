"""Tuning the energy to a user's own pictures."""

import deepinv
import numpy as np
import pytest
import torch

import torchcurv as tc
from torchcurv.metrics import psnr
from torchcurv.training import _adapt

KEEP = torch.rand(24, 24, generator=torch.Generator().manual_seed(0)) < 0.4
MASK = KEEP.mul, KEEP.mul


def weaves(count, seed=0):
    """A texture that the shipped energy takes for noise."""
    phases = 6 * torch.rand(2, count, 1, 1, 1, generator=torch.Generator().manual_seed(seed))
    at = 1.9 * torch.arange(24.0)
    return 0.5 + 0.1 * ((at + phases[0]).sin() + (at[:, None] + phases[1]).sin())


def adapt(*arguments, **keywords):
    return tc.adapt(*arguments, **{"steps": 12, "progress": False} | keywords)


def is_shipped(prior):
    pairs = zip(prior.parameters(), tc.CurvaturePrior.pretrained().parameters(), strict=True)
    return all(torch.equal(*pair) for pair in pairs)


def test_a_new_picture_of_the_same_kind_gains_through_an_operator(tmp_path, capsys):
    prior, x = adapt(weaves(3), MASK, 0.05, progress=True), weaves(1, seed=1)
    assert "adapt" in capsys.readouterr().err and not prior.levels[0].pools.requires_grad
    tc.save(prior, tmp_path / "prior.safetensors")
    y, prior = KEEP * tc.noise.gaussian(x, 0.05, seed=0), tc.load(tmp_path / "prior.safetensors")
    scores = [psnr(tc.reconstruct(y, MASK, 0.05, prior=own), x) for own in (None, prior)]
    assert scores[1] > scores[0] + 0.3


def test_denoising_gains_in_any_unit_and_the_same_each_time():
    arrays = [(1000 * x[0]).numpy().astype(np.uint16) for x in weaves(3)]
    with torch.inference_mode():
        first, again = (adapt(arrays, sigma=100, steps=6) for _ in range(2))
    torch.testing.assert_close(first.state_dict(), again.state_dict(), rtol=0, atol=0)
    noisy = tc.noise.gaussian(x := weaves(1, seed=1), 0.1, seed=0)
    before = psnr(tc.denoise(noisy, 0.1, method="learned-curvature"), x)
    assert psnr(tc.denoise(noisy, 0.1, prior=first), x) > before + 0.3


def test_without_a_gain_the_shipped_prior_comes_back(monkeypatch):
    monkeypatch.setattr(_adapt, "_RATE", 30.0)
    with pytest.warns(UserWarning, match="gained nothing"):
        assert is_shipped(adapt(weaves(2), sigma=0.1, steps=2))


def test_the_time_ends_a_run():
    with pytest.warns(UserWarning, match="gained nothing"):
        assert is_shipped(adapt(weaves(2), sigma=0.1, steps=10**6, minutes=1e-5))


class Gains(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gains = torch.nn.Parameter(KEEP[:12, :12].float())

    def forward(self, u):
        return self.gains * u


def by_numpy(u):
    return torch.from_numpy(u.detach().numpy() * KEEP[:12, :12].numpy())


@pytest.mark.filterwarnings("ignore:the held-out")
@pytest.mark.parametrize(
    ("operator", "sigma", "phase"),
    [
        (Gains(), 0.05, 1),
        ((by_numpy, by_numpy), 0.05, 1),
        (torch.eye(144)[::2], 0.05, 1),
        (deepinv.physics.Denoising(deepinv.physics.GaussianNoise(0.05)), None, 1),
        (lambda u: KEEP[:12, :12] * torch.fft.fft2(u, norm="ortho"), 0.05, 1j),
    ],
    ids=["module", "numpy", "matrix", "deepinv", "complex"],
)
def test_each_form_of_operator_is_taken_and_left_alone(operator, sigma, phase, monkeypatch):
    monkeypatch.setattr(_adapt, "_LEAST_GAIN", -100.0)
    assert not is_shipped(adapt(phase * weaves(2)[..., :12, :12], operator, sigma, steps=1))
    assert not isinstance(operator, Gains) or operator.gains.grad is None


def test_bad_input_is_named():
    for words, arguments in (
        ("two or more", (weaves(1), MASK, 0.1)),
        ("one picture", (weaves(1)[0, 0], MASK, 0.1)),
        ("list of pictures", ("folder", MASK, 0.1)),
        ("sigma is None", (weaves(2), MASK)),
        ("sigma", (weaves(2), None, 0.0)),
        ("NaN|finite", (weaves(2) / 0, MASK, 0.1)),
        ("not linear", (weaves(2), torch.square, 0.1)),
    ):
        with pytest.raises((TypeError, ValueError), match=words):
            adapt(*arguments)
