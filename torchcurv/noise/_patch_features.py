"""What the estimator sees of an image: statistics of a grid of patches, free of unit and offset."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._utils.module_cache import cached_module
from ..ops._colour import decorrelate
from ..ops._filters import binomial
from ..ops._transforms import dct_matrix, exact_product
from ._known_noise import SIDE, brightness_knots, knot_weights, octave_of
from ._profile import OCTAVES, luminance

FEATURES = 44
MOST_PATCHES = 1600
_ENOUGH_PATCHES = 400
_SLICES = 12  # Of a volume, evenly spread.
_AMPLE_PIXELS = 200 * SIDE**2
_MOST_MISSING = 0.85
_EPS = 1e-24
_CORNER = 15  # The last of the bands: the finest ring, on the diagonal.


class PatchFeatures(NamedTuple):
    """All have the axes ``(B, C, ...)``, and N counts the patches."""

    features: Tensor
    """``(B, C, N, FEATURES)``; the first four are the logarithms of the octaves' levels."""
    live: Tensor
    """``(B, C, N)``: False for patches that are blank, a bare ramp or missing."""
    shares: Tensor
    """``(B, C, N, K)``: how each patch's pixels are shared out among the knots."""
    knots: Tensor
    unit: Tensor
    """``(B, C)``: the level whose logarithm is zero in the features."""


def _starts(size: int, count: int, device: torch.device) -> Tensor:
    """``(count, SIDE)`` indices of evenly spread patches; a shorter axis is repeated."""
    first = torch.linspace(0.5, max(0, size - SIDE) + 0.5, count, device=device).long()
    index = first[:, None] + torch.arange(SIDE, device=device)
    return index % size if size < SIDE else index


