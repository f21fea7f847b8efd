"""Faulty measurements: found from the residual, and turned into weights.

Measurements that share an index along an axis of the data form a line: a view, a detector column,
a coil. A line whose residual is far above that of its peers gets less weight, and so does a single
measurement that no image explains. Nothing here knows of any instrument.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._probing import quotient
from ._variance import CHANCE, FEWEST, group_levels, group_means, median

Shapes = Sequence[tuple[int, ...]]


class Limits(NamedTuple):
    """How many times the typical noise each kind of group must have, to count as faulty."""

    line: float
    offset: float
    """Of a line's mean, which harms more than noise does since it does not average out."""
    single: float
    chance: float
    """The standard errors by which a noisy line must stand out as well."""
    among_few: float
    """A factor on the least level of a line's peers. One bad line among few inflates the deviation
    that is found, and then its peers lie well under that."""


# A fit takes up part of the noise, and more of it in some measurements than in others. So the
# residual is uneven even where the noise is not, and the first evidence has to be strong.
STRICT, LENIENT = Limits(3.2, 3.0, 10.0, 8.0, 0.4), Limits(2.0, 1.5, 4.5, 5.0, 0.5)
_FEW = 16
_LEAST_OFFSET = 0.7  # Of the noise. The prior's own errors make smaller ones.
_MODEL_ERROR = 0.02  # Of a measurement: up to this the operator may be wrong, and not the data.
_ISOLATED = 0.35  # An outlier stands above its neighbours' mean by this much of its residual.
# If residuals over _VOTING are this much of all that sees a pixel, they are that pixel's signal,
# and no outliers. A line needs a larger majority, since a ring near the axis is almost a pixel.
_VOTING, _MAJORITIES = 2.0, (0.3, 0.6)


class Faults(NamedTuple):
    excess: Tensor
    """The factor by which each measurement is noisier than it should be, ``(B, M)``."""
    masks: dict[str, Tensor]
    """For each kind of fault, the measurements that have it."""


def lines_of(shapes: Shapes, device: torch.device) -> Iterator[tuple[str, Tensor, int]]:
    """Each way to group the data by its layout: a name, a label for each value, and their count.

    A value that belongs to no group has the count as its label.
    """
    sizes = [math.prod(shape) for shape in shapes]
    for part, shape in enumerate(shapes):
        for axis in range(1 - len(shape), 0):
            if 1 < (count := shape[axis]) <= sizes[part] // FEWEST:
                index = torch.arange(count, device=device).view(-1, *(1,) * (-1 - axis))
                pieces = [torch.full((size,), count, device=device) for size in sizes]
                pieces[part] = index.expand(shape).flatten()
                name = f"axis {axis}" + f" of input {part}" * (len(shapes) > 1)
                yield name, torch.cat(pieces), count


def _spikes(means: Tensor) -> Tensor:
    """By how much each value lies above, or below, both of its neighbours."""
    around = torch.stack((means.roll(1, 1), means, means.roll(-1, 1)))
    return means - around.sort(0).values[1]


def _line_excess(
    z: Tensor, y: Tensor, valid: Tensor, labels: Tensor, count: int, least: Tensor, limits: Limits
) -> Tensor:
    """The excess of the lines that are noisy or biased. z and y are over the deviation."""
    labels = labels.expand_as(z)
    ordinary = valid & (
        z.abs() < CHANCE * group_levels(z, valid, labels, count)[0].gather(1, labels)
    )
    levels, members = group_levels(z, ordinary, labels, count)
    is_line, chance = members > 0, members.clamp(min=1).rsqrt()
    typical = torch.maximum(
        median(levels, is_line), least * (limits.among_few if count <= _FEW else 1)
    )
    levels, means = levels / typical, group_means(z, ordinary, labels, count)[0] / typical
    noisy = levels > limits.line + limits.chance * chance
    # A line with more signal than its peers, such as red in a red picture, has more errors too.
    signal = group_levels(y - z, ordinary, labels, count)[0]
    noisy &= levels > limits.line * quotient(signal, median(signal, is_line))
    # The image can hide most of an offset, as a ring. The data then still show all of it.
    spikes = _spikes(group_means(y, ordinary, labels, count)[0] / typical)
    biased = means.abs() > (CHANCE * chance).clamp(min=_LEAST_OFFSET)
    biased &= torch.maximum(means.abs(), means.sign() * spikes) > limits.offset
    excess = torch.where(biased, means.abs() / chance, torch.where(noisy, levels, 1))
    return excess.gather(1, labels)


Footprint = tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]
"""The operator and its adjoint, between images and flat data."""


def _support(z: Tensor, valid: Tensor, maps: Footprint) -> list[Tensor]:
    """Whether each residual agrees with others about one pixel, as the rays through a wire do.

    Those that stand out vote with their signs. There is one mask for each of the majorities.
    """
    (forward, adjoint), signs = maps, (z * valid * (z.abs() > _VOTING)).sign()
    reach = adjoint(valid.to(z.dtype)).abs()
    largest = reach.flatten(1).amax(1).view(-1, *(1,) * (reach.ndim - 1))
    votes = quotient(adjoint(signs), torch.maximum(reach, 0.2 * largest))
    return [signs * forward(votes * (votes.abs() > least)) > 0 for least in _MAJORITIES]


@torch.no_grad()
def find_faults(
    z: Tensor,
    y: Tensor,
    valid: Tensor,
    shapes: Shapes,
    maps: Footprint,
    least: Tensor,
    limits: Limits,
) -> Faults:
    """From the residual z and the data y, both in units of the noise that is expected.

    A line is held against its peers, whose level counts as ``least`` or more.
    """
    excess, masks = torch.ones_like(z), {}
    spared, wires = _support(z, valid, maps)
    for name, labels, count in lines_of(shapes, z.device):
        factor = _line_excess(z / excess, y / excess, valid & ~wires, labels, count, least, limits)
        excess, masks[name] = excess * factor, (factor > 1) & valid
    is_far = z.abs() > limits.single * excess + _MODEL_ERROR * (y - z).abs()
    is_far &= (y - (y.roll(1, 1) + y.roll(-1, 1)) / 2).abs() > _ISOLATED * z.abs()
    masks["outliers"] = is_far & valid & ~spared
    return Faults(torch.where(masks["outliers"], 3 * z.abs(), excess), masks)


def described(masks: dict[str, Tensor], shapes: Shapes, image: int) -> str:
    """The faults of one image, in words."""
    labels = {name: own for name, own, _ in lines_of(shapes, torch.device("cpu"))}
    said = []
    for name, mask in masks.items():
        if not (mask := mask[image].cpu()).any():
            continue
        if name in labels:
            found = labels[name][mask].unique().tolist()
            shown = ", ".join(map(str, found[:12])) + ", …" * (len(found) > 12)
            said.append(f"{'index' if len(found) == 1 else 'indices'} {shown} along {name}")
        else:
            said.append(f"{int(mask.sum())} outlier(s)")
    return ", and ".join(said)
