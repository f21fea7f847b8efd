"""Draw the manual's pictures into docs/img: ``python -m scripts.figures``."""

from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor

import torchcurv as tc

from . import problems, scenes
from .reproduce.common import draw

FOLDER = Path(__file__).parents[1] / "docs" / "img"


def scored(clean: Tensor, images: dict[str, Tensor]) -> dict[str, Tensor]:
    return {f"{name}, {tc.metrics.psnr(u, clean).item():.1f} dB": u for name, u in images.items()}


def reconstructions() -> None:
    face = scenes.portrait()[None, :, 30:190, 50:210]
    ct = problems.scanner(160, torch.arange(0, 180, 6), 230, 70.0)
    y = tc.noise.gaussian(ct[0](face), 0.003, seed=0)
    results = {"least squares": _least_squares(y, ct)}
    results |= {"TV": tc.reconstruct(y, ct, method="tv"), "the default": tc.reconstruct(y, ct)}
    draw(FOLDER / "reconstruct.png", {"CT from 30 views": face} | scored(face, results))

    # Bars that grow finer, and dots that grow fainter, under a threefold reduction.
    chart, across = torch.full((1, 1, 96, 96), 0.3), torch.arange(80)
    chart[..., 8:44, 8:88] += 0.5 * (torch.sin(0.35 * across + 0.012 * across**2) > 0)
    for k in range(6):
        chart[..., 58:60, 12 + 14 * k : 14 + 14 * k] += 0.6 * 0.6**k
    chart[..., 76:86:4, 8:88:4] = 0.9
    reduce = partial(F.avg_pool2d, kernel_size=3)
    y, first = tc.noise.gaussian(reduce(chart), 0.01, seed=0), torch.zeros_like(chart)
    results = {
        name: tc.reconstruct(y, reduce, 0.01, method=method, init=first)
        for name, method in (("TV", "tv"), ("energy", "learned-curvature"), ("network", "curvnet"))
    }
    draw(FOLDER / "invented-detail.png", {"original": chart, "measured": y} | results)


def learned_energy() -> None:
    """Its finest filters at a slanting level line, what it charges, and its descent."""
    prior, figure = tc.CurvaturePrior.pretrained(), Figure((10, 4.6), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(1, 2.6))
    bank = prior.levels[0].filters
    parts = bank(torch.ones(1))[: 3 * bank.responses].view(3, -1, 5, 5)[:, : -bank.vectors]
    top.suptitle("The finest filters, for a level line at 45°")
    for axes, taps in zip(top.subplots(1, parts.shape[1]), parts[0] + parts[2], strict=True):
        axes.imshow(taps / taps.abs().max(), cmap="RdBu_r", vmin=-1, vmax=1)
        axes.set(xticks=[], yticks=[])

    heights, bends, descent = bottom.subplots(1, 3)
    (y, x), steps = scenes.grid(96), torch.linspace(0, 20, 60)
    for name, shape in (("an edge", x > 0), ("a line", x == 0.5)):
        costs = prior(steps.view(-1, 1, 1, 1) * shape, 1.0) / 96
        heights.plot(steps, costs, label=name)
    heights.set(xlabel="contrast over scale", ylabel="energy for each pixel of length")
    heights.legend()
    radii = torch.arange(2.0, 36)
    discs = (radii.view(-1, 1, 1, 1) + 0.5 - torch.hypot(y, x)).clamp(0, 1)
    bends.plot(1 / radii, prior(10 * discs, 1.0) / (2 * torch.pi * radii))
    bends.set(xlabel="curvature of a disc's outline", ylabel="energy for each pixel of length")
    face, missing = scenes.portrait()[:, 70:166, 80:176], torch.rand(96, 96) < 0.8
    layer = tc.LearnedCurvature(lam=100.0, noise=0.1)
    descent.plot(layer.solve(face, missing=missing, tol=0, max_iters=60, history=True).energies)
    descent.set(xlabel="iteration", ylabel="energy, filling a mask")
    figure.savefig(FOLDER / "learned-curvature.png", dpi=90)


def _least_squares(y: Tensor, operator: tuple[problems.Map, problems.Map]) -> Tensor:
    forward, adjoint = operator
    return tc.ops.conjugate_gradient(lambda u: adjoint(forward(u)), adjoint(y), 30)


