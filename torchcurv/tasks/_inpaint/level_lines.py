"""First guesses for inpainting: a biharmonic fill, and one that extends level lines.

The elastica energy has many poor local minima inside a hole, so where its solver starts decides
where it ends. Diffusion along the locally dominant direction (after Weickert, *Anisotropic
Diffusion in Image Processing*, 1998) gives a start in which level lines are already joined.

Each setting that is a sequence has one value for all images, or one for each.
"""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ...ops._differences import laplacian
from ...ops._filters import gaussian_blur, gaussian_taps
from ...ops._padding import mirror_axis
from ...ops._transforms import along_axis, exact_product
from .unknowns import Unknowns

_SHORT = 256  # A side, up to which a blur is quicker as a matrix.


def _smooth(x: Tensor, width: Sequence[float]) -> Tensor:
    """A Gaussian blur of each channel."""
    reach = math.ceil(2.5 * max(width))
    if max(x.shape[-2:]) > _SHORT:  # Not a convolution, which a GPU would round to TF32.
        return gaussian_blur(x, x.new_tensor(width), reach)
    taps = gaussian_taps(x.new_tensor(width), reach, x)
    for dim in (-2, -1):
        own = torch.eye(x.shape[dim], device=x.device, dtype=x.dtype)
        shifts = mirror_axis(own, -2, reach, reach).unfold(0, x.shape[dim], 1)
        matrix = exact_product(taps, shifts.flatten(1)).view(-1, 1, *own.shape)
        x = along_axis(matrix.mT, x, dim)
    return x


def biharmonic(u: Tensor, unknowns: Unknowns, steps: Sequence[int]) -> Tensor:
    return unknowns.relax(u, lambda x: laplacian(laplacian(x / 64, "neumann"), "neumann"), 2, steps)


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


def _directions(u: Tensor, reach: Sequence[float]) -> Tensor:
    """For each 2×2 cell, the doubled angle of the slope that dominates within ``reach`` pixels.

    It is a vector in two channels, whose length is the slope's square.
    """
    falling, rising, _ = _cell_differences(_smooth(u, [0.6]))
    products = torch.stack((falling**2 - rising**2, 2 * falling * rising), 1).mean(2)
    return _smooth(products, reach)


def extend(
    u: Tensor,
    unknowns: Unknowns,
    reach: Sequence[float],
    contrast: Sequence[float],
    twist: float,
    steps: Sequence[int],
) -> Tensor:
    """One round of diffusion along the level lines that dominate within ``reach``.

    Across them, slopes above ``contrast`` hardly diffuse. ``twist``, at most a half, damps the
    chequerboard, which diagonal differences do not see.
    """
    if min(u.shape[-2:]) < 2:
        return u
    cosine, sine = _directions(u, reach).split(1, dim=1)
    coherence = torch.sqrt(cosine**2 + sine**2 + 1e-18)
    across = 1 / (1 + coherence / u.new_tensor(contrast).view(-1, 1, 1, 1) ** 2)
    drop = (1 - across) / 2
    cosine, sine = drop * cosine / coherence, drop * sine / coherence
    parts = 1 - drop - cosine, -sine, 1 - drop + cosine, twist * (0.1 + 0.9 * across)
    tensor = [part / 8 for part in parts]
    return unknowns.relax(u, lambda x: _diffuse(x, *tensor), 1, steps)
