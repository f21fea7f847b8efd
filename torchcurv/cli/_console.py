"""Messages and progress bars. Whatever is printed is text, never markup or escape codes."""

import os
import time
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_LOG_SECONDS = 10

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def say(text: str) -> None:
    console.print(printable(text))


def cause(error: BaseException) -> str:
    """One line on why something failed."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror + (f" ({error.filename})" if error.filename else "")
    return str(error) or type(error).__name__


def progress_bar() -> Progress:
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        console=console,
        disable=not console.is_terminal or os.environ.get("RANK", "0") != "0",
    )


class BlockProgress:
    """Shows how far a long volume has got: as a bar, or in a log as a line now and then."""

    def __init__(self, bar: Progress, name: str) -> None:
        self._bar, self._name = bar, printable(name)
        self._row: Any = None
        self._said = time.monotonic()

    def __call__(self, done: int, count: int) -> None:
        if not self._bar.disable:
            self._row = self._bar.add_task(self._name) if self._row is None else self._row
            self._bar.update(self._row, completed=done, total=count)
        elif time.monotonic() - self._said > _LOG_SECONDS:
            self._said = time.monotonic()
            say(f"{self._name}: block {done} of {count}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._row is not None:
            self._bar.remove_task(self._row)
