"""Train the learned curvature energy and its rule, through denoising and simulated operators.

    python train/fit_prior.py --data PHOTOS -o runs/prior

Each step draws a problem, lets the solver take it part of the way, and learns from the next few
iterations. So the energy is good both early and at rest. A second run in the same folder goes on
from its checkpoint. With --start, it refines the weights of an earlier run at a lower rate. The
result, curvature-prior.safetensors, belongs in torchcurv/priors/.
"""

import copy
import functools
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchcurv as tc
from torchcurv.data._likelihoods import LEAST_COUNT, Camera
from torchcurv.noise._simulate import Random
from torchcurv.priors._curvature import RULE_INPUTS
from torchcurv.solvers._tuning import denoising
from torchcurv.solvers._tuning.descent import FINISH, STAGE, Iterates, descend, looks_of
from torchcurv.solvers._tuning.settings import appearance, read
from torchcurv.training._checkpoint import RunFolder
from torchcurv.training._config import Operator
from torchcurv.training._energy import rate_factor, unguarded
from torchcurv.training._feed import moved
from torchcurv.training._logs import Logs
from torchcurv.training._loop import Objective
from torchcurv.training._operators import (
    Measured,
    measure,
    through_optics,
    through_sensor,
    with_noise,
)
from torchcurv.training._optimiser import Optimiser
from torchcurv.training._recipes import flags, run_recipe
from torchcurv.training._scenes import drawn, solid

KINDS = {"none": 42, "mri": 10, "ct": 17, "reduction": 5, "blur": 9, "mask": 8, "photons": 9}
OPERATORS = Operator(
    fraction=(0.12, 0.7), views=(0.09, 0.6), complex=0.25, kernel=(5, 17), error=0.15
)
SCANNER = Operator(views=(0.5, 1.0))  # For emission tomography.
SCENES = ("dead_leaves", "phantom") * 3 + ("cells", "text", "filaments", "pattern", "spots")
SCENES += ("layers", "stars")
DIM_SCENES = ("cells", "filaments", "spots", "stars", "phantom", "phantom", "dead_leaves")
# The shares of drawn scenes, of colour and of volumes, by the kind of problem.
SHARES = {"none": (0.06, 0.2, 0.02), "photons": (0.6, 0.0, 0.15), "ct": (0.3, 0.0, 0.0)}
OTHER_SHARES = 0.2, 0.06, 0.03
SHAPES = ((48, 4), (48, 4), (56, 3), (72, 2))  # A patch's side, and how many make a batch.
VOLUME = 16, 24, 24
# How many iterations a step learns from, and the most that it runs before those.
TRACED, UNTRACED = (5, 7, 7, 12), (8, 14, 24, 40)
RATE, REFINING_RATE = 0.03, 0.012
OSCILLATION = 0.3  # The weight of the iterates' second difference, which keeps the step stable.
ANCHOR = 0.008  # The weight of the rule's corrections, so that the plain rule stays a good one.
FINISHED = 0.6  # The weight of the error after the finish, against that before it.
FLOOR = 1e-3  # Of a patch's variance, under the logarithm of the error.
DOUBTS = 0.25, 0.04, 0.1
AVERAGING, HELD_OUT = 0.995, 12


class Problem(NamedTuple):
    y: Tensor
    truth: Tensor
    measured: Measured | None
    sigma: Tensor
    camera: Camera | None
    """For photon counts, whose ``sigma`` is one."""
    doubt: Tensor
    """Factors on the appearance, which a task takes from a whole image and not from a patch."""
    untraced: int
    traced: int


def patch(photos: list[Tensor], side: int, colour: bool, rng: Random) -> Tensor:
    while True:  # Flat patches teach little, and a reduced photograph has more detail.
        photo, zoom = rng.choice(photos), 1 if rng.chance(0.4) else rng.log_uniform(0.6, 2.2)
        size = min(round(side * zoom), *photo.shape[1:])
        top, left = (rng.randint(0, n - size) for n in photo.shape[1:])
        x = photo[None, :, top : top + size, left : left + size].float()
        x = x.expand(-1, 3, -1, -1) if colour else x.mean(1, keepdim=True)
        x = F.interpolate(x, (side, side), mode="bicubic", antialias=True)[0]
        if (x[:, 2:] - x[:, :-2]).std() > rng.uniform(0.01, 0.1):
            return x


