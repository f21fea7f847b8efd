"""Files that appear whole or not at all and are no more open than they were, and their text."""

import contextlib
import json
import os
import stat
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

Access = tuple[int, int]
"""A file's permission bits and its group."""

_ACL = "system.posix_acl_access"
# On Windows a read-only file could be neither replaced nor cleared away.
_OWNERS = 0o600 if os.name == "nt" else 0o400


def access_of(*paths: Path) -> Access:
    """What all of these files allow."""
    mode, found = 0o777, [path.stat() for path in paths]
    for facts in found:
        mode &= facts.st_mode
    return mode, found[0].st_gid


def _restrict(descriptor: int, mode: int, group: int) -> None:
    """Rights that were meant for one group never pass to another."""
    if mode >> 3 & ~mode & 0o7 and os.fstat(descriptor).st_gid != group:
        try:
            os.fchown(descriptor, -1, group)
        except OSError:
            mode &= 0o707 | mode << 3
    with contextlib.suppress(OSError):  # Some file systems, such as FAT, have no permissions.
        os.fchmod(descriptor, mode)


def _create(partial: Path, path: Path, source: Access | None) -> BinaryIO:
    """An empty file with the permissions of ``path`` if that exists, or at most the source's."""
    old = path.stat() if path.is_file() else None
    mode, group = (old.st_mode, old.st_gid) if old else source or (0o666, None)
    mode = mode & 0o666 | _OWNERS
    file = open(partial, "x+b", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
    if os.name == "posix" and group is not None:
        if old:
            for owner in ((-1, group), (old.st_uid, -1)):
                with contextlib.suppress(OSError):
                    os.fchown(file.fileno(), *owner)
            with contextlib.suppress(OSError, AttributeError):
                os.setxattr(file.fileno(), _ACL, os.getxattr(path, _ACL))
        _restrict(file.fileno(), stat.S_IMODE((old or partial.stat()).st_mode), group)
    return file


@contextlib.contextmanager
def atomic_files(
    source: Access | None = None,
) -> Iterator[Callable[[Path], contextlib.AbstractContextManager[BinaryIO]]]:
    """Gives a way to open files. Each is a hidden neighbour of its path until all are written."""
    partials: dict[Path, Path] = {}

    @contextlib.contextmanager
    def create(path: Path) -> Iterator[BinaryIO]:
        path.parent.mkdir(parents=True, exist_ok=True)
        partials[path] = path.with_name(f".torchcurv-{uuid.uuid4().hex}.part")
        with _create(partials[path], path, source) as file:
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
def atomic_file(path: Path, source: Access | None = None) -> Iterator[BinaryIO]:
    with atomic_files(source) as create, create(path) as file:
        yield file


def decode(raw: bytes, errors: str = "strict") -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        return raw.decode(json.detect_encoding(raw), errors)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8; save the file as UTF-8") from error
