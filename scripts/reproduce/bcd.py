"""He, Wang and Chen. Their images are not published, so the errors compare only loosely."""

from pathlib import Path

import torch

import torchcurv as tc

from .. import peers, scenes
from ..report import set12, table
from .common import draw

SHAPES = {"a": 5.0, "b": 10.0, "lam": 1000.0, "penalty": 1.0, "eps": 0.1, "mu": 0.7, "theta": 0.9}
PHOTOS = {"a": 1.0, "b": 5.0, "lam": 1000.0, "penalty": 1.0, "eps": 1e-3, "mu": 0.5, "theta": 0.999}


def inpainting(data: Path, output: Path) -> None:
    peppers = set12(data)[2][0]
    cases = {
        "bar": (*scenes.broken_bar(0), SHAPES, "0.05 to 0.23"),
        "diagonal bar": (*scenes.broken_bar(45), SHAPES, "0.05 to 0.23"),
        "disc": (*scenes.broken_disc()[:2], SHAPES, "0.05 to 0.23"),
        "Peppers, half missing": (peppers, torch.rand(peppers.shape) < 0.5, PHOTOS, "0.073"),
    }
    rows, pictures = [], []
    for name, (clean, hole, settings, paper) in cases.items():
        results = {
            "TV": tc.inpaint(clean, hole, method="tv"),
            "paper's parameters": tc.ElasticaBCD(**settings, num_iters=200)(clean, missing=hole),
            "tc.inpaint": tc.inpaint(clean, hole),
        }
        rows.append(
            (name, paper, *(f"{tc.metrics.relative_error(u, clean):.3f}" for u in results.values()))
        )
        pictures.append({name: clean.masked_fill(hole, 0.5), **results})
    table("Inpainting, relative error", ("image", "paper, on its own images", *results), rows)
    draw(output / "bcd-inpainting.png", *pictures)


def residuals() -> None:
    f = tc.noise.gaussian(scenes.shapes(16), 0.1, seed=0).double()
    result = tc.ElasticaBCD(eps=0.01).solve(f, tol=1e-4, stop="residual", history=True)
    row = (
        int(result.iterations),
        *(f"{r:.1e}" for r in result.residuals),
        int((result.energies.diff() > 0).sum()),
    )
    table(
        "The paper's stopping rule of 1e-4, on 16×16",
        ("iterations", "r₁", "r₂", "r₃", "rises of Ψ"),
        [row],
    )


def speckle(output: Path) -> None:
    clean = scenes.layered_scan()
    f = tc.noise.speckle(clean, 0.02, seed=0)
    u = tc.ElasticaBCD(0.08, 0.1, penalty=0.3)(f.log()).exp()
    results = {
        "speckled": f,
        "ElasticaBCD": u * f.mean() / u.mean(),
        "tc.despeckle": tc.despeckle(f),
    }
    row = *(float(tc.metrics.psnr(x, clean)) for x in results.values()), peers.best_log_tv(clean, f)
    table("A layered scan at speckle variance 0.02, dB", (*results, "log TV, best weight"), [row])
    draw(output / "bcd-speckle.png", {"clean": clean, **results})


def run(data: Path, output: Path) -> None:
    inpainting(data, output)
    residuals()
    speckle(output)
