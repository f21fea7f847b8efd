"""State dicts, saved files and momentum."""

import pytest
import torch

import torchcurv as tc
from scripts import scenes
from tests.helpers import Count
from tests.solvers.cases import every_case, every_solver

close = torch.testing.assert_close


def trained(layer):
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.add_(0.1 * torch.randn_like(parameter))
    return layer


@every_solver
@pytest.mark.parametrize("per_iteration", [False, True])
def test_a_learned_state_loads_into_a_frozen_layer_and_back(case, per_iteration):
    f, learned = torch.rand(3, 1, 6, 6), trained(case(learnable=True, per_iteration=per_iteration))
    frozen, second, again = case(), case(), case(learnable=True, per_iteration=per_iteration)
    for target, source in ((frozen, learned), (second, frozen), (again, second)):
        target.load_state_dict(source.state_dict())
        close(target(f), learned(f))
    assert not any(parameter.requires_grad for parameter in frozen.parameters())
    frozen.load_state_dict(case().state_dict())
    close(frozen(f), case()(f))


@every_case
def test_what_is_saved_loads(case, tmp_path):
    f, frozen = case.rand(2, 1, 6, 7), case()
    learned = trained(case(learnable=case.names[:2], per_iteration=True, boundary="periodic"))
    frozen.load_state_dict(learned.state_dict())
    for layer in (learned, frozen, case(**{case.names[0]: torch.tensor([0.3, 0.4])}).double()):
        tc.save(layer, tmp_path / "w.safetensors")
        loaded = tc.load(tmp_path / "w.safetensors")
        assert repr(loaded) == repr(layer)
        assert torch.equal(case.run(loaded, f), case.run(layer, f))


def test_saving_maps_and_what_cannot_be_saved(tmp_path):
    path, f = tmp_path / "w.safetensors", torch.rand(5, 6)
    tc.save(layer := tc.TotalVariation(0.1 + torch.rand(5, 6), learnable="a", num_iters=2), path)
    close(tc.load(path)(f), layer(f))
    with pytest.raises(TypeError, match="Sequential"):
        tc.save(torch.nn.Sequential(layer), path)
    layer.raw_a.data.fill_(torch.nan)
    with pytest.raises(ValueError, match="raw_a has 30 NaN"):
        tc.save(layer, path)
    assert tc.load(path).a.isfinite().all()


ACCELERATED = pytest.mark.parametrize(
    "kind", [tc.ElasticaSplitting, tc.SplittingSegmentation, tc.GaussianCurvature]
)


@ACCELERATED
def test_momentum_is_a_parameter_that_is_off_until_asked_for(kind):
    f, plain = torch.rand(2, 1, 8, 8).double(), kind(num_iters=4, learnable=True)
    assert plain.momentum == 0
    assert not any("momentum" in name for name in plain.state_dict())
    fast = kind(num_iters=4, momentum=0.3, learnable=True)
    fast.load_state_dict(plain.state_dict())
    assert len(list(fast.parameters())) == len(list(plain.parameters()))
    assert not torch.allclose(fast(f), plain(f))
    close(plain(f, momentum=torch.tensor([0.3, 0.0])), torch.stack((fast(f)[0], plain(f)[1])))
    plain.load_state_dict(fast.state_dict())
    close(plain(f), fast(f))
    learned = kind(num_iters=4, momentum=0.2, learnable="momentum", per_iteration=True)
    learned(f).square().sum().backward()
    assert (learned.raw_momentum.grad[1:] != 0).all()
    value = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda m: fast(f, momentum=m), value, eps=1e-7, fast_mode=True)
    with pytest.raises(ValueError, match="momentum=1 "):
        kind(momentum=1.0)


@pytest.mark.parametrize("kind", [tc.ElasticaSplitting, tc.GaussianCurvature])
def test_momentum_reaches_the_same_image_sooner(kind):
    f = tc.noise.gaussian(scenes.portrait()[:, 100:132, 100:132], 0.1, seed=0)
    goal = kind(num_iters=1200)(f)
    plain, fast = (
        tc.metrics.psnr(kind(num_iters=n, momentum=m)(f), goal) for n, m in ((300, 0), (100, 0.9))
    )
    assert fast > max(plain, 42)


def test_solve_seldom_waits_for_the_device():
    f, counts = torch.rand(2, 1, 8, 8), []
    for iterations in (8, 88):
        with Count() as count:
            tc.TotalVariation().solve(f, tol=0, max_iters=iterations)
        counts.append(count.waits)
    assert counts[1] - counts[0] == 10
