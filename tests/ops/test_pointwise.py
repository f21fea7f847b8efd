import math

import pytest
import torch

import torchcurv as tc
from torchcurv.ops._pointwise import (
    add,
    dot,
    larger,
    positive_root,
    project_aligned,
    prox_determinant,
)


def field(x):
    return x[0], x[1]


@pytest.mark.parametrize(("iters", "mean_excess"), [(1, 2e-3), (60, 1e-6)])
def test_aligned_projection_equals_brute_force(iters, mean_excess):
    x, y = 0.4 * torch.randn(2, 500).double(), 0.7 * torch.randn(2, 500).double()
    gamma = x.square().sum(0).clamp(min=0.3)
    theta, normal = project_aligned(field(x), x.norm(dim=0), field(y), gamma, iters)
    mu = torch.stack(normal)
    q = theta * mu
    torch.testing.assert_close((q * mu).sum(0), q.norm(dim=0))
    assert mu.norm(dim=0).max() <= 1 + 1e-12

    def cost(q, mu):
        return (q - x).square().sum(-2) + gamma * (mu - y).square().sum(-2)

    angles = torch.linspace(0, 2 * math.pi, 4000).double()
    directions = torch.stack((angles.cos(), angles.sin()), 1)[..., None]
    lengths = (directions * x).sum(1, keepdim=True).clamp(min=0)
    on_circle = cost(lengths * directions, directions).amin(0)
    best = torch.minimum(on_circle, cost(0 * x, y / y.norm(dim=0).clamp(min=1)))
    excess = cost(q, mu) - best
    assert excess.min() > -1e-5
    assert excess.mean() < mean_excess


def papers_relaxation(b, c):
    """Equations 3.31 to 3.36 of Liu, Tai and Glowinski."""

    def row(b1, b2, a1, a2):
        t = ((a1 * b1 - a2 * b2) / (a1**2 + a2**2)).clamp(-c, c)
        return torch.stack((b1 - t * a1, b2 + t * a2))

    m = b.clone()
    for _ in range(300):
        m[0] += 0.8 * (row(b[0, 0], b[0, 1], m[1, 1], m[1, 0]) - m[0])
        m[1] += 0.8 * (row(b[1, 1], b[1, 0], m[0, 0], m[0, 1]).flip(0) - m[1])
    return m


@pytest.mark.parametrize("c", [0.01, 0.05, 0.5, 3.0])
def test_determinant_prox_against_the_papers_relaxation(c):
    b = torch.randn(2, 2, 2000).double()
    rows = prox_determinant((field(b[0]), field(b[1])), torch.tensor(c).double())
    ours, theirs = torch.stack([torch.stack(r) for r in rows]), papers_relaxation(b, c)

    def cost(g):
        return (g - b).square().sum((0, 1)) / 2 + c * g.permute(2, 0, 1).det().abs()

    assert (cost(ours) <= cost(theirs) + 1e-5).all()
    if c < 0.1:  # Where the determinant stays off its kink, the relaxation finds the minimiser too.
        smooth = ours.permute(2, 0, 1).det().abs() > 1e-2
        assert smooth.float().mean() > 0.8
        torch.testing.assert_close(ours[..., smooth], theirs[..., smooth])


def test_shrinkage_minimises_its_objective():
    p, candidates = torch.randn(2, 50), 1.5 * torch.randn(20_000, 2, 1)

    def cost(q):
        return (q - p).square().sum(-2) / 2 + 0.7 * q.norm(dim=-2)

    assert (
        cost(torch.stack(tc.ops.shrink(field(p), 0.7))) <= cost(candidates).amin(0) + 1e-6
    ).all()


def test_positive_root_keeps_its_digits():
    root = positive_root(torch.tensor([-1e4, 0.0, 3.0]), torch.tensor([1e-3, 4.0, 4.0]))
    torch.testing.assert_close(root, torch.tensor([1e-7, 2.0, 4.0]), rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "function", [lambda p: (tc.ops.norm(p),), lambda p: tc.ops.shrink(p, 0.1), tc.ops.project_ball]
)
def test_gradients_are_finite_at_zero(function):
    zero = torch.zeros(2, 3, requires_grad=True)
    sum(function(field(zero))).sum().backward()
    assert zero.grad.isfinite().all()


@pytest.mark.parametrize(
    "function",
    [
        lambda p, q, c: dot(p, q),
        lambda p, q, c: dot(p, p),
        lambda p, q, c: add(p, q, c),
        lambda p, q, c: larger(p[0], c),
        lambda p, q, c: tc.ops.norm(p),
        lambda p, q, c: tc.ops.project_ball(p),
        lambda p, q, c: tc.ops.grad(p[0]),
        lambda p, q, c: tc.ops.div(p, backward=True),
    ],
)
def test_named_adjoints_match_finite_differences_and_leave_the_values_alone(function):
    def call(p, q, c):
        return function(field(p), field(q), c)

    inputs = [torch.randn(shape).double().requires_grad_() for shape in ((2, 2, 3),) * 2 + (3,)]
    assert torch.autograd.gradcheck(call, inputs, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(call, inputs, check_batched_grad=True)
    torch.testing.assert_close(call(*inputs), torch.no_grad()(call)(*inputs), rtol=0, atol=0)
