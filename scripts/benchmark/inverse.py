"""The solvers on inverse problems, each at its best setting."""

import functools
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from statistics import mean
from typing import Any

import torch
from torch import Tensor

import torchcurv as tc

from .. import problems, scenes
from ..peers import climb, summit
from ..problems import Problem, against
from ..report import fastest, seconds, table
from .release import earlier

Run = Callable[[float, float], Tensor]
"""From a weight on the prior, and a factor on the model's second setting, to an image."""


def _deepinv(problem: Problem, name: str, start: Tensor | None = None) -> Run:
    """FISTA, with deepinv's denoiser as the proximal map. The operators have a norm of one."""
    import deepinv

    (forward, adjoint), y = problem.operator, problem.y
    physics = deepinv.physics.LinearPhysics(A=lambda u, **_: forward(u), A_adjoint=adjoint)

    def run(weight: float, _: float) -> Tensor:
        denoiser = getattr(deepinv.models, f"{name}Denoiser")(n_it_max=10)
        return deepinv.optim.optim_builder(
            "FISTA",
            prior=deepinv.optim.PnP(denoiser),
            data_fidelity=deepinv.optim.L2(),
            params_algo={"stepsize": 1.0, "g_param": weight, "a": 3},
            max_iter=200,
        )(y, physics, init=None if start is None else (start, start))

    return run


def _models(problem: Problem, start: Tensor) -> dict[str, Run]:
    """The curvature models go on from ``start``, since they are not convex."""
    y, given = problem.y, {"operator": problem.operator}

    def elastica(solver: tc.Solver) -> Run:
        return lambda w, b: solver(y, b=0.01 * b, lam=0.1 / w, init=start, **given)

    def counts(solver: tc.Solver) -> Run:
        return lambda w, share: solver(y, lam1=2 / w, lam2=2 * share / w, **given)

    gaussian = tc.GaussianCurvature(gamma=5.0, momentum=0.85, num_iters=60)
    bcd = tc.ElasticaBCD(eps=0.02, num_iters=30)
    return {
        "`TotalVariation`, 300 iterations": lambda w, _: tc.TotalVariation(w, num_iters=300)(
            y, **given
        ),
        "`TotalVariation`, its default 50": lambda w, _: tc.TotalVariation(w)(y, **given),
        "`ElasticaSplitting`": elastica(tc.ElasticaSplitting(momentum=0.85, num_iters=100)),
        "`ElasticaSplitting`, symmetric": elastica(
            tc.ElasticaSplitting(momentum=0.85, symmetric=True, num_iters=100)
        ),
        "`ElasticaALM`": elastica(tc.ElasticaALM()),
        "`ElasticaALPD`": elastica(tc.ElasticaALPD()),
        "`ElasticaBCD`": lambda w, b: bcd(
            y, b=0.01 * b, penalty=0.1 * b**0.5, lam=0.1 / w, init=start, **given
        ),
        "`GaussianCurvature`": lambda w, s: gaussian(
            y, alpha=0.5 * s, beta=1.4 * w / s, init=start, **given
        ),
        "`BCA`": counts(tc.BCA()),
        "`BCAf`": counts(tc.BCAf()),
        "deepinv's TV": _deepinv(problem, "TV"),
        "deepinv's TGV, from our TV": _deepinv(problem, "TGV", start),
    }


def _tuned(problem: Problem, run: Run, weight: float, has_second: bool) -> tuple[float, ...]:
    """The best score along each setting in turn, its weight, and the time of that call."""

    @functools.cache
    def trial(w: float, second: float) -> tuple[float, float]:
        images: list[Tensor] = []
        taken = seconds(lambda: images.append(run(w, second)))
        return problem.score(images[0]), taken

    def score(w: float, second: float = 1.0) -> float:
        return trial(float(f"{w:.4g}"), float(f"{second:.4g}"))[0]

    weight, second = summit(score, weight, 2.0), 1.0
    if has_second:
        second = summit(partial(score, weight), second, 3.0)
    weight = summit(lambda w: score(w, second), weight, 2**0.5)
    if has_second:
        second = summit(partial(score, weight), second, 3**0.5)
    best, taken = trial(float(f"{weight:.4g}"), float(f"{second:.4g}"))
    return best, weight, taken


