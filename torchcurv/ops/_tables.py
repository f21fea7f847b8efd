"""Tables that depend on an image's shape alone, and that a loop need build only once."""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

from .._utils.modes import plain

T = TypeVar("T")


class _Kept(threading.local):
    tables: dict[Hashable, Any] | None = None


_kept = _Kept()


@contextlib.contextmanager
def _keeping() -> Iterator[None]:
    _kept.tables = {}
    try:
        yield
    finally:
        _kept.tables = None


def sharing_tables() -> contextlib.AbstractContextManager[None]:
    """In this block, on this thread, :func:`shared` remembers what it has built."""
    return _keeping() if plain() and _kept.tables is None else contextlib.nullcontext()


def shared(build: Callable[[], T], *key: Hashable) -> T:
    if not plain() or _kept.tables is None:
        return build()
    if key not in _kept.tables:
        _kept.tables[key] = build()
    return _kept.tables[key]
