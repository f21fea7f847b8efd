"""What a DICOM header says of its frames: whether they are images, and where they lie."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_STORAGE = "1.2.840.10008.5.1.4.1.1."
_NOT_IMAGES = {
    "1.2.840.10008.1.3.10": "a DICOMDIR",
    _STORAGE + "66.4": "a DICOM segmentation",
    _STORAGE + "66.7": "a DICOM segmentation",
    _STORAGE + "88": "a DICOM report",
}
_SAME_PLACE = 0.01  # Millimetres.
_UNEVEN = 0.05  # Of the usual step between slices.
_ALIKE = "Rows", "Columns", "PhotometricInterpretation", "BitsAllocated", "PixelRepresentation"
_SAME_AXES = 0.01  # Of a direction's cosines, and of the pixels' size.
_OFF_THE_GRID = 0.25  # Of the step between slices.
_IN_TIME = (  # With the functional group in which an enhanced file has each.
    ("", "EchoNumbers"),
    ("MREchoSequence", "EffectiveEchoTime"),
    ("", "EchoTime"),
    ("FrameContentSequence", "TemporalPositionIndex"),
    *(("", name) for name in ("TemporalPositionIdentifier", "AcquisitionNumber", "InstanceNumber")),
)


class Arrangement(NamedTuple):
    order: np.ndarray
    """The frames' numbers, in the shape of their stack."""
    stack: str
    spacing: tuple[float, float, float] | None
    """In metres."""
    affine: np.ndarray | None
    doubts: tuple[str, ...] = ()


def header_of(path: Path) -> Any:
    import pydicom

    return pydicom.dcmread(path, stop_before_pixels=True, force=True)


def why_no_image(tags: Any) -> str | None:
    """What the file is instead. A truncated image still has the class of one."""
    kind = tags.get("SOPClassUID") or tags.file_meta.get("MediaStorageSOPClassUID")
    for start, name in _NOT_IMAGES.items():
        if f"{kind}.".startswith(f"{start}."):
            return name
    if kind and "Rows" not in tags and "Image" not in kind.name:
        return "a DICOM object without pixels"
    return None


def frame_count(tags: Any) -> int:
    return int(tags.get("NumberOfFrames") or 1)


def of_frame(tags: Any, frame: int, group: str) -> Any:
    """The tags of a functional group of an enhanced file; of any other file, its own."""
    each, shared = (tags.get(f"{k}FunctionalGroupsSequence") or [] for k in ("PerFrame", "Shared"))
    found = (item.get(group) for item in (*each[frame : frame + 1], *shared))
    return next((items[0] for items in found if items), tags)


def _numbers(tags: Any, frame: int, group: str, name: str, count: int) -> np.ndarray | None:
    try:
        numbers = np.array(of_frame(tags, frame, group).get(name), float).ravel()
    except ValueError:  # It is empty, or no number.
        return None
    return numbers if len(numbers) == count and np.isfinite(numbers).all() else None


def _direction(tags: Any, frame: int) -> np.ndarray | None:
    return _numbers(tags, frame, "PlaneOrientationSequence", "ImageOrientationPatient", 6)


def _normal(axes: np.ndarray) -> np.ndarray:
    return np.cross(axes[:3], axes[3:])


def _position(tags: Any, frame: int) -> np.ndarray | None:
    """Of the frame's first pixel, if its direction is known too."""
    position = _numbers(tags, frame, "PlanePositionSequence", "ImagePositionPatient", 3)
    if position is None or (axes := _direction(tags, frame)) is None:
        return None
    if frame_count(tags) == 1 or "PerFrameFunctionalGroupsSequence" in tags:
        return position
    # A dose's offsets start from zero, or in old files from the first frame's own height.
    offsets = _numbers(tags, frame, "", "GridFrameOffsetVector", frame_count(tags))
    return None if offsets is None else position + (offsets[frame] - offsets[0]) * _normal(axes)


def _pixel_size(tags: Any) -> np.ndarray | None:
    """Between rows and between columns, in millimetres."""
    size = _numbers(tags, 0, "PixelMeasuresSequence", "PixelSpacing", 2)
    size = _numbers(tags, 0, "", "ImagerPixelSpacing", 2) if size is None else size
    return size if size is not None and size.min() > 0 else None


def is_mosaic(tags: Any) -> bool:
    return "MOSAIC" in (tags.get("ImageType") or ())


def group_of(tags: Any) -> tuple[Hashable, np.ndarray] | None:
    """What the slices of one volume share exactly, and what within a tolerance; or None."""
    if frame_count(tags) > 1 or _position(tags, 0) is None or is_mosaic(tags):
        return None
    axes: Any = _direction(tags, 0)
    size = _pixel_size(tags)
    key = tags.get("SeriesInstanceUID"), *(tags.get(name) for name in _ALIKE)
    return key, np.concatenate((axes, (0, 0) if size is None else np.log(size)))


