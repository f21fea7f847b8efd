"""The boxes of which JPEG 2000 and AVIF files are made."""

from collections.abc import Iterator

from ._image import Refused


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The name and content of each."""
    at = 0
    while at + 8 <= len(data):
        size, start = int.from_bytes(data[at : at + 4]) or len(data) - at, at + 8
        if size == 1:
            size, start = int.from_bytes(data[start : start + 8]), start + 8
        if size < start - at or at + size > len(data):
            raise Refused("it is truncated")
        yield data[at + 4 : at + 8], data[start : at + size]
        at += size


def box(name: bytes, content: bytes) -> bytes:
    return (len(content) + 8).to_bytes(4) + name + content
