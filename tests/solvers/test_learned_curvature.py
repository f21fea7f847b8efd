"""The learned energy and its solver, beyond the contract that all solvers keep."""

import deepinv
import numpy as np
import pytest
import torch

import torchcurv as tc
from scripts import scenes
from tests.helpers import command
from torchcurv.metrics import psnr
from torchcurv.ops._lattice import Lattice
from torchcurv.priors._curvature import energy_and_gradient
from torchcurv.solvers._tuning.settings import appearance, read

close = torch.testing.assert_close
FACE = scenes.portrait()[None, :, 90:138, 100:148]
SHAPES = [(2, 1, 12, 16), (1, 3, 9, 11), (1, 2, 1, 5), (1, 1, 5, 6, 7)]


@pytest.fixture(scope="module")
def prior():
    return tc.CurvaturePrior.pretrained().double().requires_grad_(False)


def test_both_forms_are_small_and_alike_in_size():
    """At one level of noise, the slopes of the weights only shift those, and add no freedom."""
    sizes = [{n: p.numel() for n, p in tc.CurvaturePrior(c).named_parameters()} for c in (1, 0)]
    counts = [sum(size for n, size in each.items() if "_slopes" not in n) for each in sizes]
    assert max(counts) < 1.1 * min(counts) and all(sum(each.values()) < 30_000 for each in sizes)


@pytest.mark.parametrize("shape", SHAPES)
def test_offsets_signs_flips_turns_and_units_keep_the_energy(prior, shape):
    u = torch.rand(shape).double()
    for same in (u + 3, -u, u.flip(-1), u.flip(-2), u.rot90(1, (-2, -1))):
        close(prior(same), prior(u))
    close(prior(7 * u, scale=0.35), 49 * prior(u, scale=0.05))
    assert prior(u).shape == shape[:1] and prior(u).min() > 1e6 * prior(0 * u + 1).abs().max()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize("curvature", [True, False])
def test_the_written_gradient_is_autograds(shape, boundary, curvature):
    prior, u = tc.CurvaturePrior(curvature).double(), torch.rand(shape).double().requires_grad_()
    grid, scale = Lattice(boundary, len(shape) == 5), torch.full_like(u[..., :1], 0.2).mean()
    energy, gradient = energy_and_gradient(u, scale, prior._tables(scale, u, grid), grid)
    close(energy.flatten(), prior(u, 0.2, noise=0.2, boundary=boundary))
    close(gradient, torch.autograd.grad(energy.sum(), u)[0])


def test_a_volumes_energy_is_the_mean_over_its_three_stacks_of_slices(prior):
    u = torch.rand(6, 7, 8).double()
    close(prior(u[None, None])[0], sum(prior(u.movedim(k, 0)[:, None]).sum() for k in range(3)) / 3)


def test_channels_and_complex_parts_share_their_edges(prior):
    edge = (torch.arange(48) > 15).double().expand(1, 1, 48, 48)
    together, apart = (torch.cat((edge, edge.roll(k, -1)), 1) for k in (0, 16))
    assert prior(together, boundary="periodic") < 0.8 * prior(apart, boundary="periodic")
    close(prior(torch.complex(*apart.chunk(2, 1))), prior(apart))
    close(prior(torch.complex(*apart.chunk(2, 1)) * complex(0.6, 0.8)), prior(apart))


def test_the_frame_of_the_level_lines_is_what_fills_a_mask():
    keep = torch.rand(48, 48) < 0.25
    layer = tc.LearnedCurvature(1e3, 0.08, 0.03, num_iters=30)
    steered = psnr(layer(FACE, missing=~keep), FACE)
    for level in layer.prior.levels:
        level.filters.taps[1:] = 0
    assert steered > psnr(layer(FACE, missing=~keep), FACE) + 0.5


@pytest.mark.parametrize("seed", range(6))
def test_the_energy_never_rises_for_any_operator_weight_and_step(seed):
    torch.manual_seed(seed)
    matrix, f = torch.randn(40, 99).double(), torch.rand(2, 1, 9, 11).double()
    pair = lambda u: u.flatten(1) @ matrix.T, lambda y: (y @ matrix).view(-1, 1, 9, 11)
    lam, tau = (10 ** (torch.rand(2) * torch.tensor([6, 3]) - torch.tensor([3, 1]))).tolist()
    own = tc.CurvaturePrior() if seed % 2 else None
    layer = tc.LearnedCurvature(lam, tau=tau, prior=own).double()
    bounds = (0.2, None) if seed > 3 else None
    result = layer.solve(
        pair[0](f), operator=pair, bounds=bounds, tol=0, max_iters=25, history=True
    )
    assert (result.energies.diff(dim=0) <= 0).all()
    assert (result.energies[-1] < result.energies[0]).all()
    misfit = (pair[0](result.image) - pair[0](f)).square().sum(1) / 2
    close(result.energies[-1], layer.prior(result.image) + lam * misfit, rtol=1e-5, atol=0)