@torch.no_grad()
def main() -> None:
    torch.manual_seed(0)
    colour = scenes.portrait(colour=True)[:, 30:190, 50:210]
    face, noisy = colour.mean(0, keepdim=True), tc.noise.simulate(colour, "camera", 0.07, seed=0)
    results = {
        "camera noise": noisy,
        "TV": tc.denoise(noisy, method="tv"),
        "CurvNet": tc.denoise(noisy),
    }
    draw(FOLDER / "denoise.png", {"original": colour} | scored(colour, results))

    f = tc.noise.gaussian(face, 0.1)
    image, maps = tc.CurvNet.pretrained()(f, 0.1, return_maps=True)
    fields = {
        "a": maps.a / maps.a.max(),
        "b": maps.b / maps.b.max(),
        "v, along rows": 0.5 + maps.offset[1],
    }
    draw(FOLDER / "curvnet.png", {"noisy": f, **fields, "result": image})

    salted = torch.where(torch.rand_like(face) < 0.2, torch.rand_like(face).round(), face)
    fits = {
        "l2": tc.TotalVariation(0.25)(salted),
        "l1": tc.TotalVariation(0.6, fidelity="l1")(salted),
    }
    draw(FOLDER / "total-variation.png", scored(face, {"impulses": salted, **fits}))

    f = tc.noise.gaussian(scenes.ramp() + 0.25 * scenes.shapes(96) - 0.1, 0.1)
    kinds = {"splitting": tc.ElasticaSplitting, "ALPD": tc.ElasticaALPD, "ALM": tc.ElasticaALM}
    smooth = {name: kind(a=0.1, b=0.1, num_iters=400)(f) for name, kind in kinds.items()}
    draw(FOLDER / "elastica.png", {"noisy": f, "TV": tc.TotalVariation(0.15)(f), **smooth})

    x, ramp = scenes.disc_and_bar(), tc.noise.gaussian(scenes.ramp(), 0.05)
    layer = tc.ElasticaSplitting(0.1, staggered=True, num_iters=600)
    settings = {
        "b = 0, tau = 0.01": (0.0, 0.01),
        "b = 0, tau = 0.1": (0.0, 0.1),
        "b = 2, tau = 0.1": (2.0, 0.1),
    }
    draw(
        FOLDER / "elastica-b.png",
        *(
            {"input": f} | {n: layer(f, b=b, tau=t) for n, (b, t) in settings.items()}
            for f in (ramp, x)
        ),
    )

    rows = [
        {"input": x.masked_fill(hole, 0.5)}
        | {m: tc.inpaint(x, hole, method=m) for m in ("tv", "elastica")}
        for x, hole in (scenes.broken_bar(45), scenes.broken_disc()[:2])
    ]
    draw(FOLDER / "inpaint.png", *rows)

    land = scenes.developable()
    f = tc.noise.gaussian(land, 0.07)
    surfaces = {
        "noisy": f,
        "TV": tc.TotalVariation(0.08)(f),
        "Gaussian curvature": tc.GaussianCurvature(0.01, 8.0, 0.3, num_iters=400)(f),
    }
    slopes = {name: z.diff() for name, z in ({"truth": land} | surfaces).items()}
    draw(FOLDER / "gaussian-curvature.png", slopes, low=-0.2, high=0.2)

    f = tc.noise.poisson_gaussian(face, 16, 0.05)
    results = {
        "noisy": f,
        "TV, l2": tc.denoise(f, float((f - face).std()), method="tv"),
        "BCAf": tc.denoise_poisson_gaussian(f, method="bcaf"),
        "CurvNet": tc.denoise_poisson_gaussian(f),
    }
    draw(FOLDER / "poisson-gaussian.png", scored(face, results))

    whole, gaps = scenes.broken_letters()
    f = tc.noise.gaussian(torch.cat(list(whole * ~gaps), -1), 0.2)
    masks = {f"b = {b}": tc.segment(f, b=b, method="bcd") for b in (0, 300)}
    draw(FOLDER / "segmentation.png", {"noisy": f, **masks})
    reconstructions()
    learned_energy()


if __name__ == "__main__":
    main()