@torch.no_grad()
def solvers(args: Namespace) -> None:
    cases, starts = problems.simulated(args.data), []
    for problem in cases.values():
        tv = _models(problem, problem.y)["`TotalVariation`, its default 50"]
        weight = _tuned(problem, tv, (problem.sigma or 0) / 4, False)[1]
        starts.append((problem, weight, _models(problem, tv(weight, 1))))

    def rows() -> Iterator[tuple[object, ...]]:
        for name in starts[0][2]:
            if args.only and not any(word in name for word in args.only):
                continue
            has_second = "Total" not in name and "deepinv" not in name
            found = [_tuned(p, runs[name], w, has_second) for p, w, runs in starts]
            scores, _, times = zip(*found, strict=True)
            yield name, *scores, mean(scores), mean(times)

    table("Every solver, tuned for each problem, dB", ("", *cases, "mean", "seconds"), rows())


@torch.no_grad()
def keywords(args: Namespace) -> None:
    colour = scenes.portrait(colour=True)[None, :, 40:168, 60:188]
    down, along = torch.meshgrid([torch.arange(128) % 2] * 2, indexing="ij")
    bayer = torch.stack([down + along != k for k in range(3)])
    noisy, score = tc.noise.gaussian(colour, 0.1, seed=0), against(colour)
    kinds: dict[str, Any] = {
        "TotalVariation": tc.TotalVariation,
        "ElasticaSplitting": partial(tc.ElasticaSplitting, momentum=0.85, num_iters=60),
        "ElasticaALPD": tc.ElasticaALPD,
        "ElasticaALM": tc.ElasticaALM,
    }

    def best(layer: tc.Solver, y: Tensor, lam: float, **given: Any) -> float:
        return climb(lambda lam: score(layer(y, lam=lam, **given)), lam, 1.5)

    def rows() -> Iterator[tuple[object, ...]]:
        for name, kind in kinds.items():
            layers = [kind(coupled=on) for on in (False, True)]
            denoised = [best(layer, noisy, 1.0) for layer in layers]
            yield name, *denoised, *(best(layer, colour, 60.0, missing=bayer) for layer in layers)

    header = "", "denoising, separate", "coupled", "demosaicing, separate", "coupled"
    table("Channels that share their edges, on a portrait, dB", header, rows())

    phantom = (scenes.circles(96) * (torch.hypot(*scenes.grid(96)) < 46))[None, None]

    def scans() -> Iterator[tuple[object, ...]]:
        for views in (6, 12):
            operator = problems.scanner(96, torch.arange(views) * 180 / views, 136, 30.0)
            y, score = tc.noise.gaussian(operator[0](phantom), 0.02, seed=0), against(phantom)
            tv = partial(tc.TotalVariation(num_iters=150), y, operator=operator)
            yield (
                views,
                *(
                    climb(lambda a: score(tv(a=a, bounds=ends)), 0.003, 2.0)  # noqa: B023
                    for ends in (None, (0, None), (0, 1))
                ),
            )

    table("TV on a CT of discs, dB", ("views", "no bounds", "not negative", "0 to 1"), scans())


@torch.no_grad()
def convergence(args: Namespace) -> None:
    y, (forward, adjoint), *_ = problems.tooth(args.data)
    calls = []

    def counted(u: Tensor) -> Tensor:
        calls.append(None)
        return forward(u)

    def run(count: int) -> tuple[int, float]:
        calls.clear()
        u = tc.TotalVariation(3.0, num_iters=count)(y, operator=(counted, adjoint))
        energy = 3 * tc.ops.norm(tc.ops.grad(u)).sum() + (forward(u) - y).square().sum() / 2
        return len(calls), float(energy)

    least, found = run(1500)[1], {count: run(count) for count in (25, 50, 100)}
    rows = [(n, pairs, 100 * (energy / least - 1)) for n, (pairs, energy) in found.items()]
    header = "iterations", "pairs of operator calls", f"% over the least energy, {least:.1f}"
    table("TV on the tooth at a = 3", header, rows)


@torch.no_grad()
def against_release(args: Namespace) -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        for name, (y, operator, sigma, score) in problems.simulated(args.data).items():
            layers = (p.TotalVariation((sigma or 0) / 4) for p in (earlier(args), tc))
            calls = [partial(layer, y, operator=operator) for layer in layers]
            before, now = fastest(*calls, budget=3)
            yield name, now / before, *(score(call()) for call in calls)

    table("TV with an operator", ("", "time, now over before", "dB before", "now"), rows())
