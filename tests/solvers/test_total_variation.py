import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import torch
import torch.nn.functional as F
from skimage.restoration import denoise_tv_chambolle

import torchcurv as tc
from scripts import scenes
from tests.helpers import near


def test_rof_energy_matches_scikit_image():
    f = tc.noise.gaussian(scenes.portrait()[0, 60:108, 100:148], 0.1, seed=0).double()

    def energy(u):
        return 0.1 * tc.energy.total_variation(u) + (u - f).square().sum() / 2

    peer = energy(
        torch.from_numpy(denoise_tv_chambolle(f.numpy(), 0.1, eps=0, max_num_iter=20_000))
    )
    assert energy(tc.TotalVariation(a=0.1).solve(f, tol=1e-7).image) == near(peer, rel=1e-4)
    splitting = tc.ElasticaSplitting(a=0.1, b=0.0, tau=0.05).solve(f).image
    assert energy(splitting) == near(peer, rel=0.02)


def test_a_step_loses_the_analytic_height():
    f = torch.zeros(4, 20).double() + (torch.arange(20) >= 5)
    u = tc.TotalVariation(a=0.6, lam=2.0).solve(f, tol=1e-10).image
    torch.testing.assert_close(u, torch.where(f > 0, 1 - 0.3 / 15, 0.3 / 5).double())


@pytest.mark.parametrize("fidelity", ["l2", "l1", "poisson"])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("blurred", [False, True])
def test_every_data_term_reaches_scipys_minimum(fidelity, masked, blurred):
    f, missing = 0.2 + torch.rand(5, 6).double(), torch.rand(5, 6) < 0.3 * masked
    kernel = np.array([[0.1, 0.5, 0.0], [0.0, 0.2, 0.2]]) if blurred else np.ones((1, 1))
    columns = [scipy.ndimage.convolve(e.reshape(5, 6), kernel).ravel() for e in np.eye(30)]
    matrix, data = torch.tensor(np.array(columns).T)[~missing.flatten()], f[~missing]

    def energy(u, smoothing=0.0):
        z, image = matrix @ u, u.view(5, 6)
        down, along = (image.diff(dim=d, append=image.narrow(d, -1, 1)) for d in (0, 1))
        misfit = {
            "l2": (z - data) ** 2 / 2,
            "l1": ((z - data) ** 2 + smoothing**2).sqrt(),
            "poisson": z - data + (data + 0.1) * ((data + 0.1) / (z + 0.1)).log(),
        }[fidelity]
        return 0.1 * (down**2 + along**2 + smoothing**2).sqrt().sum() + misfit.sum()

    def with_gradient(x, smoothing):
        gradient, value = torch.func.grad_and_value(energy)(torch.from_numpy(x), smoothing)
        return float(value), gradient.numpy()

    x = f.flatten().numpy()
    for smoothing in (1e-2, 1e-4):
        x = scipy.optimize.minimize(with_gradient, x, (smoothing,), "BFGS", True).x
    layer = tc.TotalVariation(0.1, fidelity=fidelity, shift=0.1 * (fidelity == "poisson"))
    extras = {"missing": missing} if masked else {}
    extras |= {"kernel": torch.from_numpy(kernel)} if blurred else {}
    result = layer.solve(f, tol=1e-7, max_iters=800, history=True, **extras)
    found = energy(result.image.flatten())
    assert found == near(energy(torch.from_numpy(x)), rel=1e-3)
    assert result.energies[-1] == near(found, rel=1e-6)


def test_l1_removes_impulses_that_l2_smears():
    clean = 0.2 + 0.6 * scenes.shapes(64)
    f = torch.where(torch.rand(64, 64) < 0.2, torch.rand(64, 64).round(), clean)
    l2 = max(tc.metrics.psnr(tc.TotalVariation(a)(f), clean) for a in (0.1, 0.2, 0.3, 0.5))
    assert tc.metrics.psnr(tc.TotalVariation(0.7, fidelity="l1")(f), clean) > l2 + 4


def test_an_unseen_rim_under_a_kernel_settles_at_the_default_iterations():
    """With the penalty of a kernel alone, it is 36 dB from the minimiser."""
    kernel, inside = torch.eye(15) / 15, (..., slice(7, -7), slice(7, -7))
    y = F.conv2d(scenes.portrait()[None, :, 60:140, 80:160], kernel[None, None])
    f = F.pad(tc.noise.gaussian(y, 0.02, seed=0), (7,) * 4, "replicate")
    rim = F.pad(torch.zeros_like(y, dtype=torch.bool), (7,) * 4, value=True)
    layers = (tc.TotalVariation(0.003, num_iters=n, boundary="periodic") for n in (50, 400))
    early, late = (layer(f, kernel=kernel, missing=rim, init=f)[inside] for layer in layers)
    assert tc.metrics.psnr(early, late) > 40
