"""The learned energy of whole planes: their pyramid, the sum over its tiles, and the way back."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ..ops._fusion import fusing_only_for_triton
from ..ops._lattice import Boundary
from ._autograd import recomputed
from ._correlation import TAPS
from ._level import Weights, Window, evaluate
from ._sampling import Extension, doubled, halved, smoothed
from ._tiles import Tile, own_pixels, pixel_budget, tiles


def _recoloured(x: Tensor, gains: Tensor) -> Tensor:
    """Three channels are RGB, whose differences vary less than their mean. Its own adjoint."""
    if x.shape[1] != 3:
        return x
    return gains[1] * x + (gains[0] - gains[1]) * x.mean(1, keepdim=True)


def _on_tile(tile: Tile, boundary: Boundary, *flat: Tensor) -> tuple[Tensor, ...]:
    """:func:`evaluate` on flat arguments: for each level, its pixels and then its weights."""
    windows, count = [], 1 + len(Weights._fields)
    for k in range(len(flat) // count):
        wide, *weights = flat[k * count : (k + 1) * count]
        if not tile:
            mask, outside = wide.new_ones([n - TAPS + 1 for n in wide.shape[2:]]), (0, 0, 0, 0)
        else:
            rows, cols = tile[k]
            mask, outside = own_pixels(rows, cols, wide), (*cols.outside, *rows.outside)
        windows.append(Window(wide, Weights._make(weights), mask, outside))
    with fusing_only_for_triton(flat[0]):
        energy, gradients, _ = evaluate(windows, boundary)
    return energy, *gradients


def _on_planes(x: Tensor, levels: Sequence[Weights], boundary: Boundary) -> tuple[Tensor, Tensor]:
    cut, images = tiles(x, len(levels), boundary == "periodic"), [x]
    for _ in levels[1:]:
        images.append(halved(smoothed(images[-1], boundary)) / 2)
    # The first tile's halo reaches as far past the edge as any.
    margins = [max(r.outside[0], c.outside[0]) for r, c in cut[0]] if cut else [0] * len(levels)
    extensions = [Extension(u, m, boundary) for u, m in zip(images, margins, strict=True)]
    wides = [
        extension.extended(_recoloured(u, level.colours))
        for extension, u, level in zip(extensions, images, levels, strict=True)
    ]

    def windows(maps: Sequence[Tensor], tile: Tile) -> list[Tensor]:
        return [
            wide.narrow(2, rows.held.start + m, len(rows.held) + TAPS - 1).narrow(
                3, cols.held.start + m, len(cols.held) + TAPS - 1
            )
            for wide, m, (rows, cols) in zip(maps, margins, tile, strict=True)
        ]

    def on_tile(tile: Tile, pixels: Sequence[Tensor]) -> tuple[Tensor, ...]:
        flat = [t for wide, level in zip(pixels, levels, strict=True) for t in (wide, *level)]
        return recomputed(partial(_on_tile, tile, boundary), *flat)

    if not cut:
        energy, *in_wides = on_tile((), wides)
    else:
        energies, in_wides = [], [torch.zeros_like(wide) for wide in wides]
        for tile in cut:
            part, *gradients = on_tile(tile, windows(wides, tile))
            energies.append(part)
            for total, gradient in zip(windows(in_wides, tile), gradients, strict=True):
                total.add_(gradient)
        energy = torch.stack(energies).sum(0)

    half = torch.zeros_like(images[-1])
    for k in reversed(range(len(levels))):
        half = extensions[k].folded_in(_recoloured(in_wides[k], levels[k].colours), half)
        if k:
            half = smoothed(doubled(half / 2, images[k - 1].shape), boundary)
    return energy, half


def energy_of_planes(
    x: Tensor, levels: Sequence[Weights], boundary: Boundary
) -> tuple[Tensor, Tensor]:
    """The energy of each plane of ``(B, C, H, W)``, and half the gradient of their sum."""
    budget = pixel_budget(x)
    if budget is None or x.numel() <= budget or len(x) == 1:
        return _on_planes(x, levels, boundary)
    size = max(1, budget // x[0].numel())
    groups = zip(x.split(size), *(level.split(size, len(x)) for level in levels), strict=True)
    energies, halves = zip(*(_on_planes(u, own, boundary) for u, *own in groups), strict=True)
    return torch.cat(energies), torch.cat(halves)
