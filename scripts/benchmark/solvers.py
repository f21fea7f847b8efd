"""The cost of each solver's iteration, and TV's race to the minimiser."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial

import torch
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import torchcurv as tc
from torchcurv.solvers import BY_NAME

from .. import scenes
from ..report import fastest, seconds, table

FFT_PAIRS = {
    "TotalVariation": 1,
    "ElasticaSplitting": 1,
    "ElasticaALM": 2,
    "GaussianCurvature": 3,
    "BCAf": 1,
    "SplittingSegmentation": 1,
    "ALMSegmentation": 2,
}
BATCH = (16, 1, 256, 256)
SIZES = ((1, 1, 128, 128), (1, 1, 481, 321), (1, 1, 2048, 2048))


def noisy(shape: tuple[int, ...], device: torch.device) -> Tensor:
    image = torch.nn.functional.interpolate(scenes.portrait()[None], shape[-2:], mode="bilinear")
    return tc.noise.gaussian(image.expand(shape), 0.1, seed=0).to(device)


def chosen(args: Namespace) -> Iterator[tuple[str, Callable[..., tc.Solver], int]]:
    """Each solver, with a number of iterations that makes its set-up a small share."""
    for name in args.only or BY_NAME:
        yield name, BY_NAME[name], 4 if name == "ElasticaBCD" else 40


def fft_pairs(x: Tensor, count: int) -> None:
    for _ in range(count):
        torch.fft.irfft2(torch.fft.rfft2(x), x.shape[-2:])


def iterations(args: Namespace) -> None:
    x = noisy(BATCH, args.device)

    def rows() -> Iterator[tuple[object, ...]]:
        for name, kind, count in chosen(args):
            periodic, neumann = (
                partial(kind(num_iters=count, boundary=boundary, fused=True), x)
                for boundary in ("periodic", "neumann")
            )
            first = seconds(neumann)
            periodic()
            times = fastest(periodic, neumann, partial(fft_pairs, x, count), budget=3)
            times += fastest(partial(kind(num_iters=count), x), budget=0)
            p, n, fft, eager = (t * 1e9 / count / x.numel() for t in times)
            floor = p / fft / FFT_PAIRS[name] if name in FFT_PAIRS else "no FFT"
            yield name, eager, n, p, fft, floor, n / p, round(first - times[1])

    header = "solver", "eager", "fused", "fused, periodic", "FFT pair", "periodic / own FFTs"
    title = "One iteration on 16×256×256, ns per pixel"
    table(title, (*header, "Neumann / periodic", "compilation, s"), rows())


def sizes(args: Namespace) -> None:
    def cell(kind: Callable[..., tc.Solver], count: int, shape: tuple[int, ...]) -> str:
        x, count = noisy(shape, args.device), count // (4 if shape[-1] > 1000 else 1)
        calls = [partial(kind(num_iters=count, fused=fused), x) for fused in (False, True)]
        times = fastest(*calls, budget=0.3)
        return " / ".join(f"{t * 1e9 / count / x.numel():.0f}" for t in times)

    def rows() -> Iterator[tuple[object, ...]]:
        inputs = [noisy(shape, args.device) for shape in SIZES]
        floors = [fastest(partial(fft_pairs, x, 5), budget=0.2)[0] / 5 / x.numel() for x in inputs]
        yield "FFT pair", *(f"{1e9 * floor:.0f}" for floor in floors)
        for name, kind, count in chosen(args):
            yield name, *(cell(kind, count, shape) for shape in SIZES)

    header = ("solver", *(f"{h}×{w}" for *_, h, w in SIZES))
    table("One iteration on a single image, eager / fused, ns per pixel", header, rows())


def training_step(layer: tc.Solver, x: Tensor) -> None:
    layer.zero_grad()
    layer(x).square().mean().backward()


def backward(args: Namespace) -> None:
    x = noisy((8, 1, 256, 256), args.device)

    def rows() -> Iterator[tuple[object, ...]]:
        for name, kind, count in chosen(args):
            count = max(2, count // 4)
            layers = (kind(num_iters=count, learnable=True, fused=on) for on in (False, True))
            steps = [partial(training_step, layer.to(args.device), x) for layer in layers]
            first = seconds(steps[1])
            eager, fused = fastest(*steps, budget=2)
            scale = 1e9 / count / x.numel()
            yield name, eager * scale, fused * scale, eager / fused, round(first - fused)

    title = "Forward and backward on 8×256×256, ns per pixel and iteration"
    table(title, ("solver", "eager", "fused", "speed-up", "compilation, s"), rows())


def fewest(enough: Callable[[int], bool]) -> int:
    """The least number of iterations that is enough, to within a twentieth."""
    low, high = 0, 8
    while not enough(high):
        low, high = high, 2 * high
    while high - low > max(1, high // 20):
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def tv_race(args: Namespace) -> None:
    import deepinv

    x = noisy((1, 1, 512, 512), args.device)

    def energy(u: Tensor) -> float:
        u = u.to(x.device).double().reshape(x.shape)
        return float(0.1 * tc.energy.total_variation(u) + (u - x).square().sum() / 2)

    goal = 1.001 * energy(tc.TotalVariation(0.1, num_iters=500)(x.double()))
    array = x[0, 0].cpu().numpy()
    runners: dict[str, Callable[[int], Tensor]] = {
        "torchcurv, fused": lambda n: tc.TotalVariation(0.1, num_iters=n, fused=True)(x),
        "torchcurv, eager": lambda n: tc.TotalVariation(0.1, num_iters=n)(x),
        "scikit-image": lambda n: torch.from_numpy(denoise_tv_chambolle(array, 0.1, 0, n)),
        "deepinv": lambda n: deepinv.models.TVDenoiser(n_it_max=n, crit=0)(x, 0.1),
    }
    counts = [fewest(lambda n, run=run: energy(run(n)) <= goal) for run in runners.values()]
    times = fastest(*map(partial, runners.values(), counts), budget=5)
    rows = [(n, c, 1e3 * t, t / times[0]) for n, c, t in zip(runners, counts, times, strict=True)]
    title = "TV to a relative energy gap of 1e-3, 512×512"
    table(title, ("solver", "iterations", "ms", "times the first"), rows)
