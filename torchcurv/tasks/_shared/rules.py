"""Rules that turn what is measured of an image into a solver's parameters.

The logarithm of each parameter is linear in a few features that have no unit. The tables are
fitted by ``train/fit_rules.py``; each row starts with the constant term.
"""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._utils.modes import is_symbol
from ...ops._differences import grad
from ...ops._padding import cropped, fast_shape, pad_to
from ...ops._pointwise import spatial
from ...solvers import Solver

RULES: dict[str, dict[str, Sequence[float] | Tensor]] = {
    "tv": {"a": (-2.67, -0.2)},
    "elastica": {
        "a": (-4.02, -0.26),
        "b": (-3.88, -0.79),
        "r1": (-3.66, -0.26),
        "r2": (0.18, -0.32),
        "r4": (-2.42, 0.28),
    },
    "gaussian-curvature": {
        "alpha": (-1.06, 0.21),
        "beta": (-1.64, -0.48),
        "tau": (-0.74, -0.19),
        "gamma": (2.21, -0.27),
    },
    "surface": {
        "alpha": (-4.95, 0.31),
        "beta": (0.95, -0.81),
        "tau": (-1.91, -0.43),
        "gamma": (-0.05, -0.08),
    },
    "bcaf": {
        "gaussian": (0.03, -0.26, 0.12, -0.42, 0.07, 0.26),
        "poisson": (-0.95, -0.12, -0.03, -1.86, 0.27, 0.07),
        "alpha_w": (4.57, 0.38, 0.48, 0.17, -0.47, -0.13),
        "alpha_p": (3.37, -0.29, -0.67, 0.27, 0.02, -1.24),
    },
    "bca": {
        "gaussian": (-0.13, -0.18, -0.03, -0.18, 0.15, 0.13),
        "poisson": (-0.65, -0.09, -0.09, -1.76, 0.18, 0.03),
        "alpha": (4.67, 0.09, 0.13, 0.2, 0.14, -0.25),
    },
}

_THICK = 4.0  # From this step between slices on, a solver gains nothing from its third axis.


def parameters(rule: str, *features: Tensor) -> dict[str, Tensor]:
    """The rule's parameters, each with the features' shape."""
    terms = {
        n: [c * x for c, x in zip(r[1:], features, strict=True)] for n, r in RULES[rule].items()
    }
    return {n: (torch.stack(t).sum(0) + RULES[rule][n][0]).exp() for n, t in terms.items()}


def slices_stand_apart(x: Tensor, spacing: Sequence[float] | None) -> bool:
    return x.shape[2] == 1 or (spacing is not None and spacing[0] >= _THICK * max(spacing[1:]))


def volume_spacing(spacing: Sequence[float] | None) -> tuple[float, ...]:
    """The spacing to solve with, for that of the voxels in units of the shortest step."""
    return tuple(step**1.5 for step in spacing or (1.0, 1.0, 1.0))


def volume_weight(spacing: Sequence[float]) -> float:
    """The rules' weights are for two axes, and each further difference smooths as well."""
    return 1 - 0.1 * (sum(step**-2 for step in spacing) - 2)


def block_means(x: Tensor) -> Tensor:
    """Means of 2×2 blocks, which have half the noise; a single row or column stays as it is."""
    sides = [2 if is_symbol(n) else min(2, int(n)) for n in x.shape[-2:]]
    return F.avg_pool2d(x.flatten(1, -3), sides).unflatten(1, x.shape[1:-2])


def detail(blocks: Tensor, sigma: Tensor, order: int = 1) -> Tensor:
    """For each plane of :func:`block_means`, the log of how far its differences exceed noise.

    It is near zero for a photograph at a noise of 0.1, and falls as the picture gets plainer.
    """
    sums = [
        blocks.diff(order, dim).abs().mean(spatial(blocks), keepdim=True)
        for dim in (-2, -1)
        if is_symbol(blocks.shape[dim]) or blocks.shape[dim] > order
    ]
    step = torch.stack(sums).mean(0) if sums else 0 * blocks.mean(spatial(blocks), True)
    noise_step = sigma / 2 * math.sqrt(math.comb(2 * order, order) * 2 / math.pi)
    ratio = step / torch.maximum(noise_step, step / 30).clamp(
        min=torch.finfo(step.dtype).tiny ** 0.5
    )
    return torch.log(torch.relu(ratio * ratio - 1) + 0.05)


def gradient_sparsity(blocks: Tensor) -> Tensor:
    """For each plane, the log of how unevenly its differences are spread; zero for noise."""
    down, along = grad(blocks)
    square, axes = down**2 + along**2, spatial(blocks)
    unit = square.detach().amax(axes, keepdim=True).clamp(min=torch.finfo(square.dtype).tiny)
    square = square / unit + 1e-6
    return torch.log(math.pi / 4 * square.mean(axes, True) / square.sqrt().mean(axes, True) ** 2)


def solve_each_channel(solver: Solver, f: Tensor, values: dict[str, Tensor]) -> Tensor:
    """Run each channel as an image of its own, with its own values, at a size the FFT likes."""
    each = *f.shape[:2], *(1,) * (f.ndim - 2)
    flat = {name: value.expand(each).flatten() for name, value in values.items()}
    u = solver(pad_to(f.flatten(0, 1)[:, None], fast_shape(f)), **flat)
    return cropped(u, f).reshape(f.shape)
