"""The learned curvature energy: its cost, its ablation, and the tasks beside ``reconstruct``."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from operator import truediv
from statistics import mean
from typing import Any
from unittest import mock

import torch
import torch.nn.functional as F
from torch import Tensor

import torchcurv as tc
from torchcurv.ops._lattice import Lattice

from .. import problems, scenes
from ..report import fastest, seconds, set12, table, with_noise
from ..reproduce.common import draw
from .files import peak_megabytes
from .memory import peak_bytes
from .release import earlier
from .solvers import noisy, training_step

_UNTILED = Namespace(against="a715a81")  # This release evaluates whole images and stores each map.

_CALL = """import sys, torch, torchcurv as tc
keep = torch.rand(2 * [int(sys.argv[1])]) < 0.3
tc.reconstruct(keep * torch.rand(keep.shape), (keep.mul, keep.mul), 0.01)"""


def _products(prior: tc.CurvaturePrior, like: Tensor) -> float:
    """How many multiplications the filters and pools take for each pixel, forward and back."""
    levels = prior._tables(like.new_ones(1), like, Lattice())[0]
    return sum(2 * (w.filters.numel() + w.pools.numel()) / 4**k for k, w in enumerate(levels))


@torch.no_grad()
def speed(args: Namespace) -> None:
    """The limit is the time of the energy's multiplications at the rate of a large product."""
    old, side = earlier(_UNTILED), 1024 if args.device.type == "cpu" else 8192
    matrix = torch.rand(side, side, device=args.device)
    products = _products(tc.CurvaturePrior().to(args.device), matrix[None, None])

    def rows() -> Iterator[tuple[object, ...]]:
        # The difference of two runs leaves out their start, whose page faults vary widely.
        for shape, counts in (((256, 256), (2, 10)), ((1024, 1024), (1, 4))):
            f = noisy((1, 1, *shape), args.device)
            calls = [
                partial(library.LearnedCurvature(num_iters=n, fused=fused).to(args.device), f)
                for library, fused in ((old, False), (tc, False), (tc, True))
                for n in counts
            ]
            multiply = partial(torch.mm, matrix, matrix)
            product, *times = fastest(multiply, *calls, budget=45, rounds=5)
            limit = product / side**3 * products * f.numel()
            unit = (counts[1] - counts[0]) * limit
            before, eager, fused = ((times[k + 1] - times[k]) / unit for k in (0, 2, 4))
            yield "×".join(map(str, shape)), 1e3 * limit, before, eager, fused, before / eager

    header = "", "limit, ms", _UNTILED.against, "eager", "fused", "eager, times as fast"
    table("An iteration of LearnedCurvature, in multiples of the limit", header, rows())


def memory(args: Namespace) -> None:
    image, volume = noisy((1, 1, 1024, 1024), args.device), noisy((1, 1, 64, 64, 64), args.device)

    def peaks(library: Any) -> list[int]:
        frozen = library.LearnedCurvature(num_iters=3).to(args.device)
        trained = library.LearnedCurvature(num_iters=3, learnable=True, spatial_dims=3)
        calls = partial(frozen, image), partial(training_step, trained.to(args.device), volume)
        return [round(peak_bytes(call, args.device) / 2**20) for call in calls]

    rows = [(_UNTILED.against, *peaks(earlier(_UNTILED))), ("now", *peaks(tc))]
    header = "", "1024×1024", "training on 64×64×64"
    table("Peak MiB of three iterations of LearnedCurvature", header, rows)


@torch.no_grad()
def cost(args: Namespace) -> None:
    cases = problems.simulated(args.data)
    cases |= {"tooth": problems.tooth(args.data), "brain": problems.brain(args.data)}
    methods = "curvnet", "auto"

    def rows() -> Iterator[tuple[object, ...]]:
        for name, (y, (forward, adjoint), sigma, _) in cases.items():
            counted, pairs = mock.Mock(wraps=lambda u, run=forward: run(u), spec=lambda: 0), []
            for method in methods:
                counted.reset_mock()
                tc.reconstruct(y, (counted, adjoint), sigma, method=method)
                pairs.append(counted.call_count)
            calls = (
                partial(tc.reconstruct, y, (forward, adjoint), sigma, method=m) for m in methods
            )
            network, both = fastest(*calls)
            yield name, network, both, both / network, *pairs

    header = "", "curvnet, s", "auto, s", "ratio", "calls of the operator, curvnet", "auto"
    table("The default against the network alone", header, rows())


@torch.no_grad()
def sizes(args: Namespace) -> None:
    x = noisy((1, 1, 512, 512), args.device)
    calls = (
        partial(m.denoise, x, 0.1, method="learned-curvature") for m in (earlier(_UNTILED), tc)
    )
    before, now = fastest(*calls)
    header = f"{_UNTILED.against}, s", "now, s", "times as fast"
    table("Denoising 512×512 by the energy", header, [(before, now, before / now)])

    def cost(side: int) -> tuple[float, float]:
        x, keep = F.interpolate(scenes.portrait()[None], side), torch.rand(side, side) < 0.3
        time = seconds(partial(tc.reconstruct, keep * x, (keep.mul, keep.mul), 0.01))
        return time, peak_megabytes("-c", _CALL, str(side)) - idle

    idle = peak_megabytes("-c", "import torchcurv as tc; tc.reconstruct")
    small, large = cost(324), cost(1024)
    rows = ("324×324", *small), ("1024×1024", *large), ("ratio", *map(truediv, large, small))
    table("Reconstructing from a mask", ("", "s", "MiB"), rows)


@torch.no_grad()
def ablation(args: Namespace) -> None:
    """``--weights`` names priors from ``train/fit_prior.py``."""
    cases = problems.simulated(args.data)

    def rows() -> Iterator[tuple[object, ...]]:
        for path in args.weights:
            prior = tc.load(path)
            run = partial(tc.reconstruct, method="learned-curvature", prior=prior)
            scores = [p.score(run(p.y, p.operator, p.sigma)) for p in cases.values()]
            count = sum(parameter.numel() for parameter in prior.parameters())
            yield path.parent.name, count, *scores, mean(scores)

    table("Each energy alone, dB", ("", "parameters", *cases, "mean"), rows())


@torch.no_grad()
def other_tasks(args: Namespace) -> None:
    photos = set12(args.data)
    inputs = with_noise(photos, 25 / 255)

    def score(results: list[Tensor]) -> float:
        return mean(float(tc.metrics.psnr(u, x)) for u, x in zip(results, photos, strict=False))

    methods = "tv", "learned-curvature", "curvnet"
    scores = [score([tc.denoise(x, 25 / 255, method=m) for x in inputs]) for m in methods]
    table("Denoising Set12 at sigma 25/255, dB", methods, [scores])

    disc = (torch.hypot(*scenes.grid(256)) < 12).roll((20, -30), (0, 1))
    masks = {"half": torch.rand(256, 256) < 0.5, "scratches": scenes.scratches(256), "disc": disc}
    methods, rows, pictures = ("elastica", "learned-curvature"), [], []
    for name, mask in masks.items():
        results = {m: [tc.inpaint(x, mask, method=m) for x in photos[:4]] for m in methods}
        rows.append((name, *map(score, results.values())))
        pictures.append({name: photos[0] * ~mask} | {m: u[0] for m, u in results.items()})
    table("Inpainting the first four of Set12, dB", ("missing", *methods), rows)
    draw(args.output / "inpainting.png", *pictures)