def patches_of(x: Tensor, most: int = MOST_PATCHES) -> Tensor:
    """``(B, C, N, SIDE, SIDE)``, on a grid that overlaps by half at the most."""
    height, width = x.shape[-2:]
    enough = min(0.8 * SIDE, math.sqrt(height * width / _ENOUGH_PATCHES))
    step = max(SIDE / 2, enough, math.sqrt(height * width / most))
    down = max(1, min(round(height / step), math.ceil(2 * height / SIDE) - 1, most))
    along = max(1, min(round(width / step), math.ceil(2 * width / SIDE) - 1, most // down))
    rows, cols = _starts(height, down, x.device), _starts(width, along, x.device)
    index = rows[:, None, :, None] * width + cols[None, :, None, :]
    pixels = x.flatten(2).gather(2, index.flatten().expand(*x.shape[:2], -1))
    return pixels.unflatten(2, (-1, SIDE, SIDE))


def some_slices(x: Tensor) -> list[Tensor]:
    if x.ndim == 4:
        return [x]
    depth = x.shape[2]
    count = min(depth, max(_SLICES, 2**19 // x.shape[-2:].numel()), MOST_PATCHES // 8)
    return [x[:, :, (2 * k + 1) * depth // (2 * count)] for k in range(count)]


def sample_patches(x: Tensor, most: int = MOST_PATCHES) -> Tensor:
    """``(B, C, N, 16, 16)``, spread evenly over a batch of images or volumes."""
    slices = some_slices(x)
    return torch.cat([patches_of(plane, max(1, most // len(slices))) for plane in slices], 2)


def _bands(like: Tensor) -> Tensor:
    """``(SIDE², 16)``: means over the octaves, then over four rings in three directions each."""
    k = torch.arange(SIDE, device=like.device)
    down, along = k[:, None], k[None]
    ring = torch.maximum(down, along)
    sectors = 2 * along < down, 2 * down < along, (2 * along >= down) & (2 * down >= along)
    masks = [octave_of(like) == octave for octave in range(OCTAVES)]
    for low, high in ((4, 6), (6, 8), (8, 12), (12, 16)):
        masks += [(ring >= low) & (ring < high) & sector for sector in sectors]
    bands = torch.stack(masks, -1).flatten(0, 1).to(like.dtype)
    return bands / bands.sum(0)


def _both_sides(patches: Tensor, matrix: Tensor) -> Tensor:
    """``matrix @ patch @ matrix.T``, as two large products instead of many small ones."""
    return exact_product(exact_product(patches, matrix.T).mT.contiguous(), matrix.T).mT


class _Tables(nn.Module):
    """Made once for each device, since that takes more operations than their use."""

    dct: Tensor
    bands: Tensor
    blur: Tensor
    """:func:`binomial` as a matrix, which is quickest on many small patches."""

    def __init__(self, weights: bool = True) -> None:
        super().__init__()
        like = torch.eye(SIDE, dtype=torch.float64 if weights else torch.float32)
        self.register_buffer("dct", dct_matrix(SIDE, like))
        self.register_buffer("bands", _bands(like))
        self.register_buffer("blur", binomial(like[:, None, None])[:, 0, 0].T.contiguous())


def _mean(x: Tensor) -> Tensor:
    return x.mean((-2, -1))


def _blocks(patches: Tensor, side: int) -> Tensor:
    return F.avg_pool2d(patches.flatten(0, 1), side).unflatten(0, patches.shape[:2]).flatten(-2)


def _shape_of(*scales: Tensor) -> list[Tensor]:
    """For each scale, how evenly detail is spread over a patch, and how far from Gaussian it is."""
    detail = torch.cat(scales)
    square = detail * detail
    quarters = _blocks(square, SIDE // 2)
    power = quarters.mean(-1) + 1e-14
    square = square / power[..., None, None]
    measures = [
        torch.log(quarters.amin(-1) / power + 0.01),
        torch.log(quarters.amax(-1) / power + 0.01),
        torch.asinh(_mean(square * detail) / power.sqrt()),
        torch.log(_mean(square * square) / 3 + 0.1),
    ]
    return [m.chunk(len(scales))[k] for k in range(len(scales)) for m in measures]


def _roughness(x: Tensor) -> tuple[Tensor, Tensor]:
    """The power of a patch's mixed second difference, and how much of it is flat between edges.

    The first is zero for a ramp and for stripes. The second is about zero for any Gaussian noise.
    """
    square = x.diff(dim=-1).diff(dim=-2).square()
    power = _mean(square)
    return power, _mean(torch.log(square / (power[..., None, None] + 1e-14) + 1e-3)) + 1.2


def patch_features(patches: Tensor, pixels: int) -> PatchFeatures:
    """Describe the patches of images that have this many pixels. NaN and Inf are missing."""
    known = patches.isfinite()
    patches = patches.masked_fill(~known, torch.nan)
    low = torch.where(known, patches, torch.inf).amin((2, 3, 4), keepdim=True)
    high = torch.where(known, patches, -torch.inf).amax((2, 3, 4), keepdim=True)
    some = high >= low
    low, high = torch.where(some, low, 0), torch.where(some, high, 0)
    flags = [_mean(flag.to(low.dtype)) for flag in (patches == low, patches == high, ~known)]
    ties = patches[..., 1:, :] == patches[..., :-1, :], patches[..., 1:] == patches[..., :-1]
    flags += [_mean(tie.to(low.dtype)) for tie in ties]
    origin, span = luminance(low), high - low
    if patches.shape[1] == 3:
        flags, span = [luminance(flag) for flag in flags], span.amax(1, keepdim=True)
    span = torch.where(span > 0, span, 1)

    weight, tables = known.to(low.dtype), cached_module(_Tables, patches)

    def blurred(values: Tensor) -> Tensor:
        return _both_sides(values, tables.blur)

    x = torch.where(known, patches - origin, 0) / span
    centre = x.sum((-2, -1), keepdim=True) / weight.sum((-2, -1), keepdim=True).clamp(min=1)
    x = torch.where(known, x, (blurred(x) + 0.01 * centre) / (blurred(weight) + 0.01))
    levels = _blocks(luminance(x), 4)
    x = decorrelate((x - centre).flatten(2, 3)).unflatten(2, (-1, SIDE))

    basis, bands = tables.dct, tables.bands
    spectrum = _both_sides(x, basis).flatten(-2)
    energy = spectrum.square() @ bands
    fine, (roughness, flatness) = energy[..., :2].sum(-1), _roughness(x)
    # Where all but a few neighbours are equal, the patch is blank or clipped.
    live = (roughness > 1e-13) & (flags[2] < _MOST_MISSING) & (flags[3] + flags[4] < 1.96)
    count = live.sum(-1).clamp(min=1)
    log_unit = torch.where(live, torch.log(fine + _EPS) / 2, 0).sum(-1) / count
    logs = (torch.log(energy + _EPS) / 2 - log_unit[..., None, None]).clamp(-6, 6)

    seen = live[:, : levels.shape[1], :, None]
    knots = brightness_knots(levels.masked_fill(~seen, torch.nan).flatten(2))
    shares = knot_weights(levels.flatten(2), knots).unflatten(2, levels.shape[2:]).mean(3)
    place = shares @ torch.linspace(-1, 1, knots.shape[-1], device=x.device, dtype=x.dtype)
    height = torch.relu(levels.mean(-1) - knots[..., :1]) / log_unit.exp()[..., None]

    smooth = blurred(x)
    typical = (energy[..., :3] + 1e-14).sqrt()
    sparsity = 4 * (spectrum.abs() @ bands[:, :3] / typical - 0.8)
    # Content moves the colours together, and noise much less so.
    first = slice(1) if x.shape[1] == 3 else slice(None)
    together = (spectrum * spectrum[:, first]) @ bands[:, :3] / (typical * typical[:, first])
    scalars = (
        *_shape_of(x - smooth, smooth - blurred(blurred(smooth))),
        *(3 * flag for flag in flags),
        place,
        torch.log1p(height) / 2,
        (log_unit - log_unit[:, first])[..., None].clamp(-4, 4),
        x.new_full((1,), min(0.0, math.log(pixels / _AMPLE_PIXELS)) / 2),
        flatness,
        *_shape_of(x),
    )
    columns = torch.stack([s.expand_as(fine) for s in scalars], -1)
    features = torch.cat((logs, sparsity, 2 * together.square(), columns), -1)
    return PatchFeatures(
        torch.where(live[..., None], features, 0),
        live,
        shares.expand(-1, x.shape[1], -1, -1),
        (origin[..., 0, 0] + span[..., 0, 0] * knots).expand(-1, x.shape[1], -1),
        span[..., 0, 0, 0] * log_unit.exp(),
    )


def finest_level(patches: PatchFeatures) -> Tensor:
    """Each plane's mean log level in the corner of the spectrum. White noise cannot be over it."""
    return patches.features[..., _CORNER].sum(-1) / patches.live.sum(-1).clamp(min=1)
