"""Zhang, Duan, Lu, Ng and Chang: Table 1.

As in the paper, the parameters are tuned for each image and noise level; here by autograd, on
another draw of the noise than the one that is scored.
"""

import math
from pathlib import Path

import torch
from torch import Tensor

import torchcurv as tc

from ..report import set12, table
from .common import draw

LEVELS = [(peak, sigma) for peak in (1, 4, 16) for sigma in (0.1, 1e-4)]
PAPER = {
    "Cameraman": (14.56, 14.52, 16.83, 17.00, 19.02, 19.53),
    "Cells": (10.33, 10.41, 12.06, 12.38, 13.50, 14.62),
}
ITERATIONS, STEPS = 25, 40


def tuned(clean: Tensor, peak: float, sigma: float) -> tc.BCAf:
    f = tc.noise.poisson_gaussian(clean, peak, sigma, seed=1)
    start = 15.0, 0.75 * peak**0.75, 20 * math.sqrt(peak), 30.0
    solver = tc.BCAf(*start, num_iters=ITERATIONS, learnable=True)
    optimiser = torch.optim.Adam(solver.parameters(), 0.25, betas=(0.7, 0.95))
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.05, STEPS)
    for _ in range(STEPS):
        optimiser.zero_grad()
        (-tc.metrics.snr(solver(f), clean)).backward()
        optimiser.step()
        schedule.step()
    return solver.requires_grad_(False)


def run(data: Path, output: Path) -> None:
    cells = tc.io.read(data / "fluorescent-cells.tif").pixels[:1]
    images = {
        "Cameraman": set12(data)[0],
        "Cells": (cells - cells.min()) / (cells.max() - cells.min()),
    }
    rows, pictures = [], []
    for name, clean in images.items():
        for (peak, sigma), paper in zip(LEVELS, PAPER[name], strict=True):
            f, solver = (
                tc.noise.poisson_gaussian(clean, peak, sigma, seed=0),
                tuned(clean, peak, sigma),
            )
            results = {
                "BCAf": solver(f),
                "BCA, task's rule": tc.denoise_poisson_gaussian(f, peak, sigma, method="bca"),
                "task, told nothing": tc.denoise_poisson_gaussian(f),
            }
            values = ", ".join(f"{float(getattr(solver, n)):.3g}" for n in solver.learnable)
            rows.append(
                (
                    name,
                    peak,
                    f"{sigma:g}",
                    paper,
                    *(float(tc.metrics.snr(u, clean)) for u in results.values()),
                    values,
                )
            )
            if (peak, sigma) == (16, 0.1):
                pictures.append({"noisy": f, **results})
    table(
        "SNR in dB",
        ("image", "peak", "sigma", "paper's BCAf", *results, "lam1, lam2, alpha_w, alpha_p"),
        rows,
    )
    draw(output / "bca.png", *pictures)
