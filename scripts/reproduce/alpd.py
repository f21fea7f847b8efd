"""Zhang and Chen: Tables 1 and 2. The paper gives no parameters and no tolerance."""

from pathlib import Path

import torchcurv as tc

from ..report import set12, table
from .common import draw, elastica_energy, solve

A, B, TOLERANCE = 0.015, 0.003, 1e-4


def run(data: Path, output: Path) -> None:
    cameraman, _, peppers = set12(data)[:3]
    f = tc.noise.gaussian(peppers, 10 / 255, seed=0)
    runs = {
        "ALPD": solve(tc.ElasticaALPD(A, B), f, TOLERANCE),
        "ALM": solve(tc.ElasticaALM(A, B), f, TOLERANCE),
    }
    paper = {"ALPD": (33.75, 82), "ALM": (33.56, 142)}
    rows = [
        (
            n,
            paper[n][0],
            float(tc.metrics.psnr(r.image, peppers)),
            paper[n][1],
            r.iterations,
            r.seconds,
            elastica_energy(r.image, f, A, B),
        )
        for n, r in runs.items()
    ]
    header = "method", "paper's dB", "ours", "paper's iterations", "ours", "seconds", "energy"
    table("Peppers at sigma 10/255", header, rows)

    kinds = {"ALPD": tc.ALPDSegmentation, "ALM": tc.ALMSegmentation}
    masks = {name: solve(kind(a=0.1), cameraman, 1e-3) for name, kind in kinds.items()}
    rows = [(n, {"ALPD": 58, "ALM": 105}[n], r.iterations, r.seconds) for n, r in masks.items()]
    table("Segmenting Cameraman", ("method", "paper's iterations", "ours", "seconds"), rows)
    draw(
        output / "alpd.png",
        {"noisy": f} | {name: r.image for name, r in runs.items()},
        {"input": cameraman} | {name: r.image for name, r in masks.items()},
    )
