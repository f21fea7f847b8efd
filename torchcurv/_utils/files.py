"""Files that appear whole or not at all, and text as people save it."""

import codecs
import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def atomic_files() -> Iterator[Callable[[Path], contextlib.AbstractContextManager[BinaryIO]]]:
    """Gives a way to open files. Each is a hidden neighbour of its path until all are written."""
    partials: dict[Path, Path] = {}

    @contextlib.contextmanager
    def create(path: Path) -> Iterator[BinaryIO]:
        path.parent.mkdir(parents=True, exist_ok=True)
        partials[path] = path.with_name(f".torchcurv-{uuid.uuid4().hex}.part")
        with partials[path].open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())

    try:
        yield create
        for path, partial in partials.items():
            partial.replace(path)
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    with atomic_files() as create, create(path) as file:
        yield file


_MARKS = dict.fromkeys((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32")
_MARKS |= dict.fromkeys((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16")


def decode(raw: bytes, errors: str = "strict") -> str:
    """UTF-8, or whatever a byte-order mark declares."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    try:
        return raw.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8; save the file as UTF-8") from error
