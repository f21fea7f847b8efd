"""A result as a DICOM file's samples, under a new rescale where the old one cannot hold it."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._range import Range, clipping_loses, rescale, rounding_loses
from .derived import item
from .frames import of_frame
from .pixels import Meaning, meaning_of, padding_range, stored_range

_GROUP = "PixelValueTransformationSequence"
_OTHER_FORMATS = "use .tif, .npy or .nii"


class Coding(NamedTuple):
    """How a frame is stored. Its old samples are the new ones times slope plus offset."""

    meaning: Meaning
    """Of the old samples."""
    slope: float = 1.0
    offset: float = 0.0
    is_new: bool = False
    note: str = ""

    def samples(self, values: np.ndarray) -> np.ndarray:
        """Before rounding."""
        return (self.meaning.samples(values) - self.offset) / self.slope


def _usable(tags: Any) -> Range:
    """The stored range less the padding, unless that is one value amid it, which results avoid."""
    (low, high), ends = stored_range(tags), padding_range(tags)
    if ends is None or low < ends[0] == ends[1] < high:
        return Range(low, high)
    sides = Range(low, min(high, ends[0] - 1)), Range(max(low, ends[1] + 1), high)
    return max(sides, key=lambda side: side.high - side.low)


def coding_for(values: np.ndarray, unit: int, meaning: Meaning, tags: Any) -> Coding:
    """For frames that shared this meaning, and whose values are now ``values * unit``."""
    if "BitsStored" not in tags:
        largest = float(np.abs(values[np.isfinite(values)]).max(initial=0)) * unit
        if largest > float(np.finfo(f"f{tags.BitsAllocated // 8}").max):
            raise ValueError("the result is too large for its floats; use .tif or .npy")
        return Coding(meaning)
    limits, is_new = _usable(tags), False
    has_rescale = "RescaleSlope" in of_frame(tags, 0, _GROUP) or "DoseGridScaling" in tags
    to_samples = unit / meaning.slope, -meaning.offset / meaning.slope
    span, note = Range.of(values).scaled(*to_samples), ""
    if meaning.table is not None:
        if not span.exceeds(Range.of(meaning.table)):
            return Coding(meaning)
        meaning, has_rescale, is_new = meaning._replace(table=None), True, True
    is_colour = values.shape[-1] > 1
    if limits.high < 256 and (is_colour or not has_rescale):  # An 8-bit picture clips.
        return Coding(meaning)
    # A PET or a dose has no intercept, and many readers of MR and the like heed no rescale at all.
    is_strict = "DoseGridScaling" in tags or tags.get("Modality") == "PT"
    is_unscaled = (not has_rescale or tags.get("Modality") == "MR") and span.high < limits.high + 1
    stops_at_zero = (is_strict or is_unscaled) and not meaning.offset
    if is_colour or (stops_at_zero and limits.low >= 0 and span.low <= limits.low - 1):
        high = limits.high if is_colour else max(limits.high, span.high)
        if np.isfinite(high) and not clipping_loses(
            values * to_samples[0] + to_samples[1], Range(0, high)
        ):
            note = "values beyond its type's range are clipped; that changes the total by under 1 %"
            note *= span.exceeds(limits)
            span = Range(limits.low, high if is_colour else span.high)
        elif is_colour or "DoseGridScaling" in tags:
            raise ValueError(f"its kind of DICOM cannot hold the result; {_OTHER_FORMATS}")
    finer = not is_colour and rounding_loses(values, *to_samples)
    if not (is_new or finer or span.exceeds(limits)):
        return Coding(meaning, note=note)
    slope, offset = rescale(span, limits, finer, to_samples[1])
    if offset and "DoseGridScaling" in tags:
        raise ValueError(f"a dose has no intercept to hold the result with; {_OTHER_FORMATS}")
    return Coding(meaning, slope, offset, True, note)


def rounded(samples: np.ndarray, tags: Any) -> np.ndarray:
    """Within the stored bits; and a result that has landed on the padding moves off it."""
    limits, ends = _usable(tags), padding_range(tags)
    whole = np.rint(np.nan_to_num(samples)).clip(*limits)
    if ends is not None and limits.low < ends[0] < limits.high:
        hit = whole == ends[0]
        whole[hit] += np.where(samples[hit] < ends[0], -1, 1)
    return whole


def _decimal(number: float) -> str:
    """DICOM's decimal strings have 16 characters at most."""
    return next(text for digits in range(15, 0, -1) if len(text := f"{number:.{digits}g}") <= 16)


def _remap(holder: Any, coding: Coding, tags: Any) -> None:
    """Real-world mappings and Philips's own scale start from the samples, so change with them."""
    with contextlib.suppress(KeyError, TypeError):
        holder.get_private_item(0x2005, 0x0E, "Philips MR Imaging DD 001").value /= coding.slope
    mappings = [
        m for m in holder.get("RealWorldValueMappingSequence") or () if "RealWorldValueSlope" in m
    ]
    for mapping in mappings:
        mapping.RealWorldValueIntercept += mapping.RealWorldValueSlope * coding.offset
        mapping.RealWorldValueSlope *= coding.slope
        for end, sample in zip(("First", "Last"), stored_range(tags), strict=True):
            mapping.pop(f"DoubleFloatRealWorldValue{end}ValueMapped", None)
            kind = "SS" if tags.PixelRepresentation else "US"
            mapping.add_new(
                f"RealWorldValue{end}ValueMapped",
                kind,
                np.clip(sample, -32768, 65535 >> tags.PixelRepresentation).item(),
            )
    holder.pop("RealWorldValueMappingSequence", None)
    if mappings:
        holder.RealWorldValueMappingSequence = mappings


def declare(tags: Any, codings: Sequence[Coding]) -> None:
    """Write the new rescales of a file's frames into its tags."""
    if not any(coding.is_new for coding in codings):
        return
    each, shared = (tags.get(f"{k}FunctionalGroupsSequence") or [] for k in ("PerFrame", "Shared"))
    tags.pop("ModalityLUTSequence", None)
    olds = [meaning_of(tags, frame) for frame in range(len(codings))]
    if shared and of_frame(tags, 0, _GROUP) is tags and "RescaleSlope" not in tags:
        setattr(shared[0], _GROUP, [item()])
    for frame, (old, coding) in enumerate(zip(olds, codings, strict=True)):
        slope, offset = old.slope * coding.slope, old.offset + old.slope * coding.offset
        if "DoseGridScaling" in tags:
            tags.DoseGridScaling = _decimal(slope)
        elif coding.is_new:
            scale = of_frame(tags, frame, _GROUP)
            if "RescaleSlope" not in scale:
                scale.setdefault("RescaleType", "US")
            scale.RescaleSlope, scale.RescaleIntercept = _decimal(slope), _decimal(offset)
    if len({coding[1:3] for coding in codings}) > 1:  # No one mapping serves all frames any more.
        for holder in (tags, *shared):
            holder.pop("RealWorldValueMappingSequence", None)
    for holder, coding in (
        *zip(each, codings, strict=False),
        *((h, codings[0]) for h in (tags, *shared)),
    ):
        if coding.is_new:
            _remap(holder, coding, tags)
