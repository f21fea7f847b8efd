"""What the pages of a TIFF stack stand for, and how far apart they are."""

import math
from typing import Any
from xml.etree import ElementTree

import tifffile

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "pm": 1e-12, "å": 1e-10, "inch": 0.0254}
_METRES |= dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "microns"), 1e-6)


def stack_axes(
    tiff: tifffile.TiffFile, series: Any, shape: tuple[int, ...], planar: bool
) -> tuple[tuple[int, ...], str, tuple[tuple[int, ...], str, bool] | None]:
    """For samples ``(N, H, W, S)``: the stack's shape and letters, and the array's."""
    count = shape[0]
    letters = "".join(axis if axis in "TZCSYX" else "Q" for axis in series.axes)
    if math.prod(series.shape) == math.prod(shape):
        for cut in range(len(letters) + 1):
            if math.prod(series.shape[:cut]) == count:
                stack = "".join(axis if axis in "TZC" else "Q" for axis in letters[:cut])
                return series.shape[:cut], stack, (series.shape, letters, planar)
    # Several series of one size, such as stage positions, follow each other.
    named = [(n, axis) for n, axis in zip(series.shape, letters, strict=True) if axis not in "YXS"]
    alike = all((s.shape, s.axes) == (series.shape, series.axes) for s in tiff.series)
    if named and alike and len(tiff.series) * math.prod(n for n, _ in named) == count:
        return (len(tiff.series), *(n for n, _ in named)), "Q" + "".join(a for _, a in named), None
    return ((count,), "Q", None) if count > 1 else ((), "", None)


def _lengths(tiff: tifffile.TiffFile) -> list[tuple[object, object]]:
    if tiff.is_ome:
        root = ElementTree.fromstring(tiff.ome_metadata or "")
        pixels = next(node for node in root.iter() if node.tag.endswith("Pixels"))
        axes = "XYX" if pixels.get("SizeZ") == "1" else "ZYX"  # A single plane states no depth.
        return [
            (pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "µm")) for a in axes
        ]
    facts = tiff.imagej_metadata or {}
    across, down = tiff.pages.first.resolution
    unit = facts.get("unit")
    depth = facts.get("spacing", None if unit is None else 1)  # ImageJ leaves out a spacing of one.
    return [
        (depth, facts.get("zunit", unit)),
        (1 / down, facts.get("yunit", unit)),
        (1 / across, unit),
    ]


def voxel_size(tiff: tifffile.TiffFile) -> tuple[tuple[float, float, float] | None, bool]:
    """As ImageJ or OME records it, or None if that makes no sense; and whether it is in metres."""
    try:
        lengths: Any = [(n, _METRES.get(str(unit).lower())) for n, unit in _lengths(tiff)]
        z, y, x = (abs(float(n)) * (unit or 1) for n, unit in lengths)
    except (TypeError, ValueError, ZeroDivisionError, StopIteration, ElementTree.ParseError):
        return None, False
    is_sound = all(0 < step < math.inf for step in (z, y, x))
    return (z, y, x) if is_sound else None, is_sound and all(unit for _, unit in lengths)
