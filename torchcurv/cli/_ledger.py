"""What became of each file: messages, the JSON report and the exit status."""

import json
import os
import threading
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..io._formats import format_by_name
from ._console import cause, say
from ._plan import Item


def _ends_amid_a_line(report: Path) -> bool:
    """A job that was killed, or that filled the disk, may have left half a line."""
    if not report.is_file() or report.stat().st_size == 0:
        return False
    with report.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read(1) != b"\n"


class Ledger:
    def __init__(self, task: str, report: Path | None, advance: Callable[[], None]) -> None:
        self._task, self._report, self._advance = task, report, advance
        self._lock = threading.Lock()
        self.counts: Counter[str] = Counter()
        if report is not None:
            if format_by_name(report):
                raise ValueError(f"--report {report} is named like an image; use a .jsonl file")
            report.parent.mkdir(parents=True, exist_ok=True)
            report.open("ab").close()

    def record(self, item: Item, status: str, **details: Any) -> None:
        line = {"input": str(item.source), "output": str(item.destination), "task": self._task}
        with self._lock:
            self.counts[status] += 1
            self._advance()
            if self._report is not None:
                # One unbuffered append for each line, so that ranks can share the file.
                with self._report.open("ab", buffering=0) as file:
                    text = json.dumps({**line, "status": status, **details}).encode()
                    file.write(b"\n" * _ends_amid_a_line(self._report) + text + b"\n")

    def fail(self, item: Item, error: BaseException) -> None:
        say(f"error: {item.source}: {cause(error)}")
        self.record(item, "failed", error=cause(error))

    def summary(self) -> str:
        return ", ".join(
            f"{self.counts[status]} {status}" for status in ("done", "skipped", "failed")
        )
