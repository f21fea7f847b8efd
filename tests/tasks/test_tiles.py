"""Tiles as a GPU takes them: of one size, and stacked into batches."""

import random

import pytest
import torch

import torchcurv as tc
from scripts import scenes
from tests.helpers import Count, fake_cuda
from torchcurv.tasks._inpaint import learned
from torchcurv.tasks._shared.tiling import tiled


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Call it, and CPU tensors take the paths of a GPU, but keep their values."""
    return lambda: monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)


@pytest.mark.parametrize("seed", range(12))
def test_stacked_tiles_give_a_local_function_of_the_whole(seed, as_on_a_gpu):
    rng, shapes = random.Random(seed), []
    count, tile, overlap = rng.randint(1, 3), rng.randint(128, 200), rng.choice((20, 32, 56))
    sizes = [rng.randint(1, 500), rng.randint(201, 500)]
    sizes = [70, sizes[0] // 8 + 1, sizes[1]] if seed % 4 == 0 else sizes
    ones = [1] * len(sizes)
    x = torch.rand(count, 2, *sizes, requires_grad=True)
    others = torch.rand(count, 1, *ones), torch.rand(1, 1, *sizes), torch.rand(1, 2, *ones), None

    def local(x, each, field, shared, nothing):
        shapes.append(x.shape)
        blurred = torch.nn.functional.avg_pool1d(x.flatten(0, -2), 5, 1, 2).view_as(x)
        return (each * blurred + field * x + shared).sum(1, keepdim=True)

    whole = local(x, *others)
    as_on_a_gpu()
    pieces = tiled(local, x, *others, tile=tile, overlap=overlap)
    torch.testing.assert_close(pieces, whole)
    torch.testing.assert_close(*(torch.autograd.grad(u.sum(), x) for u in (pieces, whole)))
    assert len(shapes) == 2 and max(shapes[1][2:]) <= tile


def test_each_tile_is_denoised_by_the_profile_of_its_own_image(as_on_a_gpu):
    clean = scenes.portrait()[None, :, :150, :203].expand(2, -1, -1, -1)
    x = tc.noise.gaussian(clean, torch.tensor([0.02, 0.15]), seed=0)
    whole = tc.denoise(x)
    as_on_a_gpu()
    assert tc.metrics.psnr(tc.denoise(x, tile=160), whole).min() > 50


@pytest.mark.parametrize(("gibibytes", "batches"), [(80, [48]), (9, [16] * 3), (0.1, [1] * 48)])
def test_a_batch_of_tiles_fits_the_free_memory(monkeypatch, gibibytes, batches):
    seen = []
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (gibibytes * 2**30, 80 * 2**30))
    with fake_cuda():
        x = torch.empty(1, 3, 3000, 4000, device="cuda")
        tiled(lambda part: seen.append(len(part)) or part, x, tile=None)
    assert seen == batches


def test_a_stack_that_does_not_fit_is_halved(as_on_a_gpu):
    seen, x = [], torch.rand(1, 1, 300, 300)

    def limited(part):
        seen.append(len(part))
        if len(part) > 3:
            raise torch.OutOfMemoryError("mock")
        return part

    as_on_a_gpu()
    torch.testing.assert_close(tiled(limited, x, tile=128, overlap=32), x)
    assert seen == [9, 3, 3, 3]


def test_inpainting_heeds_the_tile_and_a_gpu_takes_all_tiles_at_once(monkeypatch, as_on_a_gpu):
    x, seen, descend = scenes.ramp(300)[..., :40, :], [], learned._descend
    hole = torch.zeros(40, 300, dtype=torch.bool)
    hole[18:21, 10:12] = hole[10:12, 140:160] = hole[20:30, 280:282] = True

    def watched(fused, u, *rest):
        seen.append(u.shape)
        return descend(fused, u, *rest)

    monkeypatch.setattr(learned, "_descend", watched)
    whole = tc.inpaint(x, hole, tile=300)
    assert seen == [(1, 1, 40, 300)]
    as_on_a_gpu()
    with Count() as one:
        tc.inpaint(x, hole, tile=300)
    with Count() as three:
        torch.testing.assert_close(tc.inpaint(x, hole, tile=128), whole, atol=2e-3, rtol=0)
    assert seen[2:] == [(3, 1, 40, 124)] and three.operations < 1.3 * one.operations
