"""What a DICOM header says of its frames: whether they are images, and where they lie."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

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
_IN_TIME = "EchoNumbers", "TemporalPositionIdentifier", "AcquisitionNumber", "InstanceNumber"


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
    value = of_frame(tags, frame, group).get(name)
    numbers = np.array([] if value is None or value == "" else value, float).ravel()
    return numbers if len(numbers) == count and np.isfinite(numbers).all() else None


def _direction(tags: Any, frame: int) -> np.ndarray | None:
    return _numbers(tags, frame, "PlaneOrientationSequence", "ImageOrientationPatient", 6)


def _depth(tags: Any, frame: int) -> float | None:
    """Along the frame's normal."""
    position = _numbers(tags, frame, "PlanePositionSequence", "ImagePositionPatient", 3)
    is_own = frame_count(tags) == 1 or "PerFrameFunctionalGroupsSequence" in tags
    if not is_own or position is None or (axes := _direction(tags, frame)) is None:
        return None
    return float(position @ np.cross(axes[:3], axes[3:]))


def group_of(tags: Any) -> Hashable | None:
    """Files with the same of this are slices of one volume; None for a file that is no slice."""
    if frame_count(tags) > 1 or _depth(tags, 0) is None:
        return None
    axes: Any = _direction(tags, 0)
    return tags.get("SeriesInstanceUID"), *(tags.get(n) for n in _ALIKE), *axes.round(2).tolist()


def arranged(
    headers: Sequence[Any],
) -> tuple[np.ndarray, str, tuple[float, float, float] | None, list[str]]:
    """The frames' numbers in the shape of their stack; its axes; its spacing in metres; and doubts.

    Frames that share a place, as echoes and time points do, go along an axis of their own.
    """
    frames = [(tags, k) for tags in headers for k in range(frame_count(tags))]
    first, order = headers[0], np.arange(len(frames))
    pixel = _numbers(first, 0, "PixelMeasuresSequence", "PixelSpacing", 2)
    pixel = _numbers(first, 0, "", "ImagerPixelSpacing", 2) if pixel is None else pixel

    def spacing(step: float | None) -> tuple[float, float, float] | None:
        if pixel is None or not pixel.min() > 0:
            return None
        return (step or pixel.min()) / 1e3, pixel[0] / 1e3, pixel[1] / 1e3

    stated = _numbers(first, 0, "PixelMeasuresSequence", "SpacingBetweenSlices", 1)
    step = None if stated is None else abs(float(stated[0]))
    if len(frames) == 1:
        return order.reshape(()), "", spacing(step), []
    depths = np.array([_depth(*frame) for frame in frames], float)
    directions: Any = [_direction(*frame) for frame in frames]
    if np.isnan(depths).any() or np.ptp(directions, 0).max() > 0.02:
        is_film = "FrameTime" in first or "FrameTimeVector" in first
        return order, "T" if is_film else "Q", spacing(step), []

    by_depth = np.argsort(depths, kind="stable")
    starts = np.flatnonzero(np.diff(depths[by_depth]) > _SAME_PLACE) + 1
    times = [[str(tags.get(name, "")).zfill(12) for name in _IN_TIME] for tags, _ in frames]
    stacks = [sorted(same, key=lambda k: (times[k], k)) for same in np.split(by_depth, starts)]
    if len(stacks) == 1:
        return np.array(stacks[0]), "T", spacing(step), []
    if len({len(stack) for stack in stacks}) > 1:
        doubt = "some of its slices share a position and others do not, so they form no volume"
        return by_depth, "T", spacing(step), [doubt]
    order, doubts = np.array(stacks).T, []
    steps = np.diff(depths[order[0]])
    if np.ptp(steps) > _UNEVEN * (usual := float(np.median(steps))):
        doubts.append(
            f"its slices are unevenly spaced, from {steps.min():.3g} to {steps.max():.3g} mm, "
            f"and are taken to be {usual:.3g} mm apart; one may be missing"
        )
    return (
        (order[0], "Z", spacing(usual), doubts)
        if len(order) == 1
        else (order, "TZ", spacing(usual), doubts)
    )
