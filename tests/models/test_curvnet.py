import copy
from pathlib import Path

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import torchcurv as tc
from scripts import scenes
from tests.helpers import fake_cuda, partly_flat, through_onnx
from torchcurv._utils import archive as _archive

STORED = Path(__file__).parent / "stored"


def test_the_shipped_models_are_small():
    assert sum(p.numel() for p in tc.CurvNet.pretrained().parameters()) <= 150_000
    sizes = {p.stem: p.stat().st_size for p in Path(tc.__file__).parent.rglob("*.safetensors")}
    assert 1e6 < sizes.pop("reconstructor") + sizes.pop("deblurrer") < 4e6
    assert 1e6 < sum(sizes.values()) < 4e6


@pytest.mark.parametrize("sigma", [1, 5, 25, 75])
def test_it_denoises_across_its_range_in_any_unit(sigma):
    model, clean = tc.CurvNet.pretrained().requires_grad_(False), scenes.portrait()
    noisy = tc.noise.gaussian(clean, sigma / 255, seed=0)
    result = model(noisy, sigma / 255)
    tv = tc.denoise(noisy, sigma / 255, method="tv")
    # Below 5/255 the photograph's own grain is as strong as the noise, and nothing gains much.
    assert tc.metrics.psnr(result, clean) > tc.metrics.psnr(tv, clean) + (1 if sigma > 5 else -0.5)
    assert tc.metrics.psnr((model(255 * noisy + 1000, sigma) - 1000) / 255, result) > 65


def test_its_maps_are_what_the_solver_was_given():
    model, noisy = tc.CurvNet.pretrained(), tc.noise.gaussian(scenes.shapes(32), 0.1, seed=0)
    image, maps = model(noisy, 0.1, return_maps=True)
    assert tc.metrics.psnr(model.solver(noisy, **maps._asdict()), image) > 70


@pytest.mark.parametrize("regulariser", ["elastica", "tv", "none"])
@pytest.mark.parametrize("profiled", [False, True])
def test_any_shape_precision_and_device(regulariser, profiled):
    model = tc.CurvNet(regulariser, width=8, num_iters=2, profiled=profiled)
    for shape in [(1, 1), (3, 5, 2), (2, 4, 13, 17), (0, 1, 4, 4)]:
        x = torch.rand(shape)
        assert model(x, 0.1).shape == shape
        assert model(x.double(), 0.1).dtype == torch.float64
        assert copy.deepcopy(model).bfloat16()(x.bfloat16(), 0.1).isfinite().all()
        with torch.autocast("cpu"):
            assert model(x, 0.1).dtype == torch.float32
    with fake_cuda(), torch.device("cuda"), torch.no_grad():
        fake = tc.CurvNet(regulariser, width=8, profiled=profiled)
        with torch.device("cpu"):
            assert fake(torch.rand(2, 3, 9, 9, device="cuda"), 0.1).is_cuda


def test_it_exports():
    model, inputs = (
        tc.CurvNet(width=8, num_iters=1),
        (torch.rand(2, 1, 9, 9), torch.tensor([0.1, 0.2])),
    )
    torch.testing.assert_close(torch.export.export(model, inputs).module()(*inputs), model(*inputs))


def test_a_cnn_in_front_of_a_solver_learns():
    clean = scenes.portrait()[:, 64:112, 96:144]
    cnn, layer = torch.nn.Conv2d(1, 1, 3, padding=1), tc.ElasticaSplitting(num_iters=5)

    def quality(seed):
        noisy = tc.noise.gaussian(clean, 0.1, seed=seed)
        return tc.metrics.psnr(layer(noisy, a=0.01 * cnn(noisy).exp()), clean)

    before, optimiser = quality(99), torch.optim.Adam(cnn.parameters(), 0.05)
    for seed in range(20):
        optimiser.zero_grad()
        (-quality(seed)).backward()
        optimiser.step()
    assert quality(99) > before + 1


@pytest.mark.parametrize("kind", ["weights", "checkpoint"])
def test_files_of_format_1_still_open(kind):
    model = tc.load(STORED / f"{kind}-1.safetensors")
    assert isinstance(model, tc.ElasticaSplitting)
    torch.testing.assert_close(model.a, torch.tensor([0.05, 0.05]), rtol=0.05, atol=0)


