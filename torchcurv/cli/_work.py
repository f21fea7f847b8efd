"""One file as the batches that a task takes, and their results as that file's pixels."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..io._image import Stored
from ._plan import Item


@dataclass
class Part:
    """Images, or volumes, that are solved apart but in one call."""

    images: Tensor
    missing: Tensor | None
    """NaN and no-data pixels, and for inpainting the mask too."""
    mask: Tensor | None
    channels: int
    """How many of the file's channels it stands for."""
    repeat: Tensor | None = None
    """A second exposure."""
    ready: Any = None
    """Its copy on the device, if that is under way."""


@dataclass
class Work:
    item: Item
    stored: Stored
    pixels: Tensor
    parts: list[Part]
    depth_axis: int | None
    """Of the pixels, if they are taken as volumes."""
    spacing: tuple[float, ...] | None
    notes: list[str]
    facts: dict[str, Any] = field(default_factory=dict)
    """What the task found, for the report."""
    nodata: float | None = None
    """As the user has given it, in the file's own values."""
    zoom: tuple[float, ...] | None = None
    """Its pixels' size over the kernel's."""

    @property
    def samples(self) -> int:
        return sum(part.images.numel() for part in self.parts)

    @property
    def kind(self) -> tuple[Any, ...]:
        """Files of one kind can be batched."""
        return (
            *((part.images.shape[1:], part.images.dtype) for part in self.parts),
            self.spacing,
            self.zoom,
        )

    def release(self) -> None:
        """Make room for the encoder."""
        self.pixels, self.parts = torch.empty(0), []


def _step(stored: Stored) -> float:
    """Between two neighbouring values that the file can hold, as pixels; zero for floats."""
    return abs(stored.scaling[0]) * (stored.samples.dtype.kind != "f") / stored.maximum


def marked(pixels: Tensor, stored: Stored, value: float) -> Tensor:
    """Where the file holds this value; for RGB, in all three colours."""
    found = torch.isclose(
        pixels, pixels.new_tensor(value / stored.maximum), 1e-6, _step(stored) / 2
    )
    return found.all(-3, keepdim=True).expand_as(found) if stored.colour == "rgb" else found


def _as_batch(pixels: Tensor, depth: int | None) -> Tensor:
    if depth is None:
        return pixels.reshape(-1, *pixels.shape[-3:])
    pixels = pixels.movedim(depth, -3)
    return pixels.reshape(-1, *pixels.shape[-4:])


def parts_of(
    pixels: Tensor,
    stored: Stored,
    mask: Tensor | None,
    depth: int | None,
    whole: bool,
    repeat: Tensor | None = None,
    gaps: Tensor | None = None,
) -> list[Part]:
    """Colours go together and bands one by one, unless the task needs the ``whole`` pixel."""
    batch = _as_batch(pixels, depth)
    colours = batch.shape[1] if whole else {"grey": 0, "rgb": 3, "cmyk": 4}[stored.colour]
    parts = []
    for part, apart in ((slice(colours), False), (slice(colours, None), True)):
        images: Any = batch[:, part]
        second = None if repeat is None else _as_batch(repeat, depth)[:, part]
        if (channels := images.shape[1]) == 0:
            continue
        hole = None if mask is None else mask.expand_as(images)
        gap = None if gaps is None else _as_batch(gaps, depth)[:, part]
        planes = images, hole, second, gap
        if apart:
            images, hole, second, gap = (
                x if x is None else x.flatten(0, 1)[:, None] for x in planes
            )
        elif channels == 3 and torch.equal(
            *(x.nan_to_num() for x in (images[:, 1:], images[:, :2]))
        ):
            # Grey stored as colour has the same noise in every channel.
            images, hole, second, gap = (x if x is None else x[:, :1] for x in planes)
        missing = ~images.isfinite() if stored.may_have_gaps else None
        for more in (hole, gap):
            if more is not None:
                missing = more if missing is None else missing | more
        missing = missing if missing is not None and missing.any() else None
        parts.append(Part(images, missing, hole, channels, second))
    return parts


def assembled(work: Work, results: list[Tensor], is_mask: bool) -> Tensor:
    """Undo :func:`parts_of`; a mask has one channel."""
    pixels = _joined(work, results, is_mask)
    if work.nodata is None or is_mask:
        return pixels
    # A result that has landed on the no-data value goes back to what it was.
    return torch.where(marked(pixels, work.stored, work.nodata), work.pixels, pixels)


def _joined(work: Work, results: list[Tensor], is_mask: bool) -> Tensor:
    shape, depth = list(work.pixels.shape), work.depth_axis
    count, batches = work.pixels.shape[:-3].numel() // (1 if depth is None else shape[depth]), []
    for part, result in zip(work.parts, results, strict=True):
        result = (result > 0.5).float() if is_mask else result.to(part.images.dtype)
        if part.mask is not None:
            result = torch.where(part.mask, result, part.images)
        result = result.reshape(count, -1, *result.shape[2:])
        batches.append(result if is_mask else result.expand(-1, part.channels, *result.shape[2:]))
    batch = batches[0] if len(batches) == 1 else torch.cat(batches, 1)
    if depth is None:
        return batch.reshape(*shape[:-3], *batch.shape[1:])
    del shape[depth]
    return batch.reshape(*shape[:-3], *batch.shape[1:]).movedim(-3, depth)
