"""Filters that turn with the level line, and keep an energy the same under flips and turns."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ._correlation import TAPS

_SLOPES = 2  # Pairs of filters whose structure tensor gives the level line's direction.
# For each kind of response, its sign in an image that is mirrored along the rows, mirrored down
# the columns, and transposed. Transposing turns a vector's one component into the other.
_SIGNS = {
    "bends": (1, 1, 1),
    "twists": (-1, -1, -1),
    "saddles": (1, 1, -1),
    "diagonals": (-1, -1, 1),
    "vectors": (-1, 1, 0),
}
_BANK_SIGNS = ((1, 1, 1), (1, 1, -1), (-1, -1, 1))  # Likewise of 1, cos 2θ and sin 2θ.


def _offsets(like: Tensor) -> tuple[Tensor, Tensor]:
    at = torch.arange(TAPS, device=like.device, dtype=like.dtype) - TAPS // 2
    return at[:, None].expand(TAPS, TAPS), at.expand(TAPS, TAPS)


def _derivatives(count: int, order: int) -> Tensor:
    """Gaussian derivatives of several widths, as their cosine and sine parts; 0 is a Laplacian."""
    widths = torch.linspace(0.55, 1.3, count)[:, None, None]
    down, along = _offsets(widths)
    radius, angle = torch.hypot(down, along), torch.atan2(down, along)
    bell = torch.exp(-((radius / widths) ** 2) / 2)
    mean_square = (bell * radius**2).sum((1, 2), True) / bell.sum((1, 2), True)
    profile = bell * (radius**order if order else radius**2 - mean_square)
    parts = torch.stack((profile * (order * angle).cos(), profile * (order * angle).sin()))
    return parts / parts[0].flatten(1).norm(dim=1)[:, None, None]


def _first_filters(kind: str, count: int, steered: bool) -> Tensor:
    """F₀, F₁ and F₂ before training: derivatives in the level line's frame, or along fixed axes."""
    index, (cos, sin) = torch.arange(count)[:, None, None], _derivatives(count, 2)
    none = torch.zeros_like(cos)
    if kind == "bends":  # The second derivatives across the level line and along it, in turn.
        sign = 1 - 2 * (index % 2)
        return 0.7 * torch.stack((_derivatives(count, 0)[0], sign * cos, sign * sin))
    if kind == "twists":  # The mixed one.
        return torch.stack((none, sin, -cos))
    if kind != "vectors":
        return torch.stack((cos if kind == "saddles" else sin, none, none))
    # The gradient, its part along the level line, and its sum with a third derivative, in turn.
    first, third = _derivatives(count, 1), (index % 3 == 2) * _derivatives(count, 3)
    fixed = first[:1] if steered else first[:1] + third[:1]
    return 0.7 * torch.cat((fixed, third - (index % 3 == 1) * first))


def _projected(k: Tensor, signs: Tensor) -> Tensor:
    """The part of each filter that has these three signs; a last sign of zero asks nothing."""
    along, down, transposed = signs.unbind(-1)
    k = (k + along * k.flip(-1)) / 2
    k = (k + down * k.flip(-2)) / 2
    return (k + transposed * k.mT) / (1 + transposed.abs())


class SteeredFilters(nn.Module):
    """Each response is ``(F₀ + cos 2θ·F₁ + sin 2θ·F₂) ∗ u``, where θ is the gradient's angle.

    ``counts`` has the number of each kind. Unless ``steered``, there is only F₀.
    """

    signs: Tensor

    def __init__(self, counts: Sequence[int], steered: bool) -> None:
        super().__init__()
        kinds = dict(zip(_SIGNS, counts, strict=True))
        banks = len(_BANK_SIGNS) if steered else 1
        self.vectors = kinds["vectors"]
        """Each has two responses, and the second ones come last."""
        self.responses = sum(counts) + self.vectors
        first = [_first_filters(kind, n, steered) for kind, n in kinds.items() if n]
        self.taps = nn.Parameter(torch.cat(first, 1)[:banks].clone())
        self.slopes = nn.Parameter(_derivatives(_SLOPES, 1)[0].clone()) if steered else None
        signs = torch.tensor([_SIGNS[kind] for kind, n in kinds.items() for _ in range(n)])
        signs = signs * torch.tensor(_BANK_SIGNS[:banks])[:, None]
        self.register_buffer("signs", signs[:, :, None, None], persistent=False)

    def forward(self, like: Tensor, spacing: Sequence[float] | None = None) -> Tensor:
        """A matrix with a filter in each row: F₀, and if steered also F₁, F₂ and the slopes."""
        signs = self.signs.to(like)
        k = _projected(self.taps.to(like), signs)
        others = k[:, -self.vectors :].mT
        if self.slopes is None:
            rows = torch.cat((k, others), 1)[0]
        else:
            others = torch.stack((others[0], -others[1], others[2]))
            slopes = _projected(self.slopes.to(like), signs[0, -1])
            rows = torch.cat((torch.cat((k, others), 1).flatten(0, 1), slopes, slopes.mT))
        rows = rows - rows.mean((1, 2), keepdim=True)  # So that the brightness does not matter.
        return (rows if spacing is None else _per_length(rows, spacing)).flatten(1)


def _per_length(filters: Tensor, spacing: Sequence[float]) -> Tensor:
    """Divide each tap's difference from the centre by how much longer the spacing makes it."""
    down, along = _offsets(filters)
    centre = ((down == 0) & (along == 0)).to(filters.dtype)
    stretched = (spacing[0] * down) ** 2 + (spacing[1] * along) ** 2
    filters = filters * ((down**2 + along**2) / (stretched + centre)).sqrt()
    return filters - centre * filters.sum((1, 2), keepdim=True)
