"""The profile of noise that is known, because the clean image is."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._colour import decorrelate
from ..ops._filters import binomial, reduced
from ..ops._padding import mirror_pad
from ..ops._transforms import dct_matrix
from ._profile import OCTAVES, NoiseProfile, luminance, normalised

SIDE = 2**OCTAVES
_QUANTILES = (0.0, 0.06, 0.25, 0.5, 0.75, 0.92, 0.985, 1.0)


def brightness_knots(values: Tensor) -> Tensor:
    """Knots for samples along the last axis: dense where they are, but none far from the next.

    NaN is passed over.
    """
    count = (~values.isnan()).sum(-1, keepdim=True)
    last = (count - 1).clamp(min=0)
    ordered = values.nan_to_num(torch.inf).sort(-1).values
    places = torch.cat([q * last for q in _QUANTILES], -1).long()
    knots = torch.where(count > 0, ordered.gather(-1, places), 0)
    # The last knot is left out of the evening, or one star would draw all the others to it.
    bulk, top = knots[..., :-1], knots[..., -1:]
    even = torch.linspace(0, 1, bulk.shape[-1], device=values.device, dtype=values.dtype)
    bulk = torch.lerp(bulk, torch.lerp(bulk[..., :1], bulk[..., -1:], even), 0.2)
    return torch.cat((bulk, top), -1)


def knot_weights(values: Tensor, knots: Tensor) -> Tensor:
    """``(..., N, K)``: the share of each knot in a linear interpolation at each of N values."""
    widths = knots.diff()[..., None, :]
    ramps = (values[..., None] - knots[..., None, :-1]) / torch.where(widths > 0, widths, torch.inf)
    ramps = ramps.clamp(0, 1)
    return F.pad(ramps, (1, 0), value=1) - F.pad(ramps, (0, 1))


def octave_of(like: Tensor) -> Tensor:
    """The octave of each coefficient of a patch's cosine transform; ``OCTAVES`` for the mean."""
    k = torch.arange(SIDE, device=like.device)
    finest = torch.maximum(k[:, None], k)
    return sum((finest < 2**octave).long() for octave in range(OCTAVES))  # type: ignore[return-value]


def profile_from_pair(
    noisy: Tensor, clean: Tensor, knots: Tensor | None = None, known: Tensor | None = None
) -> NoiseProfile:
    """The profile of ``noisy − clean``, at the knots given or else at the image's own.

    Only the pixels that are ``known`` count, and the two images must agree at the others.
    """
    known = torch.ones_like(noisy[:, :1]) if known is None else known.to(noisy.dtype)
    noise, share = decorrelate(noisy - clean) * known, reduced(known, 2)

    def brightness(x: Tensor) -> Tensor:
        return (binomial(reduced(luminance(x), 2)) / binomial(share).clamp(min=1e-6)).flatten(2)

    if knots is None:
        knots = brightness_knots(brightness(noisy).masked_fill(share.flatten(2) == 0, torch.nan))
    weights = knot_weights(brightness(clean), knots)
    sums = (reduced(noise.square(), 2).flatten(2)[..., None, :] @ weights)[..., 0, :]
    counts = (weights * share.flatten(2)[..., None]).sum(-2)
    # A knot with few pixels leans on its neighbours.
    index = torch.arange(knots.shape[-1], device=knots.device)
    lean = 0.01 ** (index[:, None] - index).abs().to(sums)
    sigma = ((sums @ lean) / (counts @ lean)).sqrt()

    padded = mirror_pad(noise, 0, max(0, SIDE - noise.shape[-2]), 0, max(0, SIDE - noise.shape[-1]))
    basis = dct_matrix(SIDE, noise)
    blocks = padded.unfold(2, SIDE, SIDE).unfold(3, SIDE, SIDE)
    energy = (basis @ blocks @ basis.T).square().mean((2, 3)).flatten(2)
    bands = F.one_hot(octave_of(noise).flatten())[:, :OCTAVES].to(energy)
    octaves = normalised((energy @ bands / bands.sum(0)).sqrt() + 1e-12)
    level = (noise.square().mean((2, 3)) / known.mean((2, 3))).sqrt()
    return NoiseProfile(knots.expand_as(sigma), sigma, octaves, level)
