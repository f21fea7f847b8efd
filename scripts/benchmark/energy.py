"""The learned curvature energy: its cost, its ablation, and the tasks beside ``reconstruct``."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from statistics import mean
from unittest import mock

import torch
import torch.nn.functional as F
from torch import Tensor

import torchcurv as tc

from .. import problems, scenes
from ..report import fastest, set12, table, with_noise
from ..reproduce.common import draw
from .files import peak_megabytes

_CALL = """import sys, torch, torchcurv as tc
keep = torch.rand(512, 512) < 0.3
tc.reconstruct(keep * torch.rand(512, 512), (keep.mul, keep.mul), 0.01, method=sys.argv[1])"""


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

    def masked(side: int) -> partial[Tensor]:
        x, keep = F.interpolate(scenes.portrait()[None], side), torch.rand(side, side) < 0.3
        return partial(tc.reconstruct, keep * x, (keep.mul, keep.mul), 0.01)

    small, large = fastest(masked(256), masked(512), rounds=1)
    idle = peak_megabytes("-c", "import torchcurv as tc; tc.reconstruct")
    peaks = [round(peak_megabytes("-c", _CALL, method) - idle) for method in methods]
    header = "time over that of 256×256", "MiB, curvnet", "MiB, auto"
    table("A mask on 512×512", header, [(large / small, *peaks)])


@torch.no_grad()
def ablation(args: Namespace) -> None:
    """``--weights`` names priors from ``train/fit_prior.py``."""
    cases = problems.simulated(args.data)

    def rows() -> Iterator[tuple[object, ...]]:
        for path in args.weights:
            solver = tc.LearnedCurvature(prior=tc.load(path))
            with mock.patch(
                "torchcurv.tasks._shared.learned.cached_module", lambda *_, s=solver: s
            ):
                run = partial(tc.reconstruct, method="learned-curvature")
                scores = [p.score(run(p.y, p.operator, p.sigma)) for p in cases.values()]
            count = sum(parameter.numel() for parameter in solver.prior.parameters())
            yield path.parent.name, count, *scores, mean(scores)

    table("Each energy alone, dB", ("", "parameters", *cases, "mean"), rows())


@torch.no_grad()
def other_tasks(args: Namespace) -> None:
    photos = set12(args.data)
    noisy = with_noise(photos, 25 / 255)

    def score(results: list[Tensor]) -> float:
        return mean(float(tc.metrics.psnr(u, x)) for u, x in zip(results, photos, strict=False))

    methods = "tv", "learned-curvature", "curvnet"
    scores = [score([tc.denoise(x, 25 / 255, method=m) for x in noisy]) for m in methods]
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
