"""The speed of each solver and task beside two peers, and of the command line on files."""

import contextlib
import functools
import io
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn
from torch._dynamo.utils import counters

import torchcurv as tc

from ..report import fastest, seconds
from .runner import Check, Setup, Stage, Table
from .subjects import SOLVERS, TASKS, command, noisy, photograph

DEVICE = Table("The device", ("copying, GB/s", "FFT pair, ns per pixel"))
ITERATIONS = Table(
    "One iteration. Its traffic counts a read of the input, and a read and a write of the state",
    ("shape", "ns per pixel", "FFT pairs", "% of the bandwidth"),
)
RATES = Table("Tasks that are told nothing, and peers", ("shape", "megapixels a second"))
FILES = Table("torchcurv denoise --fused", ("files", "first run, s", "then, files a second"))

_FUSED_ON_A_CPU = ("TotalVariation",)
_FOREMOST = "ElasticaSplitting", "denoise:"
_SHAPE = 8, 1, 1024, 1024
_SHAPES = {"denoise": (1, 3, 3000, 4000), "reconstruct": (16, 1, 320, 320)}
_TV_ITERATIONS = 100


def _batch(setup: Setup, name: str = "") -> Tensor:
    shape = (1, 1, 40, 48) if setup.is_small else _SHAPES.get(name, _SHAPE)
    return noisy(*shape).to(setup.device)


def _shown(x: Tensor) -> str:
    return "×".join(map(str, x.shape))


@torch.no_grad()
def _time(function: Callable[[], object], setup: Setup) -> float:
    """The best time, after a call that loads and compiles."""
    seconds(function)
    return seconds(function) if setup.is_small else fastest(function, budget=0.5)[0]


@functools.cache
def floors(setup: Setup) -> tuple[float, float]:
    """The gigabytes a second that a copy reads and writes, and an FFT pair's ns per pixel."""
    x, source = _batch(setup), torch.ones(1 << (22 if setup.is_small else 28), device=setup.device)
    target = torch.empty_like(source)
    copy = _time(lambda: [target.copy_(source) for _ in range(10)], setup) / 10
    pair = _time(lambda: [torch.fft.irfft2(torch.fft.rfft2(x)) for _ in range(20)], setup) / 20
    return 2 * source.nbytes / copy / 1e9, 1e9 * pair / x.numel()


def _state_in_images(kind: Any) -> float:
    """The size of a solver's state, over that of its input."""
    sizes, x = [], torch.rand(1, 1, 32, 32)

    class Watched(kind):
        def step(self, state: Any, problem: tc.Problem) -> Any:
            sizes.append(sum(part.nbytes for part in state if isinstance(part, Tensor)))
            return super().step(state, problem)

    Watched(num_iters=1)(x)
    return sizes[0] / x.nbytes


def iteration(name: str, fused: bool, setup: Setup) -> list[object]:
    is_slow = name in ("ElasticaBCD", "LearnedCurvature")
    kind, x, count = SOLVERS[name], _batch(setup), 4 if is_slow or setup.is_small else 40
    layer = kind(num_iters=count, fused=fused).to(setup.device)
    each = 1e9 * _time(partial(layer, x), setup) / count / x.numel()
    traffic, (bandwidth, pair) = x.element_size() * (1 + 2 * _state_in_images(kind)), floors(setup)
    return [_shown(x), each, each / pair, 100 * traffic / each / bandwidth]


def chambolle_pock(f: Tensor, weight: float = 0.04) -> Tensor:
    """TV denoising, as one would write it in plain PyTorch."""
    u = ahead = f
    p = q = torch.zeros_like(f)
    step = 8**-0.5
    for _ in range(_TV_ITERATIONS):
        p = p + step * F.pad(ahead.diff(dim=-1), (0, 1))
        q = q + step * F.pad(ahead.diff(dim=-2), (0, 0, 0, 1))
        excess = (torch.hypot(p, q) / weight).clamp(min=1)
        p, q = p / excess, q / excess
        divergence = F.pad(p, (1, 0)).diff(dim=-1) + F.pad(q, (0, 0, 1, 0)).diff(dim=-2)
        u, old = (u + step * (divergence + f)) / (1 + step), u
        ahead = 2 * u - old
    return u


def _dncnn(device: str) -> nn.Module:
    """17 layers of 64 channels, with batch norm folded away. Its speed needs no training."""
    convolution = partial(nn.Conv2d, kernel_size=3, padding=1, device=device)
    hidden = [nn.Sequential(convolution(n, 64), nn.ReLU(True)) for n in (1, *[64] * 15)]
    return nn.Sequential(*hidden, convolution(64, 1))


