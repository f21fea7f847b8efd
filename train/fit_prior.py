"""Train the learned curvature energy, through denoising and simulated operators.

    python train/fit_prior.py --data PHOTOS -o runs/prior

Each step draws a problem, lets the solver take it part of the way, and learns from the next few
iterations. So the energy is good both early and at rest. A second run in the same folder goes on
from its checkpoint. The result, curvature-prior.safetensors, belongs in torchcurv/priors/.
"""

import copy
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchcurv as tc
from torchcurv.data._operators import as_channels
from torchcurv.noise._simulate import Random
from torchcurv.solvers._tuning.settings import expected_contrast, setting_for
from torchcurv.training._checkpoint import RunFolder
from torchcurv.training._config import Operator
from torchcurv.training._feed import moved
from torchcurv.training._logs import Logs
from torchcurv.training._loop import Objective
from torchcurv.training._operators import Measured, as_pair, measure, with_noise
from torchcurv.training._optimiser import Optimiser
from torchcurv.training._recipes import flags, run_recipe
from torchcurv.training._scenes import drawn

KINDS = {"none": 28, "mri": 18, "ct": 20, "reduction": 11, "blur": 8, "mask": 15}
OPERATORS = Operator(fraction=(0.12, 0.6), views=(0.09, 0.5), complex=0.25)
SCENES = ("dead_leaves", "phantom") * 3 + (
    "cells",
    "text",
    "filaments",
    "pattern",
    "spots",
    "layers",
)
DRAWN, COLOUR = 0.2, 0.08
SHAPES = ((48, 4), (48, 4), (56, 3), (72, 2))  # A patch's side, and how many make a batch.
# How many iterations a step learns from, and the most that it runs before those.
TRACED, UNTRACED = (7, 9, 9, 19), (14, 14, 30, 45)
RATE, FILTERS = 0.03, 1 / 6  # The learning rate, and the filters' factor on it.
OSCILLATION = 0.2  # The weight of the iterates' second difference, which keeps the step stable.
FLOOR = 1.5e-4  # Under the logarithm of the error, so that blank patches do not rule.
AVERAGING, HELD_OUT = 0.995, 12


class Problem(NamedTuple):
    y: Tensor
    truth: Tensor
    measured: Measured | None
    parameters: dict[str, Tensor]
    """Those of the solver, as a task would set them."""
    untraced: int
    traced: int


def patch(photos: list[Tensor], side: int, colour: bool, rng: Random) -> Tensor:
    if rng.chance(DRAWN):
        return drawn(rng.choice(SCENES), side, colour, rng)[0] * rng.uniform(0.3, 1)
    while True:  # Flat patches teach little, and a reduced photograph has more detail.
        photo, zoom = rng.choice(photos), 1 if rng.chance(0.4) else rng.uniform(1, 2.2)
        size = min(round(side * zoom), *photo.shape[1:])
        top, left = (rng.randint(0, n - size) for n in photo.shape[1:])
        x = photo[None, :, top : top + size, left : left + size].float()
        x = x.expand(-1, 3, -1, -1) if colour else x.mean(1, keepdim=True)
        x = F.interpolate(x, (side, side), mode="bicubic", antialias=True)[0]
        if (x[:, 2:] - x[:, :-2]).std() > rng.uniform(0.01, 0.1):
            return x


def data_keywords(measured: Measured | None) -> dict[str, object]:
    keywords = {} if measured is None else measured.keywords()
    if measured is not None and "kernel" in keywords:
        return {"operator": as_pair(keywords, measured.target)}
    return keywords


def parameters_for(y: Tensor, measured: Measured | None, sigma: Tensor, rng: Random) -> dict:
    data, sigma = tc.DataTerm.build(y, **data_keywords(measured)), sigma.view(-1, 1, 1, 1)
    # A patch's contrast is not that of the whole image, from which a task takes its scale.
    contrast = (0.2 * rng.normal(sigma)).exp() * expected_contrast(data)
    lam, scale, noise, _ = setting_for(data, sigma, contrast)
    return {"lam": lam.flatten(), "scale": scale.flatten(), "noise": noise.flatten()}


