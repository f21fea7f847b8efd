"""Noise that differs between measurements: found from the residual, and turned into weights.

Measurements form groups: those with a like signal, those that share an index along an axis of the
data (a view, a detector column, a coil), and those of one operator. A group whose residual is far
above that of its peers gets less weight, and so does a single measurement. Nothing here knows of
any instrument.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...data._probing import probe
from ...data._scales import scales_of
from ...data._term import DataTerm
from ...ops._fusion import stage

Shapes = Sequence[tuple[int, ...]]


class Limits(NamedTuple):
    """How many times the typical noise each kind of group must have, to count as faulty."""

    signal: float
    line: float
    offset: float
    """Of a line's mean, which harms more than noise does since it does not average out."""
    single: float
    chance: float
    """The standard errors by which a noisy line must stand out as well."""


# A fit takes up part of the noise, and more of it in some measurements than in others. So the
# residual is uneven even where the noise is not, and the first look has to be strict.
_FIRST, _LATER = Limits(1.4, 3.2, 3.0, 14.0, 8.0), Limits(1.3, 2.0, 1.5, 4.5, 5.0)
# Of the prior in each new fit. A strong one keeps faults out of the image, where they would hide,
# and a weak one then clears the measurements that only the strong one disagreed with.
_STRENGTHS = (4.0, 2.0, 1.0, 1.0)
_LEVELS = 8  # Of the signal.
_FEWEST = 12  # Measurements that make a group.
_CHANCE = 5.0  # Standard deviations, which noise does not reach.
_LEAST_OFFSET = 0.7  # Of the noise. The prior's own errors make smaller ones.
_MODEL_ERROR = 0.1  # Of a measurement: up to this the operator may be wrong, and not the data.
_LEAST_NOISE = 0.03  # Of the data's contrast. A smaller residual shows the prior, not the noise.
_ROOT_MEAN = 0.822  # Of √|x| for unit Gaussian noise. It heeds outliers less than the mean square.


class Spread(NamedTuple):
    deviation: Tensor
    """Of the noise in each measurement, ``(B, M)``."""
    faults: dict[str, Tensor]
    """For each kind, a mask of the measurements that have it."""


class Lines(NamedTuple):
    """One way to group the data, and for each group its means in units of the deviation."""

    labels: Tensor
    members: Tensor
    levels: Tensor
    residuals: Tensor
    data: Tensor


def _lines(shapes: Shapes, device: torch.device) -> Iterator[tuple[str, Tensor, int]]:
    """Each way to group the data by its layout: a name, a label for each value, and their count.

    A value that belongs to no group has the count as its label.
    """
    sizes = [math.prod(shape) for shape in shapes]

    def labels(values: Sequence[int]) -> list[Tensor]:
        return [torch.full((n,), v, device=device) for n, v in zip(sizes, values, strict=True)]

    if len(shapes) > 1:
        yield "the list of operators", torch.cat(labels(range(len(shapes)))), len(shapes)
    for part, shape in enumerate(shapes):
        for axis in range(1 - len(shape), 0):
            if 1 < (count := shape[axis]) <= sizes[part] // _FEWEST:
                index = torch.arange(count, device=device).view(-1, *(1,) * (-1 - axis))
                pieces = labels([count] * len(shapes))
                pieces[part] = index.expand(shape).flatten()
                yield (
                    f"axis {axis}" + f" of input {part}" * (len(shapes) > 1),
                    torch.cat(pieces),
                    count,
                )


