"""New pixels under a DICOM file's tags, marked as derived from it."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.files import atomic_files
from .._image import Stored
from .derived import Origin, erase_icons, mark_as_derived
from .pixels import Meaning, padding_range
from .rescale import Coding, coding_for, declare, rounded

# These describe the old pixels, or the old bytes.
_OUTDATED = """SmallestImagePixelValue LargestImagePixelValue SmallestPixelValueInSeries
LargestPixelValueInSeries DVHSequence HistogramSequence ExtendedOffsetTable
ExtendedOffsetTableLengths EncapsulatedPixelDataValueTotalLength DigitalSignaturesSequence
MACParametersSequence DataSetTrailingPadding""".split()  # noqa: SIM905
# These say what the values mean, and a mask's mean something else.
_OF_VALUES = """WindowCenter WindowWidth WindowCenterWidthExplanation VOILUTSequence VOILUTFunction
FrameVOILUTSequence ModalityLUTSequence RealWorldValueMappingSequence PixelPaddingValue
PixelPaddingRangeLimit PresentationLUTShape ICCProfile""".split()  # noqa: SIM905
_UNSCALED = {
    "RescaleSlope": "1",
    "RescaleIntercept": "0",
    "RescaleType": "US",
    "DoseGridScaling": "1",
}
_LOSSY = "50", "51", "81", "91", "203"  # The last numbers of those transfer syntaxes.


def _make_a_mask(tags: Any) -> None:
    def clear(part: Any, element: Any) -> None:
        if element.keyword in _OF_VALUES:
            del part[element.tag]
        elif element.keyword in _UNSCALED:
            element.value = _UNSCALED[element.keyword]

    tags.walk(clear)
    tags.BitsAllocated = max(8, tags.BitsAllocated)
    tags.BitsStored = max(8, tags.get("BitsStored", 8))
    tags.PhotometricInterpretation, tags.PixelRepresentation = "MONOCHROME2", 0


def _with_pixels(tags: Any, frames: np.ndarray) -> None:
    """Uncompressed, so that any reader takes them and nothing is lost."""
    from pydicom import uid

    syntax = tags.file_meta.TransferSyntaxUID
    if syntax.is_compressed:
        if (last := syntax.split(".")[-1]) in _LOSSY:
            is_sure = last in _LOSSY[:2] or not tags.get("LossyImageCompression")
            tags.LossyImageCompression = "01" if is_sure else tags.LossyImageCompression
        syntax = tags.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        list(tags.iterall())  # Parses every element: some files are not coded as they declare.
    is_palette = tags.PhotometricInterpretation == "PALETTE COLOR"
    for name in (*_OUTDATED, *(tags.dir("PaletteColor") if is_palette else ())):
        if name in tags:
            delattr(tags, name)
    tags.SamplesPerPixel, tags.BitsAllocated = frames.shape[-1], 8 * frames.itemsize
    if frames.shape[-1] == 3:
        tags.PhotometricInterpretation, tags.PlanarConfiguration = "RGB", 0
    elif "PlanarConfiguration" in tags:
        del tags.PlanarConfiguration
    data = frames.astype(
        frames.dtype.newbyteorder("<" if syntax.is_little_endian else ">")
    ).tobytes()
    if frames.dtype.kind == "f":
        setattr(tags, "FloatPixelData" if frames.itemsize == 4 else "DoubleFloatPixelData", data)
    else:
        tags.HighBit = tags.BitsStored - 1
        tags.add_new(
            "PixelData", "OB" if frames.itemsize == 1 else "OW", data + b"\0" * (len(data) % 2)
        )


def _prepared(source: Any, image: Stored) -> Any:
    """A copy of the file's tags, with the type of sample that will be written."""
    tags = copy.deepcopy(source.tags)
    if tags.PhotometricInterpretation == "PALETTE COLOR":
        tags.BitsAllocated, tags.BitsStored, tags.PixelRepresentation = 8, 8, 0
    if image.own.get("is_mask"):
        _make_a_mask(tags)
        tags.BitsAllocated = min(16, tags.BitsAllocated)
        tags.BitsStored = min(tags.BitsAllocated, tags.BitsStored)
    return tags


def _codings(values: np.ndarray, image: Stored) -> dict[int, Coding]:
    """For each place in the flattened stack. Frames that shared a rescale still share one."""
    meanings = image.own.get("meanings") or [Meaning(*image.scaling)] * len(values)
    groups: dict[Any, tuple[Any, list[int]]] = {}
    for source in image.own["sources"]:
        bits = source.tags.get("BitsStored"), padding_range(source.tags)
        for place in source.places:
            slope, offset, table, first = meanings[place]
            key = slope, offset, None if table is None else table.tobytes(), first, bits
            groups.setdefault(key, (source, []))[1].append(place)
    codings: dict[int, Coding] = {}
    for source, places in groups.values():
        frames = values if len(groups) == 1 else values[places]
        coding = coding_for(frames, image.maximum, meanings[places[0]], _prepared(source, image))
        codings |= dict.fromkeys(places, coding)
    return codings


def _frames_of(image: Stored, source: Any, tags: Any, codings: list[Coding]) -> np.ndarray:
    def own(stack: np.ndarray) -> np.ndarray:
        return stack.reshape(-1, *image.samples.shape[-3:])[source.places]

    pairs = zip(codings, own(image.samples), strict=True)
    frames = np.stack([c.samples(values.astype(float) * image.maximum) for c, values in pairs])
    if "BitsStored" not in tags:
        return frames.astype(f"f{tags.BitsAllocated // 8}")
    kind = f"{'ui'[tags.PixelRepresentation]}{max(1, tags.BitsAllocated // 8)}"
    frames = rounded(frames, tags).astype(kind)
    if image.valid is not None and (ends := padding_range(tags)) is not None:
        padded = image.own.get("padded")
        frames = np.where(own(image.valid), frames, ends[0] if padded is None else own(padded))
    if source.overlays is not None:
        frames = frames & (2**tags.BitsStored - 1) | source.overlays.astype(kind)
    return frames


def write(paths: Sequence[Path], image: Stored, origin: Origin) -> list[str]:
    """One path for each file that the image came from. All of them appear, or none.

    The image's samples are the result's pixels, as floats. Returns the warnings.
    """
    values = image.samples.reshape(-1, *image.samples.shape[-3:])
    codings = _codings(values, image)
    with atomic_files(image.access.get("")) as create:
        for path, source in zip(paths, image.own["sources"], strict=True):
            try:
                tags, own = _prepared(source, image), [codings[k] for k in source.places]
                frames = _frames_of(image, source, tags, own)
                declare(tags, own)
                erase_icons(tags)
                mark_as_derived(tags, origin)
                _with_pixels(tags, frames)
                tags.preamble = bytes(128)  # It may be a TIFF header that points at the old pixels.
                with create(path) as file:
                    tags.save_as(file, enforce_file_format=True)
            except (OSError, MemoryError):
                raise
            except Exception as error:
                raise ValueError(
                    f"the tags of {source.name} cannot be written again ({type(error).__name__}); "
                    "repair the file, or write another format"
                ) from None
    notes = {coding.note for coding in codings.values() if coding.note}
    if any(coding.is_new for coding in codings.values()):
        notes.add("it has a new rescale, since the old one cannot hold the result")
    lost = np.isnan(image.samples.max()) and "BitsStored" in tags
    if lost and (
        count := (np.isnan(image.samples) & (True if image.valid is None else image.valid)).sum()
    ):
        notes.add(f"{count} missing values are stored as 0")
    return sorted(notes)
