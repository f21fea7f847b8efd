"""Today's code against an earlier commit's, in one process."""

import functools
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import torch
from torch import Tensor

import torchcurv as tc
from torchcurv.solvers import BY_NAME

from .. import scenes
from ..report import Kernels, fastest, set12, table, with_noise
from .solvers import noisy, training_step


@functools.cache
def _checkout(commit: str) -> tuple[Any, object]:
    folder = tempfile.TemporaryDirectory()
    command = "git", "archive", "--prefix=earlier_torchcurv/", f"{commit}:torchcurv"
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    sys.path.append(folder.name)
    return importlib.import_module("earlier_torchcurv"), folder


def earlier(args: Namespace) -> Any:
    return _checkout(args.against)[0]


def _needed(solver: Any, f: Tensor, goal: Tensor) -> int:
    """The iterations, in steps of five, after which the image is within 45 dB of the goal."""
    result, count = solver.solve(f, tol=0, max_iters=5), 5
    while tc.metrics.psnr(result.image, goal) < 45:
        result, count = solver.solve(f, tol=0, max_iters=5, state=result.state), count + 5
        if count > 2500:
            raise SystemExit(f"{solver} did not come within 45 dB of the converged image")
    return count


@torch.no_grad()
def convergence(args: Namespace) -> None:
    old, f = earlier(args), with_noise(set12(args.data)[2:3], 0.1)[0].to(args.device)
    cases = (
        ("ElasticaSplitting", (0.05, 0.01)),
        ("ElasticaSplitting", (0.1, 0.1)),
        ("GaussianCurvature", (0.2, 0.6)),
    )

    def rows() -> Iterator[tuple[object, ...]]:
        for name, values in cases:
            kinds = (
                partial(getattr(old, name), *values),
                partial(BY_NAME[name], *values, momentum=0.9),
            )
            goal = kinds[0](num_iters=2500)(f)
            counts = [_needed(kind(), f, goal) for kind in kinds]
            gains = []
            for fused in (False, True):
                layers = (k(num_iters=n, fused=fused) for k, n in zip(kinds, counts, strict=True))
                before, now = fastest(*(partial(layer, f) for layer in layers))
                gains.append(before / now)
            yield f"{name}{values}", *counts, *gains

    header = "solver", "iterations before", "with momentum 0.9", "times sooner, eager", "fused"
    table("To within 45 dB of 2500 plain iterations, on Peppers at sigma 0.1", header, rows())


@torch.no_grad()
def tasks(args: Namespace) -> None:
    old, photos = earlier(args), [x.to(args.device) for x in set12(args.data)[:7]]
    land = [x.to(args.device) for x in (scenes.developable(256) / 2, scenes.terrain() / 100)]
    hole = (torch.hypot(*scenes.grid(256)) < 16).roll((20, -30), (0, 1)).to(args.device)
    large = torch.nn.functional.interpolate(
        scenes.portrait(True)[None], (1944, 2592), mode="bicubic"
    )
    large = large.clamp(0, 1).to(args.device)
    cases: dict[str, tuple[Callable[[Any, Tensor], Tensor], list[Tensor], list[Tensor]]] = {
        "smooth_surface": (lambda p, x: p.smooth_surface(x), with_noise(land, 0.1), land),
        "denoise, gaussian-curvature": (
            lambda p, x: p.denoise(x, method="gaussian-curvature"),
            with_noise(photos, 0.1),
            photos,
        ),
        "inpaint, a hole 32 wide": (lambda p, x: p.inpaint(x, hole), photos, photos),
        "denoise, 5 megapixels of camera noise": (
            lambda p, x: p.denoise(x),
            [tc.noise.simulate(large, "camera", 0.03, seed=0)],
            [large],
        ),
    }
    for name, kernel in scenes.kernels().items():
        soft, sharp = zip(*(scenes.blurred(x, kernel.to(x)) for x in photos), strict=True)
        task = partial(lambda k, p, x: p.deblur(x, k), kernel)
        cases[f"deblur, {name}"] = task, with_noise(soft, 0.01), list(sharp)

    def rows() -> Iterator[tuple[object, ...]]:
        for name, (task, inputs, clean) in cases.items():
            scores = {}

            def run(package: Any) -> None:
                pairs = zip(inputs, clean, strict=True)  # noqa: B023
                each = [tc.metrics.psnr(task(package, x), y).mean() for x, y in pairs]  # noqa: B023
                scores[package] = float(torch.stack(each).mean())  # noqa: B023

            before, now = fastest(partial(run, old), partial(run, tc), budget=6, rounds=4)
            yield name, now / before, scores[old], scores[tc]

    table("Tasks, told nothing", ("task", "time, now over before", "dB before", "now"), rows())


def layers(args: Namespace) -> None:
    old, image = earlier(args), noisy((4, 1, 256, 256), args.device)
    patches = noisy((16, 1, 64, 64), args.device)

    def rows() -> Iterator[tuple[object, ...]]:
        for name in args.only or BY_NAME:
            if not hasattr(old, name):
                continue
            kinds, count = (getattr(old, name), BY_NAME[name]), 3 if name == "ElasticaBCD" else 10
            calls = [partial(kind(num_iters=count), image) for kind in kinds]
            learners = (kind(num_iters=count, learnable=True).to(args.device) for kind in kinds)
            steps = fastest(
                *(partial(training_step, layer, patches) for layer in learners), budget=8
            )
            before, now = fastest(*calls, budget=2)
            difference = (calls[0]() - calls[1]()).abs().max()
            yield name, f"{difference:.0e}", before / now, steps[0] / steps[1]

    header = "solver", "largest difference", "times faster, 4×256×256", "training on 16×64×64"
    table("Solvers called as before, eager", header, rows())


def _kernels(function: Callable[[], object]) -> int:
    function()
    with Kernels() as counter:
        function()
    return counter.count


@torch.no_grad()
def speed(args: Namespace) -> None:
    packages = earlier(args), tc
    clean = torch.nn.functional.interpolate(scenes.portrait(True)[None], 1024, mode="bicubic")
    clean = clean.clamp(0, 1).to(args.device)
    x = tc.noise.simulate(clean, "camera", 0.03, seed=0)
    array = (255 * x[0].clamp(0, 1)).byte().permute(1, 2, 0).contiguous().cpu().numpy()
    calls = [partial(p.denoise, x) for p in packages]
    times = fastest(*calls, partial(cv2.fastNlMeansDenoisingColored, array), rounds=5)
    scores = [float(tc.metrics.psnr(call(), clean)) for call in calls]
    rows = zip(("before", "now", "OpenCV's non-local means"), times, (*scores, ""), strict=True)
    table("A colour megapixel with camera noise", ("", "seconds", "dB"), rows)

    small = x[..., :256, :256]
    counts = [
        ("denoise", *(_kernels(partial(p.denoise, small)) for p in packages)),
        ("Denoiser", *(_kernels(partial(p.Denoiser(), small, 0.1)) for p in packages)),
    ]
    table("Kernels for 3×256×256", ("", "before", "now"), counts)

    def solves() -> Iterator[tuple[object, ...]]:
        for side in (64, 128, 256, 512, 1024):
            f, shift = noisy((1, 1, side, side), args.device), x.new_ones(1, 1, 1, 1)
            kinds = (importlib.import_module(f"{p.__name__}.ops._spectral") for p in packages)
            before, now = fastest(
                *(partial(k.Spectrum(f, "neumann").solve, f, shift) for k in kinds)
            )
            yield side, before / now

    table("The Neumann solve", ("side", "times faster"), solves())