def are_alike(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.abs(one - other).max() <= _SAME_AXES)


def _rank(tags: Any, frame: int) -> list[float]:
    """What orders frames that position does not: their dimension indices, then echo and time."""
    indices = of_frame(tags, frame, "FrameContentSequence").get("DimensionIndexValues")
    times = (_numbers(tags, frame, group, name, 1) for group, name in _IN_TIME)
    return [*np.ravel(indices or []), *(0 if time is None else time[0] for time in times)]


def _affine(tags: Any, positions: np.ndarray | None, step: float | None) -> np.ndarray | None:
    """To NIfTI's right, front and head, from DICOM's left, back and head."""
    if (size := _pixel_size(tags)) is None:
        return None
    axes = _direction(tags, 0)
    axes = np.array([1.0, 0, 0, 0, 1, 0]) if axes is None else axes
    positions = np.zeros((1, 3)) if positions is None else positions
    across = _normal(axes) * (step or 1)
    if len(positions) > 1:  # Under a tilted gantry, this is not along the normal.
        across = (positions[-1] - positions[0]) / (len(positions) - 1)
        grid = np.linspace(positions[0], positions[-1], len(positions))
        if np.linalg.norm(positions - grid, axis=1).max() > _OFF_THE_GRID * np.linalg.norm(across):
            return np.full((4, 4), np.nan)
    columns = np.stack((axes[:3] * size[1], axes[3:] * size[0], across, positions[0]), 1)
    return np.vstack((columns * [[-1], [-1], [1]], (0, 0, 0, 1)))


def arranged(headers: Sequence[Any]) -> Arrangement:
    """Frames that share a place, as echoes and time points do, go along an axis of their own."""
    frames = [(tags, k) for tags in headers for k in range(frame_count(tags))]
    first, size = headers[0], _pixel_size(headers[0])
    between, thickness = (
        _numbers(first, 0, "PixelMeasuresSequence", name, 1)
        for name in ("SpacingBetweenSlices", "SliceThickness")
    )
    stated = None if between is None else abs(float(between[0]))
    depth = stated or (None if thickness is None else abs(float(thickness[0])))

    def spacing(step: float | None) -> tuple[float, float, float] | None:
        return None if size is None else ((step or size.min()) / 1e3, size[0] / 1e3, size[1] / 1e3)

    ranked = np.array(sorted(range(len(frames)), key=lambda k: _rank(*frames[k])))
    places: Any = [_position(*frame) for frame in frames]
    directions: Any = [_direction(*frame) for frame in frames]
    nowhere = np.full((4, 4), np.nan)
    if any(place is None for place in places) or np.ptp(directions, 0).max() > 2 * _SAME_AXES:
        is_film = "FrameTime" in first or "FrameTimeVector" in first
        start = _numbers(first, 0, "PlanePositionSequence", "ImagePositionPatient", 3)
        affine = _affine(first, None if start is None else start[None], depth)
        if len(frames) == 1:
            return Arrangement(ranked.reshape(()), "", spacing(stated), affine)
        affine = affine if places[0] is None else nowhere
        return Arrangement(ranked, "T" if is_film else "Q", spacing(stated), affine)

    positions = np.array(places)
    depths, ranks = positions @ _normal(directions[0]), np.argsort(ranked)
    by_depth = np.argsort(depths, kind="stable")
    starts = np.flatnonzero(np.diff(depths[by_depth]) > _SAME_PLACE) + 1
    stacks = [sorted(same, key=ranks.__getitem__) for same in np.split(by_depth, starts)]
    if len(stacks) == 1:
        order, stack = (ranked, "T") if len(frames) > 1 else (ranked.reshape(()), "")
        return Arrangement(order, stack, spacing(stated), _affine(first, positions[:1], depth))
    if len({len(stack) for stack in stacks}) > 1:
        doubt = "some of its slices share a position and others do not, so they form no volume"
        return Arrangement(by_depth, "T", spacing(stated), nowhere, (doubt,))
    order, doubts = np.array(stacks).T, []
    steps, affine = np.diff(depths[order[0]]), _affine(first, positions[order[0]], depth)
    if np.ptp(steps) > _UNEVEN * (usual := float(np.median(steps))):
        doubts.append(
            f"its slices are unevenly spaced, from {steps.min():.3g} to {steps.max():.3g} mm, "
            f"and are taken to be {usual:.3g} mm apart; one may be missing"
        )
    order, stack = (order[0], "Z") if len(order) == 1 else (order, "TZ")
    return Arrangement(order, stack, spacing(usual), affine, tuple(doubts))
