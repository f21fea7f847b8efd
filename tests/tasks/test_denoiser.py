"""``tc.Denoiser`` with sigma given is a pure layer."""

import copy
import pickle

import pytest
import torch

import torchcurv as tc
from tests.helpers import Count, fake_cuda, partly_flat, through_onnx

close = torch.testing.assert_close
METHODS = ("curvnet", "tv", "elastica", "gaussian-curvature")
methods = pytest.mark.parametrize("method", METHODS)


@pytest.fixture(autouse=True)
def nothing_loaded(monkeypatch):
    monkeypatch.setattr("torchcurv._utils.module_cache._built", {})


@methods
def test_it_is_the_task_and_never_waits(method):
    x, sigma, prior = torch.rand(2, 3, 12, 14), torch.tensor([0.1, 0.2]), tc.Denoiser(method)
    with Count() as count:
        u = prior(x, sigma, some_flag_of_deepinvs=True)
    assert count.waits == 0
    close(u, tc.denoise(x, sigma, method=method))
    assert not prior.state_dict()
    for twin in (copy.deepcopy(prior), pickle.loads(pickle.dumps(prior)), prior.half()):
        close(twin(x, sigma), u)
    with fake_cuda():
        assert prior(torch.rand(2, 3, 12, 14, device="cuda"), 0.1).is_cuda


@methods
def test_torch_func_on_the_first_call(method):
    x = torch.rand(2, 1, 9, 8).double()
    found = torch.func.vmap(torch.func.grad(lambda y: tc.Denoiser(method)(y, 0.1).square().sum()))(
        x
    )
    close(
        found,
        torch.autograd.grad(tc.Denoiser(method)(x.requires_grad_(), 0.1).square().sum(), x)[0],
    )


@methods
def test_a_learned_sigma_may_dip_under_zero(method):
    x, sigma = torch.rand(3, 1, 9, 8), torch.tensor([-0.01, 0.0, 0.1], requires_grad=True)
    u = tc.Denoiser(method)(x, sigma)
    assert torch.equal(u[:2], x[:2])
    slope = torch.autograd.grad(u.square().sum(), sigma)[0]
    assert slope.isfinite().all() and slope[2] != 0


def test_complex_images_maps_volumes_and_the_tasks_keywords():
    prior, z = tc.Denoiser(), torch.rand(2, 1, 16, 16, dtype=torch.complex64)
    close(prior(z, 0.1), torch.complex(prior(z.real, 0.1), prior(z.imag, 0.1)))
    close(prior(z.real, torch.full((2, 1, 16, 16), 0.125)), prior(z.real, [0.125, 0.125]))
    close(prior(z.real[None], 0.1), tc.denoise(z.real[None], 0.1))
    assert torch.equal(prior(z.real, 0.1, strength=0), z.real)


@pytest.mark.parametrize("method", ["curvnet", pytest.param("tv", marks=pytest.mark.slow)])
def test_it_compiles_as_one_graph(method):
    torch.compiler.reset()
    x, sigma, prior = torch.rand(2, 3, 12, 14), torch.tensor([0.1, 0.2]), tc.Denoiser(method)
    close(torch.compile(prior, fullgraph=True, backend="eager")(x, sigma), prior(x, sigma))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[:2])
def test_onnx_agrees_at_another_size(method):
    prior, x, sigma = (
        tc.Denoiser(method),
        partly_flat(torch.rand(1, 1, 53, 27)),
        torch.tensor([0.1]),
    )
    found = through_onnx(prior, [torch.rand(1, 1, 32, 40), sigma], [x, sigma])
    close(found, prior(x, sigma), atol=2e-4, rtol=0)


def test_a_sigma_that_would_be_ignored_is_named(recwarn):
    x, solver = torch.rand(40, 40), tc.TotalVariation(num_iters=3)
    for run in (tc.Denoiser(solver), lambda x, s: tc.denoise(x, s, method=solver)):
        with pytest.warns(UserWarning, match="set its trained_sigma"):
            run(x, 0.1)
    solver.trained_sigma = 0.1
    assert not torch.allclose(tc.Denoiser(solver)(x, 0.1), tc.Denoiser(solver)(x, 0.2))
    assert not recwarn


def test_a_label_in_torchvisions_compose_is_not_taken_for_sigma():
    from torchvision.transforms import v2

    x, prior = 0.5 + 0.1 * torch.randn(1, 40, 40), tc.Denoiser()
    image, label = v2.Compose([prior, v2.Identity()])(x, 3)
    assert label == 3 and torch.equal(image, prior(x))
    assert torch.equal(prior(255 * x, 25), prior(255 * x, 25.0))
