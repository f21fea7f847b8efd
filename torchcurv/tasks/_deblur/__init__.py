"""Deconvolution with a known point spread function."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._utils.arrays import Array
from ..._utils.findings import recorder
from ..._utils.modes import has_values, some
from ..._utils.progress import progress_bar
from ...data._likelihoods import LEAST_COUNT
from ...data._probing import rms
from ...data._scales import pedestal_of, without_extremes
from ...noise._units import plane_levels
from ...ops._colour import decorrelate, recorrelate
from ...ops._morphology import dilate
from ...ops._pointwise import spatial, within
from ...solvers import ElasticaBCD, ElasticaSplitting, Solver, TotalVariation
from ...solvers._core.problem import map_tensors, tensors_in
from ...solvers._tuning.descent import Watcher
from .._shared import rules
from .._shared.fill import pyramid_fill
from .._shared.job import Image, Job
from .._shared.learned import LEARNED, Choice, Plan, check_model, check_strength
from .._shared.tiling import Blocks, reporting_progress
from .psf import is_for_volumes, normalised_psf
from .unknown_rim import blur_term, deblurred, with_unknown_rim

_CLASSICAL = ("elastica", "tv")
# All in units of the image's standard deviation.
_LEAST_NOISE = {"given": 0.001, "estimated": 0.02}  # A measured kernel is never exact.
_DWARFING, _CLEAN = 100.0, 0.2  # A star's least peak, and the most noise in the picture beside it.
# A bound matters if this share of the pixels is this near to it, or nearer than the noise.
_DARK_SHARE, _DARK = 0.25, 0.2
_TV_WEIGHT = 0.5  # Times noise^1.5.
# By the number of axes: the side of the part of a large image that settles the plan for all tiles.
_PILOT = {2: 512, 3: 96}


def _spread(x: Tensor) -> Tensor:
    """The standard deviation of each image, but for its extremes; never zero."""
    x = without_extremes(x)
    spread = rms(x - x.mean(spatial(x), keepdim=True)) + 1e-6 * rms(x)
    return spread.clamp(min=torch.finfo(x.dtype).tiny ** 0.5)


def _touches(x: Tensor, low: Tensor, noise: Tensor) -> Tensor:
    """Whether each image is dark enough for its bound to matter."""
    is_dark = (x < low + 3 * noise + _DARK).to(x.dtype)
    return is_dark.mean(within(x), keepdim=True) > _DARK_SHARE


def _by_solver(
    method: str, fused: bool, kernel: Tensor, x: Tensor, missing: Tensor, noise: Tensor, low: Any
) -> Tensor:
    """Colours are restored as luminance and chroma, unless a bound holds them one by one."""
    is_bounded = low > -torch.inf
    planes = torch.where(is_bounded, x, decorrelate(x))
    low = low if some(is_bounded) else None
    data, inside = blur_term(planes, kernel, missing, low=low)
    a = _TV_WEIGHT * noise**1.5
    options: Any = {"spatial_dims": kernel.ndim, "fused": fused}
    with torch.device(x.device):
        tv = TotalVariation(num_iters=60, **options)
        bcd = ElasticaBCD(eps=0.02, num_iters=8, fused=fused)
        splitting = ElasticaSplitting(a=0.2, b=0.1, momentum=0.85, num_iters=20, **options)
    u = tv(data, a=a)
    if method == "elastica" and kernel.ndim == 2:
        u = bcd(data.replace(init=u), a=0.6 * a, b=0.3 * a, penalty=2 * a)
    elif method == "elastica":
        u = splitting(data.replace(init=u), lam=0.3 / a)
    return torch.where(is_bounded, u[inside], recorrelate(u[inside]))


def _by_own_solver(solver: Solver[Any], kernel: Tensor, x: Tensor, missing: Tensor) -> Tensor:
    f, unknown, inside = with_unknown_rim(x, missing, kernel)
    return solver(f, kernel=kernel, missing=unknown, init=f)[inside]


def _by_learned(
    job: Job, taps: Tensor, choice: Choice, unknown: Tensor, noise: Any, low: Any, watch: Any
) -> tuple[Tensor, Plan]:
    """The image, and what was found of its noise. A large one is measured in one part of it."""
    spacing = job.spacing and rules.volume_spacing(job.spacing)
    run = functools.partial(deblurred, kernel=taps, choice=choice, spacing=spacing, watch=watch)
    if max(job.pixels.shape[2:]) <= (job.tile or _PILOT[job.dims]):
        plan, plans = None, []
    else:
        part, holes = _busiest_part(job.pixels, unknown)
        plan = run(part, missing=holes, sigma=noise, low=low).plan
        plans = [plan]

    def tile(x: Tensor, missing: Tensor, sigma: Any, low: Any, *parts: Tensor) -> Tensor:
        pieces = iter(parts)
        own = map_tensors(lambda _: next(pieces), plan)
        found = run(x, missing=missing, sigma=sigma, low=low, plan=own)
        plans.append(found.plan)
        return found.image

    return job.run(tile, unknown, noise, low, *tensors_in(plan), **_overlaps(taps)), plans[0]


def _beside_stars(
    job: Job, taps: Tensor, choice: Choice, unknown: Tensor, noise: Any, low: Any, result: Tensor
) -> Tensor:
    """Restore a clean picture apart from stars that dwarf it, whose ringing passes for noise."""
    x = job.pixels
    is_bright = (x != without_extremes(x)).any(1, keepdim=True)
    is_bright &= x.detach().amax(within(x), keepdim=True) > _DWARFING
    if not has_values(x) or not is_bright.any():
        return result
    hidden, plain = unknown | dilate(is_bright, 1), choice._replace(likelihood="gaussian")
    job.pixels = pyramid_fill(x, hidden)
    rest, plan = _by_learned(job, taps, plain, hidden, noise, low, None)
    is_clean = (plan.stages[-2].sigma < _CLEAN) & is_bright.any(within(x), keepdim=True)
    return torch.where(is_clean & ~dilate(is_bright, max(taps.shape) // 2), rest, result)


def _record_noise(plan: Plan, unit: Tensor) -> None:
    """Tell the command line's report what was found, in the input's unit."""
    if (record := recorder.get()) is None:
        return
    for k, size in enumerate(unit.flatten().tolist()):
        is_plain = plan.sigma is None or (plan.is_plain is not None and plan.is_plain[k])
        sigma = plan.stages[-2].sigma if is_plain or plan.sigma is None else plan.sigma
        facts = {"sigma": size * float(sigma[k])}
        if not is_plain and plan.photons and plan.photons[0][k] > 0:
            gain, offset, floor = (float(x.expand_as(unit)[k]) for x in plan.photons[:3])
            read = max(0.0, floor - LEAST_COUNT * gain**2) ** 0.5
            facts = {"gain": size * gain, "offset": size * offset, "read_noise": size * read}
        record(k, facts)


@contextlib.contextmanager
def _watching(progress: bool) -> Iterator[Watcher | None]:
    """A bar that counts iterations until a volume's first block is done, and then its blocks."""
    if not progress:
        yield None
        return
    steps, blocks = itertools.count(1), []

    def count(done: int, total: int) -> None:
        blocks.append(done)
        show(done, total)

    with progress_bar("deblur", True) as show, reporting_progress(count):
        yield lambda _: None if blocks else show(next(steps), None)


