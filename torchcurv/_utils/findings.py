"""Warnings about some images of a batch, which the command line turns into notes on their files."""

import warnings
from collections.abc import Callable
from contextvars import ContextVar

from torch import Tensor

from .modes import has_values

listener: ContextVar[Callable[[int, str], None] | None] = ContextVar("listener", default=None)
"""If set, it is given each image's index and the message, in place of a warning."""
recorder: ContextVar[Callable[[int, dict[str, float]], None] | None] = ContextVar(
    "recorder", default=None
)
"""If set, it is given each image's index and the noise that a task found there."""


def warn_of(flags: Tensor, message: str, stacklevel: int = 3) -> None:
    """Warn of the images whose flag is set. It waits for the device once."""
    found = flags.flatten().tolist() if has_values(flags) else []
    images = [index for index, flag in enumerate(found) if flag]
    if (listen := listener.get()) is not None:
        for index in images:
            listen(index, message)
    elif images:
        warnings.warn(f"image(s) {images}: " * (len(found) > 1) + message, stacklevel=stacklevel)
