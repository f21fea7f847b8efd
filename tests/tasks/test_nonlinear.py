"""``reconstruct`` with ``linear=False``. Where an operator has an inverse, that is the peer."""

import pytest
import torch
import torch.nn.functional as F

import torchcurv as tc
from scripts import scenes
from torchcurv.metrics import psnr

X = 0.03 + 0.9 * scenes.portrait()[None, :, 100:132, 110:142]
# Roots and logarithms are steep here, and a long step leaves their domain.
X[..., 8:24, :14] = 0.04
GREY = torch.full_like(X, 0.5)


def noisy(y):
    return tc.noise.gaussian(y, 0.01, seed=0)


@pytest.mark.parametrize(("forward", "inverse"), [(torch.clone,) * 2, (torch.sqrt, torch.square)])
def test_told_nothing_the_result_is_about_as_good_as_the_inverse_function(forward, inverse):
    y = noisy(forward(X))
    assert psnr(tc.reconstruct(y, forward, linear=False, init=GREY), X) > psnr(inverse(y), X) - 1


def test_the_steepest_area_does_not_set_the_prior_for_the_rest():
    """The slope varies twentyfold. The inverse function gives 45.7 dB."""
    assert psnr(tc.reconstruct(noisy(X.log()), torch.log, 0.01, linear=False, init=GREY), X) > 41


def test_a_gamma_curve_is_undone_up_to_its_bound():
    x = X * (X > 0.04)
    y = noisy(x**0.45)
    found = tc.reconstruct(y, lambda u: u**0.45, 0.01, linear=False, init=0 * x, bounds=(0, 1))
    assert psnr(found, x) > psnr(y.clamp(min=0) ** (1 / 0.45), x) - 1.5


def test_a_blank_first_guess_serves_in_any_unit():
    counts = torch.poisson(300 * torch.exp(-2 * X), torch.Generator().manual_seed(0))

    def found(unit):
        return tc.reconstruct(
            counts, lambda u: 300 * torch.exp(-2 * u / unit), linear=False, init=0 * X
        )

    assert psnr(found(1e-4) / 1e-4, found(1.0)) > 50


@pytest.mark.parametrize("forward", [torch.square, torch.log])
def test_a_first_guess_that_no_descent_can_leave_is_refused(forward):
    with pytest.raises(ValueError, match="give another one as init="):
        tc.reconstruct(forward(X), forward, linear=False, shape=(32, 32))


def test_an_odd_function_does_not_pass_for_linear():
    with pytest.raises(ValueError, match="linear=False"):
        tc.reconstruct(torch.tanh(2 * X), lambda u: torch.tanh(2 * u), shape=(32, 32))


def test_one_shape_serves_a_batch_and_a_list_of_two_functions():
    def halved(u):
        return F.avg_pool2d(u, 2)

    x, layer = torch.cat((X, X.mT)), tc.TotalVariation(0.01, num_iters=3)
    found = layer([halved(x), x[..., ::3]], [halved, lambda u: u[..., ::3]], shape=(32, 32))
    pairs = [(halved, None), (lambda u: u[..., ::3], None)]
    alone = layer([halved(x[1:]), x[1:, ..., ::3]], pairs, shape=(32, 32))
    torch.testing.assert_close(found[1, 0], alone, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_the_gradient_follows_a_finite_difference():
    x = X[..., :16, 14:30].double()
    y = noisy(torch.tanh(2 * x)).requires_grad_()
    direction = torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(1))

    def loss(y):
        found = tc.reconstruct(y, lambda u: torch.tanh(2 * u), linear=False, init=0 * x + 0.5)
        return (found - x).square().sum()

    slope = (torch.autograd.grad(loss(y), y)[0] * direction).sum()
    with torch.no_grad():
        expected = (loss(y + 1e-5 * direction) - loss(y - 1e-5 * direction)) / 2e-5
    torch.testing.assert_close(slope, expected, rtol=0.1, atol=0)
