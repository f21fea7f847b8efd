"""Coding a JPEG as its source was coded, so that the pixels that a task left alone stay alike."""

import io
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, JpegImagePlugin

from ._image import Stored
from ._layout import turned
from ._photo import to_pillow

_YCC = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]])
# A decoder interpolates the chroma and an encoder averages it: together, a blur by [1, 6, 1] / 8.
_UNBLUR = (8**0.5 - 3) ** np.abs(np.arange(-3, 4))
_HALVED_AXES = {1: (1,), 2: (0, 1)}  # For Pillow's codes of 4:2:2 and 4:2:0.


class Source(NamedTuple):
    data: bytes
    samples: np.ndarray
    """What it decodes to, upright."""
    turn: int


def _tables(source: Any, turn: int) -> list[list[int]]:
    """One for each component, of which the last serves all that follow."""
    codes = [layer[3] for layer in source.layer]
    while len(codes) > 1 and codes[-1] == codes[-2]:
        codes.pop()
    tables = np.array([source.quantization[code] for code in codes]).reshape(-1, 8, 8)
    return (tables.swapaxes(1, 2) if turn > 4 else tables).reshape(-1, 64).tolist()


def _keeps_its_blocks(shape: tuple[int, ...], turn: int, subsampling: int) -> bool:
    """Whether the turn, which ends at this shape, leaves each block where the encoder has one."""
    flipped = {0: (0,), 1: (), 2: (1,), 3: (0, 1)}[turn % 4]
    halved = _HALVED_AXES.get(subsampling, ())
    return all(shape[axis] % (8 << (axis in halved)) == 0 for axis in flipped)


def _unblurred(chroma: np.ndarray, axis: int) -> np.ndarray:
    """Halved along the axis, as the source had it."""
    rows = np.moveaxis(chroma, axis, 0).astype(np.float32)
    rows = np.concatenate((rows, rows[len(rows) - len(rows) % 2 :]))
    rows = np.pad((rows[::2] + rows[1::2]) / 2, ((3, 3), (0, 0), (0, 0)), "symmetric")
    weights = (_UNBLUR / _UNBLUR.sum()).tolist()
    sharp: Any = sum(w * rows[k : len(rows) - 6 + k] for k, w in enumerate(weights))
    return np.moveaxis(sharp, 0, axis)


def _in_ycc(samples: np.ndarray, source: Source, subsampling: int) -> Image.Image:
    """With the source's own luma and chroma where nothing changed, which RGB has rounded."""
    picture = JpegImagePlugin.JpegImageFile(io.BytesIO(source.data))
    picture.draft("YCbCr", None)
    planes, changed = turned(np.array(picture), source.turn), (samples != source.samples).any(-1)
    planes[changed] = np.rint(samples[changed] @ _YCC.T + (0, 128, 128)).clip(0, 255)
    chroma, axes = planes[..., 1:], _HALVED_AXES.get(subsampling, ())
    for axis in axes:
        chroma = _unblurred(chroma, axis)
    chroma = chroma.round().clip(0, 255).astype(np.uint8)
    for axis in axes:
        chroma = chroma.repeat(2, axis)
    planes[..., 1:] = chroma[: len(planes), : planes.shape[1]]
    return Image.frombytes("YCbCr", planes.shape[1::-1], planes.tobytes())


def like_source(image: Stored, source: Source) -> tuple[Image.Image, dict[str, Any]]:
    """The picture to save, and the keywords of Pillow's ``save`` that code it."""
    header: Any = JpegImagePlugin.JpegImageFile(io.BytesIO(source.data))
    transform, subsampling = (
        header.info.get("adobe_transform"),
        JpegImagePlugin.get_sampling(header),
    )
    is_rgb = header.mode == "RGB" and (
        transform == 0 or bytes(c[0] for c in header.layer) == b"RGB"
    )
    # Pillow writes neither YCCK, nor 4:1:1, nor the 4:4:0 that a turn makes of 4:2:2.
    is_subsampled = len({layer[1:3] for layer in header.layer}) > 1
    is_usual = not is_rgb and subsampling in ((1, 2) if source.turn < 5 else (2,))
    is_writable = transform != 2 and (is_usual or not is_subsampled)
    subsampling = max(0, subsampling) * is_writable
    is_mostly_kept = (image.samples[::7, ::7] == source.samples[::7, ::7]).all(-1).mean() > 0.5
    options = {
        "qtables": _tables(header, source.turn),
        "subsampling": subsampling,
        "keep_rgb": is_rgb,
    }
    is_aligned = is_writable and _keeps_its_blocks(image.samples.shape, source.turn, subsampling)
    if transform == 2 or (is_mostly_kept and not is_aligned):  # Only the finest tables keep them.
        return to_pillow(image), {"quality": 100, "subsampling": 0}
    if is_mostly_kept and header.mode == "RGB" and not is_rgb:
        return _in_ycc(image.samples, source, subsampling), options
    return to_pillow(image), options
