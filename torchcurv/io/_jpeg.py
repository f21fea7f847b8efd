"""JPEG, JFIF and MPO. Pillow codes the pixels, and the application blocks go along as they are."""

import io
import re
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import JpegImagePlugin

from . import _exif, _photo, _previews
from ._image import Reading, Refused, Stored, check_length, check_size
from ._jpeg_coding import Source, like_source

_END, _SCAN, _COMMENT = b"\xff\xd9", 0xDA, 0xFE
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_MARKER = re.compile(rb"\xff([^\x00\x01\xd0-\xd8\xff])")
_XMP = b"http://ns.adobe.com/xap/1.0/\0"
_MORE_XMP, _PHOTOSHOP = b"http://ns.adobe.com/xmp/extension/\0", b"Photoshop 3.0\0"
_NAMES = {
    _XMP: "the XMP data",
    _MORE_XMP: "the XMP data",
    _PHOTOSHOP: "the IPTC and Photoshop data",
}
_LONGEST = 65_500  # Bytes in a block.
_SHARED = (b"JFIF\0", _exif.EXIF_PREFIX, b"ICC_PROFILE\0")
_GAIN_MAP = b"urn:iso:std:iso:ts:21496"


class Block(NamedTuple):
    marker: int
    body: bytes

    def packed(self) -> bytes:
        return bytes((0xFF, self.marker)) + (len(self.body) + 2).to_bytes(2) + self.body

    @property
    def is_metadata(self) -> bool:
        """Adobe's block says how the colours are coded, which is for the encoder to decide."""
        is_coding = self.marker == 0xEE and self.body.startswith(b"Adobe")
        return (0xE0 <= self.marker <= 0xEF or self.marker == _COMMENT) and not is_coding


def _blocks(data: bytes) -> tuple[list[Block], int | None]:
    """The marked blocks, and where the picture ends if it has an end marker."""
    blocks: list[Block] = []
    at = 2
    while found := _MARKER.search(data, at):
        if found[0] == _END:
            return blocks, found.end()
        at = found.end() + max(2, int.from_bytes(data[found.end() : found.end() + 2]))
        if at > len(data):
            raise Refused("it is truncated")
        blocks.append(Block(found[1][0], data[found.end() + 2 : at]))
    return blocks, None


def _decoded(data: bytes) -> JpegImagePlugin.JpegImageFile:
    image = JpegImagePlugin.JpegImageFile(io.BytesIO(data))
    image.load()
    return image


def _is_whole(data: bytes, blocks: list[Block], frame: Block) -> bool:
    """Whether a file with no end marker has all its scans, and its decoder asks for no more."""
    owed = {(component, k) for component in frame.body[6::3] for k in range(64)}
    for scan in (block.body for block in blocks if block.marker == _SCAN):
        if scan[-1] & 15 == 0:  # These coefficients have their last bit.
            owed -= {(c, k) for c in scan[1:-3:2] for k in range(scan[-3], scan[-2] + 1)}
    junk = np.random.default_rng(0).integers(0, 255, 512, np.uint8).tobytes()
    tails = b"", junk, junk[::-1], b"".join(bytes((0xFF, 0xD0 + k)) + junk for k in range(8))
    try:
        return not owed and len({_decoded(data + tail + _END).tobytes() for tail in tails}) == 1
    except OSError:
        return False


def _still_true(blocks: list[Block], trailer: bytes, turned: bool) -> tuple[list[Block], list[str]]:
    """The metadata that holds of a new picture with nothing behind it, and what that loses."""
    kept = []
    behind: dict[str, None] = {}
    losses: dict[str, None] = {}
    for block in filter(lambda block: block.is_metadata, blocks):
        marker, body = block
        if marker == 0xE2 and body.startswith(b"MPF\0"):
            behind["further images (MPO)"] = None
        elif marker == 0xE2 and body.startswith(_GAIN_MAP):
            behind["HDR gain map"] = None
        elif marker == 0xEB and body.startswith(b"JP"):
            losses["its JUMBF data (content credentials) is dropped: it was of the old pixels"] = (
                None
            )
        elif body.startswith(_XMP):
            text, names = _exif.without_appendices(body)
            behind |= dict.fromkeys(names)
            kept.append(Block(marker, _exif.upright_xmp(text) if turned else text))
        elif body.startswith(_exif.EXIF_PREFIX):
            exif = _exif.upright(body.removeprefix(_exif.EXIF_PREFIX))
            kept.append(Block(marker, _exif.EXIF_PREFIX + exif))
        elif not (turned and body.startswith(b"JFIF\0")):
            kept.append(block)
    if trailer.strip(b"\0\xff\r\n ") and not behind:
        behind[f"{len(trailer):,} bytes of appended data"] = None
    if behind:
        losses[f"only the main picture is kept, without its {' and '.join(behind)}"] = None
    kept, erased = _without_previews(kept)
    return kept, [*losses, *erased]


