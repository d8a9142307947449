"""Tables of numbers in text files, as people and spreadsheets write them."""

import csv
import re
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np

from ..model.errors import InputError
from .text import printable, quoted, read_text

MOST_BYTES = 1 << 26
_MOST_HEADER_LINES = 50
_DIGITS = r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?"
_CELL = re.compile(rf"({_DIGITS})\s*(°|º|deg(?:rees?)?|rad(?:ians?)?)?", re.IGNORECASE)
_NO_VALUE = re.compile(r"[-+]?(nan|inf(inity)?)|n/?a|null|none|#.*", re.IGNORECASE)
_COMMENT = re.compile(r"(^|\s)(#(?![A-Z/0]+[!?]|N/A)|%|//).*")  # but not a spreadsheet's #DIV/0!


@dataclass(frozen=True)
class Table:
    values: np.ndarray  # (line, column)
    titles: list[str]  # of the columns; empty if they have none
    remarks: str  # all the text above the numbers, and the units beside them


def read_table(path: Path, *, columns: int | None = None) -> Table:
    """Lines of text above the numbers are a header. `columns`, if it is known, settles what a comma means."""
    shown, header = printable(path), []
    lines: list[tuple[int, str]] = []
    for number, whole in enumerate(read_text(path, MOST_BYTES).split("\n"), 1):
        line = re.sub(r"^([0-9]+):\s", r"\1 ", _COMMENT.sub("", whole).strip())  # Nikon writes "1: 0.000"
        if lines and line.strip(',;"\t []'):
            lines.append((number, line))
        elif not lines and _holds_numbers(line):
            lines = [(number, line)]
        elif not lines and whole.strip(',;"\t []'):
            header.append(whole.strip().lstrip("#%/ "))
    if not lines:
        raise InputError(f"{shown} has no line of numbers. Is it the right file?")
    delimiter = _delimiter(shown, lines, header[-1] if header else "", columns)
    rows: list[list[float]] = []
    units: set[str] = set()
    for number, line in lines:
        cells = [_CELL.fullmatch(cell) or cell for cell in _cells(line, delimiter)]
        if bad := [cell for cell in cells if isinstance(cell, str)]:
            raise InputError(
                f"{shown}, line {number}: {quoted(bad[0])} is not a number. Correct it, or remove the line"
            )
        if rows and len(cells) != len(rows[0]):
            raise InputError(f"{shown}, line {number} has {len(cells)} numbers; expected {len(rows[0])}, as above it")
        matches = [cell for cell in cells if not isinstance(cell, str)]
        rows.append([float(match[1].replace(",", ".")) for match in matches])
        units.update(match[2] for match in matches if match[2])
        if not np.isfinite(rows[-1]).all():
            raise InputError(f"{shown}, line {number} has a number that is too large: {quoted(line)}")
    return Table(np.array(rows), _titles(header, delimiter, len(rows[0])), " ".join([*header, *sorted(units)]))


def read_column(path: Path, title: re.Pattern[str]) -> tuple[str, np.ndarray] | None:
    """The first column of numbers with such a title, in a table whose other columns may hold anything."""
    lines = [line for line in read_text(path, MOST_BYTES).split("\n") if line.strip(',;"\t ')]
    for start, header in enumerate(lines[:_MOST_HEADER_LINES]):
        delimiter = next((sign for sign in ";\t," if sign in header), " ")
        titles = _cells(header.lstrip("# "), delimiter)
        for place in (place for place, name in enumerate(titles) if title.search(name) and len(titles) > 1):
            rows = (_cells(line, delimiter) for line in lines[start + 1 :])
            cells = [*takewhile(bool, (len(row) == len(titles) and _CELL.fullmatch(row[place]) for row in rows))]
            if cells and start + 1 + len(cells) == len(lines):
                return titles[place], np.array([float(cell[1].replace(",", ".")) for cell in cells if cell])
    return None


def _holds_numbers(line: str) -> bool:
    """A first value that is damaged must not pass for a header, which would shift all the others."""
    words = [word for word in re.split(r"""[\s,;|"'\[\]]+""", line) if word]
    numeric = [bool(_CELL.fullmatch(word) or _NO_VALUE.fullmatch(word)) for word in words]
    return bool(words) and (all(numeric) or (numeric[0] and not re.search(r"[^\W\d_]{4}", line)))


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.replace("[", "").replace("]", "")
    if delimiter == " ":
        cells = re.sub(r"(?i)\s+(?=°|º|deg|rad)", "", line).split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    filled = [place for place, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else cells


def _delimiter(shown: str, lines: list[tuple[int, str]], titles: str, columns: int | None) -> str:
    text = "\n".join(line for _, line in lines)
    if found := next((sign for sign in ";|" if sign in text), None):
        return found
    if "," not in text:
        return " "
    if "." in text or re.search(r'(?m),(\s|$|")|",|,[^\s,]*,|,[-+]', text):
        return ","
    # Every comma stands between digits, and no word has two. It is a decimal comma, unless it parts two integers.
    if columns is not None or '"' in text or re.search(r"[0-9][ \t]+[-+0-9]", text):
        return " "
    pairs = [line.partition(",") for _, line in lines]
    if any(not comma or re.match(r"0[0-9]", right) for _, comma, right in pairs):
        return " "
    if titles and not re.search(r"\s", titles.replace(", ", ",").split(",")[0]) and titles.count(",") == 1:
        return ","
    left = [int(whole) for whole, _, _ in pairs if re.fullmatch(r"[0-9]{1,9}", whole)]
    if len(left) == len(pairs) > 2 and set(np.diff(left)) == {1} and len({right for _, _, right in pairs}) > 1:
        number, line = lines[1]
        raise InputError(
            f"{shown}, line {number}: {quoted(line)} may be one number with a decimal comma, or an index and a number. "
            "Use decimal points, or add the header line index,angle"
        )
    return " "


def _titles(header: list[str], delimiter: str, columns: int) -> list[str]:
    line = header[-1] if header else ""
    splits = [_cells(line, delimiter), line.split("\t"), re.split(r"\s+(?![(\[])", line)]
    return next((titles for titles in splits if len(titles) == columns), []) if line else []
