"""From the two phases to a mask: scores for each pixel, a start, and a solver."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ..._utils.modes import has_values, some
from ...ops._filters import gaussian_blur
from ...ops._lattice import Lattice
from ...ops._mirrors import mean_of_mirrors, mirrored
from ...ops._padding import cropped, fast_shape, neighbours, pad_to
from ...solvers import ALMSegmentation, ALPDSegmentation, ElasticaBCD, SplittingSegmentation
from ...solvers._core import chan_vese
from .bridges import bridges
from .phases import MOST_NOISE, Phases
from .threshold import WIDEST

SEGMENTERS = {"splitting": SplittingSegmentation, "alpd": ALPDSegmentation, "alm": ALMSegmentation}
# The start is close to the result at the default weights, and further from it at others.
_SHORT_RUNS: dict[str, dict[str, Any]] = {
    "splitting": {"num_iters": 3, "tau": 2 / 3},
    "alpd": {"num_iters": 20},
    "alm": {"num_iters": 20},
}
_LONG_RUN = 60


def _tamed(scores: Tensor, noise: Tensor) -> Tensor:
    """Limit the scores that noise cannot explain. One with no like neighbour takes theirs."""
    limit = 3 + 5 * noise
    is_wild = scores.abs() > limit
    if not some(is_wild):
        return scores
    around = neighbours(scores)
    low, high = (functools.reduce(pick, around) for pick in (torch.minimum, torch.maximum))
    return torch.where(is_wild, scores.clamp(low, high), scores).clamp(-limit, limit)


def _start(x: Tensor, phases: Phases, grid: Lattice, blur: float) -> tuple[Tensor, Tensor]:
    """Scores that are ±1 at the two means, or all −1 without contrast; and a first mask."""
    inside, outside, contrast, noise = phases
    scores = chan_vese.preference(x, inside, outside) / torch.where(contrast > 0, contrast, 1)
    scores = pad_to(_tamed(torch.where(contrast > 0, scores, -1), noise), fast_shape(x))
    width = (blur * (0.5 + 0.8 * noise.detach())).clamp(max=WIDEST).round(decimals=1)
    widest = float(width.max()) if has_values(width) else WIDEST
    blurred = gaussian_blur(scores, width, math.ceil(2.5 * widest), grid)
    if some(noise > MOST_NOISE):
        scores = torch.lerp(blurred, scores, MOST_NOISE / noise.clamp(min=MOST_NOISE))
    return scores, torch.sigmoid(8 * blurred)


def smooth_outlines(
    method: str,
    usual: bool,
    b: float,
    grid: Lattice,
    fused: bool,
    x: Tensor,
    a: Tensor,
    *phases: Tensor,
) -> Tensor:
    """``usual`` says that the weights are the default ones."""
    scores, start = _start(x, Phases(*phases), grid, 1 - 0.1 * grid.volume)
    options = _SHORT_RUNS[method] if usual else {"num_iters": _LONG_RUN}
    with torch.device(x.device):
        segmenter = SEGMENTERS[method](spacing=grid.steps(), fused=fused, **options)
    return cropped(segmenter(scores, a=a, b=b, init=start, logits=scores), x)


def close_gaps(b: float, gap: int, fused: bool, x: Tensor, a: Tensor, *phases: Tensor) -> Tensor:
    """Bridge the gaps, and let the elastica energy decide which bridges stay."""
    scores, start = _start(x, Phases(*phases), Lattice(), 1.0)
    start = gaussian_blur(torch.maximum(start, bridges(start > 0.5, gap).to(x.dtype)), 0.6, 3)
    with torch.device(x.device):
        solver = ElasticaBCD(penalty=5.0, eps=0.005, num_iters=30, fused=fused, checkpoint=True)
    # One stencil alone would shift the outlines towards one corner.
    f, start = (mirrored(image, start) for image in ((scores + 1) / 2, start))
    return cropped(3 * mean_of_mirrors(solver(f, a=a / 4, b=b, init=start)) - 1, x)