def _without_previews(blocks: list[Block]) -> tuple[list[Block], list[str]]:
    """A picture may run on through several blocks, so those of one kind are judged together."""

    def kind_of(block: Block) -> tuple[int, bytes]:
        starts = (start for start in (*_SHARED, *_NAMES, b"JFXX\0") if block.body.startswith(start))
        return block.marker, next(starts, b"")

    bodies: dict[tuple[int, bytes], list[bytes]] = {}
    for block in blocks:
        bodies.setdefault(kind_of(block), []).append(block.body)
    changed, losses = dict[tuple[int, bytes], list[bytes]](), []
    for (marker, start), old in bodies.items():
        whole, new = b"".join(body.removeprefix(start) for body in old), old
        if start == b"JFIF\0":
            new = [body[:12] + b"\0\0" if any(body[12:14]) else body for body in old]
        elif start == b"JFXX\0":
            new = []
        elif start == _PHOTOSHOP and (rest := _previews.erased(whole)) != whole:
            new = [start + rest[at : at + _LONGEST] for at in range(0, len(rest), _LONGEST)]
        elif start == _MORE_XMP:  # Each part begins with a checksum of the whole, and its place.
            whole = b"".join(body[len(start) + 40 :] for body in old)
            new = old if _previews.erased(whole) == whole else []
        elif start in (_XMP, _exif.EXIF_PREFIX) or (marker == _COMMENT and len(old) == 1):
            new = [body for body in map(_previews.erased, old) if body != _exif.EXIF_PREFIX]
        elif not start and _previews.may_hold_a_picture(whole):
            changed[marker, start] = []
            losses.append(f"{_name(Block(marker, b''))} is dropped: it may show the old pixels")
        if new != old:
            changed[marker, start] = new
            losses.append(_previews.ERASED)
    kept = []
    for block in blocks:
        if (kind := kind_of(block)) in changed:  # All of them take the place of the first.
            kept += [Block(block.marker, body) for body in changed[kind]]
            changed[kind] = []
        else:
            kept.append(block)
    return kept, list(dict.fromkeys(losses))


def _name(block: Block) -> str:
    known = (name for start, name in _NAMES.items() if block.body.startswith(start))
    return next(
        known, "the comment" if block.marker == _COMMENT else f"the APP{block.marker - 0xE0} block"
    )


def read(path: Path, reading: Reading) -> Stored:
    data = path.read_bytes()
    blocks, end = _blocks(data)
    frame = next((block for block in blocks if block.marker in _FRAMES), None)
    if frame is None:
        raise Refused("it is truncated")
    if frame.body[0] != 8:
        raise Refused(f"it has {frame.body[0]} bits a sample, and only JPEGs of 8 are supported")
    size = int.from_bytes(frame.body[1:3]), int.from_bytes(frame.body[3:5])
    check_size(size, 1, reading.limit)
    if frame.marker < 0xC8:  # Huffman coding takes at least a bit for each block of 8×8.
        check_length(size[0] * size[1] // 512, len(data))
    if end is None and not _is_whole(data := data.removesuffix(b"\xff"), blocks, frame):
        raise Refused("it is truncated")
    picture = _decoded(main := data + _END if end is None else data[:end])
    image = _photo.from_pillow(picture, "JPEG")
    kept, losses = _still_true(blocks, b"" if end is None else data[end:], image.own["turned"])
    names = {_name(block): None for block in kept if not block.body.startswith(_SHARED)}
    turn = _exif.orientation(picture.info.get("exif", b"").removeprefix(_exif.EXIF_PREFIX))
    own = {"blocks": kept, "progressive": "progressive" in picture.info}
    return replace(
        image,
        own=image.own | own | {"source": (main, image.samples, turn)},
        own_names=tuple(names),
        losses=tuple(losses),
        doubts=("it lacks its end marker, though the picture is whole",) * (end is None),
        lossy=True,
    )


def write(file: BinaryIO, image: Stored) -> None:
    own, options = image.own, {"quality": _photo.QUALITY, "subsampling": 0}
    if "blocks" not in own:
        return _photo.to_pillow(image).save(file, "JPEG", **options, **_photo.metadata(image))
    picture, options = (
        like_source(image, Source(*own["source"]))
        if "source" in own
        else (_photo.to_pillow(image), options)
    )
    coded = io.BytesIO()
    picture.save(coded, "JPEG", progressive=own["progressive"], dpi=image.dpi or (0, 0), **options)
    data, at = coded.getvalue(), 2
    if data[2:4] == b"\xff\xe0":
        at = 4 + int.from_bytes(data[4:6])
    # The old JFIF block comes back with the others, unless the turn has changed its resolution.
    header = data[: at if own["turned"] and image.dpi else 2]
    file.write(header + b"".join(block.packed() for block in own["blocks"]) + data[at:])
