"""The data term that all restoring solvers share, against dense and brute-force solves."""

import deepinv
import numpy as np
import pytest
import torch
from scipy import ndimage, optimize

import torchcurv as tc
from scripts import scenes
from tests.solvers.cases import RESTORERS
from torchcurv.metrics import psnr
from torchcurv.training._operators import radon

close = torch.testing.assert_close
restorers = pytest.mark.parametrize("kind", RESTORERS.values(), ids=RESTORERS)
COUPLED = [tc.TotalVariation, tc.ElasticaSplitting, tc.ElasticaALPD, tc.ElasticaALM]


def dense(matrix, side):
    return lambda u: u.flatten(1) @ matrix.T, lambda y: (y @ matrix).view(len(y), -1, side, side)


def slopes(u):
    return [torch.diff(u, dim=d, append=u.narrow(d, -1, 1)) for d in (2, 3)]


def brute_force(energy, like, bounds=(None, None)):
    """L-BFGS-B on an energy that takes a smoothing, which is lowered in steps."""
    x = np.full(like.numel(), 0.5)
    for eps in (1e-2, 1e-4):

        def value(x, eps=eps):
            u = torch.tensor(x).view_as(like).requires_grad_()
            (found := energy(u, eps)).backward()
            return found.item(), u.grad.flatten().numpy()

        options = {"maxiter": 400, "ftol": 1e-12}
        x = optimize.minimize(value, x, jac=True, bounds=[bounds] * len(x), options=options).x
    return torch.tensor(x).view_as(like)


class Tikhonov(tc.Solver):
    ranges, extras = {"lam": tc.Range()}, tc.DataTerm.keywords

    def init(self, problem):
        return (problem.data.start,)

    def step(self, state, problem):
        data, lam = problem.data, problem["lam"]
        return (data.solve(lam * data.back_projection, lam, state[0]),)


