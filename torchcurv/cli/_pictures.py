"""Labelled comparison pictures."""

import math
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.files import Access, atomic_file
from ..io._image import Stored

_LONGEST_SIDE = 1024
_drawing = threading.Lock()  # matplotlib's text layout is not thread-safe.


class Panel(NamedTuple):
    title: str
    image: Tensor
    """``(C, H, W)``; the first channel is shown unless there are three."""
    low: float = 0.0
    high: float = 1.0


def save_panels(
    path: Path, rows: Sequence[Sequence[Panel]], inches: float = 3.0, source: Access | None = None
) -> None:
    from matplotlib.figure import Figure

    columns = max(len(row) for row in rows)
    aspects = [min(2.0, max(0.2, row[0].image.shape[-2] / row[0].image.shape[-1])) for row in rows]
    with _drawing:
        size = inches * columns, inches * sum(aspects) + 0.35 * len(rows)
        figure = Figure(figsize=size, layout="constrained")
        grid = figure.add_gridspec(len(rows), columns, height_ratios=aspects)
        for r, row in enumerate(rows):
            for c, (title, image, low, high) in enumerate(row):
                shown = (image.detach().cpu().double() - low) / (high - low or 1)
                shown = shown.nan_to_num().clamp(0, 1)
                array = shown.permute(1, 2, 0) if len(shown) == 3 else shown[0]
                axes = figure.add_subplot(grid[r, c], title=title, xticks=[], yticks=[])
                axes.imshow(array.numpy(), cmap="gray", vmin=0, vmax=1)
        with atomic_file(path, source) as file:
            figure.savefig(file, format="jpeg" if path.suffix == ".jpg" else "png", dpi=100)


def _middle_slice(pixels: Tensor) -> Tensor:
    stack = pixels.reshape(-1, *pixels.shape[-3:])
    stride = math.ceil(max(pixels.shape[-2:]) / _LONGEST_SIDE)
    return stack[len(stack) // 2, :, ::stride, ::stride]


def _limits(image: Tensor, share: float = 0.002) -> tuple[float, float]:
    values = image[image.isfinite()].double()
    if len(values) == 0:
        return 0.0, 1.0
    low, high = torch.quantile(
        values[:: len(values) // 100_000 + 1], values.new_tensor([share, 1 - share])
    )
    return float(low), float(high)


def _window(image: Tensor, reach: float) -> tuple[float, float]:
    """The image's limits; or if those would hide what changed, as in CT, those of its middle."""
    (low, high), (height, width) = _limits(image), image.shape[-2:]
    middle = image[:, height // 4 : height - height // 4, width // 4 : width - width // 4]
    first, third = _limits(middle, 0.3)
    half = max(4 * (third - first), 5 * reach)
    if high - low < 8 * half or first == third:
        return low, high
    return max(low, (first + third) / 2 - half), min(high, (first + third) / 2 + half)


def save_before_and_after(
    path: Path, before: Tensor, after: Tensor, stored: Stored, facts: Mapping[str, Any]
) -> None:
    before, after = _middle_slice(before)[:3], _middle_slice(after)[:3]
    residual, maximum = before - after, stored.maximum
    reach = max(map(abs, _limits(residual))) or 1 / maximum
    is_mask = bool(((after == 0) | (after == 1)).all())
    found = f", noise found {facts['noise']['sigma']:g}" if "noise" in facts else ""
    change = f"removed {facts['removed']:g}" if "removed" in facts else "residual"
    low, high = (0.0, 1.0) if is_mask else (window := _window(before, reach))
    panels = [
        Panel(f"before{found}", before, *(_limits(before) if is_mask else window)),
        Panel(
            "after" + f" (shown from {low * maximum:.4g} to {high * maximum:.4g})" * (not is_mask),
            after,
            low,
            high,
        ),
        Panel(f"{change} (shown at ±{reach * maximum:.3g})", residual, -reach, reach),
    ]
    save_panels(path, [panels], inches=5, source=stored.access.get(""))
