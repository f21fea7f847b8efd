"""Liu, Tai and Glowinski: Tables 1, 4 and 5.

Their Peppers is the colour image, made grey and halved, and so differs from that of Set12.
"""

from pathlib import Path

import torch

import torchcurv as tc

from .. import scenes
from ..report import set12, table
from .common import draw, solve


def photographs(data: Path, output: Path) -> None:
    _, house, peppers = set12(data)[:3]
    rows, pictures = [], []
    for name, clean, paper in (("Peppers", peppers, (27.30, 641)), ("House", house, (28.91, 556))):
        f = tc.noise.gaussian(clean, 0.1, seed=0)
        solvers = (tc.GaussianCurvature(alpha, 0.6, boundary="periodic") for alpha in (0.2, 0.1))
        theirs, lighter = (solve(solver, f, 1e-5) for solver in solvers)
        psnr = [float(tc.metrics.psnr(run.image, clean)) for run in (theirs, lighter)]
        rows.append((name, paper[0], psnr[0], paper[1], theirs.iterations, psnr[1]))
        pictures.append({"noisy": f, "alpha = 0.2": theirs.image, "alpha = 0.1": lighter.image})
    header = "image", "paper's dB", "ours", "paper's iterations", "ours", "our dB at alpha = 0.1"
    table("Noise 0.1, alpha = 0.2, beta = 0.6, periodic", header, rows)
    draw(output / "gaussian-curvature-photographs.png", *pictures)


def surface(output: Path) -> None:
    clean = scenes.developable()
    weights = torch.tensor([0.02, 0.03, 0.05, 0.07, 0.09, 0.12, 0.18])
    f = tc.noise.gaussian(clean, 0.005**0.5, seed=0).expand(len(weights), 1, -1, -1)
    models = {
        "TV": ((482.08, 0.2244), [tc.TotalVariation(weights, num_iters=100)]),
        "elastica": (
            (565.97, 0.1701),
            [
                tc.ElasticaSplitting(weights / 2, s * weights, num_iters=300)
                for s in (0.03, 0.1, 0.5)
            ],
        ),
        "Gaussian curvature": (
            (206.04, 0.0717),
            [tc.GaussianCurvature(a, weights / a, 0.3, num_iters=400) for a in (0.003, 0.01)],
        ),
    }
    rows, errors = [], {}
    for name, (paper, solvers) in models.items():
        error = torch.cat([solver(f) for solver in solvers]) - clean
        sums, peaks = error.abs().sum((1, 2, 3)), error.abs().amax((1, 2, 3))
        rows.append((name, paper[0], float(sums.min()), f"{paper[1]:.3f}", f"{peaks.min():.3f}"))
        errors[f"{name}: error"] = error[sums.argmin()]
    title = "A developable surface (not the paper's own), each model at its best"
    table(title, ("model", "paper's L1", "ours", "paper's L∞", "ours"), rows)
    draw(output / "gaussian-curvature-surface.png", errors, low=-0.12, high=0.12)


def run(data: Path, output: Path) -> None:
    photographs(data, output)
    surface(output)
