"""Data that sees some areas far better than others. Dividing by the sensitivity is the peer."""

import pytest
import torch

import torchcurv as tc
from scripts import scenes
from torchcurv.metrics import psnr

X = scenes.portrait()[None, :, 100:140, 110:150]
AXIS = torch.linspace(-1, 1, 40)
SENSITIVITIES = {
    "coil": torch.exp(-2 * (AXIS + 1)).expand(40, 40),
    "spot": 1 + 30 * torch.exp(-40 * (AXIS**2 + AXIS[:, None] ** 2)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["auto", "learned-curvature"])
@pytest.mark.parametrize("gain", SENSITIVITIES.values(), ids=SENSITIVITIES)
def test_the_weakly_seen_areas_are_not_blurred(gain, method):
    y = tc.noise.gaussian(gain * X, 0.004, seed=0)
    found = tc.reconstruct(y, (gain.mul, gain.mul), 0.004, method=method)
    assert psnr(found, X) > psnr(y / gain, X) - 0.5


def test_inverse_variances_that_differ_widely_serve_as_weights():
    sigma = torch.where(AXIS < 0, 0.002, 0.1).expand(40, 40)
    y = X + sigma * tc.noise.gaussian(0 * X, 1.0, seed=0)
    assert psnr(tc.reconstruct(y, (torch.clone,) * 2, weights=sigma**-2), X) > psnr(y, X) + 3


def test_an_uneven_image_does_not_change_the_others_of_its_batch():
    weights = torch.stack((torch.ones(40, 40), SENSITIVITIES["coil"] ** 2))[:, None]
    y, same = tc.noise.gaussian(X, 0.05, seed=0), (torch.clone,) * 2
    both = tc.reconstruct(torch.cat((y, y)), same, weights=weights)
    assert psnr(both[:1], tc.reconstruct(y, same, weights=weights[:1])) > 60
