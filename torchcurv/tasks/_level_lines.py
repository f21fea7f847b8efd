"""First guesses for inpainting: a biharmonic fill, and one that extends level lines.

The elastica energy has many poor local minima inside a hole, so where its solver starts decides
where it ends. Diffusion along the locally dominant direction (after Weickert, *Anisotropic
Diffusion in Image Processing*, 1998) gives a start in which level lines are already joined.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._differences import laplacian
from ..ops._linear import LinearMap, conjugate_gradient
from ..ops._padding import mirror_pad


def smooth(x: Tensor, width: float) -> Tensor:
    """A Gaussian blur of each channel."""
    reach = max(1, round(2.5 * width))
    at = torch.arange(-reach, reach + 1, device=x.device, dtype=x.dtype)
    taps = torch.softmax(-(at**2) / (2 * width**2), 0).expand(x.shape[1], 1, 1, -1)
    with torch.autocast(x.device.type, enabled=False):
        rows = F.conv2d(mirror_pad(x, reach, reach, reach, reach), taps, groups=x.shape[1])
        return F.conv2d(rows, taps.transpose(2, 3), groups=x.shape[1])


def _relax(u: Tensor, missing: Tensor, energy: LinearMap, steps: int) -> Tensor:
    """Lower the quadratic form of ``energy`` over the missing pixels."""
    free = missing.to(u.dtype)
    return u + conjugate_gradient(lambda x: free * energy(x), -free * energy(u), steps)


def biharmonic(u: Tensor, missing: Tensor, steps: int) -> Tensor:
    return _relax(u, missing, lambda x: laplacian(laplacian(x, "neumann"), "neumann"), steps)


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


def extend(
    u: Tensor, missing: Tensor, reach: float, contrast: float, twist: float, steps: int
) -> Tensor:
    """One round of diffusion along the direction that dominates within ``reach`` pixels.

    Across that direction, slopes above ``contrast`` hardly diffuse. ``twist`` damps the
    chequerboard, which diagonal differences do not see.
    """
    if min(u.shape[-2:]) < 2:
        return u
    falling, rising, _ = _cell_differences(smooth(u, 0.6))
    products = torch.stack((falling**2 - rising**2, 2 * falling * rising), 1).mean(2)
    cosine, sine = smooth(products, reach).split(1, dim=1)
    coherence = torch.sqrt(cosine**2 + sine**2 + 1e-18)
    across = 1 / (1 + coherence / contrast**2)
    drop = (1 - across) / 2
    cosine, sine = drop * cosine / coherence, drop * sine / coherence
    tensor = 1 - drop - cosine, -sine, 1 - drop + cosine, twist * (0.1 + 0.9 * across)
    return _relax(u, missing, lambda x: _diffuse(x, *tensor), steps)
