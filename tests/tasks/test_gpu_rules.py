"""What a GPU does differently, emulated on a CPU."""

import threading

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchcurv as tc
from scripts import scenes
from tests.tasks.test_conventions import TASKS, every_task, picture


class TF32(TorchDispatchMode):
    """Rounds the factors of float32 convolutions and matrix products to ten bits."""

    FACTORS = {
        "convolution": (0, 1),
        "conv2d": (0, 1),
        "mm": (0, 1),
        "bmm": (0, 1),
        "addmm": (1, 2),
    }

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        args = list(args)
        for k in self.FACTORS.get(func.__name__.split(".")[0], ()):
            if args[k].dtype == torch.float32:
                args[k] = ((args[k].view(torch.int32) + 0x1000) & -0x2000).view(torch.float32)
        return func(*args, **(kwargs or {}))


@pytest.fixture
def tf32():
    """With the flag that a user would set for products; convolutions need none."""
    backend = torch.backends.mkldnn.matmul
    before, backend.fp32_precision = backend.fp32_precision, "tf32"
    yield TF32()
    backend.fp32_precision = before


@every_task
def test_tf32_changes_no_result_by_a_tenth_of_the_noise(name, tf32):
    x = 1000 + 60_000 * scenes.ramp(48) + 8 * torch.randn(48, 48)
    exact = TASKS[name](x)
    with tf32:
        assert (TASKS[name](x) - exact).std() < (1e-3 if name == "segment" else 0.8)


@pytest.mark.parametrize("profiled", [False, True])
def test_tf32_and_half_precision_in_the_network_itself(profiled, tf32):
    net, clean = tc.CurvNet.pretrained(profiled=profiled), 60_000.0 * (scenes.ramp(64) > 0.5)
    noisy = tc.noise.gaussian(clean, 8.0, seed=0)
    with tf32:
        rounded = net(noisy, 8.0)
    assert (rounded - clean)[:, :8].std() < 1.05 * (net(noisy, 8.0) - clean)[:, :8].std()
    with torch.autocast("cpu", torch.float16):
        for sigma in (0.0, 0.01):
            assert (net(noisy[:16], sigma) - noisy[:16]).abs().max() <= 10 * sigma


@every_task
def test_a_default_device_is_not_used_and_deterministic_mode_is_served(name):
    x, used = picture(24).requires_grad_(), set()
    options = {"missing": x > 0.7} if name == "inpaint" else {}
    task = tc.inpaint if options else TASKS[name]
    if name in ("tv", "elastica"):
        x = x[None, :, None].expand(-1, -1, 3, -1, -1)

    class Names(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            used.add(func.__name__.split(".")[0])
            return func(*args, **(kwargs or {}))

    with torch.device("meta"), Names():
        task(x, **options).sum().backward()
    assert not used & {"avg_pool3d_backward", "kthvalue", "median", "nanmedian", "histc"}


def test_loading_weights_touches_no_random_stream(monkeypatch):
    drawn, real = [], torch.nn.Conv2d.reset_parameters

    def meanwhile(layer):
        other = threading.Thread(target=lambda: drawn.append(float(torch.rand(()))))
        other.start(), other.join()
        real(layer)

    monkeypatch.setattr(torch.nn.Conv2d, "reset_parameters", meanwhile)
    tc.CurvNet.pretrained()
    drawn.append(float(torch.rand(())))
    torch.manual_seed(0)
    assert drawn == [float(torch.rand(())) for _ in drawn]
