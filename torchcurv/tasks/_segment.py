"""Two-phase segmentation."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._checks import check_choice, check_count, check_level
from ..ops._padding import pad_to_fast
from ..solvers import ALMSegmentation, ALPDSegmentation, ElasticaBCD, SplittingSegmentation, _phases
from ._job import Array, Image, Job
from ._level_lines import smooth
from ._morphology import bridge

_SEGMENTERS = {"splitting": SplittingSegmentation, "alpd": ALPDSegmentation, "alm": ALMSegmentation}
# The start is close to the result at the default weights, and further from it at others.
_ITERATIONS = {"splitting": 4, "alpd": 20, "alm": 20}
_LONG_RUN = 60
_DEFAULT_B = 0.05
_MEANS_PIXELS = 1 << 20
_LARGE_B = 1.0


def _phase_model(x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The two means, their mean squared distance (zero if there is none), and the logits' noise."""
    stride = math.ceil(math.sqrt(x.shape[-2:].numel() / _MEANS_PIXELS))
    small = F.avg_pool2d(x, stride, ceil_mode=True) if stride > 1 else x
    centre = small.mean((-2, -1), keepdim=True)
    spread = (small - centre).abs().amax((1, 2, 3), keepdim=True)
    varied = spread > 8 * torch.finfo(x.dtype).eps * centre.abs().amax(1, keepdim=True)
    f = (small - centre) / torch.where(varied, spread, torch.inf)
    inside, outside = _phases.means(f, _phases.first_guess(f, "neumann"))
    contrast = (inside - outside).square().mean(1, keepdim=True)
    # Edges are rare, so the mean step between neighbours measures the noise.
    logits = _phases.preference(f, inside, outside) / contrast.clamp(min=1e-12)
    steps = logits.flatten(2).diff().abs().sum(-1) / logits[0].numel()
    noise = stride * math.sqrt(math.pi) / 2 * steps.view(-1, 1, 1, 1)
    return (
        centre + spread * inside,
        centre + spread * outside,
        contrast * spread**2,
        noise.clamp(max=8),
    )


def segment(
    x: Image,
    *,
    a: float | None = None,
    b: float = _DEFAULT_B,
    max_gap: int = 8,
    method: str | None = None,
    missing: Array | None = None,
    tile: int | None = None,
    fused: bool = False,
) -> Image:
    """Split an image into two phases of about constant colour; the brighter one is marked 1.

    The result has one channel (a NumPy result is ``(H, W)``): a soft mask in [0, 1] for a float
    input, and zeros and ones for an integer input. A constant image and missing pixels give zero.

    Args:
        a: weight of the outline's length, where a misplaced pixel costs one. By default it
            follows the noise.
        b: weight of its squared curvature. About 300 mends broken strokes.
        max_gap: for ``"bcd"``, the widest gap in pixels that its start bridges. The energy then
            opens each bridge again unless ``b`` holds it.
        method: ``"splitting"``, ``"alpd"``, ``"alm"`` or ``"bcd"``; by default the first, and the
            last for ``b`` above one, where the others erode the shapes.
        x, missing, tile, fused: see :func:`denoise`.

    >>> square = torch.nn.functional.pad(torch.ones(24, 24), (20,) * 4)
    >>> tc.metrics.dice(tc.segment(tc.noise.gaussian(square, 0.3, seed=0)), square) > 0.97
    tensor(True)
    """
    check_level(b, "b")
    check_count(max_gap, "max_gap", 0)
    method = method or ("bcd" if b > _LARGE_B else "splitting")
    check_choice(method, "method", (*_SEGMENTERS, "bcd"))
    job = Job(x, missing, tile)
    inside, outside, contrast, noise = _phase_model(job.pixels)
    length = 0.1 + 0.5 * noise if a is None else job.level(a, "a")
    usual = a is None and b <= _DEFAULT_B

    def run(part: Tensor, c1: Tensor, c2: Tensor, gap: Tensor, a: Tensor, noise: Tensor) -> Tensor:
        # A pixel at either mean scores ±1; without contrast, all score −1.
        scores = _phases.preference(part, c1, c2) / torch.where(gap > 0, gap, 1)
        logits = pad_to_fast(torch.where(gap > 0, scores, -1))
        widths = [round(min(4.0, 0.5 + 0.8 * level), 1) for level in noise.flatten().tolist()]
        pairs = zip(logits.split(1), widths, strict=True)
        start = torch.sigmoid(8 * torch.cat([smooth(z, width) for z, width in pairs]))
        if method == "bcd":
            solver = ElasticaBCD(penalty=5.0, eps=0.01, num_iters=100, fused=fused, checkpoint=True)
            start = smooth(bridge(start, max_gap), 1.0)
            u = solver((logits + 1) / 2, a=a / 4, b=b, init=start)
            u = (3 * u - 1).clamp(0, 1)
        else:
            segmenter = _SEGMENTERS[method](
                num_iters=_ITERATIONS[method] if usual else _LONG_RUN, fused=fused
            )
            u = segmenter(logits, a=a, b=b, init=start, logits=logits)
        return u[..., : part.shape[-2], : part.shape[-1]]

    mask = job.run(run, inside, outside, contrast, length, noise).clamp(0, 1)
    if job.missing is not None:
        mask = mask.masked_fill(job.missing.any(1, keepdim=True), 0)
    return job.finish(mask, is_mask=True)
