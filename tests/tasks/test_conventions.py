"""What all tasks share: kinds of input, units, gradients, masks, tiles and errors."""

import functools

import numpy as np
import pytest
import torch

import torchcurv as tc
from scripts import scenes
from tests.helpers import Count, fake_cuda
from torchcurv.tasks._shared.tiling import tiled


def inpaint(x, missing=None, **options):
    height, width = x.shape[:2] if isinstance(x, np.ndarray) else x.shape[-2:]
    hole = torch.zeros(height, width, dtype=torch.bool)
    hole[5:13, 6:14] = hole[1::5, 2::4] = True
    return tc.inpaint(x, hole, **options)


TASKS = {
    **{
        m: functools.partial(tc.denoise, method=m)
        for m in ("curvnet", "learned-curvature", "elastica", "gaussian-curvature", "tv")
    },
    "poisson": tc.denoise_poisson_gaussian,
    "bcaf": functools.partial(tc.denoise_poisson_gaussian, method="bcaf"),
    "outliers": functools.partial(tc.denoise, outliers=True, strength=0.8),
    "despeckle": tc.despeckle,
    "surface": tc.smooth_surface,
    "deblur": functools.partial(tc.deblur, kernel=np.ones((3, 2))),
    "inpaint": inpaint,
    "segment": tc.segment,
}
every_task = pytest.mark.parametrize("name", TASKS)


def picture(side=48, colour=False):
    top = min(130, 256 - side)
    clean = scenes.portrait(colour)[:, top : top + side, top : top + side]
    return tc.noise.gaussian(0.25 + 0.5 * clean, 0.04, seed=0)


@every_task
def test_the_result_does_not_depend_on_the_unit(name):
    x = picture()
    expected = TASKS[name](x)
    for unit in (255, 4095, 1e-3, 1e-20, 1e20):
        found = TASKS[name](unit * x) / (1 if name == "segment" else unit)
        assert tc.metrics.psnr(found, expected) > 60


@pytest.mark.parametrize("unit", [4095, 1e-12])
def test_given_noise_levels_are_in_the_inputs_unit(unit):
    x = picture()
    found = tc.denoise_poisson_gaussian(unit * x, 400 / unit, 0.02 * unit) / unit
    assert tc.metrics.psnr(found, tc.denoise_poisson_gaussian(x, 400, 0.02)) > 60
    assert tc.metrics.psnr(tc.denoise(unit * x, 0.03 * unit) / unit, tc.denoise(x, 0.03)) > 60


def test_odd_arrays():
    row = picture()[0, :1].numpy()
    np.testing.assert_array_equal(tc.denoise(row[::-1]), tc.denoise(row))
    with pytest.raises(TypeError, match="masked array"):
        tc.denoise(np.ma.masked_greater(row, 0))


@every_task
def test_each_kind_of_input_comes_back_as_it_was(name):
    task, x = TASKS[name], (picture(24, colour=True) * 255).round()
    expected = task(x)
    array = x.permute(1, 2, 0).numpy()
    for dtype in (np.uint8, np.int16, ">u2", np.uint32, np.int64, np.float16, np.float64):
        given = array[::-1].astype(dtype)[::-1]
        given.flags.writeable = False
        found = task(given)
        assert (type(found), found.dtype) == (np.ndarray, given.dtype)
        assert found.shape == ((24, 24) if name == "segment" else (24, 24, 3))
        assert np.abs(found - expected.permute(1, 2, 0).squeeze().numpy()).mean() < 0.4
    assert task(array[..., 0]).shape == (24, 24)
    assert task(x.to(torch.uint8)).dtype == torch.uint8
    assert task(x.bfloat16()).dtype == torch.bfloat16


@every_task
def test_tiny_and_constant_images(name):
    for shape in [(1, 1), (1, 9), (3, 2), (17, 19)]:
        assert TASKS[name](torch.rand(shape)).shape == shape
        for level in (0.0, 0.7):
            x = torch.full(shape, level, requires_grad=True)
            result = TASKS[name](x)
            torch.testing.assert_close(result, 0 * x if name == "segment" else x, atol=1e-3, rtol=0)
            assert torch.autograd.grad(result.sum(), x)[0].isfinite().all()


@every_task
def test_images_of_a_batch_are_independent(name):
    x = torch.stack((picture(), 9 * picture().flip(2) ** 2)).double()
    torch.testing.assert_close(TASKS[name](x), torch.stack([TASKS[name](image) for image in x]))


@every_task
def test_the_gradient_matches_a_finite_difference(name):
    x = picture(20).double().requires_grad_()
    direction, weights = torch.randn(2, *x.shape).double()
    slope = (torch.autograd.grad(TASKS[name](x), x, weights)[0] * direction).sum()
    with torch.no_grad():
        ahead, behind = (TASKS[name](x + h * direction) for h in (1e-9, -1e-9))
    torch.testing.assert_close(
        slope, ((ahead - behind) * weights).sum() / 2e-9, rtol=1e-2, atol=1e-3
    )


@pytest.mark.parametrize("name", [name for name in TASKS if name != "inpaint"])
def test_missing_pixels_are_ignored_and_returned(name):
    x, missing = picture(64), torch.zeros(64, 64, dtype=torch.bool)
    missing[:20, :20] = True
    nans, large = (
        TASKS[name](x.masked_fill(missing, v), missing=missing) for v in (torch.nan, 1e9)
    )
    assert torch.equal(nans[:, ~missing], large[:, ~missing])
    assert (nans[:, missing] == 0).all() if name == "segment" else nans[:, missing].isnan().all()
    assert (nans - TASKS[name](x))[:, 30:, 30:].abs().mean() < 0.02