def rate(name: str, mode: str, setup: Setup) -> list[object]:
    x = _batch(setup, name)
    if name in TASKS:
        function = partial(TASKS[name], fused="fused" in mode)
    else:
        function = _dncnn(setup.device) if "DnCNN" in name else chambolle_pock
    with torch.autocast(setup.device, torch.bfloat16, enabled="bfloat16" in mode):
        return [_shown(x), x[:, 0].numel() / _time(partial(function, x), setup) / 1e6]


def _save_views(folder: Path, setup: Setup) -> dict[str, Tensor]:
    """Views of the sample under a camera's noise, as PNG and JPEG. Returns the clean ones."""
    count, side = (4, 96) if setup.is_small else (200, 480)
    whole, clean = photograph(), {}
    folder.mkdir()
    for k in range(count):
        name, top, left = f"{k}.{'jpg' if k % 2 else 'png'}", 7 * k % 120, 5 * k % 32
        view = whole[:, top:, left:][:, :480, :480].rot90(k // 2, (1, 2))
        clean[name] = view[:, :: 480 // side, :: 480 // side]
        pixels = 255 * tc.noise.gaussian(clean[name], 0.06, seed=k).clamp(0, 1)
        image = Image.fromarray(pixels.round().byte().permute(1, 2, 0).numpy())
        image.save(folder / name, quality=98, compress_level=1)
    return clean


def _psnr(folder: Path, clean: dict[str, Tensor]) -> float:
    scores = []
    for name in list(clean)[:8]:
        with Image.open(folder / name) as image:
            pixels = torch.from_numpy(np.array(image)).permute(2, 0, 1) / 255
        scores.append(float(tc.metrics.psnr(pixels, clean[name])))
    return sum(scores) / len(scores)


def files(setup: Setup) -> list[object]:
    work = Path(tempfile.mkdtemp(dir=setup.scratch))
    source, target, times = setup.data or work / "noisy", work / "clean", []
    clean = None if setup.data else _save_views(source, setup)
    line = "denoise", source, "-o", target, "--fused", "--device", setup.device
    if setup.is_small:  # The network would take a CPU three minutes to compile.
        line += ("--method", "tv", "--sigma", 15)
    for _ in range(2):
        shutil.rmtree(target, ignore_errors=True)
        try:
            with contextlib.redirect_stderr(io.StringIO()) as said:
                times.append(seconds(partial(command, *line)))
        finally:
            print(said.getvalue(), flush=True)
        if "running eagerly" in said.getvalue() or not counters["stats"]["unique_graphs"]:
            raise AssertionError("it did not take the fused path")
    if clean and (gain := _psnr(target, clean) - _psnr(source, clean)) < 1:
        raise AssertionError(f"the files gained only {gain:.1f} dB")
    count = sum(path.is_file() for path in target.rglob("*"))
    return [count, times[0], count / times[1]]


def stages(setup: Setup) -> list[Stage]:
    """A timed check has the device to itself, so the compiling is done side by side beforehand."""
    checks = [Check(DEVICE, "floors", floors)]
    for name in SOLVERS:
        can_fuse = not setup.is_small or name in _FUSED_ON_A_CPU
        for mode in ("eager", "fused")[: 1 + can_fuse]:
            run = partial(iteration, name, mode == "fused")
            checks.append(Check(ITERATIONS, f"{name}: {mode}", run))
    dncnn, tv = "DnCNN's shape", f"Chambolle–Pock TV, {_TV_ITERATIONS} iterations"
    rates = [(dncnn, "eager"), (dncnn, "bfloat16"), (tv, "eager"), ("denoise", "bfloat16")]
    rates += [(name, "eager") for name in TASKS]
    if not setup.is_small:
        rates += [("denoise", "fused, bfloat16")]
        rates += [(name, "fused") for name in TASKS if name.isidentifier()]  # Default settings.
    checks += [Check(RATES, f"{name}: {mode}", partial(rate, name, mode)) for name, mode in rates]
    # If compiling uses up the time, the figures that matter most are there by then.
    checks.sort(key=lambda c: "fused" in c.name and not c.name.startswith(_FOREMOST))
    last = Check(FILES, "files: fused", files)
    compiled = [] if setup.is_small else [c for c in (last, *checks) if "fused" in c.name]
    return [
        Stage(compiled, setup.workers, 0.4, counts=False),
        Stage(checks, until=0.8),
        Stage([last]),
    ]
