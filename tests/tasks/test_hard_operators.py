"""Operators that hardly see long waves, or an image's rim. The peer is Tikhonov's dense solve."""

import pytest
import torch
import torch.nn.functional as F

import torchcurv as tc
from scripts import scenes
from torchcurv.metrics import psnr

pytestmark = pytest.mark.filterwarnings("error")

X = F.avg_pool2d(scenes.portrait()[None, :, 64:192, 64:192], 4)


def slopes(u):
    return torch.cat((u.diff(dim=-1).flatten(1), u.diff(dim=-2).flatten(1)), 1)


def laplacian(u):
    return tc.ops.div(tc.ops.grad(u))


def cropped_blur(u):
    taps = torch.exp(-((torch.arange(-4, 5.0) / 1.5) ** 2) / 2)
    return F.conv2d(u, (taps[:, None] * taps / taps.sum() ** 2)[None, None])


def motion(u):
    return F.avg_pool2d(u, (1, 9), 1)


def measured(operator, share, x=X):
    sigma = float(share * operator(x - x.mean()).std())
    return tc.noise.gaussian(operator(x), sigma, seed=0), sigma


def score(u):
    """But for the mean, which a derivative does not see."""
    return float(psnr(u - (u - X).mean(), X))


def best_tikhonov(y, operator):
    basis = torch.eye(X.numel()).view(-1, *X.shape[1:])
    a, d = (f(basis).flatten(1).double() for f in (operator, slopes))
    normal, smooth, back = a @ a.T + 1e-12, d @ d.T, a @ y.flatten().double()
    solved = (torch.linalg.solve(normal + 10.0**k * smooth, back) for k in range(-6, 0))
    return max(score(u.view_as(X).float()) for u in solved)


@pytest.mark.parametrize(
    ("operator", "share"), [(slopes, 0.003), (slopes, 0.05), (laplacian, 0.05)]
)
def test_a_derivative_keeps_its_long_waves(operator, share):
    y, _ = measured(operator, share)
    assert score(tc.reconstruct(y, operator, shape=X.shape[1:])) > best_tikhonov(y, operator) - 1.5


def test_an_unseen_mean_stays_at_zero():
    y, _ = measured(laplacian, 0.02)
    assert tc.reconstruct(y, laplacian, shape=X.shape[1:], method="tv").mean().abs() < 0.01


def test_only_a_high_pass_has_a_coarse_gain_under_one():
    def gain(operator):
        return tc.DataTerm.build(operator(X), operator, shape=X.shape[1:]).coarse_gain

    keep = torch.rand(32, 32) < 0.2
    assert [gain(f) for f in (cropped_blur, motion, keep.mul)] == [1, 1, 1]
    assert gain(laplacian) < gain(slopes) / 5 < 0.04


def test_a_cropped_blur_leaves_no_dark_frame():
    x = scenes.portrait()[None, :, 60:188, 60:188]
    y, sigma = measured(cropped_blur, 0.05, x)

    def at_rim(u):
        return torch.cat(((u - x)[..., [0, -1], :], (u - x)[..., [0, -1]].mT), -2).abs().mean()

    repeated_edge = F.pad(y, (4,) * 4, "replicate")
    assert at_rim(tc.reconstruct(y, cropped_blur, sigma, shape=x.shape[1:])) < at_rim(repeated_edge)


def test_the_energy_alone_is_not_stuck_at_its_start_under_faint_noise():
    """Tikhonov's weight is chosen by its score, so it stays a little ahead."""
    y, sigma = measured(cropped_blur, 0.002)
    u = tc.reconstruct(y, cropped_blur, sigma, shape=X.shape[1:], method="learned-curvature")
    assert score(u) > best_tikhonov(y, cropped_blur) - 2
