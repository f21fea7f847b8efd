"""A DICOM file's samples, and the values that they stand for."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._image import Refused, check_length
from .frames import frame_count, of_frame

PIXEL_TAGS = "PixelData", "FloatPixelData", "DoubleFloatPixelData"
_COMPRESSED = "1.2.840.10008.1.2.4."
_CODECS = {"50": "jpeg", "51": "jpeg", "57": "jpeg", "70": "jpeg", "80": "jpegls", "81": "jpegls"}
_CODECS |= dict.fromkeys(("90", "91", "201", "202", "203"), "jpeg2k")


class Meaning(NamedTuple):
    """A sample's value is its entry in the table, if there is one, times slope plus offset."""

    slope: float
    offset: float
    table: np.ndarray | None = None
    first: int = 0
    """The sample that the table begins at."""

    def values(self, samples: np.ndarray) -> np.ndarray:
        if self.table is not None:
            samples = self.table[(samples.astype(int) - self.first).clip(0, len(self.table) - 1)]
        return samples * self.slope + self.offset

    def samples(self, values: np.ndarray) -> np.ndarray:
        """The nearest, before rounding."""
        entries = (values.astype(float) - self.offset) / self.slope
        if self.table is None:
            return entries
        known, at = np.unique(self.table, return_index=True)
        return at[np.searchsorted((known[1:] + known[:-1]) / 2, entries)] + self.first


def stored_range(tags: Any) -> tuple[int, int]:
    bits = tags.BitsStored
    return (-(1 << bits - 1), (1 << bits - 1) - 1) if tags.PixelRepresentation else (0, 2**bits - 1)


def _as_sample(number: int, tags: Any) -> int:
    """A tag of 16 bits that holds a signed sample is often read as unsigned."""
    return number - (1 << 16) if tags.PixelRepresentation and number >= 1 << 15 else number


def meaning_of(tags: Any, frame: int) -> Meaning:
    """In the modality's unit, however a display shows it."""
    if tags.PhotometricInterpretation not in ("MONOCHROME1", "MONOCHROME2"):
        return Meaning(1.0, 0.0)
    scale = of_frame(tags, frame, "PixelValueTransformationSequence")
    if not tags.get("ModalityLUTSequence"):
        slope = tags.get("DoseGridScaling") or scale.get("RescaleSlope") or 1
        return Meaning(float(slope), float(scale.get("RescaleIntercept") or 0))
    item = tags.ModalityLUTSequence[0]
    table = item.LUTData
    if isinstance(table, bytes):
        table = np.frombuffer(table, "<u2" if tags.original_encoding[1] else ">u2")
    return Meaning(1.0, 0.0, np.array(table, float), _as_sample(item.LUTDescriptor[1], tags))


def padding_range(tags: Any) -> tuple[int, int] | None:
    ends = [tags.get(name) for name in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    if not isinstance(ends[0], int) or not tags.PhotometricInterpretation.startswith("MONO"):
        return None
    ends = [_as_sample(end, tags) for end in ends if isinstance(end, int)]
    return min(ends), max(ends)


def padding_of(tags: Any, frames: np.ndarray) -> np.ndarray | None:
    ends = padding_range(tags)
    return None if ends is None else (frames >= ends[0]) & (frames <= ends[1])


def _decompressed(tags: Any, codec: str, shape: tuple[int, ...]) -> np.ndarray:
    import imagecodecs
    from pydicom.encaps import generate_frames
    from pydicom.pixels import convert_color_space

    kind = np.dtype(f"{'ui'[tags.PixelRepresentation]}{max(1, tags.BitsAllocated // 8)}")
    frames, colours = [], tags.PhotometricInterpretation
    for data in generate_frames(tags.PixelData, number_of_frames=shape[0]):
        if (
            b"\xff\xd9" not in data[-256:] and codec == "jpeg"
        ):  # Its decoder would fill in the rest.
            raise Refused("it is truncated")
        options: dict[str, Any] = {}
        if codec == "jpeg" and shape[-1] == 3:  # The header knows the colours, and the stream not.
            colours = "YBR_FULL" if b"JFIF\0" in data[:16] else colours
            options = dict.fromkeys(
                ("colorspace", "outcolorspace"), "RGB" if colours == "RGB" else "YCbCr"
            )
        # With this much room, a stream that declares a larger image than the header fails at once.
        room = bytearray(max(2, kind.itemsize) * int(np.prod(shape[1:])))
        frame = getattr(imagecodecs, f"{codec}_decode")(data, out=room, **options)
        if frame.shape != shape[1:] and frame.shape == (3, *shape[1:3]):
            frame = np.moveaxis(frame, 0, -1)
        frames.append(frame.reshape(shape[1:]).astype(kind))
    if len(frames) < shape[0]:
        raise Refused(f"it is truncated: it holds {len(frames)} of its {shape[0]} frames")
    samples = np.stack(frames[: shape[0]])
    return convert_color_space(samples, colours, "RGB") if "YBR_FULL" in colours else samples


def _in_colours(samples: np.ndarray, tags: Any) -> np.ndarray:
    from pydicom.pixels import apply_color_lut

    colours = apply_color_lut(samples[..., 0], tags)[..., :3]
    return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)


def decoded(path: Path) -> tuple[Any, np.ndarray, np.ndarray | None]:
    """The tags without the pixels; the frames, as grey or RGB; and overlays in unused bits."""
    import pydicom
    from pydicom import uid

    tags: Any = pydicom.dcmread(path, force=True)
    if "TransferSyntaxUID" not in tags.file_meta:
        is_implicit, _ = tags.original_encoding
        syntax = uid.ImplicitVRLittleEndian if is_implicit else uid.ExplicitVRLittleEndian
        tags.file_meta.TransferSyntaxUID = syntax
    syntax = tags.file_meta.TransferSyntaxUID
    codec = _CODECS.get(syntax.removeprefix(_COMPRESSED))
    if not codec and syntax not in (*uid.UncompressedTransferSyntaxes, uid.RLELossless):
        raise Refused(f"its compression, {syntax.name}, is not supported; decompress it first")
    if (name := next((name for name in PIXEL_TAGS if name in tags), None)) is None:
        raise Refused("it is truncated: it has no pixel data")
    shape = frame_count(tags), tags.Rows, tags.Columns, tags.SamplesPerPixel
    if name == "PixelData" and tags.get("HighBit", tags.BitsStored - 1) != tags.BitsStored - 1:
        raise Refused("its samples do not begin at the lowest bit, which is not supported")
    if codec:
        samples = _decompressed(tags, codec, shape)
    else:
        size = int(np.prod(shape)) * tags.BitsAllocated // 8
        size = size * 2 // 3 if tags.PhotometricInterpretation == "YBR_FULL_422" else size
        check_length(size, len(tags[name].value), 64 if syntax == uid.RLELossless else 1)
        samples = pydicom.pixels.pixel_array(tags, correct_unused_bits=False).reshape(shape)
        samples = samples.astype(samples.dtype.newbyteorder("="), copy=False)
    overlays = None
    if name == "PixelData" and (spare := 8 * samples.itemsize - tags.BitsStored) > 0:
        depths = (tags.get((group, 0x0100)) for group in range(0x6000, 0x6020, 2))
        if any(depth is not None and depth.value > 1 for depth in depths):
            overlays = samples >> tags.BitsStored << tags.BitsStored
        samples = samples << spare >> spare
    if tags.PhotometricInterpretation == "PALETTE COLOR":
        samples = _in_colours(samples, tags)
    del tags[name]
    return tags, samples, overlays
