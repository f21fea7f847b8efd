"""Gradients of the fixed point, and watching the iterates."""

import pytest
import torch

import torchcurv as tc
from scripts import scenes
from tests.solvers.cases import PLAIN, every_solver, gradients

close = torch.testing.assert_close


class Averaging(tc.Solver):
    """Its fixed point is ``f / (1 − rate)``."""

    ranges = {"rate": tc.Range()}

    def init(self, problem):
        return (problem.f,)

    def step(self, state, problem):
        return (problem["rate"] * state[0] + problem.f,)

    def energy(self, state, problem):
        return state[0].flatten(1).sum(1)


def test_a_users_solver_has_its_analytic_gradient_from_a_call_and_from_solve():
    f, rate = torch.rand(2, 1, 3, 3).double().requires_grad_(), torch.tensor(0.5).double()
    layer = Averaging({"rate": 0.5}, 40, implicit=True)
    rate.requires_grad_()
    for u in (layer(f, rate=rate), layer.solve(f, tol=1e-9, rate=rate).image):
        found = torch.autograd.grad(u.sum(), (f, rate))
        close(found, (torch.full_like(f, 2), 4 * f.sum().detach()), rtol=1e-3, atol=0)
    assert not layer(f.detach()).requires_grad


def test_each_image_that_has_not_settled_gets_the_unrolled_gradient(recwarn):
    """The first settles, the second is slow, and the third rests at an unstable fixed point."""
    f = torch.rand(3, 1, 3, 3).double() * torch.tensor([1, 1, 0]).view(3, 1, 1, 1)
    f, rate = f.requires_grad_(), torch.tensor([0.5, 0.99, 1.1]).double()
    u = Averaging({"rate": 0.5}, 30, implicit=True)(f, rate=rate)
    found, unrolled = torch.autograd.grad(u.sum(), f)[0][:, 0, 0, 0], (1 - rate**31) / (1 - rate)
    close(found, unrolled, rtol=1e-3, atol=0)
    assert not recwarn


@pytest.mark.parametrize("kind", [tc.GaussianCurvature, tc.ElasticaALM])
def test_a_slow_solver_has_its_unrolled_gradient_from_a_call_and_from_solve(kind):
    f = tc.noise.gaussian(scenes.portrait()[None, :, 120:132, 120:132], 0.1, seed=0).double()
    plain, implicit = (kind(num_iters=15, learnable=True, implicit=on) for on in (False, True))
    expected = torch.autograd.grad(plain(f).square().sum(), list(plain.parameters()))
    for u in (implicit(f), implicit.solve(f, max_iters=15).image):
        close(torch.autograd.grad(u.square().sum(), list(implicit.parameters())), expected)


def test_memory_does_not_grow_once_the_iteration_has_settled():
    case = PLAIN["TotalVariation"]
    f = case.rand(2, 1, 8, 8)
    short, long = (gradients(case, case(n, learnable=True, implicit=True), f) for n in (150, 300))
    assert long[2] == short[2] < gradients(case, case(10, learnable=True), f)[2]


@pytest.mark.parametrize("kind", [tc.TotalVariation, tc.ElasticaALPD])
@pytest.mark.parametrize("inverse", [False, True])
def test_gradients_to_input_map_operator_and_bound_match_finite_differences(kind, inverse):
    clean = scenes.portrait()[None, :, 120:130, 120:130].double()
    f, a = tc.noise.gaussian(clean, 0.1, seed=0), torch.full((10, 10), 0.05).double()
    inputs = [f, a, 0.7 + 0.3 * torch.rand(10, 10).double(), f.median()][: 2 + 2 * inverse]

    def loss(f, a, gain=None, low=None, implicit=False):
        given = {"operator": (lambda u: gain * u,) * 2, "bounds": (low, None)} if inverse else {}
        return (kind(num_iters=200, implicit=implicit)(f, a=a, **given) - clean).square().sum()

    leaves = [x.clone().requires_grad_() for x in inputs]
    for k, found in enumerate(torch.autograd.grad(loss(*leaves, implicit=True), leaves)):
        step = 1e-5 * found / found.norm()
        ahead, behind = (loss(*inputs[:k], inputs[k] + s, *inputs[k + 1 :]) for s in (step, -step))
        close(found.norm(), (ahead - behind) / 2e-5, rtol=0.03, atol=0)


@every_solver
def test_the_result_is_the_same(case):
    f = case.rand(2, 1, 8, 8)
    found, slopes, _ = gradients(case, case(4, learnable=True, implicit=True), f)
    assert torch.equal(found, case(4, learnable=True)(f))
    assert all(g.isfinite().all() for g in slopes)
    with pytest.raises(ValueError, match="checkpoint has no meaning"):
        case(implicit=True, checkpoint=True)


@every_solver
@pytest.mark.parametrize("checkpoint", [False, True])
def test_each_iterate_is_a_shorter_call_with_its_gradient(case, checkpoint):
    f = case.rand(2, 1, 6, 6).double().requires_grad_()
    found = list(case(3, checkpoint=checkpoint).iterates(f))
    expected = [case(n)(f) for n in (1, 2, 3)]
    close(found, expected)
    close(*(torch.autograd.grad(sum(each).square().sum(), f) for each in (found, expected)))


def test_a_callback_sees_each_iterate_once_and_can_stop_the_run(capsys):
    f, seen = torch.rand(2, 1, 8, 8), []
    stop = lambda k, u: seen.append((k, u)) or k == 11  # noqa: E731
    result = tc.TotalVariation().solve(f, tol=0, callback=stop, progress=True)
    assert [k for k, _ in seen] == list(range(1, 12))
    assert result.iterations.tolist() == [11, 11] and not result.converged.any()
    close([u for _, u in seen], list(tc.TotalVariation(num_iters=11).iterates(f)))
    assert "11/2000" in capsys.readouterr().err
