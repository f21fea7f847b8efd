import math

import deepinv
import pytest
import torch

import torchcurv as tc
from scripts import scenes

ELASTICA = (tc.ElasticaSplitting, tc.ElasticaALPD, tc.ElasticaALM, tc.ElasticaBCD)


def test_the_four_solvers_lower_one_energy_to_one_result():
    clean = scenes.portrait()[:, 48:144, 80:176]
    f = tc.noise.gaussian(clean, 0.1, seed=0)
    results = [kind(a=0.05, b=0.01).solve(f, max_iters=400).image for kind in ELASTICA]
    start, *energies = (
        tc.energy.elastica(u, 0.05, 0.01) + (u - f).square().sum() / 2 for u in (f, *results)
    )
    assert max(energies) < start / 2
    assert max(energies) < 1.03 * min(energies)
    quality = [tc.metrics.psnr(u, clean) for u in results]
    assert max(quality) - min(quality) < 1


def test_the_splittings_time_step_and_not_its_curvature_smooths_a_ramp():
    clean = scenes.ramp()
    f = tc.noise.gaussian(clean, 0.05, seed=0)
    slope = tc.ops.norm(tc.ops.grad(clean))[:-1, :-1]

    def flat_share(u):
        return (tc.ops.norm(tc.ops.grad(u))[:-1, :-1] < slope / 4).float().mean()

    tv = tc.TotalVariation(a=0.1).solve(f).image
    long, short = (tc.ElasticaSplitting(0.1, 0.0, tau=t).solve(f).image for t in (0.1, 0.003))
    assert flat_share(long) < flat_share(tv) / 3 < flat_share(short)
    assert tc.metrics.psnr(long, clean) > tc.metrics.psnr(tv, clean)
    assert flat_share(tc.denoise(f, method="elastica")) < flat_share(tc.denoise(f, method="tv")) / 2


@pytest.mark.parametrize("kind", [tc.ElasticaALM, tc.ElasticaBCD])
def test_with_a_mask_and_no_curvature_they_reach_tv(kind):
    f, missing = scenes.portrait()[:, 64:112, 96:144], torch.rand(48, 48) < 0.4
    tv = tc.TotalVariation(a=0.02).solve(f, missing=missing).image
    loose = {"r1": 1e-4} if kind is tc.ElasticaALM else {"penalty": 1e-4, "hole_eps": 0}
    found = kind(a=0.02, b=0.0, **loose).solve(f, missing=missing, max_iters=300).image
    assert tc.metrics.psnr(found, tv) > 45


@pytest.mark.parametrize("kind", ELASTICA)
def test_gradients_stay_moderate_beside_flat_areas(kind):
    f = scenes.shapes(48).requires_grad_()
    assert torch.autograd.grad(kind()(f), f, torch.randn(48, 48))[0].abs().max() < 1e3


def test_an_offset_that_is_a_gradient_shifts_the_problem():
    f, g = torch.rand(2, 12, 13).double()
    layer = tc.ElasticaSplitting(num_iters=8)
    torch.testing.assert_close(layer(f + g, offset=tc.ops.grad(g)), layer(f) + g)


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize("seed", range(6))
def test_psi_never_rises(boundary, seed):
    torch.manual_seed(seed)
    f = torch.rand(2, 1, *torch.randint(1, 15, (2,))).double()
    a, b, lam, penalty, eps = (
        10 ** (3 * torch.rand(5) + torch.tensor([-3, -1, 0, -2, -4]))
    ).tolist()
    extras = [{}, {"missing": torch.rand(f.shape) < 0.4}, {"kernel": torch.rand(3, 2)}][seed % 3]
    layer = tc.ElasticaBCD(a, b, lam, penalty, eps, boundary=boundary)
    psi = layer.solve(f, tol=0, max_iters=60, history=True, **extras).energies
    assert (psi.diff(dim=0) <= 1e-11 * psi[:-1]).all()
    assert (psi[-1] < psi[0]).all()


