"""What the decoding libraries only log about a file."""

import contextlib
import logging
import threading
from collections.abc import Iterator

_HARMLESS = (
    "Interlace handling",  # libpng says so of every interlaced file, and decodes it well.
    "read_micromanager_metadata",  # Any file that was saved again has the tag but not the index.
)


class _Listener(threading.local, logging.Filter):
    """Takes the records of a thread that is reading a file, and lets all others pass."""

    records: list[logging.LogRecord] | None = None

    def filter(self, record: logging.LogRecord) -> bool:
        if self.records is None or record.levelno < logging.WARNING:
            return True
        if not any(words in record.getMessage() for words in _HARMLESS):
            self.records.append(record)
        return False


_listener = _Listener()
for _library in ("tifffile", "imagecodecs", "nibabel.global"):
    logging.getLogger(_library).addFilter(_listener)


@contextlib.contextmanager
def complaints() -> Iterator[list[logging.LogRecord]]:
    """The warnings and errors that are logged on this thread, within the block."""
    before, _listener.records = _listener.records, []
    try:
        yield _listener.records
    finally:
        _listener.records = before
