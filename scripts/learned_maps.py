"""Train a small CNN to predict the weight maps of a solver with an operator, by implicit gradients.

It learns on one half of the images, beside constant weights, and both are scored on the other.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

import torchcurv as tc

from . import scenes
from .peers import summit
from .report import table

SIDE, BATCH, NOISE = 48, 4, 0.03

_CHANCE = torch.rand(SIDE, 1, generator=torch.Generator().manual_seed(0))
LINES = (_CHANCE < 0.3) | (torch.fft.fftfreq(SIDE)[:, None].abs() < 0.1)


def scan(u: Tensor) -> Tensor:
    return LINES * torch.fft.fft2(u, norm="ortho")


def back_project(k: Tensor) -> Tensor:
    return torch.fft.ifft2(LINES * k, norm="ortho").real


def measured(images: list[Tensor], count: int) -> tuple[Tensor, Tensor]:
    """Noisy k-space of random patches, and the patches."""
    patches = []
    for index in torch.randint(len(images), (count,)):
        top, left = (int(torch.randint(n - SIDE + 1, ())) for n in images[index].shape[1:])
        patches.append(images[index][:, top : top + SIDE, left : left + SIDE])
    x = torch.stack(patches)
    return scan(x + NOISE * torch.randn_like(x)), x


class MapNet(nn.Module):
    """Scales constant weights by maps that it reads off a first reconstruction."""

    def __init__(self, solver: tc.Solver, weights: dict[str, float]) -> None:
        super().__init__()
        self.solver, self.weights = solver, weights
        conv = partial(nn.Conv2d, kernel_size=3, padding=1, padding_mode="replicate")
        last = conv(16, len(weights))
        nn.init.zeros_(last.weight)
        self.cnn = nn.Sequential(conv(4, 16), nn.ReLU(), conv(16, 16), nn.ReLU(), last)

    def forward(self, y: Tensor) -> Tensor:
        first = tc.TotalVariation(NOISE / 3, num_iters=15)(y, operator=(scan, back_project))
        slopes = torch.cat((*tc.ops.grad(first), *tc.ops.grad(back_project(y))), 1)
        factors = (3 * self.cnn(torch.asinh(slopes / NOISE)).tanh()).exp().split(1, 1)
        maps = {name: w * f for (name, w), f in zip(self.weights.items(), factors, strict=True)}
        return self.solver(y, operator=(scan, back_project), **maps)


@torch.no_grad()
def best_constants(solver: tc.Solver, names: str, y: Tensor, x: Tensor) -> dict[str, float]:
    weights = {name: float(getattr(solver, name)) for name in names}

    def score(name: str, value: float) -> float:
        u = solver(y, operator=(scan, back_project), **weights | {name: value})
        return float(tc.metrics.psnr(u, x).mean())

    for name in (*names, names[0]):
        weights[name] = summit(partial(score, name), weights[name], 1.3)
    return weights


def compare(
    kind: Callable[..., tc.Solver], names: str, images: list[Tensor], steps: int
) -> list[float]:
    """Held-out PSNR with the constants that are best on the held-out images, and with maps."""
    torch.manual_seed(0)
    seen, (y, x) = images[::2], measured(images[1::2], 24)
    solver = kind(lam=10.0, num_iters=40, implicit=True)
    model = MapNet(solver, best_constants(solver, names, *measured(seen, 8)))
    optimiser = torch.optim.Adam(model.parameters(), 0.005)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.05, steps)
    for _ in range(steps):
        data, target = measured(seen, BATCH)
        optimiser.zero_grad()
        (-tc.metrics.psnr(model(data), target).mean()).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        constant = solver(y, operator=(scan, back_project), **best_constants(solver, names, y, x))
        return [float(tc.metrics.psnr(u, x).mean()) for u in (constant, model(y))]


def main() -> None:
    parser = argparse.ArgumentParser("python -m scripts.learned_maps", description=__doc__)
    parser.add_argument(
        "--images", type=Path, help="a folder of PNGs; by default a portrait's strips"
    )
    parser.add_argument("--steps", type=int, default=150)
    args = parser.parse_args()
    images = list(scenes.portrait().split(64, 1))
    if args.images:
        images = [tc.io.read(p).pixels.mean(0, True) for p in sorted(args.images.glob("*.png"))]
    if len(images) < 2:
        parser.error(f"{args.images} must hold two or more PNG files")

    def rows() -> Iterator[tuple[object, ...]]:
        yield "TV", *compare(tc.TotalVariation, "a", images, args.steps)
        yield (
            "elastica",
            *compare(partial(tc.ElasticaSplitting, momentum=0.85), "ab", images, args.steps),
        )

    table("MRI from half of k-space, held-out dB", ("", "best constants", "learned maps"), rows())


if __name__ == "__main__":
    main()
