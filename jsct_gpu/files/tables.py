"""Tables of numbers in text files, as people and spreadsheets write them."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..support.errors import InputError
from .text import printable, quoted, read_text

MOST_BYTES = 1 << 26
_MOST_HEADER_LINES = 50
_DIGITS = r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?"
_CELL = re.compile(rf"({_DIGITS})\s*(°|º|deg(?:rees?)?|rad(?:ians?)?)?", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|\S{0,4}|degrees?|radians?|seconds?|pixels?|counts?", re.IGNORECASE)
_TOTALS = re.compile(r"\W*(total|sum|mean|average)\b(?![._-]\w)", re.IGNORECASE)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_NO_VALUE = re.compile(r"[-+]?(nan|inf(inity)?)|n/?a|null|none|#.*", re.IGNORECASE)
_COMMENT = re.compile(r"(^|\s)(#(?![A-Z/0]+[!?]|N/A)|%|//).*")  # but not a spreadsheet's #DIV/0!


@dataclass(frozen=True)
class Table:
    values: np.ndarray  # (line, column)
    titles: list[str]  # of the columns; empty if they have none
    remarks: str  # all the text above the numbers, and the units beside them
    passed_over: str  # where a line may have been lost, fit to be shown; or empty


def _lines(path: Path) -> list[str]:
    """With plain digits, and without a spreadsheet's last row of totals."""
    lines = read_text(path, MOST_BYTES).translate(_FULL_WIDTH).rstrip().split("\n")
    return lines[:-1] if _TOTALS.match(lines[-1]) else lines


def read_table(path: Path, *, columns: int | None = None, counted: bool = False) -> Table:
    """Lines of text above the numbers are a header. `columns`, if it is known, settles what a comma means.

    If the rows may be `counted`, their number may stand alone before them, and other lone numbers around them.
    """
    shown, header = printable(path), []
    lines: list[tuple[int, str]] = []
    passed_over, last_header = "", ""
    for number, whole in enumerate(_lines(path), 1):
        line = re.sub(r"^([0-9]+):\s", r"\1 ", _COMMENT.sub("", whole).strip())  # Nikon writes "1: 0.000"
        if lines and line.strip(',;"\t []'):
            lines.append((number, line))
        elif not lines and _holds_numbers(line, columns):
            lines = [(number, line)]
        elif not lines and whole.strip(',;"\t []'):
            header.append(whole.strip().lstrip("#%/ "))
            last_header = line  # empty if it is a comment
            passed_over = f"Line {number}, {quoted(line)}, is taken as a header" * bool(re.search(r"\d", line))
        elif (lines or header) and not whole.strip(',;"\t '):
            passed_over = passed_over or f"Line {number} is empty"
    if not lines:
        raise InputError(f"{shown} has no line of numbers. Is it the right file?")
    lines = _without_a_count(lines) if counted else lines
    delimiter = _delimiter(shown, lines, header[-1] if header else "", columns)
    rows: list[list[float]] = []
    units: set[str] = set()
    table = [_cells(line, delimiter) for _, line in lines]
    usual = Counter(map(len, table)).most_common(1)[0][0]
    # Columns of names or dates beside a known number of others.
    text = [
        place for place in range(usual) if not any(_holds_numbers("".join(row[place : place + 1])) for row in table)
    ]
    if columns is not None and columns <= usual - len(text):
        table = [[cell for place, cell in enumerate(row) if place not in text] for row in table]
        usual -= len(text)
    for (number, line), row in zip(lines, table, strict=True):
        cells = [_CELL.fullmatch(cell) or cell for cell in row]
        if bad := [cell for cell in cells if isinstance(cell, str)]:
            found = f"{quoted(bad[0])} is not a number" if bad[0] else "a cell is empty"
            raise InputError(f"{shown}, line {number}: {found}. Correct the line, or remove it{_hint(bad[0])}")
        if len(cells) != usual:
            raise InputError(f"{shown}, line {number} has {len(cells)} numbers; expected {usual}, as the others have")
        matches = [cell for cell in cells if not isinstance(cell, str)]
        rows.append([float(match[1].replace(",", ".")) for match in matches])
        units.update(match[2] for match in matches if match[2])
        if not np.isfinite(rows[-1]).all():
            raise InputError(f"{shown}, line {number} has a number that is too large: {quoted(line)}")
    titles = _titles(header, delimiter, len(rows[0]))
    if last_header and any(map(_CELL.fullmatch, titles)) and all(re.search(r"\d", title) for title in titles):
        raise InputError(
            f"{shown}: {quoted(last_header)} is neither titles nor numbers. Correct the line, or remove it"
        )
    return Table(np.array(rows), titles, " ".join([*header, *sorted(units)]), passed_over)


