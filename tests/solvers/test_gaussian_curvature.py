import pytest
import scipy.optimize
import torch

import torchcurv as tc
from scripts import scenes
from tests.helpers import near
from torchcurv.solvers._gaussian_curvature import steepening


@pytest.mark.parametrize(("method", "iters"), [("fixed-point", 40), ("newton", 6)])
@pytest.mark.parametrize(("slope", "push"), [(0.1, 0.05), (0.7, 0.5), (2.0, 3.0)])
def test_the_slope_step_minimises_its_objective(method, iters, slope, push):
    def objective(q):  # (3.20), over γ
        return (q - slope) ** 2 / 2 + push / 3 * (1 + q * q) ** -1.5

    best = scipy.optimize.minimize_scalar(objective, bounds=(0, 5), options={"xatol": 1e-9}).x
    square, push = torch.tensor([slope**2, push], dtype=torch.float64)
    assert slope * steepening(square, push, method, iters) == near(best, abs=1e-6)


@pytest.mark.slow
def test_it_beats_tv_and_elastica_on_a_developable_surface():
    clean = scenes.developable()
    f = tc.noise.gaussian(clean, 0.07, seed=0).expand(6, 1, -1, -1)
    weights = torch.tensor([0.03, 0.05, 0.07, 0.09, 0.12, 0.18])

    def errors(u):
        error = (u - clean).abs().flatten(1)
        return torch.stack((error.sum(1).min(), error.amax(1).min()))

    ours = errors(tc.GaussianCurvature(0.01, 100 * weights, tau=0.3, num_iters=300)(f))
    assert (ours < errors(tc.TotalVariation(weights, num_iters=100)(f))).all()
    for share in (0.2, 1.0):
        elastica = tc.ElasticaSplitting(weights / 2, share * weights / 2, num_iters=200)
        assert (ours < errors(elastica(f))).all()


@pytest.mark.parametrize(
    "settings", [{"presmooth": 0.5}, {"inner_method": "newton", "inner_iters": 3}]
)
def test_the_variants_reach_the_same_image(settings):
    f = tc.noise.gaussian(scenes.portrait()[0, 64:112, 96:144], 0.1, seed=0)
    default, variant = (tc.GaussianCurvature(num_iters=400, **s)(f) for s in ({}, settings))
    assert 40 < tc.metrics.psnr(variant, default) < float("inf")


@pytest.mark.parametrize("method", ["fixed-point", "newton"])
def test_raw_metres_and_large_steps_stay_finite(method):
    layer = tc.GaussianCurvature(tau=5.0, inner_method=method, inner_iters=3, num_iters=30)
    assert layer(scenes.terrain()[:64, :64]).isfinite().all()


def test_a_coarse_start_reaches_the_same_image_in_two_thirds_of_the_work():
    """A coarse iteration costs a quarter of a fine one."""
    f = tc.noise.gaussian(scenes.portrait()[:, 100:164, 100:164], 0.1, seed=0)
    goal, plain, quick = (
        tc.GaussianCurvature(0.2, momentum=0.9, coarse_iters=coarse, num_iters=n)(f)
        for coarse, n in ((0, 200), (0, 27), (12, 15))
    )
    assert tc.metrics.psnr(quick, goal) > tc.metrics.psnr(plain, goal)
