"""Train the learned curvature energy, through denoising and simulated operators.

    python train/fit_prior.py --data PHOTOS -o runs/prior

A pool holds problems that are partly solved. Each step takes one of them a few iterations further,
and learns from where it ends. So every iteration serves the training, and the energy is good both
early and at rest. A second run in the same folder goes on from its checkpoint. The result,
curvature-prior.safetensors, belongs in torchcurv/priors/.
"""

import argparse
import copy
import time
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

import torchcurv as tc
from torchcurv._utils.archive import model_state, read_archive, write_archive
from torchcurv.data._operators import as_channels
from torchcurv.models._reconstructor import data_term
from torchcurv.noise._simulate import Random
from torchcurv.ops._lattice import Lattice
from torchcurv.priors._curvature import energy_and_gradient
from torchcurv.solvers._core.calls import keep_temporaries_on_heap
from torchcurv.solvers._learned_curvature import MOMENTUM, TAU, gradient_step
from torchcurv.tasks._shared.learned import Setting, setting_for
from torchcurv.training._config import Operator
from torchcurv.training._operators import as_pair, measure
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
POOL, TRACED = 16, (6, 8, 8, 18)  # How many problems wait, and how many iterations a step takes.
RATES = {"filters": 0.005, "others": 0.03}
OSCILLATION = 0.2  # The weight of the iterates' second difference, which keeps TAU stable.
FLOOR = 1.5e-4  # Under the logarithm of the error, so that blank patches do not rule.
AVERAGING, SAVE_EVERY, HELD_OUT = 0.995, 500, 12


@dataclass
class Task:
    data: tc.DataTerm
    setting: Setting
    truth: Tensor
    u: Tensor
    target: Tensor
    age: int = 0
    visits: int = 1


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


def new_task(photos: list[Tensor], rng: Random, kind: str | None = None) -> Task:
    (side, count), colour = rng.choice(SHAPES), rng.chance(COLOUR)
    x = torch.stack([patch(photos, side, colour, rng) for _ in range(count // (1 + colour))])
    kind = kind or rng.choices(list(KINDS), list(KINDS.values()))[0]
    levels = {"none": (0.02, 0.2), "blur": (0.002, 0.03)}.get(kind, (0.003, 0.06))
    sigma = torch.tensor([rng.log_uniform(*levels) for _ in x]).view(-1, 1, 1, 1)
    y, keywords, support = x, {}, 1.0
    if kind != "none":
        measured = measure(kind, x, OPERATORS, 0, rng)
        y, x, support = measured.data, measured.target, measured.support
        keywords = measured.keywords(x.device)
        keywords = {"operator": as_pair(keywords, x)} if kind == "blur" else keywords
    if isinstance(support, float):
        sigma, support = sigma * support, 1.0
    noise = (
        torch.complex(rng.normal(y.real), rng.normal(y.real)) if y.is_complex() else rng.normal(y)
    )
    y = y + support * sigma.view(-1, *(1,) * (y.ndim - 1)) * noise
    data, _ = data_term(y, keywords, Lattice())
    assert isinstance(data, tc.DataTerm)
    # A patch's contrast is not that of the whole image, from which a task takes its scale.
    setting = setting_for(data, sigma, factor=(0.2 * rng.normal(sigma)).exp())
    return Task(data, setting, as_channels(x), data.start, data.start, 0, rng.randint(2, 5))


def advance(prior: tc.CurvaturePrior, task: Task, count: int) -> list[Tensor]:
    """The solver's iterations without its safeguard, which passes no gradient where it acts."""
    (lam, scale, noise), data, u, last = task.setting, task.data, task.u, task.target
    tables, iterates = prior._tables(noise, u, data.grid), []
    for age in range(task.age, task.age + count):
        gradient = energy_and_gradient(u, scale, tables, data.grid)[1]
        target = gradient_step(u, gradient, data, lam, u.new_tensor(TAU))
        u, last = target + min(MOMENTUM, age / (age + 3)) * (target - last), target
        iterates.append(u)
    task.u, task.target, task.age = u.detach(), last.detach(), task.age + count
    return iterates


def log_error(square: Tensor) -> Tensor:
    return (square.mean((1, 2, 3)) + FLOOR).log().mean()


@torch.no_grad()
def validate(prior: tc.CurvaturePrior, photos: list[Tensor]) -> str:
    rng, scores = Random(0), {}
    for kind in KINDS:
        tasks = [new_task(photos, rng, kind) for _ in range(3)]
        errors = [log_error((advance(prior, t, 40)[-1] - t.truth) ** 2) for t in tasks]
        scores[kind] = -4.343 * float(sum(errors)) / len(errors)
    scores["mean"] = sum(scores.values()) / len(scores)
    return ", ".join(f"{kind} {score:.2f}" for kind, score in scores.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder of photographs")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=7000)
    parser.add_argument("--no-curvature", action="store_true", help="for the ablation")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    keep_temporaries_on_heap()
    torch.manual_seed(0)
    photos = [tc.io.read(path).pixels.half() for path in sorted(args.data.glob("*.png"))]
    held_out, photos = photos[::HELD_OUT], [x for k, x in enumerate(photos) if k % HELD_OUT]

    prior = tc.CurvaturePrior(curvature=not args.no_curvature)
    models = torch.nn.ModuleDict({"now": prior, "mean": copy.deepcopy(prior)})
    groups = {key: [] for key in RATES}
    for name, parameter in prior.named_parameters():
        groups["filters" if "filters" in name or "_slopes" in name else "others"].append(parameter)
    optimiser = torch.optim.Adam(
        [{"params": group} for group in groups.values()], betas=(0.9, 0.98)
    )
    checkpoint, first = args.output / "checkpoint.safetensors", 0
    if checkpoint.exists():  # Adam's moments and the pool fill again within a few steps.
        tensors, header = read_archive(checkpoint)
        models.load_state_dict(model_state(tensors))
        first = header["step"]

    rng, pool, began = Random(first), [], time.monotonic()
    for step in range(first, args.steps):
        rate = min((step - first + 1) / 40, 1, (1 - step / args.steps) / 0.9 + 0.01)
        for group, most in zip(optimiser.param_groups, RATES.values(), strict=True):
            group["lr"] = most * rate
        if len(pool) < POOL:
            with torch.no_grad():
                pool.append(new_task(photos, rng))
                advance(prior, pool[-1], rng.randint(0, 14))
        task = pool.pop(rng.randrange(len(pool)))
        *_, older, old, u = advance(prior, task, rng.choice(TRACED))
        optimiser.zero_grad()
        log_error((u - task.truth) ** 2 + OSCILLATION * (u - 2 * old + older) ** 2).backward()
        if torch.nn.utils.clip_grad_norm_(prior.parameters(), 0.1).isfinite():
            optimiser.step()
            task.visits -= 1
            pool += [task] * (task.visits > 0)
        for mean, now in zip(models["mean"].parameters(), prior.parameters(), strict=True):
            mean.data.lerp_(now.data, max(1 - AVERAGING, 10 / (step + 10)))
        if (done := step + 1) % SAVE_EVERY == 0 or done == args.steps:
            state = {f"model.{name}": value for name, value in models.state_dict().items()}
            write_archive(checkpoint, "checkpoint", state, step=done)
            tc.save(models["mean"], args.output / "curvature-prior.safetensors")
            seconds = time.monotonic() - began
            print(f"step {done}, {seconds:.0f} s: {validate(models['mean'], held_out)}", flush=True)


if __name__ == "__main__":
    main()