def _without_a_count(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    alone = [re.fullmatch(r"[-+]?[0-9.]+([eE][-+]?[0-9]+)?", line.strip(',;"\t ')) for _, line in lines]
    rows = [place for place, number in enumerate(alone) if not number]
    counts = {number[0].partition(".")[0] for number in alone[: rows[0] if rows else 0] if number}
    return lines[rows[0] : rows[-1] + 1] if str(len(rows)) in counts else lines


def read_columns(path: Path, title: re.Pattern[str]) -> list[tuple[str, np.ndarray]]:
    """The columns of numbers with such a title, in a table whose other columns may hold anything, or nothing."""
    numbered = enumerate(_lines(path), 1)
    lines = [(number, line) for number, line in numbered if line.strip(',;"\t ')]
    for start, (_, header) in enumerate(lines[:_MOST_HEADER_LINES]):
        delimiter = next((sign for sign in ";\t," if sign in header), " ")
        titles = _cells(header.lstrip("# "), delimiter, keep_ends=True)
        if len(titles) < 2 or not any(map(title.search, titles)) or any(map(_CELL.fullmatch, titles)):
            continue
        rows = [
            (number, _cells(line, delimiter, keep_ends=True))
            for number, line in lines[start + 1 :]
            if _COMMENT.sub("", line).strip()
        ]
        if rows and len(rows[0][1]) == len(titles) and not any(map(_CELL.fullmatch, rows[0][1])):
            titles = [f"{name} {unit}".strip() for name, unit in zip(titles, rows.pop(0)[1], strict=True)]
        found = [(name, _column(path, rows, titles, place)) for place, name in enumerate(titles) if title.search(name)]
        if columns := [(name, values) for name, values in found if values is not None]:
            return columns
    return []


def _column(path: Path, rows: list[tuple[int, list[str]]], titles: list[str], place: int) -> np.ndarray | None:
    """None unless it is mostly numbers."""
    lengths = Counter(len(cells) for _, cells in rows)
    cells = [cells[place] if place < len(cells) else "" for _, cells in rows]
    numbers = [_CELL.fullmatch(cell) for cell in cells]
    if 2 * sum(map(bool, numbers)) <= len(rows) or lengths.most_common(1)[0][0] != len(titles):
        return None
    for (line, row), cell, number in zip(rows, cells, numbers, strict=True):
        where = f"{printable(path)}, line {line}"
        if not number:
            found = f"is {quoted(cell)}" if cell else "is empty"
            raise InputError(
                f"{where}: {quoted(titles[place])} {found}; expected a number. Correct the line{_hint(cell)}"
            )
        if len(row) < len(titles) or any(row[len(titles) :]):
            raise InputError(f"{where} has {len(row)} cells; expected {len(titles)}, as in the header. Correct it")
    return np.array([float(number[1].replace(",", ".")) for number in numbers if number])


def _hint(cell: str) -> str:
    return ". Write numbers without a separator of thousands" * bool(re.search(r"\d[,. ']\d{3}[,.]", cell))


def _holds_numbers(line: str, enough: int | None = None) -> bool:
    """A first value that is damaged must not pass for a header, which would shift all the others."""
    words = [word for word in re.split(r"""[\s,;|"'\[\]]+""", line) if word]
    numeric = [bool(_CELL.fullmatch(word) or _NO_VALUE.fullmatch(word)) for word in words]
    if enough is not None and sum(numeric) >= enough:
        return True
    if re.fullmatch(r"\W*\d+[.,]?\d*\W*", line):
        return True
    return bool(words) and numeric[0] and (numeric[-1] or not re.search(r"[^\W\d_]{4}", line))


def _cells(line: str, delimiter: str, *, keep_ends: bool = False) -> list[str]:
    line = line.replace("[", "").replace("]", "")
    if delimiter == " ":
        cells = re.sub(r"(?i)\s+(?=°|º|deg|rad)", "", line).split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    filled = [place for place, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled and not keep_ends else cells


def _delimiter(shown: str, lines: list[tuple[int, str]], titles: str, columns: int | None) -> str:
    text = "\n".join(line for _, line in lines)
    if found := next((sign for sign in ";|" if sign in text), None):
        return found
    if "," not in text:
        return " "
    if "." in text or re.search(r'(?m),(\s|$|")|",|,[^\s,]*,|,[-+]', text):
        return ","
    # Every comma stands between digits, and no word has two. It is a decimal comma, unless it parts two integers.
    if '"' in text or re.search(r"[0-9][ \t]+[-+0-9]", text):
        return " "
    if columns is not None:
        return "," if columns == 2 else " "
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
    """From the last line of the header, with the one above it if the last is a row of units."""
    found = []
    for line in header[-2:]:
        splits = [_cells(line, delimiter), _cells(line, delimiter, keep_ends=True), line.split("\t")]
        splits.append(re.split(r"\s+(?![(\[])", line))
        found.append(next((titles for titles in splits if len(titles) == columns), []))
    if len(found) == 2 and all(found) and columns > 1 and all(map(_UNIT.fullmatch, found[1])):
        return [f"{title} {unit}".strip() for title, unit in zip(*found, strict=True)]
    return found[-1] if found else []
