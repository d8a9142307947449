"""Lists of angles: reading them from text, and settling their unit."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..files.tables import read_columns, read_table
from ..files.text import printable, quoted
from ..support.errors import InputError, warn

_DEGREES_IN = {"degrees": 1.0, "radians": 180 / math.pi, "milliradians": 0.18 / math.pi}
_SPELLINGS = {
    "degrees": r"(°|º|(?<![a-z])(deg(s|rees?|r[eé]s?)?|grad(os?|i)?)(?![a-z]))(?![ _]?[cf]\b)",
    "radians": r"(?<![a-z])rad(s|ians?|iant)?(?![a-z])",
    "milliradians": r"(?<![a-z])m(illi)?rad(s|ians?)?(?![a-z])",
}
ANGLE_NAME = re.compile(r"theta|angle|rot|omega|phi|winkel|deg|rad(?!io)|°", re.IGNORECASE)
_NAMED_ANGLE = re.compile(r"theta|angle|omega|winkel|(?<![a-z])(phi|rot(ation)?)(?![a-z])", re.IGNORECASE)
_GOLDEN = (1 + math.sqrt(5)) / 2
# As shares of half a turn: the golden angles, their complements and the tiny golden angles.
_GOLDEN_STEPS = np.array([2 / _GOLDEN, 2 / _GOLDEN**2, *(1 / (_GOLDEN + n) for n in range(14))])
_INDEX_NAME = re.compile(r"\W*(index|frame|view|image|proj(ection)?|number|n[or]?)\W*($|[,;\t])", re.IGNORECASE)


@dataclass(frozen=True)
class Angles:
    name: str  # fit to be shown
    values: np.ndarray
    unit: str | None = None  # a key of _DEGREES_IN
    passed_over: str = ""  # where its file may have lost one


def unit_in(text: str | None) -> str | None:
    """The unit of angle that `text` mentions, if it mentions exactly one."""
    found = [unit for unit, spelling in _SPELLINGS.items() if re.search(spelling, (text or "").lower())]
    return found[0] if len(found) == 1 else None


def check_unit(name: str, value: object) -> str:
    if not isinstance(value, str) or (unit := unit_in(value)) is None:
        raise InputError(f"{name} is {quoted(value)}; expected deg or rad")
    return unit


def read_angles(path: Path) -> Angles:
    """One angle a line, all on one line, or a table with a column of angles."""
    shown = printable(path)
    try:
        table = read_table(path)
    except InputError:
        if not (found := read_columns(path, ANGLE_NAME)):
            raise
        return _one_column(shown, found, "")
    values, columns = table.values, table.values.shape[1]
    if columns == 1 and _INDEX_NAME.match(table.remarks) and np.all(np.diff(values[:, 0]) == 1):
        raise InputError(f"{shown} has only a column of indices; expected one of angles. Export it again")
    if 1 in values.shape:
        unit = unit_in(table.titles[0] if table.titles else None) or unit_in(table.remarks)
        return Angles(shown, values.ravel(), unit, table.passed_over)
    if named := [(title, values[:, place]) for place, title in enumerate(table.titles) if ANGLE_NAME.search(title)]:
        # The titles of other columns say nothing about this one's unit.
        remarks = table.remarks
        for word in {word for title in table.titles for word in title.split()}:
            remarks = remarks.replace(word, "")
        return _one_column(shown, named, remarks)
    if columns == 2 and values[0, 0] in (0, 1) and np.all(np.diff(values[:, 0]) == 1):
        return Angles(shown, values[:, 1], unit_in(table.remarks))
    raise InputError(
        f"{shown} has {columns} columns, and none is titled angle; expected one angle a line. Add a header line "
        "that names the columns"
    )


def _one_column(shown: str, columns: list[tuple[str, np.ndarray]], remarks: str) -> Angles:
    """Of the columns whose titles suggest angles, those that turn and are called so must agree."""
    widest = max(np.ptp(values) for _, values in columns)
    ranks = [(np.ptp(values) > 0.005 * widest, bool(_NAMED_ANGLE.search(title))) for title, values in columns]
    best = [column for column, rank in zip(columns, ranks, strict=True) if rank == max(ranks)]
    angles = [Angles(shown, values, unit_in(title) or unit_in(remarks)) for title, values in best]
    first, *others = (found.values * _DEGREES_IN[found.unit or angles[0].unit or "degrees"] for found in angles)
    for (title, _), other in zip(best[1:], others, strict=True):
        if not np.allclose(first, other, atol=0.01 * np.ptp(first)):
            raise InputError(
                f"{shown} has the columns {quoted(best[0][0])} and {quoted(title)}, which differ and may each be the "
                "views' angles. Remove or rename the other one"
            )
    return angles[0]


def in_degrees(angles: Angles) -> np.ndarray:
    values = np.asarray(angles.values, np.float64)
    if bad := np.count_nonzero(~(np.abs(values) < 1e9)):
        raise InputError(f"{angles.name} has {bad} angles that are NaN, infinite or huge. Give them with --angles")
    steps = np.abs(np.diff(values))
    if len(values) > 1 and not steps.any():
        raise InputError(f"{angles.name} is {values[0]:g} for every view; expected a rotation. Give it with --angles")
    if len(values) == 1:
        return values * _DEGREES_IN[angles.unit or "degrees"]
    distinct = np.diff(np.unique(values))
    span, step = float(np.ptp(values)), float(np.median(steps[steps > 0]))
    golden = [unit for unit in ("degrees", "radians") if _is_golden(step * _DEGREES_IN[unit])]
    step = step if golden or step < span / 8 else float(np.median(distinct))  # a golden-angle or shuffled order
    found = f"run from {values.min():.6g} to {values.max():.6g} in steps of {step:.4g}"
    likely = golden[0] if golden else _likely_unit(span, step)
    if golden == ["radians"] and len(distinct) == len(steps):
        likely = _golden_or_round(span / len(steps), len(values)) if np.ptp(steps) < step / 2 else likely
    if angles.unit is None:
        if likely is None:
            raise InputError(
                f"the angles in {angles.name} have no unit and {found}, which may be degrees or radians. "
                "Say which with --angle-unit (angle_unit)"
            )
        warn(f"the angles in {angles.name} have no unit; they {found}, so they are taken as {likely}")
    elif {angles.unit, likely} == {"degrees", "radians"} and (span < 7 or step > 0.2):
        warn(
            f"the angles in {angles.name} are said to be {angles.unit}, but they {found}, as {likely} would. "
            f"If they are {likely}, use --angle-unit {str(likely)[:3]}"
        )
    return values * _DEGREES_IN[angles.unit or str(likely)]


def _is_golden(step_deg: float) -> bool:
    return bool(np.abs(step_deg / 180 / _GOLDEN_STEPS - 1).min() < 1e-4)


def _golden_or_round(step: float, views: int) -> str | None:
    """A golden angle in radians may be a round step in degrees too, as 1.2 is. The mean step tells them apart."""
    golden = np.pi * _GOLDEN_STEPS[np.argmin(np.abs(np.pi * _GOLDEN_STEPS - step))]
    filling = (180 * max(round(step * count / 180), 1) / count for count in (views, views - 1))
    plain = min((round(step, 2), *filling), key=lambda own: abs(own - step))
    if abs(step - golden) < abs(step - plain) / 3:
        return "radians"
    if abs(step - plain) < abs(step - golden) / 3:
        return "degrees" if step * views > 170 else None
    return None if abs(plain / golden - 1) < 2e-4 else "radians"


def _likely_unit(span: float, step: float) -> str | None:
    """A scan covers about half a turn or more, in steps under 45 degrees, and people choose round numbers."""

    def round_in(half_turn: float) -> bool:
        whole_half_turns = any(
            length > half_turn / 2 and abs(math.remainder(length, half_turn)) < 0.02 * step
            for length in (span, span + step)
        )
        step_deg = step * 180 / half_turn
        return whole_half_turns or (step_deg > 0.04 and abs(math.remainder(step_deg, 0.05)) < 2e-5)

    degrees, radians = round_in(180), round_in(math.pi)
    if span < 7:
        return "radians" if (span + step > 3 and step < 0.8) or (radians and span > 0.5) else None
    if step > 0.8:  # in radians, a few views on each of many turns
        whole = abs(math.remainder(step, 0.05)) < 0.002 or abs(math.remainder(span + step, 1)) < 0.01
        about_half_turns = span > 90 and abs(math.remainder(span + step / 2, 180)) < 1.5 * step
        return "degrees" if step > 2 * math.pi or degrees or (not radians and (whole or about_half_turns)) else None
    if degrees != radians:
        return "degrees" if degrees else "radians"
    return "degrees" if span > 170 and (degrees or span < 400) else None
