"""A small network that tells noise from texture, by comparing an image's patches with each other.

Noise leaves the same floor in all patches of one brightness, and texture comes and goes. So the
network pools the patches by attention, shows each one the pool, and pools again.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._migrations.states import load_estimator
from ._patch_features import FEATURES, PatchFeatures
from ._profile import KNOTS, OCTAVES

_WIDTH = 48
_ROUNDS = 3


class Prediction(NamedTuple):
    """For each plane. Levels are logarithms, in the features' unit."""

    levels: Tensor
    """The effective level at each knot."""
    octaves: Tensor
    """Each octave's level over the effective one."""
    white_level: Tensor
    """The strongest white noise that fits under the noise that is there."""
    white: Tensor
    """The log odds that the noise is white and even, if there is any."""
    noisy: Tensor
    """The log odds that there is any."""
    overrated: Tensor
    """The log odds that over half of this noise's variance is in truth the picture."""


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, outputs))


class Pooled(NamedTuple):
    overall: Tensor
    floor: Tensor
    """The octaves' log levels in the patches that got the attention."""
    by_knot: Tensor
    """The features, then those levels, at each knot."""


class Pool(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.attention = nn.Linear(_WIDTH, OCTAVES)

    def forward(self, h: Tensor, logs: Tensor, patches: PatchFeatures) -> Pooled:
        scores = (2 * self.attention(h) - logs).masked_fill(~patches.live[..., None], -1e4)
        weights = scores.softmax(-2)
        overall = (weights[..., None] * h.unflatten(-1, (OCTAVES, -1))).sum(-3).flatten(-2)
        local = (weights[..., 1:2] * (patches.shares + 1e-3)).transpose(-2, -1)
        by_knot = local @ torch.cat((h, logs), -1) / local.sum(-1, keepdim=True)
        return Pooled(overall, (weights * logs).sum(-2), by_knot)


class Estimator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed = _mlp(FEATURES, 64, _WIDTH)
        self.to_colour, self.to_light = nn.Linear(_WIDTH, _WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.pools = nn.ModuleList(Pool() for _ in range(_ROUNDS + 1))
        self.broadcast = nn.ModuleList(_mlp(_WIDTH + OCTAVES, 64, _WIDTH) for _ in range(_ROUNDS))
        self.update = nn.ModuleList(_mlp(_WIDTH + 2 * OCTAVES, 64, _WIDTH) for _ in range(_ROUNDS))
        self.knot = _mlp(_WIDTH + OCTAVES + 1, 48, 12)
        self.decide = _mlp(_WIDTH + OCTAVES + 12 * KNOTS, 128, KNOTS + OCTAVES + 4)

    _load_from_state_dict: Any = load_estimator

    def _exchange(self, h: Tensor) -> Tensor:
        if h.shape[1] != 3:
            return h
        light, colour = h.split((1, 2), 1)
        from_colour = self.to_light(colour.mean(1, keepdim=True))
        return torch.cat((light + from_colour, colour + self.to_colour(light)), 1)

    def forward(self, patches: PatchFeatures) -> Prediction:
        logs, h = patches.features[..., :OCTAVES], self._exchange(self.embed(patches.features))
        for pool, broadcast, update in zip(self.pools, self.broadcast, self.update, strict=False):
            pooled = pool(h, logs, patches)
            h = h + broadcast(torch.cat((pooled.overall, pooled.floor), -1))[..., None, :]
            above = (
                logs - pooled.floor[..., None, :],
                logs - patches.shares @ pooled.by_knot[..., _WIDTH:],
            )
            h = h + update(torch.cat((h, 2 * above[0], 2 * above[1]), -1))
        overall, floor, by_knot = self.pools[-1](h, logs, patches)
        features, levels = by_knot.split((_WIDTH, OCTAVES), -1)
        rise = levels - floor[..., None, :]
        knots = self.knot(torch.cat((features, 2 * rise, knot_shares(patches)[..., None]), -1))
        outputs = self.decide(torch.cat((overall, floor, knots.flatten(-2)), -1))
        curve, octaves, rest = outputs.split((KNOTS, OCTAVES, 4), -1)
        base = floor[..., :2].mean(-1, keepdim=True)
        return Prediction(
            base + 0.3 * (curve + knots[..., 0]),
            0.5 * (floor - base + octaves),
            floor[..., 0] + 0.05 * rest[..., 0],
            2 * rest[..., 1],
            2 * rest[..., 2],
            2 * rest[..., 3],
        )


def knot_shares(patches: PatchFeatures) -> Tensor:
    """The share of each plane's live pixels that falls to each knot."""
    live = patches.live[..., None]
    return (patches.shares * live).sum(-2) / live.sum(-2).clamp(min=1)
