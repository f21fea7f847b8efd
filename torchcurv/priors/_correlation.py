"""A bank of filters on extended planes, and its adjoint.

In general that is one matrix product with the planes' patches. A CPU is slowed by memory and not by
arithmetic, so where it need not record its steps it takes one product for each row of pixels. The
patches of neighbouring rows then share their memory, and the maps come out row by row.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._utils.modes import traced, writable
from ..ops._transforms import exact_product, products_are_rounded

TAPS = 5
"""The side of a filter."""

_LEAST_WIDTH = 96  # The products of shorter rows are too small to be quick.


def mixed(matrix: Tensor, x: Tensor) -> Tensor:
    """The maps of ``(B, C, maps, H, W)``, mixed by one matrix or by one for each plane."""
    if writable(x) and x.stride(2) < x.stride(3):  # They lie row by row, and so will the result.
        each = matrix if matrix.ndim == 2 else matrix[:, None, None]
        rows = x.transpose(2, 3)
        return exact_product(each.expand(*rows.shape[:3], -1, -1), rows).transpose(2, 3)
    planes = x.reshape(-1, x.shape[2], x.shape[3] * x.shape[4])
    result = exact_product(matrix.expand(planes.shape[0], -1, -1), planes)
    return result.reshape(*x.shape[:2], result.shape[1], *x.shape[3:])


def _prefers_slices(x: Tensor) -> bool:
    """``F.unfold`` and ``F.fold`` are one kernel or node each, but five times as slow on a CPU."""
    return x.is_cpu and not traced()


def _patches(wide: Tensor) -> Tensor:
    """From extended planes to ``(B, C, TAPS², H, W)``."""
    height, width = wide.shape[2] - TAPS + 1, wide.shape[3] - TAPS + 1
    if writable(wide):  # This is one copy, but its backward pass is slow.
        x = wide.unfold(2, height, 1).unfold(3, width, 1)
    elif _prefers_slices(wide):
        x = torch.stack([wide.narrow(-1, k, width) for k in range(TAPS)], 2)
        x = torch.stack([x.narrow(-2, k, height) for k in range(TAPS)], 2)
    else:
        x = F.unfold(wide, TAPS)
    return x.reshape(*wide.shape[:2], TAPS**2, height, width)


def _overlaid(x: Tensor) -> Tensor:
    """The adjoint of :func:`_patches`."""
    count, channels, _, height, width = x.shape
    if not _prefers_slices(x):
        columns = x.reshape(count, channels * TAPS**2, height * width)
        return F.fold(columns, (height + TAPS - 1, width + TAPS - 1), TAPS)
    x = x.reshape(count, channels, TAPS, TAPS, height, width)
    for dim, earlier in ((-2, (0, 0)), (-1, ())):
        first, *others = x.unbind(2)
        x = F.pad(first, (*earlier, 0, TAPS - 1))
        for k, part in enumerate(others, 1):
            if writable(part):
                x.narrow(dim, k, part.shape[dim]).add_(part)
            else:
                x = x + F.pad(part, (*earlier, k, TAPS - 1 - k))
    return x


def correlated(filters: Tensor, wide: Tensor) -> Tensor:
    """From a matrix of filters and extended planes to ``(B, C, filters, H, W)``."""
    height, width = wide.shape[2] - TAPS + 1, wide.shape[3] - TAPS + 1
    is_free = wide.is_cpu and writable(wide) and writable(filters)
    if not is_free or width < _LEAST_WIDTH or products_are_rounded(wide):
        return mixed(filters, _patches(wide))
    shifted = wide.unfold(3, width, 1).reshape(-1, wide.shape[2] * TAPS, width)
    maps = wide.new_empty(*wide.shape[:2], height, len(filters), width)
    for patches, out in zip(shifted.unfold(1, TAPS**2, TAPS).mT, maps.flatten(0, 1), strict=True):
        torch.bmm(filters.expand(height, -1, -1), patches, out=out)
    return maps.transpose(2, 3)


def convolved(filters: Tensor, maps: Tensor) -> Tensor:
    """The adjoint of :func:`correlated`."""
    return _overlaid(mixed(filters.T, maps))
