"""Finding image files in folders and globs, and counting what else is there."""

import fnmatch
import glob
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ._formats import format_by_content, format_by_name, split_name
from ._sidecars import sidecars_of

_COMPANIONS = (".msk", ".ovr")  # TIFFs by content, but never images of their own.


def _is_image(path: Path) -> bool:
    """By name, so that a damaged one fails aloud; or by content."""
    if format_by_name(path):
        return True
    try:
        is_candidate = path.suffix.lower() not in _COMPANIONS and path.is_file()
        return is_candidate and bool(format_by_content(path))
    except OSError:
        return False


class Search:
    """Links are followed, alike in folders and globs, unless they lead back into themselves."""

    def __init__(self, avoid: Path | None = None) -> None:
        """``avoid`` is a folder that is not entered from above."""
        self._avoid = None if avoid is None else os.path.realpath(avoid)
        self._others: dict[Path, str] = {}

    @property
    def seen(self) -> int:
        """How many other things it has met so far."""
        return len(self._others)

    def _entries(
        self, folder: Path, above: tuple[str, ...]
    ) -> Iterator[tuple[Path, tuple[str, ...] | None]]:
        """Each entry and, for a folder that may be entered, the real folders on the way to it."""
        for path in sorted(folder.iterdir()):
            if not os.path.isdir(path):
                yield path, None
            elif any(Path(seen).is_relative_to(os.path.realpath(path)) for seen in above):
                self._others[path] = "looping link"
            elif (real := os.path.realpath(path)) != self._avoid:
                yield path, (*above, real)

    def _matches(
        self, folder: Path, parts: Sequence[str], above: tuple[str, ...]
    ) -> Iterator[Path]:
        """The files that the parts of a glob match below ``folder``; all of them for no parts."""
        part, rest = (parts[0], parts[1:]) if parts else ("*", ())
        if part == "**":
            yield from self._matches(folder, rest, above)
        for path, way in self._entries(folder, above) if part != "**" or rest else ():
            if not fnmatch.fnmatch(path.name, part):
                continue
            if path.name.startswith(".") and not part.startswith("."):
                self._others |= {} if rest else {path: "hidden"}
            elif way is not None:
                yield from self._matches(path, parts if part == "**" else rest, way)
            elif not rest:
                yield path

    def images(self, folder: Path, pattern: Sequence[str] = ()) -> list[Path]:
        found = []
        for path in sorted(set(self._matches(folder, pattern, (os.path.realpath(folder),)))):
            if _is_image(path):
                found.append(path)
            else:
                self._others[path] = split_name(path.name)[1].lower() or "without suffix"
        return found

    def passed_over(self, inputs: Iterable[Path]) -> Counter[str]:
        """By suffix or reason, all that was seen and is neither an input nor its sidecar."""
        others, folders = dict(self._others), {path.parent for path in self._others}
        for image in inputs:
            for path in (image, *(sidecars_of(image).values() if image.parent in folders else ())):
                others.pop(path, None)
        return Counter(others.values())


def split_glob(text: str) -> tuple[Path, tuple[str, ...]]:
    """The folder before the first wildcard, and the parts from there on."""
    parts = Path(text).parts
    plain = next((k for k, part in enumerate(parts) if glob.has_magic(part)), len(parts))
    return Path(*parts[:plain]), parts[plain:]


def images_under(folder: Path) -> list[Path]:
    """All image files at any depth, sorted; hidden files and folders are passed over."""
    return Search().images(folder)
