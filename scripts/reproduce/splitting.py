"""Deng, Glowinski and Tai. Their images are not published, so ours are drawn to the same sizes."""

from pathlib import Path

import torch
from torch import Tensor

import torchcurv as tc

from .. import scenes
from ..report import set12, table
from .common import draw, elastica_energy, solve


def ball(size: int) -> Tensor:
    return (1 - (torch.hypot(*scenes.grid(size)) / (0.4 * size)) ** 2).clamp(min=0).sqrt()


def speed(data: Path, output: Path) -> None:
    y, x = scenes.grid(100)
    star = torch.hypot(x, y) < 28 + 12 * torch.cos(5 * torch.atan2(y, x))
    square = torch.nn.functional.pad(torch.ones(30, 30), (15,) * 4)
    images = {
        "ball": (ball(128), 306, 3648),
        "square": (square, 434, 3339),
        "star": (star.float(), 562, 2234),
        "photograph": (set12(data)[2][0], 462, 808),
    }
    rows, pictures = [], []
    for name, (clean, *paper) in images.items():
        f = tc.noise.gaussian(clean, 0.1, seed=0)
        runs = [
            solve(kind(a=0.1, b=0.1), f, 1e-5) for kind in (tc.ElasticaSplitting, tc.ElasticaALM)
        ]
        for method, run, theirs in zip(("splitting", "ALM"), runs, paper, strict=True):
            rows.append(
                (
                    name,
                    method,
                    theirs,
                    run.iterations,
                    run.seconds,
                    elastica_energy(run.image, f, 0.1, 0.1),
                )
            )
        tv = tc.TotalVariation(0.1)(f)
        pictures.append({"noisy": f, "TV": tv, "splitting": runs[0].image, "ALM": runs[1].image})
    header = "image", "method", "paper's iterations", "ours", "seconds", "energy"
    table("Splitting against ALM at a = b = 0.1, tolerance 1e-5", header, rows)
    draw(output / "splitting-smoothing.png", *pictures)


def sensitivity() -> None:
    f = tc.noise.gaussian(ball(64), 0.1, seed=0)

    def energy(kind: type[tc.Solver], name: str, factor: float) -> float:
        solver = kind(a=0.1, b=0.1, num_iters=500)
        return elastica_energy(solver(f, **{name: factor * getattr(solver, name)}), f, 0.1, 0.1)

    knobs = [(tc.ElasticaSplitting, "tau"), *((tc.ElasticaALM, r) for r in ("r1", "r2", "r4"))]
    rows = [(f"{k.__name__}, {n}", *(energy(k, n, s) for s in (0.1, 1, 10))) for k, n in knobs]
    table(
        "Energy after 500 iterations as one parameter moves", ("", "÷ 10", "default", "× 10"), rows
    )


def letters(output: Path) -> None:
    whole, gaps = scenes.broken_letters()
    f = tc.noise.gaussian(whole * ~gaps, 0.1, seed=0)
    masks = {f"b = {b}": tc.segment(f, b=b, method="bcd") for b in (0, 3, 30, 300)}
    rows = [
        (n, float((u > 0.5)[gaps].float().mean()), float(tc.metrics.dice(u, whole).mean()))
        for n, u in masks.items()
    ]
    table("Broken letters, all from one start", ("", "share of the gaps closed", "Dice"), rows)
    panels = ({n: u[i] for n, u in ({"input": f} | masks).items()} for i in range(len(f)))
    draw(output / "splitting-letters.png", *panels)


def illusory_contour(output: Path) -> None:
    square, unknown = scenes.kanizsa()
    results = {method: tc.inpaint(square, unknown, method=method) for method in ("tv", "elastica")}
    rows = [(name, float(tc.metrics.dice(u, square))) for name, u in results.items()]
    table("A Kanizsa square, known only inside its four discs", ("method", "Dice"), rows)
    draw(output / "splitting-kanizsa.png", {"figure": torch.where(unknown, 1, square), **results})


def run(data: Path, output: Path) -> None:
    speed(data, output)
    sensitivity()
    letters(output)
    illusory_contour(output)