def test_bcd_stops_at_a_stationary_point():
    f = tc.noise.gaussian(scenes.shapes(12), 0.1, seed=0).double()
    layer = tc.ElasticaBCD(a=0.1, b=0.05, penalty=0.2, eps=0.05, mu=1.0).double()
    result = layer.solve(f, tol=1e-4, stop="residual")
    assert result.converged
    assert result.residuals.shape == (3,)
    assert result.residuals.max() < 1e-4

    u, w, decay = result.state.variables
    u, w = u.clone().requires_grad_(), torch.stack(w).requires_grad_()
    g = torch.stack(tc.ops.grad(u))
    length = (g.square().sum(0) + 0.05**2).sqrt()
    z, mu = length - (w * g).sum(0) - 0.1, float(decay)
    plus = torch.where(z.abs() > mu / 2, z.relu(), (z + mu / 2) ** 2 / (2 * mu))
    psi = (0.1 + 0.05 * tc.ops.div((w[0], w[1])) ** 2) * length + 0.2 * plus + (u - f) ** 2 / 2
    in_u, in_w = torch.autograd.grad(psi.sum(), (u, w))
    assert in_u.abs().max() < 1e-4
    moved = w - in_w
    assert (moved / moved.norm(dim=0).clamp(min=1) - w).abs().max() < 1e-4


@pytest.mark.parametrize("form", ["pair", "deepinv"])
def test_an_operator_solves_the_same_problem_as_a_mask(form):
    keep = (torch.rand(1, 1, 16, 16) > 0.3).float()
    f = keep * scenes.shapes(16)
    operator = (
        (keep.mul, keep.mul) if form == "pair" else deepinv.physics.Inpainting((1, 16, 16), keep)
    )
    layer = tc.ElasticaBCD(lam=20.0, eps=0.05)
    masked = layer.solve(f, missing=keep == 0, max_iters=150).image
    assert (layer.solve(f, operator=operator, max_iters=150).image - masked).abs().mean() < 2e-3


def test_an_operator_may_change_the_size():
    def down(u):
        return torch.nn.functional.avg_pool2d(u, 2)

    def up(r):
        return r.repeat_interleave(2, -1).repeat_interleave(2, -2) / 4

    clean = scenes.portrait()[None, :, 64:128, 96:160]
    u = tc.ElasticaBCD(lam=300.0, eps=0.02, num_iters=20)(down(clean), operator=(down, up))
    assert tc.metrics.psnr(u, clean) > tc.metrics.psnr(4 * up(down(clean)), clean) + 1
    with pytest.raises(TypeError, match="forward, adjoint"):
        tc.ElasticaBCD()(clean, operator=down)


def _slopes_in_log_b(make, clean, f, b, **arguments):
    """By autograd, and as the trend of the loss over a fifth more and less."""

    def loss(factor):
        return (make(f, b=b * factor, **arguments) - clean).square().mean()

    one = torch.ones((), dtype=f.dtype, requires_grad=True)
    with torch.no_grad():
        trend = (loss(1.2) - loss(1 / 1.2)) / (2 * math.log(1.2))
    return torch.autograd.grad(loss(one), one)[0], trend


@pytest.mark.parametrize("b", [0.05, 0.2])
def test_alpds_gradient_follows_the_trend_at_the_documented_settings(b):
    clean = scenes.portrait()[:, 80:128, 100:148]
    layer = tc.ElasticaALPD(num_iters=300)
    slope, trend = _slopes_in_log_b(layer, clean, tc.noise.gaussian(clean, 0.1, seed=0), b)
    assert 0.5 < slope / trend < 2


def test_bcds_gradient_follows_the_trend_at_the_documented_setting():
    clean, hole = scenes.broken_disc()[:2]
    layer = tc.ElasticaBCD(a=0.1, lam=1000, penalty=5, eps=0.05, num_iters=20)
    slope, trend = _slopes_in_log_b(layer, clean, clean, 20.0, missing=hole)
    assert 0.8 < slope / trend < 1.25
