"""What the weight b does, in cases that come out otherwise at ``b = 0``.

A disc of radius four and a straight bar four pixels wide have the same outline for their area. So
total variation treats them alike, and only curvature can tell them apart.
"""

import pytest
import torch

import torchcurv as tc
from scripts import scenes

SHAPES = scenes.disc_and_bar()


def levels(u):
    """Of the disc and of the bar."""
    return float(u[14:18, 6:10].mean()), float(u[:, 23:25].mean())


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (tc.ElasticaSplitting, {}),
        (tc.ElasticaSplitting, {"staggered": True}),
        (tc.ElasticaALPD, {}),
        (tc.ElasticaALM, {"num_iters": 300}),
        (tc.ElasticaBCD, {"penalty": 1.0, "eps": 0.01, "num_iters": 30}),
    ],
)
def test_curvature_takes_contrast_from_a_disc_and_not_from_a_bar(kind, options):
    def gap(b):
        disc, bar = levels(kind(a=0.1, b=b, **options)(SHAPES))
        return bar - disc

    assert gap(0.0) < 0.01 < 0.015 < gap(1.0)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (tc.SplittingSegmentation, {"tau": 0.2}),
        (tc.SplittingSegmentation, {"tau": 0.2, "staggered": True}),
        (tc.ALPDSegmentation, {}),
        (tc.ALMSegmentation, {}),
    ],
)
def test_curvature_removes_a_disc_from_a_mask_and_keeps_a_bar(kind, options):
    def kept(b):
        layer = kind(a=0.3, b=b, eta=0.18, num_iters=300, **options)
        return [level > 0.5 for level in levels(layer(SHAPES, init=SHAPES, logits=2 * SHAPES - 1))]

    assert (kept(0.0), kept(0.3)) == ([True, True], [False, True])


def test_alpds_gamma_acts_by_its_square_since_the_projection_meets_the_constraint():
    f = tc.noise.gaussian(scenes.portrait()[0, 64:96, 96:128], 0.1, seed=0).double()
    without, small, large = (tc.ElasticaALPD()(f, gamma=gamma) for gamma in (1e-9, 0.003, 0.03))
    assert 80 < (large - without).norm() / (small - without).norm() < 120
    state = tc.ElasticaALPD(gamma=1e-9).solve(f, tol=0, max_iters=300).state.variables
    slope, n = torch.stack(tc.ops.grad(state.u)), torch.stack(state.n)
    assert ((slope * n).sum(0) * n - slope).norm() < 0.01 * slope.norm()
