"""``tc.reconstruct``, the network behind it, and deblurring."""

import deepinv
import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage
from skimage.restoration import richardson_lucy

import torchcurv as tc
from scripts import scenes
from tests.helpers import Count, command, fake_cuda
from torchcurv.metrics import psnr
from torchcurv.training._operators import radon

close = torch.testing.assert_close
PICTURE = scenes.portrait()[None, :, 90:130, 100:140]


def scanned(x=PICTURE, sigma=0.003):
    pair = radon(x.shape[-2:], torch.arange(12) * torch.pi / 12, "cpu")
    return tc.noise.gaussian(pair[0](x), sigma, seed=0), pair


def small(**options):
    net = tc.Reconstructor(width=4, stages=2, **options).double()
    for parameter in net.parameters():
        parameter.data.add_(0.02 * torch.randn_like(parameter))
    return net


@pytest.mark.parametrize(
    "method", ["auto", "learned-curvature", "curvnet", "tv", "elastica", "gaussian-curvature"]
)
def test_each_method_beats_the_best_least_squares_fit_in_any_unit(method, recwarn):
    y, (forward, adjoint) = scanned()
    fits = (
        tc.ops.conjugate_gradient(lambda u: adjoint(forward(u)), adjoint(y), n) for n in (5, 10, 30)
    )
    u = tc.reconstruct(y, (forward, adjoint), method=method)
    assert psnr(u, PICTURE) > max(psnr(fit, PICTURE) for fit in fits) + 0.5
    for data, gain in ((1e4, 1e-4), (1e-4, 1), (1e4, 1e4))[: 3 if method == "auto" else 1]:
        pair = lambda u, gain=gain: gain * forward(u), lambda r, gain=gain: gain * adjoint(r)
        assert psnr(tc.reconstruct(data * y, pair, method=method) * gain / data, u) > 48
    assert not recwarn


def test_the_budget_of_operator_calls_and_passes():
    (y, pair), calls, net = scanned(), [], tc.Reconstructor.pretrained()
    net.prior.network.register_forward_hook(lambda *_: calls.append("pass"))
    counted = [lambda x, f=f: calls.append("call") or f(x) for f in pair]
    with torch.no_grad():
        tc.reconstruct(y, counted, method=net)
    assert calls.count("pass") <= 16 and calls.count("call") <= 2 * 200


def test_strength_bounds_masks_and_arrays():
    y, pair = scanned(sigma=0.01)
    plain, smooth = (tc.reconstruct(y, pair, 0.01, strength=s) for s in (1, 2.5))
    assert tc.energy.total_variation(smooth) < 0.95 * tc.energy.total_variation(plain)
    missing = (torch.arange(12) == 3)[:, None].numpy()
    spoilt = np.where(missing, np.nan, y[0, 0].numpy())
    u = tc.reconstruct(spoilt, pair, bounds=(0.12, None), missing=missing)
    assert isinstance(u, np.ndarray) and u.shape == (40, 40) and u.min() == pytest.approx(0.12)
    assert psnr(torch.from_numpy(u), plain[0, 0]) > 25


def test_what_cannot_be_right_is_named():
    y, pair = scanned()
    for options in ({"sigma": 0.003}, {}):
        with pytest.warns(UserWarning, match="does not agree with the measurements"):
            tc.reconstruct(y, pair, bounds=(0, 0.05), **options)
    for words, arguments in (
        ("NaN", (y / 0, pair)),
        ("adjoint is not", (y, (pair[0], lambda r: 2 * pair[1](r)))),
        ("sigma=-1", (y, pair, -1.0)),
        ("sigma has shape", (y, pair, torch.ones(3))),
    ):
        with pytest.raises(ValueError, match=words):
            tc.reconstruct(*arguments)


