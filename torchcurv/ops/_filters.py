"""Local means, and moving between resolutions."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .._utils.modes import traced
from ._lattice import Lattice
from ._padding import cropped, mirror_axis


def _in_plane(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a function of image batches to each plane as an image, which is also the quickest."""
    return function(x.flatten(0, -3)[:, None])[:, 0].unflatten(0, x.shape[:-2])


def _extended(x: Tensor, *amounts: int) -> Tensor:
    return _in_plane(lambda y: F.pad(y, amounts, "replicate"), x)


def binomial(x: Tensor) -> Tensor:
    """A blur by ``[1, 2, 1] / 4`` along the last two axes."""
    x = _extended(x, 1, 1, 1, 1)
    x = x[..., 1:, :] + x[..., :-1, :]
    x = x[..., 1:, :] + x[..., :-1, :]
    x = x[..., 1:] + x[..., :-1]
    return (x[..., 1:] + x[..., :-1]) / 16


def reduced(x: Tensor, factor: int) -> Tensor:
    """Block means over the last two axes; the last row and column repeat to fill their blocks."""
    rows, cols = ((n + factor - 1) // factor * factor - n for n in x.shape[-2:])
    if traced() or rows or cols:
        x = _extended(x, 0, cols, 0, rows)
    return _in_plane(lambda y: F.avg_pool2d(y, factor), x)


def enlarged(coarse: Tensor, factor: int, like: Tensor) -> Tensor:
    """Undo :func:`reduced` by bilinear interpolation."""
    fine = _in_plane(lambda y: F.interpolate(y, scale_factor=factor, mode="bilinear"), coarse)
    return cropped(fine, like)


def local_mean(x: Tensor, factor: int) -> Tensor:
    """A smooth mean over about ``2·factor`` pixels each way, at any width for the same cost."""
    return enlarged(binomial(reduced(x, factor)), factor, x)


def gaussian_taps(width: Tensor | float, reach: int, like: Tensor) -> Tensor:
    """A row of ``2·reach + 1`` weights for each width, cut off at 2.5 of it."""
    width = width.reshape(-1, 1) if isinstance(width, Tensor) else like.new_full((1, 1), width)
    at = torch.arange(-reach, reach + 1, device=like.device, dtype=like.dtype)
    outside = at.abs() > (2.5 * width).round().clamp(min=1)
    return (-((at / width) ** 2) / 2).masked_fill(outside, -torch.inf).softmax(-1)


def gaussian_blur(
    x: Tensor, width: Tensor | float, reach: int, grid: Lattice | None = None
) -> Tensor:
    """Of a batch, with a width that may differ from image to image; ``reach`` bounds 2.5 of it."""
    grid = grid or Lattice()
    for dim, step in zip(grid.axes(), grid.steps(), strict=True):
        taps = gaussian_taps(width / step, reach, x)
        padded = mirror_axis(x, dim, reach, reach)
        x, size = torch.zeros_like(x), x.shape[dim]
        for k, tap in enumerate(taps.view(len(taps), -1, *(1,) * (x.ndim - 1)).unbind(1)):
            x = torch.addcmul(x, tap, padded.narrow(dim, k, size))
    return x