@stage
def _means(x: Tensor, valid: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Over the valid members of each group, with NaN for too few; and how many they are."""
    labels, zeros = labels.expand_as(x), x.new_zeros(len(x), count + 1)
    sums, members = (zeros.scatter_add(1, labels, t) for t in (x * valid, valid.to(x.dtype)))
    members[:, count] = 0
    return (sums / members).masked_fill(members < _FEWEST, torch.nan), members


@stage
def _level(z: Tensor, valid: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    roots, members = _means(z.abs().sqrt(), valid, labels, count)
    return (roots / _ROOT_MEAN) ** 2, members


def _spikes(means: Tensor) -> Tensor:
    """By how much each value lies above, or below, both of its neighbours."""
    around = torch.stack((means.roll(1, 1), means, means.roll(-1, 1)))
    return (means - around.sort(0).values[1]).nan_to_num()


@stage
def _judged_lines(
    lines: Lines, typical: Tensor, deviation: Tensor, floor: Tensor, limits: Limits
) -> tuple[Tensor, Tensor]:
    """The deviation, raised in the lines that are noisy or biased; and a mask of those lines."""
    labels, members, levels = lines.labels.expand_as(deviation), lines.members, lines.levels
    typical = torch.maximum(typical, (floor / deviation).amax(1, keepdim=True))
    noisy = levels > typical * (limits.line + limits.chance * members.rsqrt())
    means = lines.residuals / typical
    # The image can hide most of an offset, as a ring. The data then still show all of it.
    spikes = _spikes(lines.data / typical)
    offsets, whole = means.abs(), torch.maximum(means.abs(), means.sign() * spikes)
    biased = offsets > (_CHANCE * members.rsqrt()).clamp(min=_LEAST_OFFSET)
    biased = biased & (whole > limits.offset)
    factor = torch.where(biased, offsets * members.sqrt(), torch.where(noisy, levels / typical, 1))
    return deviation * factor.gather(1, labels), (noisy | biased).gather(1, labels)


def _spread(
    fit: Tensor, y: Tensor, valid: Tensor, floor: Tensor, shapes: Shapes, limits: Limits
) -> Spread:
    """From what the image makes of each measurement, and the measurements y."""
    r, seen = y - fit, fit.abs()
    rank = seen.masked_fill(~valid, torch.inf).argsort(1).argsort(1)
    labels = (_LEVELS * rank // valid.sum(1, keepdim=True).clamp(min=1)).clamp(max=_LEVELS)
    levels, members = _level(r, valid, labels, _LEVELS)
    levels = torch.maximum(levels.nan_to_num(), floor)
    # The lowest quarter often misses the object, and is then free of the model's errors too. The
    # top level alone may hold a few bright details that the image has lost.
    top = (levels[:, _LEVELS - 2] * levels[:, _LEVELS - 1]).sqrt()[:, None]
    levels = levels.cummax(1).values  # Noise can only grow with the signal.
    rise = top / levels[:, _LEVELS // 4, None]
    grows = rise > limits.signal * (1 + _CHANCE * members[:, :1].rsqrt())
    even = _level(r, valid, torch.zeros_like(labels), 1)[0][:, :1].nan_to_num(torch.inf)
    deviation = torch.where(grows, levels.gather(1, labels), torch.maximum(even, floor))
    faults = {"those with more signal": grows & valid}

    for name, labels, count in _lines(shapes, r.device):
        z = r / deviation
        rough = _level(z, valid, labels, count)[0].gather(1, labels.expand_as(z))
        ordinary = valid & (z.abs() < _CHANCE * rough)
        levels, members = _level(z, ordinary, labels, count)
        typical = levels.nanquantile(0.5, 1, keepdim=True, interpolation="lower")
        means, whole = (_means(x, ordinary, labels, count)[0] for x in (z, y / deviation))
        deviation, is_faulty = _judged_lines(
            Lines(labels, members, levels, means, whole), typical, deviation, floor, limits
        )
        faults[name] = is_faulty & valid

    faults["outliers"] = r.abs() > limits.single * deviation + _MODEL_ERROR * seen
    return Spread(torch.where(faults["outliers"], 3 * r.abs(), deviation), faults)


def _summary(faults: dict[str, Tensor], shapes: Shapes, image: int) -> str:
    labels = {name: own for name, own, _ in _lines(shapes, torch.device("cpu"))}
    said = []
    for name, mask in faults.items():
        if not (mask := mask[image].cpu()).any():
            continue
        if name in labels:
            found = labels[name][mask].unique().tolist()
            shown = ", ".join(map(str, found[:12])) + ", …" * (len(found) > 12)
            said.append(f"{'index' if len(found) == 1 else 'indices'} {shown} along {name}")
        else:
            said.append(f"{int(mask.sum())} outlier(s)" if name == "outliers" else name)
    return ", and ".join(said)


@torch.no_grad()
def weights_for_uneven_noise(
    data: DataTerm,
    u: Tensor,
    shapes: Shapes,
    spared: Tensor,
    refit: Callable[[Tensor, float], Tensor],
) -> tuple[Tensor, dict[int, str]] | None:
    """The weights, and for each image that has any, what was set aside; None for even noise.

    ``u`` is the fit with even weights, and ``refit`` makes another from weights and a strength.
    The images that are ``spared`` keep their weights.
    """
    scales = scales_of(data)
    floor = _LEAST_NOISE * (scales.contrast * scales.gain.sqrt()).flatten(1)
    known = torch.ones_like(data.y) if data.weights is None else data.weights.expand_as(data.y)
    # A measurement that no pixel reaches, such as a ray past the image, belongs to no group.
    valid = ((known > 0) & (data.forward(probe(u)) != 0)).flatten(1)

    def look(u: Tensor, limits: Limits) -> Spread:
        fit, y = ((known.sqrt() * x).flatten(1) for x in (data.forward(u), data.y))
        return _spread(fit, y, valid, floor, shapes, limits)

    def is_faulty(spread: Spread) -> Tensor:
        return torch.stack([mask.any(1, keepdim=True) for mask in spread.faults.values()]).any(0)

    faulty = is_faulty(spread := look(u, _FIRST)) & ~spared.flatten(1)
    if not faulty.any():
        return None

    def weights(spread: Spread) -> Tensor:
        logs = spread.deviation.log()
        middle = logs.masked_fill(~valid, torch.inf).sort(1).values
        middle = middle.gather(1, valid.sum(1, keepdim=True) // 2)
        return known * torch.where(faulty, valid * (2 * (middle - logs)).exp(), 1).view_as(known)

    for strength in _STRENGTHS:
        spread = look(refit(weights(spread), strength), _LATER)
    images = (faulty & is_faulty(spread)).flatten().nonzero().flatten().tolist()
    return weights(spread), {image: _summary(spread.faults, shapes, image) for image in images}
