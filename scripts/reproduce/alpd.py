"""Zhang and Chen: Tables 1 and 2. The paper gives no parameters and no tolerance."""

import itertools
from pathlib import Path

from torch import Tensor

import torchcurv as tc

from ..report import set12, table
from .baselines import printed_alpd
from .common import draw, elastica_energy, solve

A, B, TOLERANCE = 0.015, 0.003, 1e-4


def as_printed(clean: Tensor) -> None:
    f, rows = tc.noise.gaussian(clean, 10 / 255, seed=0), []
    for (a, b), tau in itertools.product(((A, B), (0.1, 0.1)), (0.2, 1.0, 5.0)):
        results = [printed_alpd(f, a, b, tau, gamma, 200) for gamma in (0.01, 0.1, 1.0)]
        results.append(tc.ElasticaALPD(a, b, tau=tau, num_iters=200)(f))
        errors = (float(-10 * (u - clean).square().mean().log10()) for u in results)
        rows.append((f"{a}, {b}", tau, *errors))
    title = f"As printed, after 200 iterations, dB; the input has {tc.metrics.psnr(f, clean):.2f}"
    table(title, ("a, b", "tau", "gamma = 0.01", "0.1", "1", "ElasticaALPD"), rows)


def run(data: Path, output: Path) -> None:
    cameraman, _, peppers = set12(data)[:3]
    as_printed(peppers[0, 64:192, 64:192])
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
