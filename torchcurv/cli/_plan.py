"""From the inputs on the command line to pairs of source and destination."""

import glob
import itertools
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..io._find import SUFFIXES, images_under, is_image_name

# Asked for as an output, these are far more likely a mistaken format than a folder's name.
_OTHER_FORMATS = (".gif", ".jp2", ".heic", ".avif", ".exr", ".pdf", ".npz", ".pgm", ".ppm", ".dcm")


class Item(NamedTuple):
    source: Path
    destination: Path
    name: Path
    """The source's place in the mirrored tree."""


def _absolute(path: str | Path) -> Path:
    return Path(os.path.abspath(path))  # Links stay as they are named, so the tree mirrors them.


def _expand(text: str, alone: bool) -> tuple[Path, list[Path]]:
    """The folder that an input is relative to, and its files. A missing file fails in its turn."""
    path = _absolute(text)
    if path.is_dir():
        return path, images_under(path)
    if path.exists():
        return path.parent, [path] if alone or is_image_name(path) else []
    matches = [_absolute(match) for match in sorted(glob.glob(text, recursive=True))]
    if not matches:
        return path.parent, [path]
    root = _absolute(Path(*itertools.takewhile(lambda p: not glob.has_magic(p), Path(text).parts)))
    groups = (images_under(m) if m.is_dir() else [m] * is_image_name(m) for m in matches)
    return root, [file for group in groups for file in group]


def plan(inputs: Sequence[str], output: Path, suffix: str | None) -> list[Item]:
    output = _absolute(output)
    to_file = output.suffix.lower() in SUFFIXES and not output.is_dir()
    roots, found = [], []
    for text in inputs:
        root, files = _expand(text, len(inputs) == 1)
        if not to_file and output != root and output.is_relative_to(root):
            # Earlier results inside an input folder are not inputs.
            files = [file for file in files if not file.is_relative_to(output)]
        found += files
        roots += [root] if files and files[0].exists() else []
    sources = list(dict.fromkeys(found))
    if not sources:
        raise ValueError(f"no image in {', '.join(inputs)}; known are {', '.join(SUFFIXES)}")
    if to_file:
        if len(sources) > 1:
            raise ValueError(
                f"-o {output.name} is one file, but there are {len(sources)} inputs; name a folder"
            )
        if suffix and SUFFIXES[f".{suffix}"] != SUFFIXES[output.suffix.lower()]:
            raise ValueError(f"--format {suffix} disagrees with -o {output.name}; drop one")
        return [Item(sources[0], output, Path(sources[0].name))]
    if not output.is_dir() and (output.exists() or output.suffix.lower() in _OTHER_FORMATS):
        raise ValueError(f"-o {output} is neither a folder nor one of {', '.join(SUFFIXES)}")
    base = Path(os.path.commonpath(roots)) if roots else Path()
    names = [
        s.relative_to(base) if roots and s.is_relative_to(base) else Path(s.name) for s in sources
    ]
    targets = [name.with_suffix(f".{suffix}") if suffix else name for name in names]
    # Where a change of format would make two files one, each keeps its old suffix as well.
    while clashes := [t for t, n in Counter(targets).items() if n > 1 and suffix]:
        clashing = set(clashes)
        longer = [
            name.with_name(f"{name.name}.{suffix}") if t in clashing and t != name else t
            for name, t in zip(names, targets, strict=True)
        ]
        if longer == targets:
            raise ValueError(f"two inputs would both become {clashes[0]}; rename one")
        targets = longer
    return [Item(s, output / t, n) for s, t, n in zip(sources, targets, names, strict=True)]
