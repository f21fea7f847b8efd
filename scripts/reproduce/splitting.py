"""Deng, Glowinski and Tai. Their shapes, and the results of their program, are published."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchcurv as tc

from .. import scenes
from ..report import table
from .common import draw, elastica_energy, solve


def ball(size: int) -> Tensor:
    return (1 - (torch.hypot(*scenes.grid(size)) / (0.4 * size)) ** 2).clamp(min=0).sqrt()


def authors(data: Path, output: Path) -> None:
    if not (path := data / "authors-splitting.npz").exists():
        raise SystemExit(f"--data {data} must hold authors-splitting.npz")
    arrays, model = np.load(path), {"a": 0.1, "b": 0.1, "boundary": "periodic"}
    slides = {"square": (434, 3339), "star": (562, 2234), "ball": (306, 3648)}
    quality, speed, pictures = [], [], []
    for name in (key[: -len("_noisy")] for key in arrays if key.endswith("_noisy")):
        f, clean, theirs = (
            torch.tensor(arrays[f"{name}_{k}"]).double() for k in ("noisy", "clean", "result")
        )
        count = int(arrays[f"{name}_iterations"])
        layers = [
            tc.ElasticaSplitting(**model, staggered=on, num_iters=count) for on in (True, False)
        ]
        ours = [layer(f).clamp(0, 1) for layer in layers]
        scores = (tc.metrics.psnr(u, clean) for u in (theirs, *ours))
        quality.append((name, *map(float, (*scores, *(tc.metrics.psnr(u, theirs) for u in ours)))))
        solvers = (
            layers[0],
            tc.ElasticaALM(**model, r1=0.01, r2=10.0, r4=100.0),
            tc.ElasticaALM(**model),
        )
        runs = [solve(solver, f, 1e-5, 4000) for solver in solvers]
        printed = " / ".join(map(str, slides.get(name, "")))
        speed.append((name, printed, count, *(run.iterations for run in runs)))
        pictures.append({"noisy": f, "theirs": theirs, "staggered": ours[0], "default": ours[1]})
    header = "theirs", "staggered", "default", "agreement, staggered", "agreement, default"
    table("After their number of iterations, dB", ("image", *header), quality)
    header = (
        "slides' splitting / ALM",
        "their program",
        "staggered",
        "ALM, slides' penalties",
        "ALM, ours",
    )
    table("Iterations to a tolerance of 1e-5", ("image", *header), speed)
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


def strokes(output: Path) -> None:
    cases = {f"strokes at {turn}°": scenes.strokes(turn) for turn in (0, 20, 45)}
    whole, gaps = scenes.vessels()
    cases["vessels"] = whole, gaps, whole == 0
    rows, pictures = [], []
    for name, (whole, gaps, channel) in cases.items():
        f = tc.noise.gaussian(whole * ~gaps, 0.2, seed=0)
        masks = {f"b = {b}": tc.segment(f, b=b, method="bcd") for b in (0, 300)}
        splitting = tc.SplittingSegmentation(
            0.1, 10.0, 0.25, 0.1, symmetric=True, momentum=0.8, num_iters=150
        )
        masks["symmetric splitting"] = splitting(f, logits=2 * f - 1, init=masks["b = 300"])
        for method, u in masks.items():
            shares = (float((u > 0.5)[part].float().mean()) for part in (gaps, channel))
            rows.append((name, method, *shares, f"{tc.metrics.dice(u, whole):.3f}"))
        pictures.append({name: f, **masks})
    header = "image", "", "gaps closed", "channel or background filled", "Dice"
    table("Gaps beside a channel; the splitting starts from the mended mask", header, rows)
    draw(output / "splitting-strokes.png", *pictures)


def stencils(output: Path) -> None:
    ring = ((torch.hypot(*scenes.grid(96)) - 28).abs() < 6).float()
    f = tc.noise.gaussian(ring, 0.1, seed=0)
    results = {
        name: tc.ElasticaSplitting(0.05, 0.5, symmetric=on, momentum=0.85)(f)
        for name, on in (("forward differences", False), ("symmetric", True))
    }
    table(
        "A ring at b = 0.5, dB",
        results,
        [[float(tc.metrics.psnr(u, ring)) for u in results.values()]],
    )
    draw(output / "splitting-stencils.png", {"noisy": f, **results})


def illusory_contours(output: Path) -> None:
    whole, _ = scenes.broken_letters()
    letters = torch.cat(list(whole[:, 0]), -1)
    cases = {
        "Kanizsa square": scenes.kanizsa(),
        "illusory disc": scenes.illusory_disc(),
        "binary letters": (letters, ((torch.arange(64) - 20).abs() < 6)[:, None].expand(64, 192)),
    }
    rows, pictures = [], []
    for name, (figure, unknown) in cases.items():
        results = {m: tc.inpaint(figure, unknown, method=m) for m in ("tv", "elastica")}
        rows.append((name, *(int((u != figure).sum()) for u in results.values())))
        pictures.append({name: figure.masked_fill(unknown, 0.5), **results})
    table("Illusory contours and binary inpainting: wrong pixels", ("figure", *results), rows)
    draw(output / "splitting-contours.png", *pictures)


def run(data: Path, output: Path) -> None:
    authors(data, output)
    sensitivity()
    letters(output)
    strokes(output)
    stencils(output)
    illusory_contours(output)
