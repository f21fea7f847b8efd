"""Gradients of the fixed point, and watching the iterates."""

import warnings

import pytest
import torch

import torchcurv as tc
from scripts import scenes
from tests.solvers.cases import every_solver, gradients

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


def test_an_adjoint_iteration_that_diverges_is_named_and_stays_finite():
    f = torch.zeros(3, 3, requires_grad=True)  # A fixed point, though not a stable one.
    with pytest.warns(RuntimeWarning, match="implicit gradient of Averaging is inexact"):
        Averaging({"rate": 3.0}, 100, implicit=True)(f).sum().backward()
    assert f.grad.abs().max() < 10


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
def test_the_result_is_the_same_and_memory_does_not_grow(case):
    f = case.rand(2, 1, 8, 8)
    with warnings.catch_warnings(action="ignore"):  # So few iterations do not settle.
        short, long = (gradients(case, case(n, learnable=True, implicit=True), f) for n in (3, 12))
    assert torch.equal(long[0], case(12, learnable=True)(f))
    assert all(g.isfinite().all() for g in long[1])
    assert long[2] < 2 * short[2]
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
