"""Two-phase segmentation with its weights and its start taken from the image."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._utils.modes import has_values
from ...ops._filters import gaussian_blur
from ...ops._lattice import Lattice
from ...ops._mirrors import mean_of_mirrors, mirrored
from ...ops._padding import cropped, fast_shape, pad_to
from ...ops._pointwise import spatial, within
from ...solvers import ALMSegmentation, ALPDSegmentation, ElasticaBCD, SplittingSegmentation
from ...solvers._core import chan_vese
from .bridges import bridges

SEGMENTERS = {"splitting": SplittingSegmentation, "alpd": ALPDSegmentation, "alm": ALMSegmentation}
# The start is close to the result at the default weights, and further from it at others.
_ITERATIONS = {"splitting": 4, "alpd": 20, "alm": 20}
_LONG_RUN = 60
_MEANS_PIXELS = 1 << 20  # A larger image is reduced before its two means are measured.
_WIDEST = 4.0  # In pixels, of the blur that quiets the first mask.


class Phases(NamedTuple):
    inside: Tensor
    outside: Tensor
    contrast: Tensor
    """The mean squared distance of the two; zero if there is none."""
    noise: Tensor
    """``(B, 1, 1, 1)``: the noise's standard deviation, where the two means lie at ±1."""


def phases_of(x: Tensor, grid: Lattice, thin: bool = False) -> Phases:
    """For ``thin`` strokes, whose rims would dim them, the means are those of the cores."""
    stride = math.ceil(math.sqrt(x.shape[2:].numel() / _MEANS_PIXELS))
    if grid.volume:  # Evenly spread slices stand for the rest.
        thinned = min(stride**2, math.ceil(x.shape[2] / 8))
        x, stride = x[:, :, thinned // 2 :: thinned], math.ceil(stride / thinned**0.5)
        grid = grid if thinned == 1 else Lattice(volume=True, spacing=(1e3, 1.0, 1.0))
    small = x
    if stride > 1:
        small = F.avg_pool2d(x.flatten(1, -3), stride, ceil_mode=True).unflatten(1, x.shape[1:-2])
    centre = small.mean(spatial(x), keepdim=True)
    spread = (small - centre).abs().amax(within(x), keepdim=True)
    varied = spread > 8 * torch.finfo(x.dtype).eps * centre.abs().amax(1, keepdim=True)
    f = (small - centre) / torch.where(varied, spread, torch.inf)
    guess = chan_vese.first_guess(f, grid)
    inside, outside = chan_vese.means(f, guess)
    if thin:
        cores = (gaussian_blur(part, 1.0, 3) ** 8 for part in (guess, 1 - guess))
        inside, outside = (chan_vese.means(f, core)[0] for core in cores)
    contrast = (inside - outside).square().mean(1, keepdim=True)
    # Edges are rare, so the mean step between neighbours measures the noise.
    scores = chan_vese.preference(f, inside, outside) / contrast.clamp(min=1e-12)
    steps = scores.flatten(2).diff().abs().sum(-1) / scores[0].numel()
    noise = stride * math.sqrt(math.pi) / 2 * steps.view(contrast.shape)
    return Phases(
        centre + spread * inside,
        centre + spread * outside,
        contrast * spread**2,
        noise.clamp(max=8),
    )


def _start(x: Tensor, phases: Phases, grid: Lattice, blur: float) -> tuple[Tensor, Tensor]:
    """Scores that are ±1 at the two means, or all −1 without contrast; and a first mask."""
    inside, outside, contrast, noise = phases
    scores = chan_vese.preference(x, inside, outside) / torch.where(contrast > 0, contrast, 1)
    scores = pad_to(torch.where(contrast > 0, scores, -1), fast_shape(x))
    width = (blur * (0.5 + 0.8 * noise.detach())).clamp(max=_WIDEST).round(decimals=1)
    widest = float(width.max()) if has_values(width) else _WIDEST
    return scores, torch.sigmoid(8 * gaussian_blur(scores, width, math.ceil(2.5 * widest), grid))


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
    options = {"num_iters": _ITERATIONS[method] if usual else _LONG_RUN, "fused": fused}
    with torch.device(x.device):
        segmenter = SEGMENTERS[method](spacing=grid.steps(), **options)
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
