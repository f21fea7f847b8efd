"""Two-phase segmentation."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.arrays import Array
from ..._utils.checks import check_choice, check_count, check_level
from ..._utils.modes import full_precision, some
from ...ops._lattice import Lattice
from ...ops._pointwise import spatial
from .._shared.fill import pyramid_fill
from .._shared.job import Image, Job
from .._shared.rules import volume_weight
from .background import lighting
from .outlines import SEGMENTERS, close_gaps, smooth_outlines
from .phases import MOST_NOISE, Phases, overview, phases_of
from .threshold import DISTINCT

_DEFAULT_B = 0.05
_LARGE_B = 1.0
_FAINT = 0.15  # The least contrast of objects, over the standard deviation of the light.


class _Measured(NamedTuple):
    pixels: Tensor
    """The image under even light."""
    missing: Tensor
    phases: Phases
    separation: Tensor
    """The distance of the two means over their scatter."""


def _either(flags: Tensor, first: _Measured, second: _Measured) -> _Measured:
    """For each image, the first if its flag is set."""

    def pick(a: Tensor, b: Tensor) -> Tensor:
        return torch.where(flags, a, b)

    return _Measured(
        pick(first.pixels, second.pixels),
        pick(first.missing, second.missing),
        Phases(*map(pick, first.phases, second.phases)),
        pick(first.separation, second.separation),
    )


def _measure(job: Job, grid: Lattice, background: bool, thin: bool) -> _Measured:
    """The phases, with the light evened out where that is what reveals them."""
    x, view = job.pixels, overview(job.pixels, job.missing, grid)
    missing = x.new_zeros((), dtype=torch.bool) if job.missing is None else job.missing.any(1, True)
    light = lighting(view) if background else None
    if light is None:
        return _Measured(x, missing, *phases_of(view, thin))
    even = light.removed_from(x)
    even = even if job.missing is None else pyramid_fill(even, job.missing)
    lit = _Measured(even, missing, *phases_of(overview(even, job.missing, grid), thin))
    # A polynomial also fits one soft blob, and then leaves only noise or a faint ripple.
    swing = light.background.var(spatial(x), correction=0, keepdim=True).mean(1, keepdim=True)
    is_lit = light.is_uneven & (lit.separation > DISTINCT)
    is_lit &= lit.phases.contrast > _FAINT**2 * swing
    if not some(~is_lit):
        return lit
    return _either(is_lit, lit, _Measured(x, missing, *phases_of(view, thin)))


def _extent(flags: Tensor) -> Tensor:
    """The length from the first flag to the last, along the last axis."""
    before, after = (y.view(torch.uint8).argmax(-1) for y in (flags, flags.flip(-1)))
    return (flags.shape[-1] - before - after) * flags.any(-1)


def _is_picture(blank: Tensor, separation: Tensor) -> Tensor:
    """Whether what the blanks leave is a picture with two phases, and not itself one phase.

    A rectangle is a picture if anything stands out from its noise. Any other compact area must
    have two distinct levels, or it is an object on a plain ground.
    """
    rows, columns = (_extent(~blank.all(dim)) for dim in (-1, -2))
    area = (~blank).sum(spatial(blank), keepdim=True)
    box = (rows * columns).flatten(1).sum(1).view_as(area)
    is_distinct = (area > 0.3 * box) & (separation > DISTINCT)
    return is_distinct | ((area > 0.9 * box) & (separation > 0))


def segment(
    x: Image,
    *,
    a: float | None = None,
    b: float = _DEFAULT_B,
    max_gap: int = 8,
    background: bool = True,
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
    So do padding and fill values, unless the rest has only one phase and they are the other. A few
    extreme pixels do not move the threshold.

    Args:
        a: weight of the outline's length, where a misplaced pixel costs one. By default it
            follows the noise.
        b: weight of its squared curvature. About 300 mends broken strokes.
        max_gap: for ``"bcd"``, the widest gap between the ends of two strokes that its start
            bridges, in pixels. The energy then opens each bridge again unless ``b`` holds it.
        background: take out uneven light where it is found. It may add to the image or multiply
            it. With False, one threshold serves the whole image.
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
    job = Job(x, missing, tile, volume, spacing, fills=True)
    grid = Lattice(volume=job.dims == 3, spacing=job.spacing)
    if method == "bcd" and grid.volume:
        raise ValueError(
            f"method='bcd', the default for b above {_LARGE_B:g}, does not take volumes: its "
            "solver is for images; use a smaller b, or name another method"
        )
    if job.is_empty:
        return job.finish(job.pixels[:, :1].clone())
    measure = functools.partial(_measure, grid=grid, background=background, thin=method == "bcd")
    with full_precision(job.pixels):
        found = measure(job)
        if job.blanks is not None:
            is_phase = ~_is_picture(job.blanks.any(1, keepdim=True), found.separation)
            if some(is_phase):
                whole = measure(Job(x, missing, tile, volume, spacing))
                found = _either(is_phase, whole, found)
    job.pixels, phases = found.pixels, found.phases
    usual = volume_weight(grid.steps()) * (0.1 + 0.5 * phases.noise.clamp(max=2 * MOST_NOISE))
    length = usual if a is None else job.level(a, "a")
    if method == "bcd":
        run = functools.partial(close_gaps, b, max_gap, fused)
    else:
        run = functools.partial(
            smooth_outlines, method, a is None and b <= _DEFAULT_B, b, grid, fused
        )
    mask = job.run(run, length, *phases).clamp(0, 1).masked_fill(found.missing, 0)
    return job.finish(mask, is_mask=True)
