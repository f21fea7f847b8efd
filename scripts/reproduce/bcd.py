"""He, Wang and Chen. Their images are not published, so the errors compare only loosely."""

from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

import torchcurv as tc

from .. import peers, scenes
from ..report import real_pairs, set12, table
from .baselines import stochastic_inpainting
from .common import draw

SHAPES = {"a": 5.0, "b": 10.0, "lam": 1000.0, "penalty": 1.0, "eps": 0.1, "mu": 0.7, "theta": 0.9}
PHOTOS = {"a": 1.0, "b": 5.0, "lam": 1000.0, "penalty": 1.0, "eps": 1e-3, "mu": 0.5, "theta": 0.999}


METHODS = ("ElasticaBCD", "THC", "SGD", "Adam")
PAPER = (
    (0.0524, 0.0947, 0.2093, 0.2086),
    (0.1316, 0.1799, 0.1637, 0.1368),
    (0.2270, 0.2539, 0.2956, 0.2563),
    (0.0732, 0.0918, 0.0936, 0.0927),
    (0.0360, 0.0503, 0.0450, 0.0528),
)
STEPS = 8000


def _by_thc(clean: Tensor, hole: Tensor, settings: dict[str, float]) -> Tensor:
    """The best of a few penalties, since the paper does not print its own."""
    scale = torch.tensor([1.0, 10, 100]) * settings["a"]
    r1, r2 = torch.cartesian_prod(torch.tensor([0.1, 1]) * settings["a"], scale).T
    solver = tc.ElasticaALM(
        settings["a"], settings["b"], settings["lam"], r1, r2, r2, 10 * settings["b"], num_iters=400
    )
    results = solver(clean.expand(len(r1), 1, -1, -1), missing=hole)[:, 0]
    return min(results, key=lambda u: (u - clean).norm().nan_to_num(torch.inf))


def inpainting(data: Path, output: Path) -> None:
    peppers = torch.nn.functional.avg_pool2d(set12(data)[2], 2)[0]
    cases = {
        "bar": (*scenes.broken_bar(0), SHAPES),
        "diagonal bar": (*scenes.broken_bar(45), SHAPES),
        "disc": (*scenes.broken_disc()[:2], SHAPES),
        "Peppers, half missing": (peppers, torch.rand(peppers.shape) < 0.5, PHOTOS),
        "Peppers, scratched": (peppers, scenes.scratches(len(peppers), 8), PHOTOS),
    }
    rows, pictures = [], []
    for (name, (clean, hole, settings)), paper in zip(cases.items(), PAPER, strict=True):
        start = clean.masked_fill(hole, clean[~hole].mean())  # Where both solvers start, too.
        found = (
            tc.ElasticaBCD(**settings, hole_eps=0, num_iters=200)(clean, missing=hole),
            _by_thc(clean, hole, settings),
            *(
                stochastic_inpainting(kind, start, hole, settings, STEPS)
                for kind in (torch.optim.SGD, torch.optim.Adam)
            ),
        )
        results = dict(zip(METHODS, found, strict=True))
        results |= {
            "TV": tc.inpaint(clean, hole, method="tv"),
            "tc.inpaint": tc.inpaint(clean, hole, method="elastica"),
        }
        errors = [f"{tc.metrics.relative_error(u, clean):.3f}" for u in results.values()]
        beside = (f"{e} ({theirs:.3f})" for e, theirs in zip(errors, paper, strict=False))
        rows.append((name, *beside, *errors[len(paper) :]))
        pictures.append({name: start, **results})
    table("Inpainting, relative error (the paper's, on its own images)", ("image", *results), rows)
    draw(output / "bcd-inpainting.png", *pictures)


def hole_lengths() -> None:
    layer = tc.ElasticaBCD(**SHAPES, num_iters=200)
    bars = {length: scenes.broken_bar(0, hole=length) for length in (20, 8, 4)}
    errors = [f"{tc.metrics.relative_error(layer(x, missing=m), x):.3f}" for x, m in bars.values()]
    table(
        "The bar's error by the hole's length; the paper has 0.052", list(map(str, bars)), [errors]
    )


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


def scans(data: Path, output: Path) -> None:
    """The scans are logarithms already. Each weight is the best for the first of them."""
    noisy, clean = real_pairs(data, "oct")

    def tuned(make: Callable[[float], tc.Solver], start: float) -> tc.Solver:
        return make(
            peers.summit(lambda a: peers.mean_psnr([make(a)(noisy[0])], clean[:1]), start, 1.4)
        )

    methods = {
        "input": lambda x: x,
        "TV": tuned(tc.TotalVariation, 0.25),
        "ElasticaBCD": tuned(lambda a: tc.ElasticaBCD(a, a, penalty=4 * a, num_iters=20), 0.14),
        "tc.despeckle": tc.despeckle,
    }
    results = {name: [method(x) for x in noisy] for name, method in methods.items()}
    row = "26.5 to 27.9", *(peers.mean_psnr(images, clean) for images in results.values())
    table("Real retinal scans, dB", ("paper, on its own scans", *methods), [row])
    draw(output / "bcd-scans.png", {name: u[0][:, 50:350, 300:600] for name, u in results.items()})


def run(data: Path, output: Path) -> None:
    inpainting(data, output)
    hole_lengths()
    residuals()
    speckle(output)
    scans(data, output)