def _overlaps(taps: Tensor) -> dict[str, Any]:
    blocks = Blocks(overlap=24 + 2 * max(taps.shape[-2:]), depth_overlap=16 + 2 * len(taps))
    return {"overlap": 72 + 4 * max(taps.shape), "blocks": blocks}


def _busiest_part(x: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
    """Of each image, the corner or the middle that varies most."""
    sizes, most = x.shape[2:], _PILOT[x.ndim - 2]
    starts = [(0, max(0, n - most)) for n in sizes]
    corners = {*itertools.product(*starts), tuple(end // 2 for _, end in starts)}
    boxes: list[Any] = [
        (..., *(slice(at, at + most) for at in corner)) for corner in sorted(corners)
    ]
    parts, masks = (
        torch.stack([t[box] for box in boxes]) for t in (x, missing.expand(len(x), 1, *sizes))
    )
    best = (
        parts.detach().flatten(2).var(2, correction=0).argmax(0),
        torch.arange(len(x), device=x.device),
    )
    return parts[best], masks[best]


def deblur(
    x: Image,
    kernel: Array,
    sigma: Any = None,
    *,
    method: str | nn.Module | None = None,
    prior: Any = None,
    likelihood: Any = "auto",
    strength: float = 1.0,
    allow_negative: bool = False,
    missing: Array | None = None,
    volume: bool | None = None,
    spacing: Sequence[float] | None = None,
    tile: int | None = None,
    progress: bool = False,
    fused: bool = False,
) -> Image:
    """Non-blind deconvolution, of photographs and of photon counts in any unit.

    Nothing is assumed past the image's edge, so that does not ring. Padding and fill values are
    left out, and come back as they were.

    Args:
        kernel: the point spread function, ``(h, w)``, or ``(d, h, w)``, which makes ``x`` a volume.
            Its centre is at ``size // 2``, and it is scaled here to sum to one. One that sits on a
            camera's offset, or has its centre in the corner, is mended, with a warning.
        sigma: white noise that was added after the blur. By default the noise is found on the way,
            and then also allows for a kernel that is not exact.
        method: by default the network for white noise, and the learned energy for photon noise or
            your own ``prior``. Or one of the learned methods of :func:`reconstruct`; ``"tv"``;
            ``"elastica"``, which refines TV's result; or any solver, which runs as it is set up.
        prior, likelihood, strength, progress: see :func:`reconstruct`.
        allow_negative: otherwise an image that is nowhere negative stays so.
        x, missing, volume, spacing, tile, fused: see :func:`denoise`.

    >>> sharp = (torch.arange(48) % 16 < 8).float().expand(48, 48)
    >>> blurred = torch.nn.functional.avg_pool2d(sharp[None], 5, 1)[0]
    >>> (tc.deblur(blurred, torch.ones(5, 5)) - sharp[2:-2, 2:-2]).abs().mean() < 0.03
    tensor(True)
    """
    check_model(method, (None, *LEARNED, *_CLASSICAL), prior, likelihood)
    check_strength(method, strength, sigma)
    if method in _CLASSICAL and likelihood not in ("auto", "gaussian"):
        raise ValueError(f"method={method!r} takes no other likelihood here; drop one of the two")
    volume = is_for_volumes(kernel, x) or None if volume is None else volume
    job = Job(x, missing, tile, volume, spacing, turn=False, fills=True)
    if job.is_empty:
        return job.finish(job.pixels.clone())
    pixels, taps = job.pixels, normalised_psf(kernel, job.pixels)
    unknown = pixels[:, :1] > torch.inf if job.missing is None else job.missing.any(1, keepdim=True)
    if isinstance(method, Solver):
        run = functools.partial(_by_own_solver, method, taps)
        return job.finish(job.run(run, unknown, **_overlaps(taps)), keep=job.missing)
    spread = _spread(pixels)
    noise: Any = None
    low = None
    if sigma is not None or method in _CLASSICAL:
        levels = plane_levels(job.noise(sigma), pixels) / spread
        least = _LEAST_NOISE["estimated" if sigma is None else "given"]
        noise = (levels.square().mean(1, keepdim=True) + 1e-12).sqrt().clamp(least, 10)
    if not allow_negative:
        is_positive = pixels.amin(within(pixels), keepdim=True) >= 0
        low = torch.where(is_positive, 0, -torch.inf).to(pixels.dtype)
    level = pedestal_of(pixels) * (prior is None and likelihood in ("auto", "gaussian"))
    job.pixels, low = (pixels - level) / spread, low if low is None else (low - level) / spread
    if method in _CLASSICAL:
        run = functools.partial(_by_solver, str(method), fused, taps)
        floor = job.pixels.new_full((), -torch.inf) if low is None else low
        held = torch.where(_touches(job.pixels, floor, noise), floor, -torch.inf)
        result = job.run(run, unknown, strength ** (2 / 3) * noise, held, **_overlaps(taps))
        return job.finish(level + spread * result.clamp(min=floor), keep=job.missing)
    method = "auto" if method is None and prior is not None else method
    choice = Choice(method, prior, likelihood, strength, fused, least=_LEAST_NOISE["estimated"])
    with _watching(progress) as watch:
        result, plan = _by_learned(job, taps, choice, unknown, noise, low, watch)
        if method is None and likelihood == "auto" and job.dims == 2:
            result = _beside_stars(job, taps, choice, unknown, noise, low, result)
    _record_noise(plan, spread / job.level(1.0, "unit", power=1))
    return job.finish(level + spread * result, keep=job.missing)
