"""Train a small network with and without ``tc.ElasticaLogits``, and print its Dice."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchcurv as tc

from . import scenes
from .report import table

SIDE, BATCH, STEPS = 32, 8, 200

Scene = Callable[[int], tuple[Tensor, Tensor]]
"""Draws so many noisy images, and their labels."""


def discs(classes: int, count: int) -> tuple[Tensor, Tensor]:
    y, x = scenes.grid(SIDE)
    labels = torch.zeros(count, SIDE, SIDE, dtype=torch.long)
    for index in range(2):
        row, col, size = torch.rand(3, count, 1, 1) - 0.5
        inside = torch.hypot(y - 0.7 * SIDE * row, x - 0.7 * SIDE * col) < SIDE * (0.22 + size / 8)
        labels[inside] = 1 + index % (classes - 1)
    clean = torch.tensor([0.0, 1.0, -1.0])[labels][:, None]
    return clean + 1.5 * torch.randn_like(clean), labels


def strokes(count: int) -> tuple[Tensor, Tensor]:
    """Thin arcs, of which the image leaves out a short piece in every twelve pixels."""
    y, x = scenes.grid(SIDE)
    row, col, size, phase = torch.rand(4, count, 1, 1) - 0.5
    y, x, radius = y - 0.6 * SIDE * row, x - 0.6 * SIDE * col, SIDE * (0.4 + size / 4)
    labels = (torch.hypot(y, x) - radius).abs() < 1.5
    clean = (labels & ((radius * torch.atan2(y, x) + 12 * phase) % 12 > 3)).float()[:, None]
    return clean + 0.7 * torch.randn_like(clean), labels.long()


def trained_dice(scene: Scene, classes: int, head: nn.Module, seed: int) -> float:
    """The mean over the classes but the background, on new images."""
    torch.manual_seed(seed)
    convolution = partial(nn.Conv2d, kernel_size=3, padding=1)
    network = nn.Sequential(
        convolution(1, 8), nn.ReLU(), convolution(8, 8), nn.ReLU(), convolution(8, classes)
    )
    groups = [{"params": network.parameters()}, {"params": head.parameters(), "lr": 0.03}]
    optimiser = torch.optim.Adam(groups, 0.01)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.05, STEPS)
    for _ in range(STEPS):
        images, labels = scene(BATCH)
        optimiser.zero_grad()
        F.cross_entropy(head(network(images)), labels).backward()
        optimiser.step()
        schedule.step()
    images, labels = scene(256)
    with torch.no_grad():
        found = head(network(images)).argmax(1)
    scores = [
        tc.metrics.dice(*((x == k).flatten(1) for x in (found, labels))) for k in range(classes)
    ]
    return float(torch.stack(scores[1:]).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    heads: dict[str, Callable[[], nn.Module]] = {
        "no head": nn.Identity,
        "b = 0": partial(tc.ElasticaLogits, b=0.0, learnable=("a", "tau")),
        "ElasticaLogits": partial(tc.ElasticaLogits, learnable=True),
    }
    tasks = {
        "discs, two classes": (partial(discs, 2), 2),
        "discs, three classes": (partial(discs, 3), 3),
        "thin, broken strokes": (strokes, 2),
    }

    def cells(scene: Scene, classes: int) -> Iterator[str]:
        for head in heads.values():
            scores = torch.tensor([trained_dice(scene, classes, head(), seed) for seed in seeds])
            yield f"{scores.mean():.3f} ({scores.min():.3f})"

    rows = ((name, *cells(*task)) for name, task in tasks.items())
    table("Dice: the mean over the seeds (the worst)", ("task", *heads), rows)


if __name__ == "__main__":
    main()
