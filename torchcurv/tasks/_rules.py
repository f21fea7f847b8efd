"""Rules that turn what is measured of an image into a solver's parameters.

The logarithm of each parameter is linear in a few features that have no unit. The tables are
fitted by ``train/fit_rules.py``; each row starts with the constant term.
"""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

RULES: dict[str, dict[str, Sequence[float] | Tensor]] = {
    "tv": {"a": (-2.65, -0.21)},
    "elastica": {
        "a": (-3.29, -0.27),
        "b": (-4.3, -0.7),
        "r1": (-3.79, -0.15),
        "r2": (0.29, -0.3),
        "r4": (-2.37, 0.3),
    },
    "gaussian-curvature": {
        "alpha": (-1.18, 0.24),
        "beta": (-1.44, -0.55),
        "tau": (-0.89, -0.26),
        "gamma": (1.57, -0.21),
    },
    "surface": {
        "alpha": (-2.27, -0.02),
        "beta": (-0.18, -0.28),
        "tau": (-1.15, -0.25),
        "gamma": (0.44, 0.23),
    },
    "poisson-gaussian": {
        "gaussian": (-0.31, -0.25, 0.12, 0.11),
        "poisson": (-0.94, -0.38, -1.34, 0.2),
        "alpha_w": (4.61, -0.3, 0.49, 0.05),
        "alpha_p": (3.27, -0.37, -0.55, -0.67),
    },
}


def parameters(rule: str, *features: Tensor) -> dict[str, Tensor]:
    """The rule's parameters, each with the features' shape."""
    return {
        name: torch.stack([c * x for c, x in zip(row[1:], features, strict=True)])
        .sum(0)
        .add(row[0])
        .exp()
        for name, row in RULES[rule].items()
    }


def halved(x: Tensor) -> Tensor:
    """Means of 2×2 blocks, which have half the noise; a single row or column stays as it is."""
    return F.avg_pool2d(x, [min(2, n) for n in x.shape[-2:]])


def detail(blocks: Tensor, sigma: Tensor, order: int = 1) -> Tensor:
    """For each plane of a :func:`halved` batch, the log of how far its differences exceed noise.

    It is near zero for a photograph at a noise of 0.1, and falls as the picture gets plainer.
    """
    sums = [
        blocks.diff(order, dim).abs().mean((-2, -1), keepdim=True)
        for dim in (-2, -1)
        if blocks.shape[dim] > order
    ]
    step = torch.stack(sums).mean(0) if sums else blocks.new_zeros(*blocks.shape[:2], 1, 1)
    noise_step = sigma / 2 * math.sqrt(math.comb(2 * order, order) * 2 / math.pi)
    ratio = step / torch.maximum(noise_step, step / 30).clamp(
        min=torch.finfo(step.dtype).tiny ** 0.5
    )
    return torch.log(torch.relu(ratio * ratio - 1) + 0.05)