@pytest.mark.parametrize("gain", [1e-4, 1, 1e4])
def test_a_users_solver_agrees_with_a_dense_solve_at_any_scale(gain):
    matrix, w, y = (
        torch.randn(20, 25).double(),
        torch.rand(20).double(),
        torch.randn(1, 20).double(),
    )
    missing = torch.arange(20) % 7 == 0
    d = torch.cat(slopes(torch.eye(25).double().view(25, 1, 5, 5)), 1).flatten(1)
    weighted = matrix.T * w * ~missing
    expected = torch.linalg.solve(0.3 * weighted @ matrix + d @ d.T, 0.3 * weighted @ y[0])
    layer = Tikhonov({"lam": 0.3 / gain**2}, 40)
    found = layer(gain * y, operator=dense(gain * matrix, 5), weights=w, missing=missing)
    close(found.flatten(), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("with_operator", [False, True])
@pytest.mark.parametrize(
    "kind", [tc.TotalVariation, tc.ElasticaALM, tc.ElasticaALPD, tc.ElasticaBCD]
)
def test_weights_and_bounds_reach_the_brute_force_minimum(kind, with_operator):
    matrix = torch.randn(30, 25).double() / 5 if with_operator else torch.eye(25).double()
    x, pair = torch.rand(1, 1, 5, 5).double(), dense(matrix, 5)
    y, w = pair[0](x), 0.2 + 2 * torch.rand(1, len(matrix)).double()

    def energy(u, eps=0.0):
        length = (sum(s**2 for s in slopes(u)) + eps**2).sqrt()
        return (w * (pair[0](u) - y) ** 2).sum() / 2 + 0.05 * length.sum()

    given = {"operator": pair, "weights": w} if with_operator else {"weights": w.view_as(x)}
    layer = kind(a=0.05, num_iters=150, **({} if kind is tc.TotalVariation else {"b": 0.0}))
    u = layer(y if with_operator else x, bounds=(0.3, 0.7), **given)
    assert u.min() >= 0.3 and u.max() <= 0.7
    assert energy(u) < 1.003 * energy(brute_force(energy, x, (0.3, 0.7)))


@pytest.mark.parametrize("kind", [tc.BCA, tc.BCAf])
def test_photon_counts_are_deconvolved_to_the_brute_force_minimum(kind):
    matrix = (torch.eye(25) + torch.eye(25).roll(1, 0) / 2).double() / 1.5
    pair, w = dense(matrix, 5), 0.5 + torch.rand(1, 25).double()
    y = pair[0](0.3 + torch.rand(1, 1, 5, 5).double())

    def energy(both, eps):
        u, v = both[:, :1], both[:, 1].flatten(1)
        seen = pair[0](u)
        fit = 14 / 2 * (y - v) ** 2 + 5 * (seen - v * (seen / v).log() - v)
        return (w * fit).sum() + (sum(s**2 for s in slopes(u)) + eps**2).sqrt().sum()

    expected = brute_force(energy, torch.empty(1, 2, 5, 5), (0.01, None))[:, :1]
    close(kind(num_iters=400)(y, operator=pair, weights=w), expected, atol=0.01, rtol=0)


@pytest.mark.parametrize("kind", [tc.ElasticaSplitting, tc.GaussianCurvature])
def test_an_orthogonal_operator_comes_to_the_same_as_denoising(kind):
    f, matrix = torch.rand(1, 1, 6, 6).double(), torch.linalg.qr(torch.randn(36, 36).double())[0]
    pair, layer = dense(matrix, 6), kind(num_iters=20)
    close(layer(pair[0](f), operator=pair, init=f), layer(f), atol=1e-4, rtol=0)
    close(layer(f, weights=torch.ones(6, 6), init=f), layer(f), atol=1e-6, rtol=0)
    assert layer(f, bounds=(0.45, None)).min() == pytest.approx(0.45)


@pytest.mark.parametrize("coupled", [False, True])
def test_coupled_and_anisotropic_tv_reach_the_brute_force_minimum(coupled):
    f, a = torch.rand(1, 2, 4, 4).double(), (0.2 * torch.rand(4, 4).double(), 0.05)

    def length(square, eps):
        return ((square.sum(1, keepdim=True) if coupled else square) + eps**2).sqrt()

    def isotropic(u, eps):
        return ((u - f) ** 2).sum() / 2 + 0.1 * length(sum(s**2 for s in slopes(u)), eps).sum()

    def anisotropic(u, eps):
        parts = (w * length(s**2, eps) for w, s in zip(a, slopes(u), strict=True))
        return ((u - f) ** 2).sum() / 2 + sum(parts).sum()

    for energy, weight in ((isotropic, 0.1), (anisotropic, a)):
        layer = tc.TotalVariation(coupled=coupled, anisotropic=weight is a)
        result = layer.solve(f, a=weight, history=True)
        close(result.image, brute_force(energy, f), atol=3e-3, rtol=0)
        close(result.energies[-1, 0], energy(result.image, 0.0))


@pytest.mark.parametrize("kind", COUPLED)
def test_a_coupled_result_does_not_depend_on_the_global_phase(kind):
    z, turn = torch.randn(2, 1, 9, 8, dtype=torch.complex128) / 4, complex(0.6, 0.8)
    keep, layer = torch.rand(9, 8) < 0.6, kind(coupled=True, num_iters=8)
    pair = (
        lambda u: keep * torch.fft.fft2(u, norm="ortho"),
        lambda k: torch.fft.ifft2(keep * k, norm="ortho"),
    )
    close(layer(turn * z), turn * layer(z))
    close(layer(turn * pair[0](z), operator=pair), turn * layer(pair[0](z), operator=pair))
    close(layer(z.real + 0j).real, kind(num_iters=8)(z.real), atol=0.03, rtol=0)


class LikeMRpro(torch.nn.Module):
    """Its results come in tuples, and its images have a slice axis."""

    def __init__(self, matrix):
        super().__init__()
        self.matrix = matrix

    def forward(self, u):
        return (u.flatten(1) @ self.matrix.T,)

    def adjoint(self, y):
        return ((y @ self.matrix).view(-1, 1, 1, 4, 4),)


@restorers
def test_every_form_of_an_operator_gives_the_same_image_and_gradient(kind):
    matrix = (0.1 * torch.rand(12, 16).double()).requires_grad_()
    y, init = 0.5 + 0.2 * torch.rand(2, 12).double(), torch.rand(2, 1, 4, 4).double()
    layer, pair = kind(num_iters=2), dense(matrix, 4)
    results = [layer(y, operator=form, init=init) for form in (pair, pair[0], LikeMRpro(matrix))]
    assert results[2].shape == (2, 1, 1, 4, 4)
    gradients = [torch.autograd.grad(u.square().sum(), matrix)[0] for u in results]
    for u, gradient in zip(results, gradients, strict=True):
        close((u.view_as(init), gradient), (results[0], gradients[0]))
    run = lambda m: layer(y, operator=dense(m, 4))  # noqa: E731
    assert torch.autograd.gradcheck(run, matrix, eps=1e-7, fast_mode=True)


def test_an_operator_outside_autograd_serves_until_a_gradient_is_asked_for():
    flip = lambda u: torch.from_numpy(u.detach().numpy()[..., ::-1].copy())  # noqa: E731
    f = torch.rand(1, 1, 6, 6)
    found = tc.TotalVariation(num_iters=200)(f.flip(3), operator=(flip, flip))
    close(found, tc.TotalVariation(num_iters=200)(f), atol=1e-3, rtol=0)
    with pytest.raises(TypeError, match="not differentiable"):
        tc.TotalVariation(learnable=True)(f, operator=(flip, flip))


def test_tv_converges_under_a_radon_transform_and_knows_when_it_has():
    x, pair = scenes.shapes(32)[None, None], radon((32, 32), torch.arange(8) * 0.39, "cpu")
    y, layer = tc.noise.gaussian(pair[0](x), 0.01, seed=0), tc.TotalVariation(0.002)
    least = layer.solve(y, operator=pair, tol=0, max_iters=400, history=True).energies
    assert least[50] < 1.01 * least[-1]
    result = layer.solve(y, operator=pair, tol=1e-3, history=True)
    assert result.converged and result.energies[-1] < 1.01 * least[-1]


def test_a_slow_drift_is_not_taken_for_convergence():
    f, missing = torch.rand(12, 12), torch.rand(12, 12) < 0.5
    crawl = tc.ElasticaALPD(a=0.05, tau=2e4)
    assert not crawl.solve(f, missing=missing, tol=1e-4, max_iters=40).converged


@pytest.mark.parametrize("mode", ["checkpoint", "implicit"])
def test_an_operator_that_changes_before_the_backward_pass(mode):
    x, masks = torch.rand(1, 1, 8, 8).double(), (torch.rand(2, 1, 1, 8, 8) < 0.6).double()
    layer = tc.TotalVariation(learnable="a", num_iters=40, **{mode: True})

    def gradient(operator):
        loss = sum(layer(mask * x, operator=operator(mask)).square().sum() for mask in masks)
        return torch.autograd.grad(loss, layer.raw_a)

    physics, held = deepinv.physics.Inpainting((1, 8, 8), masks[0]), torch.zeros_like(x)
    expected = gradient(lambda mask: (lambda u: mask * u,) * 2)
    close(gradient(lambda mask: physics.update_parameters(mask=mask) or physics), expected)
    with pytest.raises(RuntimeError, match="operator has changed"):
        gradient(lambda mask: held.data.copy_(mask) is None or (lambda u: held * u,) * 2)


@restorers
def test_a_state_from_other_data_never_makes_the_result_worse(kind):
    first, second = (tc.noise.gaussian(scenes.shapes(16).roll(k, 1), 0.1, seed=k) for k in (0, 3))
    state, cold = (kind().solve(f, max_iters=80) for f in (first, second))
    if kind is tc.TotalVariation:
        assert psnr(kind().solve(second, state=state.state, max_iters=80).image, cold.image) > 45
        return
    with pytest.warns(RuntimeWarning, match="starts afresh"):
        close(kind().solve(second, state=state.state, max_iters=80).image, cold.image)


@pytest.mark.parametrize("kind", [*COUPLED, tc.ElasticaBCD])
def test_negative_weights_count_as_zero(kind):
    f, a, layer = torch.rand(2, 1, 8, 8), 0.1 * torch.randn(8, 8), kind(num_iters=5)
    assert torch.equal(layer(f, a=a, weights=a), layer(f, a=a.relu(), weights=a.relu()))
    assert torch.equal(layer.solve(f, a=a, max_iters=5).image, layer(f, a=a.relu()))


@pytest.mark.parametrize("kind", [tc.TotalVariation, tc.ElasticaALM, tc.ElasticaBCD])
def test_weights_of_one_change_nothing(kind):
    f, layer = torch.rand(2, 1, 9, 8).double(), kind(num_iters=3)
    for given in ({"missing": torch.rand(9, 8) < 0.3}, {"operator": (torch.fliplr,) * 2}):
        close(layer(f, weights=torch.ones(1), **given), layer(f, **given), atol=1e-6, rtol=0)


def test_mistakes_are_named():
    f, tv = torch.rand(1, 1, 8, 8), tc.TotalVariation(num_iters=1)
    ffts, same = (torch.fft.fft2, torch.fft.ifft2), (lambda u: u,) * 2
    for error, words, attempt in [
        (ValueError, "0.0156 times", lambda: tv.solve(ffts[0](f), operator=ffts)),
        (ValueError, "not linear", lambda: tv.solve(f, operator=(torch.abs, torch.abs))),
        (TypeError, "init=", lambda: tv(f, operator=ffts[0])),
        (TypeError, "operator is a Tensor", lambda: tv(f, operator=f)),
        (ValueError, "both given", lambda: tv(f, operator=same, kernel=f)),
        (ValueError, "weights has shape", lambda: tv(f, weights=torch.ones(3))),
        (ValueError, "leaves no value", lambda: tv(f, bounds=(1, 0))),
        (TypeError, "not a pair", lambda: tv(f, bounds=0)),
        (ValueError, "complex image", lambda: tv(f + 0j, operator=same, bounds=(0, 1))),
        (ValueError, "anisotropic=True", lambda: tv(f, a=(0.1, 0.2))),
        (ValueError, "coupled=True", lambda: tc.ElasticaBCD(coupled=True)),
    ]:
        with pytest.raises(error, match=words):
            attempt()
    with pytest.warns(UserWarning, match="view_as_real"):
        tv(torch.view_as_real(ffts[0](f[0])))


@pytest.mark.parametrize("shape", [(6, 8), (5, 7), (4, 3, 6)])
def test_the_solves_of_a_weighted_periodic_blur_agree_with_dense_ones(shape):
    y, v, w = torch.rand(3, 1, 1, *shape, dtype=torch.float64)
    kernel, size = torch.rand((3,) * len(shape), dtype=torch.float64) / 9, y.numel()
    keywords = {"boundary": "periodic", "volume": len(shape) == 3, "kernel": kernel}
    data = tc.DataTerm.build(y, weights=w, **keywords)

    def matrix(function, *args):
        rows = [function(e.reshape(shape), *args, mode="wrap").ravel() for e in np.eye(size)]
        return torch.tensor(np.stack(rows, 1))

    blur, weight = matrix(ndimage.convolve, kernel), torch.tensor(20.0).double()
    back = weight * blur.T * w.flatten()
    wanted = torch.linalg.solve(torch.eye(size) + back @ blur, v.flatten() + back @ y.flatten())
    close(data.prox(v, weight, v, 25).flatten(), wanted)
    wanted = torch.linalg.solve(back @ blur - matrix(ndimage.laplace), v.flatten())
    close(data.solve(v, weight, v, 25).flatten(), wanted)