@pytest.mark.parametrize("kind", ["colour", "complex", "volume"])
def test_half_of_the_samples_of_any_kind_of_image(kind):
    x = {
        "colour": scenes.portrait(colour=True)[None, :, 90:121, 100:133],
        "complex": PICTURE * complex(0.6, 0.8),
        "volume": torch.stack([PICTURE.roll(k // 3, 2) for k in range(9)], 2)[..., :24, :24],
    }[kind]
    keep = torch.rand(x.shape) < 0.5
    u = tc.reconstruct(keep * x, (lambda u: keep * u,) * 2, volume=kind == "volume")
    assert (u.shape, u.dtype) == (x.shape, x.dtype)
    assert (u - x).abs().square().mean().sqrt() < 0.03


def test_the_network_is_an_ordinary_module(tmp_path):
    net, x = small(), torch.rand(2, 1, 7, 9).double()
    gain = (0.5 + torch.rand(7, 9).double()).requires_grad_()

    def run(gain, x=x, net=net):
        return net(x, (lambda u: gain * u,) * 2, inner_iters=2)

    assert torch.autograd.gradcheck(run, gain, eps=1e-7, fast_mode=True)
    close(run(gain)[1:], run(gain, x[1:]))
    tc.save(net, tmp_path / "w.safetensors")
    twin = tc.load(tmp_path / "w.safetensors")
    twin.checkpoint = True
    close(*(torch.autograd.grad(run(gain, net=n).sum(), [*n.parameters()]) for n in (net, twin)))
    for shape in ((0, 1, 4, 4), (1, 1), (2, 1, 5)):
        flat = torch.zeros(shape, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.grad(net(flat).sum(), flat)[0].isfinite().all()
    with Count() as count:
        run(gain)
    assert count.waits == 0
    with fake_cuda(), torch.device("cuda"):
        assert tc.Reconstructor(width=4, stages=1)(
            torch.rand(1, 3, 9, 9), kernel=torch.ones(3, 3)
        ).is_cuda


def test_deepinvs_trainer_trains_it_as_it_is():
    net, x = small().float(), torch.rand(4, 2, 16, 16)
    physics = deepinv.physics.MRI((torch.rand(16, 16) < 0.5).float(), img_size=(16, 16))
    physics.set_noise_model(deepinv.physics.GaussianNoise(0.02))
    y, before = physics(x), net.controller.offsets.detach().clone()
    close(net(y, physics), net(y, (physics.A, physics.A_adjoint), 0.02))
    deepinv.Trainer(
        net,
        physics,
        torch.optim.Adam(net.parameters()),
        torch.utils.data.DataLoader(deepinv.datasets.TensorDataset(x=x, y=y), 2),
        epochs=1,
        device="cpu",
        save_path=None,
        verbose=False,
        show_progress_bar=False,
    ).train()
    assert not torch.equal(net.controller.offsets, before)


def test_a_volume_is_deconvolved_better_than_by_richardson_lucy(tmp_path):
    at = np.indices((16, 28, 28)) - np.array([8, 13, 14])[:, None, None, None]
    clean = (0.2 + 0.6 * (np.linalg.norm(at, axis=0) < 6)).astype("f4")
    psf = ndimage.gaussian_filter(np.pad([[[1.0]]], 3), (1.5, 1, 1)).astype("f4")
    blurred = ndimage.convolve(clean, psf) + np.random.default_rng(0).normal(0, 0.02, clean.shape)
    wide = np.pad(blurred, 8, "reflect")
    peers = (richardson_lucy(wide, psf, n)[8:-8, 8:-8, 8:-8] for n in (5, 10, 20))
    best = min((peer - clean).std() for peer in peers)
    for method in ("tv", "elastica"):
        assert (tc.deblur(blurred, psf, method=method, volume=True) - clean).std() < 0.89 * best
    x, k, out = (tmp_path / name for name in ("x.tif", "psf.tif", "out.tif"))
    tifffile.imwrite(x, blurred.astype("f4")), tifffile.imwrite(k, psf)
    command("deblur", x, "--kernel", k, "-o", out)
    assert (tifffile.imread(out) - clean).std() < 0.89 * best


@pytest.mark.parametrize("unit", [1.0, 1e-3])
def test_a_blank_first_guess_does_not_set_the_scale(unit):
    bars = unit * (0.3 + 0.5 * (torch.arange(48) % 12 < 6)).expand(1, 1, 48, 48)
    reduce = torch.nn.AvgPool2d(3)
    y = tc.noise.gaussian(reduce(bars), 0.01 * unit, seed=0)
    u = tc.reconstruct(y, reduce, 0.01 * unit, method="curvnet", init=torch.zeros_like(bars))
    assert (reduce(u) - y).std() < 0.02 * unit