def images(photos: list[Tensor], kind: str, rng: Random) -> Tensor:
    share, colour, volume = SHARES.get(kind, OTHER_SHARES)
    if rng.chance(volume):
        return solid(VOLUME, rng)
    (side, count), is_colour = rng.choice(SHAPES), rng.chance(colour)
    scenes = DIM_SCENES if kind == "photons" else SCENES
    return torch.stack(
        [
            drawn(rng.choice(scenes), side, is_colour, rng)[0] * rng.uniform(0.3, 1)
            if rng.chance(share)
            else patch(photos, side, is_colour, rng)
            for _ in range(count // (1 + is_colour))
        ]
    )


def counted(x: Tensor, rng: Random) -> tuple[Tensor, Measured, Camera]:
    """Photons through optics or from a scanner, on some background, and with some read noise."""
    x = x.clamp(min=0) + rng.chance(0.5) * rng.log_uniform(0.002, 0.1)
    is_scan = x.ndim == 4 and rng.chance(0.25)
    measured = measure("ct", x, SCANNER, 0, rng) if is_scan else through_optics(x, rng)
    gain = float(measured.data.max()) / rng.log_uniform(8, 3000)
    read_noise = rng.chance(0.6) * rng.uniform(0.5, 4)
    y = torch.poisson(measured.data.clamp(min=0) / gain, rng.generator)
    y = gain * (y + read_noise * rng.normal(y))
    return y, measured, Camera(gain, 0, gain**2 * (read_noise**2 + LEAST_COUNT))


def scanned(x: Tensor, is_exact: bool, rng: Random) -> Measured:
    """X-ray tomography, often of a specimen in air. Unless the scanner ``is_exact``, its detector
    may stray from the model, and its rays are noisier the more they are absorbed.
    """
    if rng.chance(0.4):
        rows, cols = (torch.linspace(-1, 1, n) / rng.uniform(0.6, 1) for n in x.shape[-2:])
        inside = (1 - torch.hypot(rows[:, None], cols)) * x.shape[-1] / rng.uniform(2, 5)
        x = torch.lerp(x, x.new_tensor(0.7), rng.uniform(0, 0.7)) * inside.clamp(0, 1)
    flaw = not is_exact and rng.chance(0.5)
    measured = measure("ct", x, OPERATORS, flaw * OPERATORS.error * rng.random(), rng)
    rays = tuple(range(1, measured.data.ndim))
    spread = (flaw * rng.uniform(0, 1.5) * measured.data / measured.data.amax(rays, True)).exp()
    return measured._replace(support=spread / spread.square().mean(rays, True).sqrt())


def problem(photos: list[Tensor], seed: int, rank: int = 0, kind: str | None = None) -> Problem:
    rng = Random(seed + (rank << 32))
    kind = kind or rng.choices(list(KINDS), list(KINDS.values()))[0]
    x, camera = images(photos, kind, rng), None
    measured: Measured | None
    if kind == "photons":
        (y, measured, camera), sigma = counted(x, rng), torch.ones(len(x))
    else:
        spans = {"none": (0.05, 0.18), "blur": (0.002, 0.03), "ct": (0.00075, 0.015)}
        span, is_exact = spans.get(kind, (0.003, 0.06)), kind != "none" and rng.chance(0.1)
        span = (span[0] / 30, span[0]) if is_exact else span
        span = (0.008, 0.4) if rng.chance(0.35) and kind == "none" else span
        if kind == "ct":
            measured = scanned(x, is_exact, rng)
        elif kind == "blur" and rng.chance(0.6):
            measured = through_optics(x, rng) if rng.chance(0.35) else through_sensor(x, rng)
        else:
            measured = None if kind == "none" else measure(kind, x, OPERATORS, 0, rng)
        levels = [rng.log_uniform(*span) for _ in x]
        y, sigma = with_noise(measured or Measured(x, x, dict, (), 0), levels, rng)
    counts = rng.randint(0, rng.choice(UNTRACED)), rng.choice(TRACED)
    if kind == "none" and rng.chance(0.8):  # As tc.denoise runs it.
        counts = 0, denoising.STEPS - FINISH
    sigma = sigma.view(-1, *(1,) * (x.ndim - 1))
    doubt = torch.cat([(spread * rng.normal(sigma)).exp() for spread in DOUBTS], 1)
    return Problem(
        y, x if measured is None else measured.target, measured, sigma, camera, doubt, *counts
    )


def data_term(task: Problem) -> tc.DataTerm:
    keywords = {} if task.measured is None else task.measured.for_any_boundary()
    data = tc.DataTerm.build(task.y, volume=task.truth.ndim == 5, **keywords)
    if task.camera is not None:
        data = data.replace(likelihood=task.camera.likelihood(data.y), init=None)
    return data


def log_error(square: Tensor, truth: Tensor) -> Tensor:
    floor = FLOOR * (truth.flatten(1).var(1) + 1e-4)
    return (square.flatten(1).mean(1) + floor).log().mean()


def run(prior: tc.CurvaturePrior, rule: Tensor, task: Problem) -> tuple[Tensor, Tensor]:
    """The loss of a descent that goes as a task's would, and the error of its result."""
    solver = tc.LearnedCurvature(
        prior=prior, edge_aware=True, num_iters=100, spatial_dims=task.truth.ndim - 2
    ).to(task.y.device)
    with torch.no_grad():
        data = data_term(task)
        layout, data = data.layout, data.replace(layout=data.layout.as_batch(data.start))
        if task.measured is None:
            start = denoising.first_guess(data, task.sigma)
            here, looks = Iterates(start, start), appearance(data.y, task.sigma)
        else:
            first = read(data, task.sigma, looks_of(data, data.start))
            here = descend(solver, data, first.setting(rule), STAGE)
            looks = looks_of(data, here.image)
            here = here if task.untraced > 2 else Iterates(data.start)  # As a layer starts.
        data = data.replace(init=here.image)
        reading = read(data, task.sigma, task.doubt * looks)
        if task.untraced > 2:
            here = descend(solver, data, reading.setting(rule), task.untraced, here)
            data = data.replace(init=here.image)
            if task.measured is not None:
                reading = read(data, task.sigma, task.doubt * looks_of(data, here.image))
    steps: list[Tensor] = []
    solver = unguarded(prior, data.start) if torch.is_grad_enabled() else solver
    descend(solver, data, reading.setting(rule), task.traced, here, steps.append)
    *_, older, old, u = steps
    last = descend(solver, data.replace(init=u), reading.setting(rule, True), FINISH).image
    before, after = ((layout.restore(x) - task.truth) for x in (u, last))
    before, after = ((x * x.conj()).real for x in (before, after))
    swing = OSCILLATION * ((u - 2 * old + older) ** 2).mean(1, True)
    loss = torch.lerp(
        log_error(before + swing, task.truth), log_error(after + swing, task.truth), FINISHED
    )
    anchor = reading.corrections(rule, False).square().sum(1).mean()
    return loss + ANCHOR * anchor, log_error(after, task.truth)


class Energy(Objective):
    """The prior that learns is ``model.now``, and its running mean is the result."""

    def __init__(self, prior: tc.CurvaturePrior, held_out: list[Tensor], count: int) -> None:
        rule = prior.rule.clone()
        if not rule.any():
            rule[:, :RULE_INPUTS].normal_(0, 0.7)
        mean = copy.deepcopy(prior).requires_grad_(False)
        super().__init__(nn.ModuleDict({"now": prior, "mean": mean}))
        self.model.rule = nn.Parameter(rule)
        # An older checkpoint has no rule.
        self.model.register_load_state_dict_pre_hook(lambda _, x, *rest: x.setdefault("rule", rule))
        self.problems = {k: [problem(held_out, n, kind=k) for n in range(count)] for k in KINDS}

    def forward(self, task: Problem) -> dict[str, Tensor]:
        return {"loss": run(self.model.now, self.model.rule, task)[0]}

    @torch.no_grad()
    def after_step(self, step: int) -> None:
        mean, now = self.model.mean, self.model.now
        pairs = zip(mean.parameters(), now.parameters(), strict=True)
        for old, new in (*pairs, (mean.rule, self.model.rule)):
            old.lerp_(new, max(1 - AVERAGING, 10 / (step + 10)))

    def result(self) -> nn.Module:
        return self.model.mean

    def score(self, task: Problem) -> float:
        if task.measured is not None:
            task = task._replace(untraced=24, traced=8)
        prior = self.model.mean
        return -4.343 * float(run(prior, prior.rule, moved(task, prior.rule.device))[1])

    def validate(self, step: int, logs: Logs) -> tuple[float, str]:
        scores = {k: sum(map(self.score, tasks)) / len(tasks) for k, tasks in self.problems.items()}
        scores["mean"] = sum(KINDS[k] * score for k, score in scores.items()) / sum(KINDS.values())
        logs.validation(step, **scores)
        return scores["mean"], ", ".join(f"{kind} {score:.2f}" for kind, score in scores.items())


def main(arguments: list[str] | None = None) -> None:
    parser = flags(__doc__, steps=5500)
    parser.add_argument("--no-curvature", action="store_true", help="for the ablation")
    parser.add_argument("--start", type=Path, help="the weights of an earlier run")
    parser.add_argument("--held-out", type=int, default=3, help="problems of each kind to score")
    args = parser.parse_args(arguments)
    photos = [tc.io.read(path).pixels.half() for path in sorted(args.data.glob("*.png"))]
    if len(photos) < 2:
        parser.error(f"--data {args.data} must hold two PNG files or more")
    held_out, photos = photos[::HELD_OUT], [x for k, x in enumerate(photos) if k % HELD_OUT]
    torch.manual_seed(0)
    prior = tc.CurvaturePrior(curvature=not args.no_curvature)
    if args.start is not None:
        prior.load_state_dict(tc.load(args.start).state_dict())
    objective = Energy(prior, held_out, args.held_out).to(args.device)
    named = dict(prior.named_parameters())
    filters = [named.pop(name) for name in list(named) if rate_factor(name) < 1]
    filters.append(objective.model.rule)

    def rate(step: int) -> float:
        peak = RATE if args.start is None else REFINING_RATE
        return peak * min((step + 1) / 40, 1, (1 - step / args.steps) / 0.9 + 0.01)

    groups = (filters, rate_factor("filters")), (list(named.values()), 1)
    optimiser = Optimiser(groups, rate, clip=0.1, betas=(0.9, 0.98))
    folder = RunFolder(
        args.output,
        {"--no-curvature": args.no_curvature, "--start": args.start is not None},
        {"model": "CurvaturePrior", "arguments": {"curvature": prior.curvature}},
        weights="curvature-prior.safetensors",
    )
    run_recipe(objective, functools.partial(problem, photos), optimiser, folder, args)


if __name__ == "__main__":
    main()
