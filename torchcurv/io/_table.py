"""A small matrix in a text or CSV file, as NumPy, MATLAB, pandas and spreadsheets write it."""

import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from .._utils.files import decode

_LARGEST = 1 << 25
_NUMBER = re.compile(r"[-+]?(\d++\.?\d*+|\.\d++)([eE][-+]?\d++)?")
# Comments and brackets; a spreadsheet's error, such as #DIV/0!, is no comment.
_IGNORED = re.compile(r"^\s*%.*|#(?![A-Z/0]+[!?]|N/A).*|[\[\]\u200b\ufeff]")


def _cells(line: str, separator: str | None) -> list[str]:
    pattern = (
        r'"[^"]*"|\S+'
        if separator is None
        else rf'(?:^|{separator})( *+"[^"]*+" *+|[^{separator}]*)'
    )
    cells = re.findall(pattern, line if separator is None else " " + line)
    cells = [cell.strip().strip("\"'").strip().replace(",", ".") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(lines: list[str]) -> str | None:
    """Of the rows of numbers. A comma is a decimal sign wherever something else parts the cells."""
    text = "\n".join(line.strip() for line in lines if not re.search(r"[^\W\deE]", line))
    for candidate in (";", "\t", "|"):
        if candidate in text:
            return candidate
    unquoted = re.sub(r'"[^"]*"', "0", text)
    return "," if "," in unquoted and not re.search(r"\d +[-+.\d]", unquoted) else None


def _is_counter(values: np.ndarray) -> bool:
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def read_table(path: Path) -> np.ndarray:
    """Titles, comments, blank lines, and the labels of rows and columns are passed over."""
    if path.stat().st_size > _LARGEST:
        raise ValueError("it is neither an image nor a small table of numbers")
    raw = path.read_bytes()
    if b"\0" in raw[:2] and not raw.startswith(b"\0\0\xfe\xff"):  # UTF-16 without its mark.
        raw = (b"\xfe\xff" if raw[0] == 0 else b"\xff\xfe") + raw
    # Numbers are ASCII in any code page, and nothing else is read.
    text = unicodedata.normalize("NFKC", decode(raw, "replace")).translate(
        {0x2212: "-", 0x1A: "", 0xFFFD: " "}
    )
    lines = [_IGNORED.sub("", line) for line in text.splitlines()]
    lines = [line.rstrip(" ;,") for line in lines]
    rows: dict[int, Any] = {}
    separator, labelled = _separator(lines), False
    for number, line in enumerate(lines, 1):
        cells = _cells(line, separator and re.escape(separator))
        numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
        if not rows and cells and not cells[0] and all(cells[1:]) and len(cells) > 2:
            labelled = labelled or not all(numeric[1:]) or _is_counter(np.array(cells[1:], float))
            if labelled:
                continue
        cells, numeric = (cells[1:], numeric[1:]) if labelled else (cells, numeric)
        if cells and all(numeric):
            rows[number] = [float(cell) for cell in cells]
        elif any(numeric) and (rows or sum(numeric) > len(cells) / 2):
            bad = cells[numeric.index(False)]
            raise ValueError(f"line {number} has {bad!r} where a number belongs; mend it")
        elif cells and rows and len(cells) == len(next(iter(rows.values()))):
            raise ValueError(f"line {number} has {cells[0]!r} where a number belongs; mend it")
    if not rows:
        raise ValueError("it is neither an image nor a table of numbers")
    width = len(next(iter(rows.values())))
    for number, row in rows.items():
        if len(row) != width:
            raise ValueError(f"line {number} has {len(row)} numbers, and the first row {width}")
    table = np.array(list(rows.values()))
    numbered = len(table) > 1 and _is_counter(table[0]) and table[0, 0] == 0
    return table[1:] if numbered and table[1:].max() < table[0, -1] else table
