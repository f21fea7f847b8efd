import numpy as np
import pytest
import scipy.optimize
import torch

import torchcurv as tc
from scripts import scenes
from tests.helpers import near
from torchcurv.solvers._bca import FLOOR

both = pytest.mark.parametrize("kind", [tc.BCA, tc.BCAf])


@both
def test_the_energy_matches_an_independent_minimiser(kind):
    f = tc.noise.poisson_gaussian(0.1 + 0.7 * scenes.shapes(8), 16, 0.1, seed=0).double()

    def energy(x, smoothing=0.0):
        u, v = x.view(2, 8, 8)
        down, along = (u.diff(dim=d, append=u.narrow(d, -1, 1)) for d in (0, 1))
        variation = (down**2 + along**2 + smoothing**2).sqrt()
        return (7 * (f - v) ** 2 + 5 * (u - v * (u / v).log() - v) + variation).sum()

    def with_gradient(x, smoothing):
        gradient, value = torch.func.grad_and_value(energy)(torch.from_numpy(x), smoothing)
        return float(value), gradient.numpy()

    x = np.full(128, 0.4)
    for smoothing in (1e-2, 1e-3, 1e-4, 1e-5):
        settings = {"bounds": [(FLOOR, None)] * 128, "options": {"ftol": 1e-12}}
        x = scipy.optimize.minimize(with_gradient, x, (smoothing,), "L-BFGS-B", True, **settings).x
    result = kind(14.0, 5.0).solve(f, tol=1e-8, history=True)
    assert result.energies[-1] == near(energy(torch.from_numpy(x)), rel=1e-4)
    assert (result.image - torch.from_numpy(x[:64]).view(8, 8)).abs().max() < 2e-3


@both
def test_the_multiplier_times_w_is_lam2_after_each_iteration(kind):
    f, state = tc.noise.poisson_gaussian(scenes.shapes(16), 4, 0.1, seed=0).double(), None
    for _ in range(10):
        state = kind(lam2=2.0).solve(f, max_iters=1, state=state).state
        product = state.variables.multiplier * state.variables.w
        torch.testing.assert_close(product, torch.full_like(product, 2.0))


@both
@pytest.mark.parametrize("share", [0.0, 0.02])
def test_dark_frames_stay_finite(kind, share):
    f = (torch.rand(32, 32) < share).float().requires_grad_()
    layer = kind(lam2=0.7, num_iters=200, learnable=True)
    u = layer(f)
    u.square().sum().backward()
    assert all(x.isfinite().all() for x in (u, f.grad, *(p.grad for p in layer.parameters())))
