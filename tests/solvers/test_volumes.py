"""Three dimensions and spacing, against dense matrices, scikit-image and geometry."""

import itertools
import math

import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

import torchcurv as tc
from scripts import scenes
from tests.helpers import near
from tests.solvers.cases import FLAT_ONLY, PLAIN, boundaries
from torchcurv.ops._lattice import Lattice
from torchcurv.ops._linear import Blur
from torchcurv.ops._pointwise import solve_rank_two
from torchcurv.ops._spectral import Spectrum

close = torch.testing.assert_close
both_transforms = pytest.mark.parametrize("products", [False, True])


def difference_matrices(shape, spacing, boundary):
    for axis, (size, step) in enumerate(zip(shape, spacing, strict=True)):
        line = (torch.eye(size).roll(1, 1) - torch.eye(size)).double() / step
        line[-1] *= boundary == "periodic"
        before, after = (
            torch.eye(math.prod(part)).double() for part in (shape[:axis], shape[axis + 1 :])
        )
        yield torch.kron(torch.kron(before, line), after)


@boundaries
@both_transforms
@pytest.mark.parametrize("shape", [(3, 4, 5), (1, 2, 7), (6, 1, 1), (5, 4)])
def test_operators_equal_dense_matrices(shape, boundary, products, monkeypatch):
    monkeypatch.setattr("torchcurv.ops._spectral._prefers_products", lambda *_: products)
    spacing, u = (3, 1, 0.5)[: len(shape)], torch.rand(shape).double()
    matrices = list(difference_matrices(shape, spacing, boundary))
    slope = tc.ops.grad(u, boundary, spacing=spacing)
    close([c.flatten() for c in slope], [m @ u.flatten() for m in matrices])
    stiffness = sum(m.T @ m for m in matrices)
    close(tc.ops.div(slope, boundary, spacing=spacing).flatten(), -stiffness @ u.flatten())
    found = tc.ops.solve_screened_poisson(u, 0.3, boundary, spacing=spacing).flatten()
    close(found, torch.linalg.solve(0.3 * torch.eye(u.numel()).double() + stiffness, u.flatten()))


def test_a_blur_in_three_dimensions_has_its_adjoint_and_its_symbol():
    (u, r), kernel = torch.rand(2, 1, 1, 4, 5, 6).double(), torch.rand(1, 1, 3, 2, 3).double()
    blur, spectrum = Blur(kernel, u, "periodic"), Spectrum(u, Lattice("periodic", True), False)
    taps = itertools.product(range(3), range(2), range(3))
    close(blur(u), sum(kernel[0, 0][k] * u.roll([n - 1 for n in k], (2, 3, 4)) for k in taps))
    close((blur(u) * r).sum(), (u * blur.adjoint(r)).sum())
    close(spectrum.solve(u + blur.adjoint(blur(u)), torch.ones(()), blur.power(spectrum)), u)


def test_the_rank_two_solve_equals_a_dense_one():
    p, q, rhs = 0.3 * torch.randn(3, 3).double()
    expected = torch.linalg.solve(torch.eye(3) + p[:, None] * q + q[:, None] * p, rhs)
    close(torch.stack(solve_rank_two(tuple(p), tuple(q), tuple(rhs), 1e-3)), expected)


def test_tv_has_the_energy_of_a_long_scikit_image_run():
    f = tc.noise.gaussian(scenes.ball(14)[None, None], 0.1, seed=0).double()
    peer = torch.from_numpy(denoise_tv_chambolle(f[0, 0].numpy(), 0.1, 0, 4000))[None, None]
    ours = tc.TotalVariation(0.1, spatial_dims=3, num_iters=150)(f)
    energies = [
        0.1 * tc.energy.total_variation(u) + (u - f).square().sum() / 2 for u in (ours, peer)
    ]
    assert energies[0] == near(energies[1], rel=1e-4)


@boundaries
@pytest.mark.parametrize("name", sorted(PLAIN.keys() - {*FLAT_ONLY, "LearnedCurvature"}))
def test_identical_slices_give_the_result_for_an_image(name, boundary):
    """The learned energy also counts the planes that cut across the slices, so it differs."""
    f, count = 0.2 + torch.rand(2, 1, 9, 8).double(), 150 if name == "BCA" else 8
    flat = PLAIN[name](count, boundary=boundary)(f)[:, :, None].expand(-1, -1, 4, -1, -1)
    deep = PLAIN[name](count, boundary=boundary, spatial_dims=3)(
        f[:, :, None].expand(-1, -1, 4, -1, -1)
    )
    # BCA's inner step is shorter in a volume, so it agrees only as it converges.
    close(deep, flat, atol=2e-3 if name == "BCA" else 1e-7, rtol=0)


@pytest.mark.parametrize("name", FLAT_ONLY)
def test_the_others_refuse_and_say_why(name):
    for option in ({"spatial_dims": 3}, {"spacing": (2, 1)}):
        with pytest.raises(ValueError, match=f"{name} does not take .*2×2"):
            PLAIN[name](**option)


def test_bad_spacing_is_named():
    for spacing, words in (((1, 1), "does not suit 3 axes"), ((0, 1, 1), "spacing=0")):
        with pytest.raises(ValueError, match=words):
            tc.TotalVariation(spatial_dims=3, spacing=spacing)


def test_the_energies_of_a_ball_are_its_area_and_willmores():
    at = torch.arange(64).double() - 31.5
    ball = torch.sigmoid((20 - (at[::2, None, None] ** 2 + at[:, None] ** 2 + at**2).sqrt()) / 2)
    voxel = {"spacing": (2, 1, 1)}
    assert 2 * tc.energy.total_variation(ball, **voxel) == near(4 * math.pi * 20**2, rel=0.04)
    assert 2 * tc.energy.elastica(ball, 0.0, 1.0, **voxel) == near(16 * math.pi, rel=0.08)


def test_the_splitting_stays_stable_at_a_large_b():
    clean = scenes.ball(16)[None, None]
    f = tc.noise.gaussian(clean, 0.1, seed=0)
    energies = (
        tc.ElasticaSplitting(0.05, 5.0, spatial_dims=3)
        .solve(f, max_iters=60, history=True)
        .energies
    )
    assert energies[-1] < energies[0] / 10