def problem(photos: list[Tensor], seed: int, rank: int = 0, kind: str | None = None) -> Problem:
    rng = Random(seed + (rank << 32))
    (side, count), colour = rng.choice(SHAPES), rng.chance(COLOUR)
    x = torch.stack([patch(photos, side, colour, rng) for _ in range(count // (1 + colour))])
    kind = kind or rng.choices(list(KINDS), list(KINDS.values()))[0]
    span = {"none": (0.02, 0.2), "blur": (0.002, 0.03)}.get(kind, (0.003, 0.06))
    levels = [rng.log_uniform(*span) for _ in x]
    measured = None if kind == "none" else measure(kind, x, OPERATORS, 0, rng)
    seen = measured or Measured(x, x, dict, (), 0)
    y, sigma = with_noise(seen, levels, rng)
    counts = rng.randint(0, rng.choice(UNTRACED)), rng.choice(TRACED)
    return Problem(y, seen.target, measured, parameters_for(y, measured, sigma, rng), *counts)


def iterates(layer: tc.LearnedCurvature, task: Problem) -> Iterator[Tensor]:
    return layer.iterates(task.y, **data_keywords(task.measured), **task.parameters)


def log_error(square: Tensor) -> Tensor:
    return (square.mean((1, 2, 3)) + FLOOR).log().mean()


class Energy(Objective):
    """The prior that learns is ``model.now``, and its running mean is the result."""

    def __init__(self, prior: tc.CurvaturePrior, held_out: list[Tensor], count: int) -> None:
        mean = copy.deepcopy(prior).requires_grad_(False)
        super().__init__(nn.ModuleDict({"now": prior, "mean": mean}))
        longest = max(UNTRACED) + max(TRACED)
        self.layer = tc.LearnedCurvature(prior=prior, num_iters=longest)
        self.judge = tc.LearnedCurvature(prior=mean, num_iters=40)
        self.problems = {k: [problem(held_out, n, kind=k) for n in range(count)] for k in KINDS}

    def forward(self, task: Problem) -> dict[str, Tensor]:
        each = iterates(self.layer, task)
        with torch.no_grad():
            for _ in range(task.untraced):
                next(each)
        *_, older, old, u = map(as_channels, itertools.islice(each, task.traced))
        error, swing = u - as_channels(task.truth), u - 2 * old + older
        return {"loss": log_error(error**2 + OSCILLATION * swing**2)}

    @torch.no_grad()
    def after_step(self, step: int) -> None:
        for mean, now in zip(self.result().parameters(), self.model.now.parameters(), strict=True):
            mean.lerp_(now, max(1 - AVERAGING, 10 / (step + 10)))

    def result(self) -> nn.Module:
        return self.model.mean

    def score(self, task: Problem) -> float:
        task = moved(task, next(self.parameters()).device)
        u = self.judge(task.y, **data_keywords(task.measured), **task.parameters)
        return -4.343 * float(log_error(as_channels(u - task.truth) ** 2))

    def validate(self, step: int, logs: Logs) -> tuple[float, str]:
        scores = {k: sum(map(self.score, tasks)) / len(tasks) for k, tasks in self.problems.items()}
        scores["mean"] = sum(scores.values()) / len(scores)
        logs.validation(step, **scores)
        return scores["mean"], ", ".join(f"{kind} {score:.2f}" for kind, score in scores.items())


def main(arguments: list[str] | None = None) -> None:
    parser = flags(__doc__, steps=7000)
    parser.add_argument("--no-curvature", action="store_true", help="for the ablation")
    parser.add_argument("--held-out", type=int, default=3, help="problems of each kind to score")
    args = parser.parse_args(arguments)
    photos = [tc.io.read(path).pixels.half() for path in sorted(args.data.glob("*.png"))]
    if len(photos) < 2:
        parser.error(f"--data {args.data} must hold two PNG files or more")
    held_out, photos = photos[::HELD_OUT], [x for k, x in enumerate(photos) if k % HELD_OUT]
    torch.manual_seed(0)
    prior = tc.CurvaturePrior(curvature=not args.no_curvature)
    objective = Energy(prior, held_out, args.held_out).to(args.device)
    named = dict(prior.named_parameters())
    filters = [named.pop(name) for name in list(named) if "filters" in name or "_slopes" in name]

    def rate(step: int) -> float:
        return RATE * min((step + 1) / 40, 1, (1 - step / args.steps) / 0.9 + 0.01)

    groups = (filters, FILTERS), (list(named.values()), 1)
    optimiser = Optimiser(groups, rate, clip=0.1, betas=(0.9, 0.98))
    run = RunFolder(
        args.output,
        {"--no-curvature": args.no_curvature},
        {"model": "CurvaturePrior", "arguments": {"curvature": prior.curvature}},
        weights="curvature-prior.safetensors",
    )
    run_recipe(objective, functools.partial(problem, photos), optimiser, run, args)


if __name__ == "__main__":
    main()
