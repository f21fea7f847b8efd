"""Extending an image past its edge."""

import math

import torch
from torch import Tensor


def fast_size(size: int, multiple: int = 2) -> int:
    """The smallest multiple from ``size`` up with no prime factor above 5: quick for the FFT."""
    candidate = math.ceil(size / multiple) * multiple
    while True:
        rest = candidate
        for prime in (2, 3, 5):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return candidate
        candidate += multiple


def extension_index(size: int, before: int, after: int, wrap: bool, device: torch.device) -> Tensor:
    """Source indices of an axis extended by wrapping or mirroring, however far."""
    index = torch.arange(-before, size + after, device=device)
    if wrap:
        return index % size
    index = index % (2 * size)
    return torch.minimum(index, 2 * size - 1 - index)


def mirror_pad(x: Tensor, top: int, bottom: int, left: int, right: int) -> Tensor:
    """Extend the last two axes by mirroring, edge pixel included."""
    if top or bottom:
        x = x.index_select(-2, extension_index(x.shape[-2], top, bottom, False, x.device))
    if left or right:
        index = extension_index(x.shape[-1], left, right, False, x.device)
        x = x.gather(-1, index.expand(*x.shape[:-1], -1))
    return x


def pad_to_fast(x: Tensor, multiple: int = 2) -> Tensor:
    """Mirror the bottom and right edges out to a size that the FFT likes."""
    rows, cols = (fast_size(n, multiple) - n for n in x.shape[-2:])
    return mirror_pad(x, 0, rows, 0, cols)
