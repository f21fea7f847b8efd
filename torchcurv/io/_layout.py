"""From a file's own layout to upright images with their data in channels, and back."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ._image import Reading, Refused, Stored

Rearrange = Callable[[np.ndarray], np.ndarray]

_FEW = 16  # An axis shorter than this, after two much longer ones, is unlikely to be a width.


def _viewed(source: Stored, there: Rearrange, back: Rearrange, **changes: object) -> Stored:
    """``source`` with its samples rearranged, remembering how to put them back."""
    valid = source.valid

    def undo(image: Stored) -> Stored:
        mask = image.valid
        if mask is not None:
            mask = back(np.broadcast_to(mask, image.samples.shape))
        before = {name: getattr(source, name) for name in (*changes, "undo")}
        return restored(replace(image, samples=back(image.samples), valid=mask, **before))

    if valid is not None:
        valid = there(np.broadcast_to(valid, source.samples.shape))
    return replace(source, samples=there(source.samples), valid=valid, undo=undo, **changes)  # type: ignore[arg-type]


def restored(image: Stored) -> Stored:
    """The layout that the file had."""
    return image if image.undo is None else image.undo(image)


def turned(samples: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an EXIF orientation."""
    samples = samples.swapaxes(-3, -2) if orientation > 4 else samples
    return np.flip(samples, {0: (-3,), 1: (), 2: (-2,), 3: (-3, -2)}[orientation % 4])


def unturned(samples: np.ndarray, orientation: int) -> np.ndarray:
    return turned(samples, {6: 8, 8: 6}.get(orientation, orientation))


def _upright(image: Stored) -> Stored:
    turn, dpi, spacing = image.orientation, image.dpi, image.spacing
    if turn == 1:
        return image
    if turn > 4:
        dpi = dpi and (dpi[1], dpi[0])
        spacing = spacing and (spacing[0], spacing[2], spacing[1])
    return _viewed(
        image, lambda x: turned(x, turn), lambda x: unturned(x, turn), dpi=dpi, spacing=spacing
    )


def check_axes(axes: str) -> str:
    letters = axes.upper()
    named = letters.replace("Q", "")
    if set(named) - set("TZCSYX") or len(set(named)) < len(named) or not {"Y", "X"} <= set(named):
        raise ValueError(
            f"axes={axes!r} is not valid; give a letter for each axis, with Y and X, from "
            "T (time), Z (depth), C (channels), S (RGB samples) and Q (any other)"
        )
    return letters


def _array_of(image: Stored) -> tuple[tuple[int, ...], str, bool]:
    if image.array is not None:
        return image.array
    shape, count = image.samples.shape[:-1], image.samples.shape[-1]
    return (*shape, *[count] * (count > 1)), image.stack + "YX" + "S" * (count > 1), False


def _with_axes(image: Stored, axes: str) -> Stored:
    """Take the file's array to have these axes."""
    shape, _, planar = _array_of(image)
    if len(axes) != len(shape):
        shape = tuple(n for n in shape if n > 1)
    if len(axes) != len(shape):
        raise Refused(f"its array has the shape {shape}, which the axes {axes} do not fit")
    # Channels that come last stay with their pixel; those before the rows are a stack.
    inner = "S" if "S" in axes else "C" if axes.find("C") > axes.find("Y") else ""
    order = [k for k, axis in enumerate(axes) if axis not in "YX" + inner]
    stack = "".join(axes[k] if axes[k] in "TZC" else "Q" for k in order)
    order += [axes.index(axis) for axis in "YX" + inner]
    natural = np.moveaxis(image.samples, -1, -3).shape if planar else image.samples.shape

    def there(x: np.ndarray) -> np.ndarray:
        x = (np.moveaxis(x, -1, -3) if planar else x).reshape(shape).transpose(order)
        return x if inner else x[..., None]

    def back(x: np.ndarray) -> np.ndarray:
        x = (x if inner else x[..., 0]).transpose(np.argsort(order)).reshape(natural)
        return np.moveaxis(x, -3, -1) if planar else x

    count = shape[axes.index(inner)] if inner else 1
    same = inner == "S" and count == image.samples.shape[-1]
    channels = image.channels if same else count
    colour = "rgb" if inner == "S" and channels >= 3 else "grey"
    colour = "cmyk" if same and image.colour == "cmyk" else colour
    affine = image.affine if order == sorted(order) and count == image.samples.shape[-1] else None
    return _viewed(image, there, back, channels=channels, colour=colour, stack=stack, affine=affine)


def _doubting(image: Stored, doubt: str) -> Stored:
    return replace(image, doubts=(*image.doubts, doubt))


def _settled_axes(image: Stored, told: str | None) -> Stored:
    if told is not None:
        return _with_axes(image, told)
    shape, axes, planar = _array_of(image)
    height, width, count = image.samples.shape[-3:]
    if not {"Y", "X"} <= set(axes) or len(set(axes) - {"Q"}) < len(axes.replace("Q", "")):
        return image
    sizes = [(axis, n) for axis, n in zip(axes, shape, strict=True) if n > 1 or axis in "YX"]
    if count > 1:
        sizes.pop(-3 if planar else -1)
    if sizes[-2:] != [("Y", height), ("X", width)] or (
        count > 1 and axes[-3 if planar else -1] not in "SC"
    ):
        return _with_axes(image, axes)
    if count == 1 and axes.endswith("QYX") and 1 < width < _FEW <= min(shape[-3:-1]):
        guess = axes[:-3] + "YXC"
        return _doubting(
            _with_axes(image, guess),
            f"it does not name the axes of its shape {shape}, and they were taken for {guess}; "
            "--axes or axes= settles that",
        )
    return image


def _looks_like_data(alpha: np.ndarray) -> bool:
    """Opacity is flat or smooth in most places, and measurements go up and down everywhere."""
    rows = alpha.reshape(-1, *alpha.shape[-3:])[0]
    steps = np.sign(np.diff(rows[:: len(rows) // 256 + 1].astype(float), axis=1))
    turns = steps[:, 1:] * steps[:, :-1] < 0
    return turns.size >= 16 and turns.mean((0, 1)).max() > 0.15


def _settled_alpha(image: Stored, told: str | None) -> Stored:
    count = image.samples.shape[-1]
    if count == image.channels or told == "keep":
        return image
    if told == "data":
        return _viewed(image, lambda x: x, lambda x: x, channels=count)
    if not _looks_like_data(image.samples[..., image.channels :]):
        return image
    return _doubting(
        image,
        "its alpha channel looks like data, and is left as it is; "
        "--alpha data or alpha='data' has it processed, and 'keep' confirms that it is opacity",
    )


def interpreted(image: Stored, reading: Reading) -> Stored:
    """What a codec has read, as the rest of the package sees it."""
    image = _settled_axes(image, reading.axes)
    return _upright(_settled_alpha(image, reading.alpha))