def test_it_ends_at_a_stationary_point_whose_implicit_gradient_is_right():
    clean = FACE[..., :10, :10].double()
    f = tc.noise.gaussian(clean, 0.05, seed=0)
    layer = tc.LearnedCurvature(2.0, noise=0.7, num_iters=150, implicit=True, learnable=True)
    u = layer.double()(f)
    here = u.detach().requires_grad_()
    slope = torch.autograd.grad(layer.prior(here, noise=0.7) + (here - f).square().sum(), here)[0]
    assert slope.abs().max() < 1e-4
    (u - clean).square().sum().backward()
    for parameter in (layer.raw_lam, layer.prior.levels[0].heights):
        losses, step = [], 1e-2 * parameter.grad / parameter.grad.norm()
        with torch.no_grad():
            for move in (step, -2 * step):
                parameter += move
                losses.append((layer(f) - clean).square().sum())
            parameter += step
        close(parameter.grad.norm(), (losses[0] - losses[1]) / 2e-2, rtol=0.05, atol=0)


def test_it_serves_as_a_deepinv_prior(prior):
    theirs = deepinv.optim.Prior(g=lambda x, *_, **__: prior(x))
    u = tc.noise.gaussian(FACE, 0.05, seed=0).double()
    assert psnr(u - 0.02 * theirs.grad(u.clone()).detach(), FACE) > psnr(u, FACE)


def test_the_tasks_beat_total_variation_with_it(tmp_path):
    noisy, missing = tc.noise.gaussian(FACE, 0.1, seed=0), torch.rand(48, 48) < 0.7
    blurred = torch.nn.functional.avg_pool2d(scenes.portrait()[:, 88:140, 98:150], 5, 1)
    blurred = tc.noise.gaussian(blurred, 0.01, seed=0)
    for task in (
        lambda m: tc.denoise(noisy, 0.1, method=m),
        lambda m: tc.inpaint(FACE, missing, method=m),
        lambda m: tc.deblur(blurred[None], np.ones((5, 5)), 0.01, method=m),
    ):
        assert psnr(task("learned-curvature"), FACE) > psnr(task("tv"), FACE) + 0.6
    np.save(x := tmp_path / "x.npy", noisy[0, 0].numpy())
    command("denoise", x, "-o", out := tmp_path / "u.npy", "--method", "learned-curvature")
    assert psnr(torch.from_numpy(np.load(out)), FACE[0, 0]) > psnr(noisy, FACE) + 5


def test_the_learned_rule_is_better_than_the_plain_one_that_older_weights_get():
    state, noisy = tc.CurvaturePrior.pretrained().state_dict(), tc.noise.gaussian(FACE, 0.3, seed=0)
    older = tc.CurvaturePrior.pretrained()
    older.load_state_dict({name: value for name, value in state.items() if name != "rule"})
    assert not older.rule.any() and older(noisy) == tc.CurvaturePrior.pretrained()(noisy)
    plain = psnr(tc.denoise(noisy, 0.3, prior=older), FACE)
    assert psnr(tc.denoise(noisy, 0.3, method="learned-curvature"), FACE) > plain + 0.1


def test_the_rule_reads_an_operator_alike_in_any_unit_and_at_any_size():
    def reading(side, unit):
        keep = torch.rand(side, side) < 0.3
        data = tc.DataTerm.build(torch.rand(1, 1, side, side), [lambda u: unit * keep * u] * 2)
        return read(data, torch.tensor(0.01 * unit), appearance(FACE))

    small, large = reading(64, 1.0), reading(256, 1e4)
    close(small.features, large.features, atol=0.06, rtol=0)
    close(large.gain.item(), 1e8, rtol=0.02, atol=0)
    close((2 * large.features[0, 3]).exp().item(), 0.3, rtol=0.05, atol=0)


def test_a_prior_is_saved_alone_and_bad_arguments_are_named(tmp_path):
    own, u = tc.CurvaturePrior(curvature=False), torch.rand(8, 8)
    tc.save(own, tmp_path / "p.safetensors")
    assert tc.load(tmp_path / "p.safetensors")(u) == own(u)
    with pytest.raises(ValueError, match="scale=0"):
        own(u, 0.0)
    with pytest.raises(ValueError, match="cannot be a map"):
        own(u, u)
    with pytest.raises(TypeError, match="prior is a TotalVariation"):
        tc.LearnedCurvature(prior=tc.TotalVariation())
