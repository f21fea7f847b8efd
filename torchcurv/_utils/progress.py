"""A progress bar on standard error."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(name: str, is_shown: bool) -> Iterator[Callable[[int, int | None], None]]:
    """Gives a function that takes how many steps are done, and of how many, if that is known."""
    if not is_shown:
        yield lambda *_: None
        return
    from rich import console, progress

    columns = name, progress.BarColumn(), progress.MofNCompleteColumn()
    with progress.Progress(*columns, console=console.Console(stderr=True)) as bar:
        row = bar.add_task(name, total=None)
        yield lambda done, total: bar.update(row, completed=done, total=total)