def test_newer_and_pickled_files_are_refused(tmp_path, monkeypatch):
    torch.save({}, tmp_path / "pickled.pt")
    with pytest.raises(ValueError, match="not a safetensors"):
        tc.load(tmp_path / "pickled.pt")
    with monkeypatch.context() as patch:
        patch.setitem(_archive.VERSIONS, "weights", 99)
        _archive.write_archive(tmp_path / "newer", "weights", {})
    with pytest.raises(ValueError, match="version 99"):
        tc.load(tmp_path / "newer")


@pytest.mark.parametrize("profiled", [False, True])
def test_torch_func_and_saving(profiled, tmp_path):
    model, x = tc.CurvNet.pretrained(profiled=profiled).double(), torch.rand(2, 3, 9, 12).double()
    found = torch.func.vmap(torch.func.grad(lambda y: model(y, 0.1).square().sum()))(x)
    expected = torch.autograd.grad(model(x.requires_grad_(), 0.1).square().sum(), x)[0]
    torch.testing.assert_close(found, expected)
    tc.save(model, tmp_path / "net.safetensors")
    assert torch.equal(tc.load(tmp_path / "net.safetensors")(x, 0.1), model(x, 0.1))


def test_rounding_does_not_decide_between_an_edge_and_a_flat_area():
    model, x = tc.CurvNet.pretrained(), torch.rand(2, 3, 53, 27)
    assert (model(x, 0.1) - model.double()(x.double(), 0.1)).abs().max() < 1e-5


def test_the_profiled_models_maps_are_what_its_solver_was_given():
    model = tc.CurvNet.pretrained(profiled=True)
    noisy = tc.noise.gaussian(scenes.ramp(32), 0.1, seed=0)
    image, (a, b, offset, shift) = model(noisy, 0.1, return_maps=True)
    assert tc.metrics.psnr(model.solver(noisy + shift, a=a, b=b, offset=offset), image) > 65


@pytest.mark.slow
@pytest.mark.parametrize("profiled", [False, True])
def test_onnx_agrees_at_another_size(profiled):
    model, sigma = tc.CurvNet.pretrained(profiled=profiled), torch.tensor([0.1])
    x = partly_flat(torch.rand(1, 3, 53, 27))
    found = through_onnx(model, [torch.rand(1, 3, 32, 40), sigma], [x, sigma])
    exact = model.double()(x.double(), sigma.double())
    torch.testing.assert_close(found.double(), exact, atol=2e-4, rtol=0)


@pytest.mark.parametrize(("option", "channels"), [("fast_colour", 3), ("deep_grey", 1)])
def test_a_state_dict_decides_which_parts_a_profiled_network_has(option, channels):
    old = tc.CurvNet(profiled=True, clip_slopes=True, num_iters=1)
    new, x = tc.CurvNet.pretrained(profiled=True), torch.rand(1, channels, 16, 16)
    assert getattr(new, option) and not getattr(old, option)
    for source, target in ((old, copy.deepcopy(new)), (new, copy.deepcopy(old))):
        target.load_state_dict(source.state_dict())
        assert getattr(target, option) == getattr(source, option)
        assert torch.equal(target(x, 0.1), source(x, 0.1))
    with pytest.raises(ValueError, match=f"{option}=True needs profiled=True"):
        tc.CurvNet(**{option: True})


def test_fast_colour_saves_two_fifths_of_the_arithmetic_and_keeps_images_apart():
    counts, x = [], torch.rand(2, 3, 32, 32)
    for is_fast in (False, True):
        with FlopCounterMode(display=False) as counter:
            tc.CurvNet("none", profiled=True, fast_colour=is_fast)(x, 0.1)
        counts.append(counter.get_total_flops())
    assert counts[1] < 0.6 * counts[0]
    model, sigma = tc.CurvNet.pretrained(profiled=True), torch.tensor([0.1, 0.3])
    torch.testing.assert_close(model(x, sigma)[1], model(x[1], 0.3), atol=1e-4, rtol=0)
