"""What training reaches: with implicit gradients, and without clean images."""

import itertools
import math
import shutil
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torchcurv as tc

from ..report import real_pairs, set12, table

_RECIPE = Path(__file__).parents[2] / "train" / "noise2noise.toml"


def _crops(args: Namespace, count: int) -> tuple[Tensor, Tensor]:
    clean = torch.stack([x[:, 96:160, 96:160] for x in set12(args.data)[:count]])
    return tc.noise.gaussian(clean, 0.1, seed=0), clean


def gradients(args: Namespace) -> None:
    noisy, clean = (x.double() for x in _crops(args, 4))
    cases: dict[str, tuple[Callable[..., tc.Solver], str]] = {
        "TotalVariation(0.05)": (partial(tc.TotalVariation, 0.05), "a"),
        "ElasticaALPD": (tc.ElasticaALPD, "a"),
        "ElasticaALM": (tc.ElasticaALM, "a"),
        "ElasticaSplitting(0.03, 0.005)": (partial(tc.ElasticaSplitting, 0.03, 0.005), "a"),
        "ElasticaSplitting(0.1, 0.1)": (partial(tc.ElasticaSplitting, 0.1, 0.1), "a"),
        "GaussianCurvature": (tc.GaussianCurvature, "alpha"),
        "ElasticaBCD(eps=0.02)": (partial(tc.ElasticaBCD, eps=0.02), "a"),
        "BCA": (tc.BCA, "lam1"),
        "BCAf": (tc.BCAf, "lam1"),
    }

    def errors(layer: tc.Solver, name: str) -> list[float]:
        def loss(value: Tensor) -> Tensor:
            return (layer(noisy, **{name: value}) - clean).square().sum((1, 2, 3))

        value = torch.full((len(noisy),), float(getattr(layer, name))).double().requires_grad_()
        ours = torch.autograd.grad(loss(value).sum(), value)[0] * value.detach()
        with torch.no_grad():
            slope = (loss(value * math.exp(0.02)) - loss(value * math.exp(-0.02))) / 0.04
        each = (ours / slope - 1).abs()
        return [100 * float(e) for e in ((ours - slope).norm() / slope.norm(), each.max())]

    rows = (
        (title, *errors(kind(num_iters=400, implicit=True), name))
        for title, (kind, name) in cases.items()
    )
    header = "solver", "error over four images, %", "in the worst"
    table("Implicit gradients against finite differences, after 400 iterations", header, rows)


def grid_search(args: Namespace) -> None:
    noisy, clean = _crops(args, 2)
    kind = partial(tc.ElasticaSplitting, momentum=0.85, num_iters=120)
    layer = kind(0.02, 0.002, learnable=("a", "b"), implicit=True)
    optimiser = torch.optim.Adam(layer.parameters(), 0.3, betas=(0.7, 0.95))
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.1, 30)
    for _ in range(30):
        optimiser.zero_grad()
        (-tc.metrics.psnr(layer(noisy), clean).mean()).backward()
        optimiser.step()
        schedule.step()

    @torch.no_grad()
    def scored(a: float, b: float) -> tuple[float, str]:
        return float(tc.metrics.psnr(kind(a, b)(noisy), clean).mean()), f"{a:.3f}, {b:.3f}"

    grid = itertools.product(torch.logspace(-2, -0.9, 10).tolist(), [2**-k for k in range(3, 10)])
    rows = [
        ("30 steps of Adam", *scored(layer.a.item(), layer.b.item())),
        ("the best of a grid of 70", *max(itertools.starmap(scored, grid))),
    ]
    table("Learning a and b through a converged splitting", ("", "dB", "a, b"), rows)


def noise2noise(args: Namespace) -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        for name in ("widefield", "two-photon"):
            (noisy,), (clean,) = real_pairs(args.data, name)
            with tempfile.TemporaryDirectory() as temporary:
                folder = Path(temporary)
                (folder / "exposures").mkdir()
                for path in (args.data / "real" / name).glob("*.repeat*"):
                    shutil.copy(path, folder / "exposures")
                recipe, start = shutil.copy(_RECIPE, folder), time.perf_counter()
                command = sys.executable, "-m", "torchcurv", "train", recipe, "-o", folder / "run"
                subprocess.run(command, check=True, stdout=sys.stderr)
                taken = round(time.perf_counter() - start)
                model = tc.load(folder / "run" / "weights.safetensors")
            with torch.no_grad():
                images = noisy, tc.denoise(noisy), tc.denoise(noisy, method=model)
            yield name, *(float(tc.metrics.psnr(u, clean)) for u in images), taken

    header = "set", "input", "shipped", "trained", "seconds"
    table("Noise2Noise on three exposures, scored on a fourth, dB", header, rows())
