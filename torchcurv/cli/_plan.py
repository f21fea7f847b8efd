"""From the inputs on the command line to pairs of source and destination."""

import contextlib
import itertools
import os
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..io._dicom import sorted_out
from ..io._find import Search, split_glob
from ..io._formats import KNOWN, SUFFIXES, VENDORS, format_by_content, format_by_name, split_name
from ..io._sidecars import sidecars_of
from ._console import say

# Asked for as an output, these are far more likely a mistaken format than a folder's name.
_OTHER_FORMATS = (".heic", ".jxl", ".exr", ".pdf", ".npz", *VENDORS)


class Item(NamedTuple):
    source: Path
    destination: Path
    name: Path
    """The source's place in the mirrored tree."""
    keeps_format: bool = False
    """Whether the output has the input's format, whatever its name says."""
    notes: tuple[str, ...] = ()
    series: tuple[Path, ...] = ()
    """The other files of a DICOM volume, which lie beside the source."""

    @property
    def outputs(self) -> list[Path]:
        names = [path.name for path in self.series if self.keeps_format]
        return [self.destination, *map(self.destination.with_name, names)]


def _absolute(path: str | Path) -> Path:
    return Path(os.path.abspath(path))  # Links stay as they are named, so the tree mirrors them.


def _expand(text: str, search: Search) -> tuple[Path, list[Path]]:
    """The folder that an input is relative to, and its files. A named file fails in its turn."""
    path = _absolute(text)
    if path.is_dir():
        return path, search.images(path)
    folder, pattern = split_glob(text)
    if os.path.lexists(path) or not pattern or not folder.is_dir():
        return path.parent, [path]
    before = search.seen
    found = search.images(_absolute(folder), pattern)
    return (_absolute(folder), found) if found or search.seen > before else (path.parent, [path])


def _folded(path: Path) -> str:
    """Two names with the same of these are one file on macOS and Windows."""
    return unicodedata.normalize("NFC", path.as_posix()).casefold()


def _with_suffix(name: Path, suffix: str) -> Path:
    return name.with_name(f"{split_name(name.name)[0]}.{suffix}")


def _targets(names: list[Path], suffix: str | None) -> list[Path]:
    """Where a change of format would make two files one, each keeps its old suffix as well."""
    if suffix is None:
        return names
    targets = [_with_suffix(name, suffix) for name in names]
    counts = Counter(map(_folded, targets))
    return [
        name.with_name(f"{name.name}.{suffix}") if counts[_folded(t)] > 1 and t != name else t
        for name, t in zip(names, targets, strict=True)
    ]


def _told_apart(items: list[Item]) -> list[Item]:
    """Number any output whose name an earlier one has, but for case. No input is renamed."""
    wanted, taken, result = {_folded(item.destination) for item in items}, set(), []
    for item in items:
        path = item.destination
        if _folded(path) in taken and path != item.source:
            stem, suffix = split_name(path.name)
            others = (path.with_name(f"{stem}~{n}{suffix}") for n in itertools.count(2))
            path = next(other for other in others if _folded(other) not in wanted)
            note = f"it becomes {path.name}, since another output has its name but for case"
            item = item._replace(destination=path, notes=(note,))
            wanted.add(_folded(path))
        taken.add(_folded(path))
        result.append(item)
    return result


def _with_series(sources: list[Path], volumes: bool) -> dict[Path, tuple[Path, ...]]:
    """Each source with the rest of its DICOM series, without the DICOM files that are no images."""

    def is_dicom(path: Path) -> bool:
        with contextlib.suppress(OSError):
            return path.is_file() and format_by_content(path) == "DICOM"
        return False

    try:
        groups, others = sorted_out(list(filter(is_dicom, sources)))
    except ImportError:  # Each DICOM file says so in its turn, and the other formats go on.
        groups, others = [], {}
    for path, kind in others.items():
        if len(others) == len(sources) == 1:
            raise ValueError(f"{path} is passed over, since it is {kind} and not an image")
        say(f"{path} is passed over, since it is {kind} and not an image")
    series = {first: tuple(rest) for first, *rest in groups if volumes}
    taken = others.keys() | {path for rest in series.values() for path in rest}
    return {source: series.get(source, ()) for source in sources if source not in taken}


def plan(
    inputs: Sequence[str], output: Path, suffix: str | None, volumes: bool = False
) -> tuple[list[Item], str]:
    """The work, and a count of the other files that the folders and globs hold."""
    output = _absolute(output)
    to_file = format_by_name(output) is not None and not output.is_dir()
    # Earlier results inside an input folder are not inputs.
    search, roots, found = Search(None if to_file else output), [], []
    for text in inputs:
        root, files = _expand(text, search)
        found += files
        roots += [root] if files and files[0].exists() else []
    sources = list(dict.fromkeys(found))
    if unknown := {source.parent for source in sources if not format_by_name(source)}:
        # A shell's wildcard also names the sidecars, which go along with their images.
        images = (s for s in sources if s.parent in unknown and format_by_name(s))
        beside = {path for image in images for path in sidecars_of(image).values()}
        sources = [source for source in sources if source not in beside]
    counts = ", ".join(f"{n} {kind}" for kind, n in search.passed_over(sources).most_common())
    others = counts and f"passed over {counts}"
    sources = list(series := _with_series(sources, volumes))
    if not sources:
        raise ValueError(f"no {KNOWN} file in {', '.join(inputs)}" + f"; {others}" * bool(others))
    if to_file:
        if len(sources) > 1:
            raise ValueError(
                f"-o {output.name} is one file, but there are {len(sources)} inputs; name a folder"
            )
        if suffix and SUFFIXES[f".{suffix}"] != format_by_name(output):
            raise ValueError(f"--format {suffix} disagrees with -o {output.name}; drop one")
        return [Item(sources[0], output, Path(sources[0].name), series=series[sources[0]])], others
    if not output.is_dir() and (output.exists() or output.suffix.lower() in _OTHER_FORMATS):
        raise ValueError(f"-o {output} is neither a folder nor one of {', '.join(SUFFIXES)}")
    base = Path(os.path.commonpath(roots)) if roots else Path()
    names = [
        s.relative_to(base) if roots and s.is_relative_to(base) else Path(s.name) for s in sources
    ]
    rows = zip(sources, _targets(names, suffix), names, strict=True)
    return _told_apart(
        [Item(s, output / t, n, suffix is None, series=series[s]) for s, t, n in rows]
    ), others
