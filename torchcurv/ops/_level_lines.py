"""First guesses for inpainting: a biharmonic fill, and one that extends level lines.

The elastica energy has many poor local minima inside a hole, so where its solver starts decides
where it ends. Diffusion along the locally dominant direction (after Weickert, *Anisotropic
Diffusion in Image Processing*, 1998) gives a start in which level lines are already joined.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ._differences import laplacian
from ._linear import LinearMap, conjugate_gradient
from ._padding import mirror_axis
from ._transforms import along_axis

_SMALL = 1 << 14  # Pixels, up to which the number of operations counts for more than their size.


def _smooth(x: Tensor, width: float) -> Tensor:
    """A Gaussian blur of each channel."""
    reach = max(1, round(2.5 * width))
    at = torch.arange(-reach, reach + 1, device=x.device, dtype=x.dtype)
    taps = torch.softmax(-(at**2) / (2 * width**2), 0)
    for dim in (-2, -1):
        if x.shape[-2:].numel() <= 4 * _SMALL:
            own = torch.eye(x.shape[dim], device=x.device, dtype=x.dtype)
            x = along_axis(mirror_axis(own, -2, reach, reach).unfold(0, len(at), 1) @ taps, x, dim)
        else:
            kernel = taps.view(1, 1, -1, 1) if dim == -2 else taps.view(1, 1, 1, -1)
            x = F.conv2d(
                mirror_axis(x, dim, reach, reach),
                kernel.expand(x.shape[1], -1, -1, -1),
                groups=x.shape[1],
            )
    return x


def _tabulated(matrix: LinearMap, like: Tensor, radius: int) -> LinearMap:
    """A local linear map as one weight for each neighbour, applied in three operations."""
    side, (height, width) = 2 * radius + 1, like.shape[-2:]
    rows, cols = (torch.arange(n, device=like.device) for n in (height, width))
    # No two pixels of one colour share a neighbour, so one probe reads all their weights.
    palette = torch.arange(side * side, device=like.device)[:, None, None]
    probes = rows[:, None] % side * side + cols % side == palette
    answers = matrix(probes[None].to(like.dtype)).expand(len(like), -1, -1, -1)
    steps = torch.arange(-radius, radius + 1, device=like.device)
    colours = (rows + steps[:, None])[:, None, :, None] % side * side
    colours = (colours + (cols + steps[:, None])[:, None] % side).flatten(0, 1)
    weights = answers.gather(1, colours.expand_as(answers)).view(-1, 1, side, side, height, width)

    def apply(x: Tensor) -> Tensor:
        return (weights * F.pad(x, (radius,) * 4).unfold(2, height, 1).unfold(3, width, 1)).sum(
            (2, 3)
        )

    return apply


def _relax(u: Tensor, missing: Tensor, energy: LinearMap, radius: int, steps: int) -> Tensor:
    """Lower the quadratic form of ``energy`` over the missing pixels."""
    free = missing.to(u.dtype)

    def matrix(x: Tensor) -> Tensor:
        return free * energy(x)

    small = u.shape[-2:].numel() <= _SMALL and free.shape[1] == 1
    return u + conjugate_gradient(
        _tabulated(matrix, u, radius) if small else matrix, -matrix(u), steps
    )


def biharmonic(u: Tensor, missing: Tensor, steps: int) -> Tensor:
    return _relax(u, missing, lambda x: laplacian(laplacian(x, "neumann"), "neumann"), 2, steps)


def _cell_differences(u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Along both diagonals of each 2×2 cell, which favours no direction; and its twist."""
    a, b, c, d = u[..., :-1, :-1], u[..., :-1, 1:], u[..., 1:, :-1], u[..., 1:, 1:]
    return d - a, c - b, a + d - b - c


def _diffuse(u: Tensor, d11: Tensor, d12: Tensor, d22: Tensor, stiffness: Tensor) -> Tensor:
    falling, rising, twist = _cell_differences(u)
    p, q, r = d11 * falling + d12 * rising, d12 * falling + d22 * rising, stiffness * twist
    top = F.pad(r - p, (0, 1)) - F.pad(r + q, (1, 0))
    bottom = F.pad(q - r, (0, 1)) + F.pad(r + p, (1, 0))
    return F.pad(top, (0, 0, 0, 1)) + F.pad(bottom, (0, 0, 1, 0))


def directions(u: Tensor, reach: float) -> Tensor:
    """For each 2×2 cell, the doubled angle of the slope that dominates within ``reach`` pixels.

    It is a vector in two channels, whose length is the slope's square. The last row and column,
    which have no cell, are zero.
    """
    if min(u.shape[-2:]) < 2:
        return torch.zeros_like(u[:, :1]).expand(-1, 2, -1, -1)
    falling, rising, _ = _cell_differences(_smooth(u, 0.6))
    products = torch.stack((falling**2 - rising**2, 2 * falling * rising), 1).mean(2)
    return F.pad(_smooth(products, reach), (0, 1, 0, 1))


def extend(
    u: Tensor, missing: Tensor, dominant: Tensor, contrast: float, twist: float, steps: int
) -> Tensor:
    """One round of diffusion along the level lines that :func:`directions` found.

    Across them, slopes above ``contrast`` hardly diffuse. ``twist`` damps the chequerboard, which
    diagonal differences do not see.
    """
    if min(u.shape[-2:]) < 2:
        return u
    cosine, sine = dominant[..., :-1, :-1].split(1, dim=1)
    coherence = torch.sqrt(cosine**2 + sine**2 + 1e-18)
    across = 1 / (1 + coherence / contrast**2)
    drop = (1 - across) / 2
    cosine, sine = drop * cosine / coherence, drop * sine / coherence
    tensor = 1 - drop - cosine, -sine, 1 - drop + cosine, twist * (0.1 + 0.9 * across)
    return _relax(u, missing, lambda x: _diffuse(x, *tensor), 1, steps)