@every_task
def test_tiles_agree_with_the_whole(name):
    x = picture(250)
    # Tiles are padded to other sizes than the whole is, which shows at the frame but is no seam.
    pieces, whole = (TASKS[name](x, tile=tile)[:, 8:-8, 8:-8] for tile in (180, None))
    assert tc.metrics.psnr(pieces, whole) > 55


def test_running_out_of_memory_shrinks_the_batch_and_then_the_tile():
    shapes = []

    def limited(x, factor):
        shapes.append(x.shape)
        if x.numel() > 40_000:
            raise torch.OutOfMemoryError("mock")
        return x * factor

    x, factors = torch.rand(2, 1, 301, 333), torch.tensor([2.0, 3.0]).view(2, 1, 1, 1)
    torch.testing.assert_close(tiled(limited, x, factors, tile=1024), x * factors)
    assert shapes[:2] == [x.shape, (1, 1, 301, 333)]
    with pytest.raises(torch.OutOfMemoryError):
        tiled(limited, x.expand(2, 9, -1, -1), factors, tile=1024)


@every_task
def test_bad_input_is_named(name):
    task, x = TASKS[name], picture(20)
    with pytest.raises(ValueError, match="NaN or Inf"):
        task(x / 0)
    with pytest.raises(ValueError, match="method='best'"):
        task(x, method="best")
    with pytest.raises(ValueError, match="tile=8"):
        task(x, tile=8)
    with pytest.raises(TypeError, match="complex"):
        task(x + 1j)


@every_task
def test_an_empty_batch_passes_through(name):
    assert TASKS[name](torch.rand(0, 1, 20, 20)).shape == (0, 1, 20, 20)


@every_task
def test_a_larger_batch_takes_no_more_operations_or_waits(name):
    counts = []
    for size in (2, 2, 5):  # The first call also loads the weights.
        with Count() as count:
            TASKS[name](picture(24).expand(size, -1, -1, -1))
        counts.append((count.operations, count.waits))
    assert counts[1] == counts[2]
    assert counts[2][1] <= 25


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in TASKS if name != "inpaint"])
def test_it_runs_on_a_fake_cuda_device(name):
    """Inpainting is the one task that must read its mask to go on."""
    options = {"kernel": None} if name == "deblur" else {}
    with fake_cuda():
        x = torch.rand(2, 3, 20, 24, device="cuda")
        options = {key: torch.ones(3, 3, device="cuda") for key in options}
        assert TASKS[name](x, **options).device == x.device
    assert TASKS[name](picture(20)).isfinite().all()


def unlike_holes():
    holes = torch.zeros(5, 1, 112, 112, dtype=torch.bool)
    holes[0, :, 20:36, :30] = holes[1, :, 40:49, 100:] = holes[2, :, 5:11, 5:14] = True
    holes[3, :, 70:72, 10:90] = True
    return picture(112).double().expand(5, -1, -1, -1), holes


@pytest.mark.parametrize("method", ["elastica", "tv"])
def test_holes_of_unlike_shapes_and_places_do_not_affect_each_other(method):
    x, holes = unlike_holes()
    alone = [tc.inpaint(image, hole, method=method) for image, hole in zip(x, holes, strict=True)]
    torch.testing.assert_close(tc.inpaint(x, holes, method=method), torch.stack(alone))


def test_smaller_holes_beside_a_large_one_take_no_more_operations_or_waits():
    (x, holes), counts = unlike_holes(), []
    for images in ([0, 2, 3], [0, 1, 2, 3, 4]):
        with Count() as count:
            tc.inpaint(x[images], holes[images])
        counts.append((count.operations, count.waits))
    assert counts[0] == counts[1]


@pytest.mark.parametrize(
    "words",
    [
        "cuFFT error: CUFFT_ALLOC_FAILED",
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
        "cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
        "MPS backend out of memory (MPS allocated: 9 GB)",
        "DefaultCPUAllocator: not enough memory: you tried to allocate 1 bytes.",
    ],
)
def test_each_librarys_words_for_a_full_device_are_understood(words):
    def limited(x):
        if len(x) > 1:
            raise RuntimeError(words)
        return x + 1

    assert tiled(limited, torch.zeros(2, 1, 4, 4), tile=None).min() == 1


@pytest.mark.parametrize("method", ["curvnet", "bcaf"])
@pytest.mark.parametrize("known", [{}, {"sigma": 1.0}, {"peak": 1.0, "sigma": 1.0}])
def test_photon_counts_are_clamped_at_their_dark_level(method, known):
    clean = 20 * torch.relu(scenes.ramp(96) - 0.3) / 0.7
    counts = torch.poisson(clean) + torch.randn(96, 96)
    plain, lowered = (
        tc.denoise_poisson_gaussian(counts - dark, method=method, **known) + dark for dark in (0, 8)
    )
    assert plain.min() >= 0 and lowered.min() > -4
    assert (lowered - clean).square().mean() < 1.5 * (plain - clean).square().mean()


def test_an_overshoot_does_not_overflow_half_precision():
    x = (6.5e4 * (picture(24) > 0.5)).half()
    assert tc.deblur(x, torch.ones(3, 3) / 9, 100.0, method="tv").max() == 65504
