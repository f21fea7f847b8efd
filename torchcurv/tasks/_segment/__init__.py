"""Two-phase segmentation."""

import functools
from collections.abc import Sequence

from ..._utils.arrays import Array
from ..._utils.checks import check_choice, check_count, check_level
from ..._utils.modes import has_values
from ...ops._lattice import Lattice
from .._shared.job import Image, Job
from .._shared.rules import volume_weight
from .background import evenly_lit, warn_of_uneven_light
from .phases import SEGMENTERS, close_gaps, phases_of, smooth_outlines

_DEFAULT_B = 0.05
_LARGE_B = 1.0


def segment(
    x: Image,
    *,
    a: float | None = None,
    b: float = _DEFAULT_B,
    max_gap: int = 8,
    background: bool = False,
    method: str | None = None,
    missing: Array | None = None,
    volume: bool | None = None,
    spacing: Sequence[float] | None = None,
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
        max_gap: for ``"bcd"``, the widest gap between the ends of two strokes that its start
            bridges, in pixels. The energy then opens each bridge again unless ``b`` holds it.
        background: first take out uneven light, which may add to the image or multiply it.
            Without this, a warning says if the light seems uneven.
        method: ``"splitting"``, ``"alpd"``, ``"alm"`` or ``"bcd"``; by default the first, and the
            last for ``b`` above one, where the others erode the shapes. It takes no volumes.
        x, missing, volume, spacing, tile, fused: see :func:`denoise`.

    >>> square = torch.nn.functional.pad(torch.ones(24, 24), (20,) * 4)
    >>> tc.metrics.dice(tc.segment(tc.noise.gaussian(square, 0.3, seed=0)), square) > 0.97
    tensor(True)
    """
    check_level(b, "b")
    check_count(max_gap, "max_gap", 0)
    method = method or ("bcd" if b > _LARGE_B else "splitting")
    check_choice(method, "method", (*SEGMENTERS, "bcd"))
    job = Job(x, missing, tile, volume, spacing)
    grid = Lattice(volume=job.dims == 3, spacing=job.spacing)
    if method == "bcd" and grid.volume:
        raise ValueError(
            f"method='bcd', the default for b above {_LARGE_B:g}, does not take volumes: its "
            "solver is for images; use a smaller b, or name another method"
        )
    if job.is_empty:
        return job.finish(job.pixels[:, :1].clone())
    if background:
        job.pixels = evenly_lit(job.pixels)
    elif has_values(job.pixels):
        warn_of_uneven_light(job.pixels)
    phases = phases_of(job.pixels, grid, thin=method == "bcd")
    usual = volume_weight(grid.steps()) * (0.1 + 0.5 * phases.noise)
    length = usual if a is None else job.level(a, "a")
    if method == "bcd":
        run = functools.partial(close_gaps, b, max_gap, fused)
    else:
        run = functools.partial(
            smooth_outlines, method, a is None and b <= _DEFAULT_B, b, grid, fused
        )
    mask = job.run(run, length, *phases).clamp(0, 1)
    if job.missing is not None:
        mask = mask.masked_fill(job.missing.any(1, keepdim=True), 0)
    return job.finish(mask, is_mask=True)
