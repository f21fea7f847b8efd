"""Fit the tables of ``torchcurv/tasks/_shared/rules.py`` by autograd, and print them.

    python train/fit_rules.py --data PHOTOS [RULE ...]

Each starts from its solver's defaults, with no dependence on the image.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor
from torchvision.transforms import v2

import torchcurv as tc
from torchcurv.tasks._shared.rules import RULES

BATCH, SIDE = 8, 80
SOLVERS = {"tv": tc.TotalVariation, "elastica": tc.ElasticaALM, "bca": tc.BCA, "bcaf": tc.BCAf}
SOLVERS |= dict.fromkeys(("gaussian-curvature", "surface"), tc.GaussianCurvature)


def log_uniform(low: float, high: float) -> Tensor:
    return torch.empty(BATCH).uniform_(math.log(low), math.log(high)).exp()


def crops(images: list[Tensor], side: int) -> Tensor:
    """Grey views, picked without regard to their detail, which would bias the weights."""
    view = v2.RandomResizedCrop(side, (0.03, 0.3), (1, 1), v2.InterpolationMode.BICUBIC)
    chosen = torch.randint(len(images), (BATCH,)).tolist()
    return torch.stack([view(images[k]).mean(0, True) for k in chosen]).clamp(0, 1)


def surface() -> Tensor:
    """Cones and pyramids with cut tops, or fractal terrain; slopes are of order one."""
    if torch.rand(()) < 0.4:
        k = torch.fft.fftfreq(2 * SIDE)
        decay = (k[:, None] ** 2 + k**2 + 1e-4) ** -(1.1 + 0.6 * torch.rand(()))
        z = torch.fft.ifft2(torch.fft.fft2(torch.randn_like(decay)) * decay).real[:SIDE, :SIDE]
        return z / z.diff().std()
    z = torch.zeros(SIDE, SIDE)
    for _ in range(3):
        y, x = torch.meshgrid(
            *(torch.arange(SIDE) - SIDE * torch.rand(()) for _ in "yx"), indexing="ij"
        )
        turn = math.pi * torch.rand(())
        p, q = x * turn.cos() + y * turn.sin(), y * turn.cos() - x * turn.sin()
        radius = torch.hypot(p, q) if torch.rand(()) < 0.5 else torch.maximum(p.abs(), q.abs())
        z = torch.maximum(
            z, (15 + 25 * torch.rand(()) - radius).clamp(0, 10 + 30 * float(torch.rand(())))
        )
    return z


def trial(rule: str, images: list[Tensor]) -> tuple[Tensor, Tensor]:
    """A restored random batch, and the truth."""
    if rule == "surface":
        clean, sigma = torch.stack([surface() for _ in range(BATCH)])[:, None], log_uniform(0.05, 4)
        return tc.smooth_surface(tc.noise.gaussian(clean, sigma), sigma), clean
    if rule in ("bca", "bcaf"):
        clean = crops(images, 96)
        # From photographs to fluorescence, which is darker and, through its optics, smoother.
        half = clean[BATCH // 2 :, :, :64, :64]
        enlarged = torch.nn.functional.interpolate(half, 96, mode="bicubic").clamp(min=0)
        clean = torch.cat((clean[: BATCH // 2], enlarged)) ** log_uniform(0.8, 3).view(-1, 1, 1, 1)
        peak, sigma = log_uniform(0.7, 200), log_uniform(0.003, 0.3)
        noisy = tc.noise.poisson_gaussian(clean, peak, sigma)
        return tc.denoise_poisson_gaussian(noisy, peak, sigma, method=rule), clean
    clean, sigma = crops(images, SIDE), log_uniform(4 / 255, 90 / 255)
    return tc.denoise(tc.noise.gaussian(clean, sigma), sigma, method=rule), clean


def fit(rule: str, sample: Callable[[], tuple[Tensor, Tensor]], steps: int) -> None:
    solver = SOLVERS[rule]()
    table = {name: torch.zeros(len(row)) for name, row in RULES[rule].items()}
    for name, row in table.items():
        row[0] = math.log(getattr(solver, name, 1.0))  # BCA's two factors are no parameters.
        row.requires_grad_()
    RULES[rule] = dict(table)
    optimiser = torch.optim.Adam(table.values(), 0.1, betas=(0.8, 0.98))
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.02, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        (-tc.metrics.psnr(*sample()).mean()).backward()
        torch.nn.utils.clip_grad_norm_(table.values(), 3.0, error_if_nonfinite=True)
        optimiser.step()
        schedule.step()
    rows = {name: tuple(round(c, 2) for c in row.tolist()) for name, row in table.items()}
    print(f"{rule!r}: {rows},", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rules", nargs="*", default=list(RULES))
    parser.add_argument("--data", type=Path, required=True, help="a folder of clean photographs")
    parser.add_argument("--steps", type=int, default=250)
    args = parser.parse_args()
    images = [tc.io.read(path).pixels for path in sorted(args.data.iterdir())]
    for rule in args.rules:
        torch.manual_seed(0)
        fit(rule, lambda rule=rule: trial(rule, images), args.steps)  # type: ignore[misc]


if __name__ == "__main__":
    main()
