"""TIFF's directories as raw entries, so that tags can be copied without being understood."""

import os
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}
SIZES |= {16: 8, 17: 8, 18: 8}
DIRECTORY_TAGS = (34665, 34853, 40965)  # EXIF, GPS and interoperability.
_DIRECTORY_TYPES = (13, 18)
_DEEPEST = 3


class Entry(NamedTuple):
    code: int
    type: int
    size: int
    """How many values."""
    data: "bytes | tuple[Entry, ...] | None"
    """The values, the directory that they point to, or None if they cannot be read."""


class Directories:
    """Reads and appends the directories of an open TIFF file."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._end = file, file.seek(0, os.SEEK_END)
        self._order = "<" if self._read(0, 2) == b"II" else ">"
        big = self._number(self._read(2, 2)) == 43
        self._word, self._counter = (8, 8) if big else (4, 2)
        self._entry = struct.Struct(self._order + ("HHQ8s" if big else "HHI4s"))

    def _read(self, at: int, size: int) -> bytes:
        if at + size > self._end:
            raise EOFError
        self._file.seek(at)
        return self._file.read(size)

    def _number(self, data: bytes) -> int:
        return int.from_bytes(data, "little" if self._order == "<" else "big")

    def _bytes(self, number: int, size: int) -> bytes:
        return number.to_bytes(size, "little" if self._order == "<" else "big")

    def entry(self, code: int, number: int) -> Entry:
        """One that holds a short integer."""
        return Entry(code, 3, 1, self._bytes(number, 2))

    def _table(self, at: int) -> bytes:
        count = self._number(self._read(at, self._counter))
        return self._read(at + self._counter, count * self._entry.size)

    def entries(
        self, at: int, skip: frozenset[int] = frozenset(), depth: int = 0
    ) -> tuple[Entry, ...]:
        found = []
        for code, kind, size, inline in self._entry.iter_unpack(self._table(at)):
            if code in skip:
                continue
            data: bytes | tuple[Entry, ...] | None
            try:
                length = size * SIZES[kind]
                data = (
                    inline[:length]
                    if length <= self._word
                    else self._read(self._number(inline), length)
                )
                if kind in _DIRECTORY_TYPES or (code in DIRECTORY_TAGS and kind in (4, 16)):
                    sound = size == 1 and depth < _DEEPEST
                    data = self.entries(self._number(data), depth=depth + 1) if sound else None
            except (KeyError, EOFError):
                data = None
            found.append(Entry(code, kind, size, data))
        return tuple(found)

    def offsets(self) -> Iterator[int]:
        """Of the pages' directories, in a file that is known to be sound."""
        at = self._number(self._read(self._word, self._word))
        while at:
            yield at
            at = self._number(self._read(at + self._counter + len(self._table(at)), self._word))

    def _append(self, data: bytes) -> int:
        self._file.seek(self._end)
        at = self._end + self._end % 2
        self._end += self._file.write(bytes(at - self._end) + data)
        return at

    def _write(self, entries: tuple[Entry, ...]) -> int:
        """Each value gets its own bytes: Pillow skips the tags that share theirs."""
        rows = []
        for code, kind, size, data in sorted(entries, key=lambda entry: entry.code):
            assert data is not None
            if isinstance(data, tuple):
                kind = kind if self._word == 4 else {4: 16, 13: 18}.get(kind, kind)
                data = self._bytes(self._write(data), self._word)
            elif len(data) > self._word:
                data = self._bytes(self._append(data), self._word)
            rows.append(self._entry.pack(code, kind, size, data))
        return self._append(
            self._bytes(len(rows), self._counter) + b"".join(rows) + bytes(self._word)
        )

    def replace(self, pages: list[tuple[Entry, ...]]) -> None:
        """Append these directories, and make them the file's pages."""
        link = self._word
        for entries in pages:
            at = self._write(entries)
            self._file.seek(link)
            self._file.write(self._bytes(at, self._word))
            link = self._end - self._word
