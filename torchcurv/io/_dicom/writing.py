"""New pixels under a DICOM file's tags, marked as derived from it."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.files import atomic_files
from .._image import Stored
from .derived import Origin, erase_icons, mark_as_derived
from .pixels import padding_range, stored_range

# These describe the old pixels, or the old bytes.
_OUTDATED = """SmallestImagePixelValue LargestImagePixelValue SmallestPixelValueInSeries
LargestPixelValueInSeries DVHSequence HistogramSequence ExtendedOffsetTable
ExtendedOffsetTableLengths EncapsulatedPixelDataValueTotalLength DigitalSignaturesSequence
MACParametersSequence DataSetTrailingPadding""".split()  # noqa: SIM905
# These say what the values mean, and a mask's mean something else.
_OF_VALUES = """WindowCenter WindowWidth WindowCenterWidthExplanation VOILUTSequence VOILUTFunction
FrameVOILUTSequence ModalityLUTSequence RealWorldValueMappingSequence PixelPaddingValue
PixelPaddingRangeLimit PresentationLUTShape ICCProfile""".split()  # noqa: SIM905
_LOSSY = "50", "51", "81", "91", "203"  # The last numbers of those transfer syntaxes.


def _make_a_mask(tags: Any) -> None:
    def clear(part: Any, element: Any) -> None:
        if element.keyword in _OF_VALUES:
            del part[element.tag]
        elif identity := {"RescaleSlope": "1", "RescaleIntercept": "0", "RescaleType": "US"}.get(
            element.keyword
        ):
            element.value = identity

    tags.walk(clear)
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


def _in_range(samples: np.ndarray, tags: Any, valid: np.ndarray | bool) -> np.ndarray:
    """Within the stored bits; and a result that has landed on the padding moves off it."""
    low, high = stored_range(tags)
    samples = samples.clip(low, high)
    if (ends := padding_range(tags)) is not None:
        is_below = ends[1] >= high or (ends[0] > low and tags.PhotometricInterpretation[-1] == "1")
        hit = valid & (samples >= ends[0]) & (samples <= ends[1])
        samples[hit] = ends[0] - 1 if is_below else ends[1] + 1
    return samples


def _frames_of(image: Stored, source: Any, tags: Any) -> np.ndarray:
    def own(stack: np.ndarray) -> np.ndarray:
        return stack.reshape(-1, *image.samples.shape[-3:])[source.places]

    frames, valid = own(image.samples), True if image.valid is None else own(image.valid)
    if meanings := image.own.get("meanings"):
        pairs = zip(source.places, frames, strict=True)
        frames = np.stack([meanings[k].samples(np.nan_to_num(frame)) for k, frame in pairs])
        if image.own["padded"] is not None:
            frames = np.where(valid, frames, own(image.own["padded"]))
    if "BitsStored" not in tags:
        return frames.astype(f"f{tags.BitsAllocated // 8}")
    kind = f"{'ui'[tags.PixelRepresentation]}{max(1, tags.BitsAllocated // 8)}"
    frames = _in_range(np.rint(frames) if meanings else frames, tags, valid).astype(kind)
    if source.overlays is not None:
        frames = frames & (2**tags.BitsStored - 1) | source.overlays.astype(kind)
    return frames


def write(paths: Sequence[Path], image: Stored, origin: Origin) -> None:
    """One path for each file that the image came from. All of them appear, or none."""
    with atomic_files(image.access.get("")) as create:
        for path, source in zip(paths, image.own["sources"], strict=True):
            tags = copy.deepcopy(source.tags)
            try:
                if tags.PhotometricInterpretation == "PALETTE COLOR":
                    tags.BitsAllocated, tags.BitsStored, tags.PixelRepresentation = 8, 8, 0
                if image.own.get("is_mask"):
                    _make_a_mask(tags)
                    tags.BitsAllocated = min(16, tags.BitsAllocated)
                frames = _frames_of(image, source, tags)
                erase_icons(tags)
                mark_as_derived(tags, origin)
                _with_pixels(tags, frames)
                tags.preamble = bytes(
                    128
                )  # It may hold a TIFF header that points at the old pixels.
                with create(path) as file:
                    tags.save_as(file, enforce_file_format=True)
            except (OSError, MemoryError):
                raise
            except Exception as error:
                raise ValueError(
                    f"the tags of {source.name} cannot be written again ({type(error).__name__}); "
                    "repair the file, or write another format"
                ) from None
