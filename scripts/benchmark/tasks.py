"""The time that the tasks take."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial

import torch
from skimage.restoration import denoise_nl_means
from skimage.segmentation import chan_vese
from torch import Tensor

import torchcurv as tc

from .. import peers, scenes
from ..report import fastest, table
from .solvers import BATCH, SIZES, noisy

TASKS: dict[str, Callable[..., Tensor]] = {
    "denoise": tc.denoise,
    **{
        f"denoise, {m}": partial(tc.denoise, method=m)
        for m in ("tv", "elastica", "gaussian-curvature")
    },
    "denoise_poisson_gaussian": tc.denoise_poisson_gaussian,
    "despeckle": tc.despeckle,
    "smooth_surface": tc.smooth_surface,
    "deblur": partial(tc.deblur, kernel=scenes.kernels()["gaussian"]),
    "inpaint by the elastica, half missing": lambda x, **options: tc.inpaint(
        x, torch.rand_like(x) < 0.5, method="elastica", **options
    ),
    "segment": tc.segment,
}


def costs(args: Namespace) -> None:
    square, odd = (noisy((1, 1, *size), args.device) for size in ((512, 512), (481, 321)))

    def rows() -> Iterator[tuple[object, ...]]:
        for name, task in TASKS.items():
            calls = partial(task, square), partial(task, odd), partial(task, square, fused=True)
            calls[2]()
            eager, other, fused = fastest(*calls, budget=2)
            ratio = other / odd.numel() / (eager / square.numel())
            yield name, round(1e3 * eager), round(1e3 * fused), ratio

    header = "task", "eager, ms", "fused, ms", "cost per pixel at 481×321 over 512×512"
    table("Tasks on 512×512, with everything estimated", header, rows())


def other_shapes(args: Namespace) -> None:
    inputs = [noisy(shape, args.device) for shape in (SIZES[0], BATCH, SIZES[2])]
    tracked = noisy((1, 1, 256, 256), args.device).requires_grad_()

    def differentiate(task: Callable[..., Tensor]) -> None:
        task(tracked).square().sum().backward()

    def rows() -> Iterator[tuple[object, ...]]:
        for name, task in TASKS.items():
            calls = (*(partial(task, x) for x in inputs), partial(differentiate, task))
            times = zip(fastest(*calls, budget=0), (*inputs, tracked), strict=True)
            yield name, *(round(1e9 * t / x.numel()) for t, x in times)

    header = "task", "128×128", "16×256×256", "2048×2048", "256×256, with backward"
    table("Tasks at other shapes, eager, ns per pixel", header, rows())


@torch.no_grad()
def against_peers(args: Namespace) -> None:
    x, model = noisy((1, 1, 512, 512), args.device), tc.CurvNet.pretrained().to(args.device)
    dncnn = peers.dncnn_shape().to(args.device)
    packed = peers.dncnn_shape().to(args.device, memory_format=torch.channels_last)
    photo = tc.noise.gaussian(scenes.portrait()[0].repeat(2, 2)[:321, :481], 0.1, seed=0)
    truth = scenes.shapes(256)
    shapes = tc.noise.gaussian(truth, 0.3, seed=0)
    dice = float(tc.metrics.dice(tc.segment(shapes), truth))

    def contour(steps: int, start: str, mu: float) -> Tensor:
        options = {"mu": mu, "tol": 0, "max_num_iter": steps, "init_level_set": start}
        return torch.from_numpy(chan_vese(shapes.numpy(), **options))

    def score(mask: Tensor) -> float:
        return float(max(tc.metrics.dice(m, truth) for m in (mask, ~mask)))

    # The peer gets the fewest steps with which any of these settings matches our Dice.
    settings = [(start, mu) for start in ("checkerboard", "disk") for mu in (0.03, 0.1, 0.25)]
    for steps in (10, 14, 20, 28, 40, 56, 80, 112, 160, 224):
        reached, setting = max((score(contour(steps, *s)), s) for s in settings)
        if reached >= dice - 0.002:
            break
    pairs = {
        "CurvNet against DnCNN's shape": (partial(model, x, 0.1), partial(dncnn, x)),
        "the same, with the peer channels-last": (partial(model, x, 0.1), partial(packed, x)),
        "denoise against denoise_nl_means, 321×481": (
            partial(tc.denoise, photo.to(args.device)),
            partial(denoise_nl_means, photo.numpy(), 5, 6, h=0.08, sigma=0.1),
        ),
        f"segment (Dice {dice:.3f}) against chan_vese ({reached:.3f}, {steps} steps)": (
            partial(tc.segment, shapes.to(args.device)),
            partial(contour, steps, *setting),
        ),
    }
    times = {name: fastest(*calls, budget=5) for name, calls in pairs.items()}
    rows = [(name, round(1e3 * a), round(1e3 * b), b / a) for name, (a, b) in times.items()]
    table("Against peers, without compilation", ("", "ours, ms", "peer, ms", "speed-up"), rows)
