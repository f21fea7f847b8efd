"""A small matrix in a text or CSV file, as NumPy, MATLAB, pandas and spreadsheets write it.

``csv`` splits the lines and NumPy reads the numbers. What is left is to tell numbers from labels.
"""

import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from .._utils.files import decode

Rows = dict[tuple[int, int], list[str]]
"""Cells, by the number of their line and their place in it, since a line may hold several rows."""

_LARGEST = 1 << 25
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*+|[.,]\d++)([eE][-+]?\d++)?")
# A cell that was meant for a number, so that its row is no title, even if it cannot be read.
_DATUM = re.compile(r"[-+.,\d][-+.,\d/%e]*+$|#|[-+]?(nan?|inf|n/a)$", re.I)
# A spreadsheet's error, such as #DIV/0!, is no comment.
_COMMENT = re.compile(r"^[ \t]*+(?:%|//).*|#(?![A-Z/0]+[!?]|N/A|#+[,;\t\n]).*", re.M)
_OPENING = re.compile(r"^[ \t]*+(?:\w++ *+= *+)?(?:[\w.]++\()?(?:\[\s*+){1,9}[-+.\d]", re.M)
_GROUPING = re.compile(r"(?<=\d)['’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_SIGNS = str.maketrans("−{}\ufffd\x1a", "-[]  ", "\u200b\ufeff")


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _bracketed(text: str, start: int) -> Rows:
    """A list of lists, NumPy's print of an array, or MATLAB's ``[1 2; 3 4]``."""
    if re.search(r"\]\s*+\][\s,]*+\[", text):
        raise ValueError("its lists are nested three deep; save a kernel of slices as .npy")
    groups, rows = list(re.finditer(r"\[([^\[\]]*+)\]", text[start:])), Rows()
    if not groups or text.count("[") != text.count("]"):
        raise ValueError("its brackets do not pair up; mend them")
    between = re.sub(
        r"\[[^\[\]]*+\]", "", text[start + groups[0].start() : start + groups[-1].end()]
    )
    if between.strip("[],; \t\n") or re.search(r"\]\)?(?:\.?'|\.T)", text):
        raise ValueError("it is a formula; write the kernel's numbers out, row by row")
    line, at = 1, 0
    for group in groups:
        line, at = line + text.count("\n", at, start + group.start()), start + group.start()
        for row in re.split("[;\n]", group[1]) if len(groups) == 1 else [group[1]]:
            rows[line, len(rows)] = row.replace(",", " ").split()
    return rows


def _delimiter(lines: list[str]) -> str:
    """A comma is part of a number wherever something else parts the cells."""
    counts = [sum(map(_is_number, re.split(r'[\s,;|"]+', line))) for line in lines]
    most = max(counts)  # Titles and notes have fewer numbers.
    text = "\n".join(line.strip() for line, n in zip(lines, counts, strict=True) if 2 * n > most)
    for candidate in ";\t|":
        if candidate in text:
            return candidate
    unquoted = re.sub(r'"[^"]*+"', "0", text)
    if "," not in unquoted or re.search(r"\d ++[-+.\d]", unquoted):
        return " "
    if ", " in unquoted and (tight := re.search(r"(?<![\d.])\d++,\d++", unquoted)):
        raise ValueError(f"{tight[0]!r} may be one number or two; write 1360, 1.36 or 1, 360")
    return ","


def _delimited(text: str) -> tuple[Rows, str]:
    lines = text.split("\n")
    delimiter, rows = _delimiter(lines), Rows()
    for number, line in enumerate(lines, 1):
        line = line.replace("\t", " ").strip() if delimiter == " " else line
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise ValueError(f"line {number} is no row of a table ({error})") from error
        cells = [cell.strip(" \t\"'").removesuffix(",") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows[number, 0] = cells
    return rows, delimiter


def _is_axis(cells: list[str]) -> bool:
    """Whether these could number rows or columns, or give their coordinates."""
    try:
        steps = np.diff(np.array([cell.replace(",", ".") for cell in cells], float))
    except ValueError:
        return False
    return len(steps) > 0 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.02)


def _body(rows: Rows, delimiter: str) -> Rows:
    """Without titles, notes, empty margins, and the labels that are plainly that."""
    rows = {at: cells for at, cells in rows.items() if cells}
    data = {at: list(map(_DATUM.match, cells)) for at, cells in rows.items()}
    some = [at for at in rows if any(data[at])]
    # A title or a note may have a number in it too, but has more words than that.
    plain = [at for at in some if 2 * sum(map(bool, data[at])) > sum(map(bool, rows[at]))] or some
    if not plain:
        raise ValueError("it is neither an image nor a table of numbers")
    like = {
        at
        for at in some
        if len(rows[at]) == len(rows[plain[-1]]) and (delimiter != " " or data[at][0])
    }
    rows = {at: cells for at, cells in rows.items() if plain[0] <= at <= plain[-1] or at in like}
    margin = min(next(k for k, cell in enumerate(cells) if cell) for cells in rows.values())
    rows = {at: cells[margin:] for at, cells in rows.items()}
    (top, first), *others = rows.items()
    names = [cells[0] for _, cells in others]
    has_names = bool(names) and all(names) and not any(map(_DATUM.match, names)) and len(first) > 1
    has_corner = not _is_number(first[0]) and _is_axis(first[1:])
    if has_corner and (_is_axis(names) or (has_names and not first[0])):
        del rows[top]
    elif not has_names or _is_number(first[0]):
        return rows
    return {at: cells[1:] for at, cells in rows.items()}


def _check(rows: Rows, delimiter: str) -> None:
    width = len(next(iter(rows.values())))
    for (line, _), cells in rows.items():
        for cell in cells:
            if not _is_number(cell):
                raise ValueError(f"line {line} has {cell!r} where a number belongs; mend it")
            if delimiter == "," and re.match(r"0\d\d(?!\d)", cell):
                raise ValueError(
                    f"line {line} has {cell!r}, as if a comma had split a number; mend it"
                )
        if len(cells) != width:
            hint = "; a comma inside a number splits it" * (delimiter == ",")
            raise ValueError(
                f"line {line} has {len(cells)} numbers, and the first row {width}{hint}"
            )
    if (
        delimiter == ","
        and width == 2
        and all(c[0] == "0" and c[1].isdigit() for c in rows.values())
    ):
        raise ValueError(
            "its commas may be decimal signs or part two columns; write decimal points"
        )


def _numbers(rows: Rows, delimiter: str) -> np.ndarray:
    """With a decimal point or comma, and perhaps the other sign between thousands."""
    cells = [(line, cell) for (line, _), row in rows.items() for cell in row]
    readings = []
    for point, mark in (".,", ",."):
        whole = rf"(?:\d*+|[1-9]\d{{0,2}}(?:\{mark}\d{{3}})++)"
        form = re.compile(rf"[-+]?{whole}(?:\{point}\d*+)?(?:[eE].*)?")
        if misfit := next(((line, cell) for line, cell in cells if not form.fullmatch(cell)), None):
            fault = misfit
        else:
            plain = [cell.replace(mark, "").replace(point, ".") for _, cell in cells]
            readings.append((point, np.loadtxt(plain, ndmin=1).reshape(len(rows), -1)))
    if not readings:
        raise ValueError(
            "line {} has {!r}, whose decimal sign differs from the rest".format(*fault)
        )
    marked = [(line, cell) for line, cell in cells if "," in cell or "." in cell]
    if len(readings) == 1 or not marked:
        return readings[0][1]
    sign = "," if "," in marked[0][1] else "."
    # Between commas or spaces, a point is a decimal point. So is a sign that every number has.
    if (sign == "." and delimiter in ", ") or len(marked) == len(cells):
        return dict(readings)[sign]
    raise ValueError(
        "line {} has {!r}, which may be thousands or a decimal fraction; ".format(*marked[0])
        + "save the numbers without a sign between thousands, or with four decimals"
    )


def _counts(values: np.ndarray) -> bool:
    is_start = values[0] in (0, 1) or values[0] == -(len(values) // 2)
    return len(values) > 2 and is_start and bool((np.diff(values) == 1).all())


def _without_counters(table: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """A first row or column such as 0, 1, 2 may be labels or weights; the rest may tell which."""
    notes = []
    for name in ("row", "column"):
        first, rest = table[0], table[1:]
        if len(rest) and _counts(first):
            said = f"its first {name}, {', '.join(f'{v:g}' for v in first[:3])} and so on,"
            if len(rest) == len(first) or (first[0] < 1 and (rest % 1).any()):
                table = rest
                notes.append(f"{said} is taken for labels")
            elif first[0] < 1 or len(table) != len(first):
                raise ValueError(
                    f"{said} may be a header or weights; delete it, or save the kernel as .npy"
                )
        table = table.T
    return table, notes


def read_table(path: Path) -> tuple[np.ndarray, list[str]]:
    """The numbers, and warnings. Titles, comments and labels are passed over."""
    if path.stat().st_size > _LARGEST:
        raise ValueError("it is neither an image nor a small table of numbers")
    # Numbers are ASCII in any code page, and nothing else is read.
    text = unicodedata.normalize("NFKC", _GROUPING.sub("", decode(path.read_bytes(), "replace")))
    text = _COMMENT.sub("", "\n".join(text.translate(_SIGNS).splitlines()))
    if opening := _OPENING.search(text):
        rows = {at: cells for at, cells in _bracketed(text, opening.start()).items() if cells}
        _check(rows, " ")
        return _numbers(rows, " "), []
    rows, delimiter = _delimited(text)
    _check(rows := _body(rows, delimiter), delimiter)
    return _without_counters(_numbers(rows, delimiter))
