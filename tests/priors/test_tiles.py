"""Tiles and the recomputing backward pass change the energy's cost, and nothing else."""

import itertools

import pytest
import torch

import torchcurv as tc
from torchcurv.ops._lattice import Lattice
from torchcurv.priors import _correlation, _tiles
from torchcurv.priors._curvature import energy_and_gradient

close = torch.testing.assert_close


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(_tiles, "_CPU_PIXELS", 400)
    monkeypatch.setattr(_tiles, "_LEAST_PIXELS", 400)
    monkeypatch.setattr(_correlation, "_LEAST_WIDTH", 0)


def evaluated(prior, u, boundary="neumann"):
    grid, noise = Lattice(boundary, u.ndim == 5), torch.linspace(0.1, 0.9, len(u)).to(u)
    return energy_and_gradient(u, u.new_tensor(0.2), prior._tables(noise, u, grid), grid)


@pytest.mark.parametrize("curvature", [False, True])
@pytest.mark.parametrize("spacing", [None, (2.0, 1.0)])
def test_filters_by_rows_are_a_convolution(curvature, spacing, small_tiles):
    bank = tc.CurvaturePrior(curvature).levels[1].filters.double().requires_grad_(False)
    bank.taps.normal_()
    wide = torch.rand(2, 1, 9, 12).double()
    filters = bank(wide, spacing)
    maps = torch.conv2d(wide, filters.view(-1, 1, 5, 5))
    found = _correlation.correlated(filters, wide)
    assert not found.is_contiguous()
    close(found[:, 0], maps)
    back = torch.conv_transpose2d(maps, filters.view(-1, 1, 5, 5))
    for layout in (found, maps[:, None]):
        close(_correlation.convolved(filters, layout), back)


@pytest.mark.parametrize("wrap", [False, True])
def test_each_pixel_has_one_tile_with_a_halo_around_it(wrap):
    for size, count in itertools.product(range(1, 70), range(1, 8)):
        for level, spans in enumerate(zip(*_tiles._spans(size, count, 3, wrap), strict=True)):
            length, halo = -(-size // 2**level), 4 // 2**level
            assert [k for span in spans for k in span.own] == list(range(length))
            assert len({len(span.held) for span in spans}) == 1
            for held, own, _ in spans if len(spans) > 1 else ():
                assert held.start % halo == 0 and (len(held) - length) % halo == 0
                assert held.start <= own.start - halo or not (wrap or own.start)
                assert held.stop > own.stop or (own.stop == length and not wrap)


@pytest.mark.parametrize(
    ("shape", "boundary", "curvature"),
    [
        ((1, 1, 21, 43), "neumann", True),
        ((1, 1, 21, 43), "periodic", True),
        ((2, 3, 26, 16), "neumann", False),
        ((1, 2, 2, 230), "periodic", True),
        ((2, 1, 5, 6, 9), "neumann", True),
    ],
)
def test_tiles_give_what_the_whole_image_gives(shape, boundary, curvature, small_tiles):
    """``torch.func`` takes the image whole, stores every map, and overwrites none."""
    prior, u = tc.CurvaturePrior(curvature).double(), torch.rand(shape).double().requires_grad_()
    assert u.ndim == 5 or len(_tiles.tiles(u[:1], 3, boundary == "periodic")) > 1
    direction, inputs = torch.randn_like(u), (u, *prior.parameters())

    def results(energy, gradient):
        loss = energy.square().sum() + (gradient * direction).sum()
        return energy, gradient, torch.autograd.grad(loss, inputs, materialize_grads=True)

    whole = torch.func.vmap(lambda x: evaluated(prior, x, boundary))(u[None])
    close(results(*evaluated(prior, u, boundary)), results(whole[0][0], whole[1][0]))


def test_the_backward_pass_keeps_a_few_copies_of_the_image():
    prior, u, kept = tc.CurvaturePrior(), torch.rand(1, 1, 128, 128, requires_grad=True), {}

    def pack(x):
        kept[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
        return x

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda x: x):
        energy, _ = evaluated(prior, u)
    assert energy.requires_grad and sum(kept.values()) < 20 * u.nbytes


@pytest.mark.parametrize("frozen", [False, True])
def test_the_energy_has_first_and_second_derivatives(frozen):
    prior = tc.CurvaturePrior.pretrained().double().requires_grad_(not frozen)
    u = torch.rand(2, 1, 5, 6).double().requires_grad_()
    inputs = (u, torch.tensor([0.2, 0.3]).double().requires_grad_(not frozen))
    assert torch.autograd.gradcheck(prior, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(prior, inputs, fast_mode=True)


def test_autocast_around_the_backward_pass_does_not_round_the_recomputed_maps():
    prior, u = tc.CurvaturePrior(), torch.rand(1, 1, 8, 8, requires_grad=True)
    expected, energy = torch.autograd.grad(prior(u), u), prior(u)
    with torch.autocast("cpu", torch.bfloat16):
        close(torch.autograd.grad(energy, u), expected)
