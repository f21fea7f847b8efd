"""Timed solves and pictures."""

import time
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

import torchcurv as tc
from torchcurv.cli._pictures import Panel, save_panels


class Run(NamedTuple):
    image: Tensor
    iterations: str
    """With a plus sign if the limit came first."""
    seconds: float


def solve(solver: tc.Solver, f: Tensor, tol: float, max_iters: int = 3000) -> Run:
    start = time.perf_counter()
    result = solver.solve(f, tol=tol, max_iters=max_iters)
    count = f"{int(result.iterations)}{'' if result.converged else '+'}"
    return Run(result.image, count, time.perf_counter() - start)


def elastica_energy(u: Tensor, f: Tensor, a: float, b: float) -> float:
    return float(tc.energy.elastica(u, a, b, eps=0) + (u - f).square().sum() / 2)


def draw(path: Path, *rows: dict[str, Tensor], low: float = 0.0, high: float = 1.0) -> None:
    """Each row maps titles to images."""
    panels = [
        [Panel(t, x.reshape(-1, *x.shape[-2:]), low, high) for t, x in row.items()] for row in rows
    ]
    save_panels(path, panels, inches=2.2)
