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
    "tv": {"a": (-2.7, -0.2)},
    "elastica": {"a": (-3.0, -0.2), "b": (-4.8, -0.2), "tau": (-1.2, 0.0)},
    "gaussian-curvature": {
        "alpha": (-2.3, 0.0),
        "beta": (-0.6, -0.2),
        "tau": (-1.9, 0.0),
        "gamma": (0.0, 0.0),
    },
    "surface": {
        "alpha": (-4.0, 0.0),
        "beta": (1.0, -0.5),
        "tau": (-1.2, 0.0),
        "gamma": (0.0, 0.0),
    },
    "poisson-gaussian": {
        "gaussian": (-0.4, -0.2, 0.0, 0.0),
        "poisson": (-0.4, -0.2, 0.0, 0.0),
        "alpha_w": (4.0, 0.0, 0.0, 0.0),
        "alpha_p": (3.4, 0.0, 0.0, 0.0),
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
