"""Scanner descriptions in TOML: reading one, and checking its keys."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any

from ..files.text import printable, quoted, read_text
from ..model.beam.spectrum import DETECTORS
from ..support import checks
from ..support.errors import InputError, warn

MOST_BYTES = 1 << 20
BEAM_KEYS = ("spectrum", "kvp", "filters", "inherent_mm", "detector_type", "background")
_IMAGE = ("kind", "views", "detector_shape", "center", "transpose", "flip_rows", "flip_columns", *BEAM_KEYS)
_DETECTOR = ("pixel_size", "detector_offset", "detector_tilt_deg")
_CONE = ("source_to_axis", "source_to_detector", "curved")
_ANGLES = ("angles", "angle_unit", "reverse_rotation")
KEYS = {
    "parallel": (*_IMAGE, *_DETECTOR, *_ANGLES),
    "circular": (*_IMAGE, *_DETECTOR, *_ANGLES, *_CONE),
    "helical": (*_IMAGE, *_DETECTOR, *_ANGLES, *_CONE, "feed_per_turn", "views_per_turn", "start_angle_deg"),
    "stationary": (*_IMAGE, *_DETECTOR, *_CONE, "feed_per_cycle", "sources", "source_angles_deg"),
    "vectors": (*_IMAGE, "vectors", "beam", "detector_radius"),
}
_ALL_KEYS = sorted({key for keys in KEYS.values() for key in keys})
_SWITCHES = ("transpose", "flip_rows", "flip_columns", "reverse_rotation")
_FILE_KEYS = ("angles", "vectors", "source_angles_deg", "spectrum", "background")
_WORDS: dict[str, Any] = {
    "kind": KEYS,
    "beam": ("cone", "parallel"),
    "center": ("auto",),
    "angles": ("names",),
    "spectrum": ("none",),
}
_WORDS["detector_type"] = DETECTORS
_PATH = re.compile(rf"""(?i)^\s*({"|".join(_FILE_KEYS)})\s*=\s*("[^"]*"|'[^']*')""")
_ADVICE = {
    "pitch": "Give feed_per_turn in millimetres: the pitch times the detector's height at the axis",
    "angles_deg": "Give angles, and angle_unit = 'deg'",
    "sod": "Did you mean 'source_to_axis'?",
    "sdd": "Did you mean 'source_to_detector'?",
    "type": "Did you mean 'kind'?",
}
_COMMA_NUMBER = r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?"
ANGLE_RANGE = re.compile(r"\s*([-+]?[0-9]*\.?[0-9]+)\s*:\s*([-+]?[0-9]*\.?[0-9]+)\s*")


def read_scanner(path: Path) -> dict[str, Any]:
    """The file's keys, with the files that it names found beside it."""
    shown = printable(path)
    lines = read_text(path, MOST_BYTES).translate(str.maketrans("\u201c\u201d\u2018\u2019", "\"\"''")).split("\n")
    _blank_title(shown, lines)
    text = "\n".join(
        _with_points(f"{shown}, line {number}", _with_slashes(line)) for number, line in enumerate(lines, 1)
    )
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = f": {quoted(lines[int(place[1]) - 1])}" if place and int(place[1]) <= len(lines) else ""
        raise InputError(
            f"{shown} is not valid TOML: {printable(str(error)[:200])}{line}. Expected lines of key = value, with "
            "text in quotes and lengths as bare numbers of millimetres"
        ) from None
    scanner: dict[str, Any] = {}
    for key, value in document.items():  # tables only group the keys
        for name, item in value.items() if isinstance(value, dict) and key not in _ALL_KEYS else [(key, value)]:
            name = name.lower() if name.lower() in _ALL_KEYS else name
            if isinstance(item, str) and item.strip().lower() in _WORDS.get(name, ()):
                item = item.strip().lower()
            elif isinstance(item, str) and re.fullmatch(r"[-+]?\d+(\.\d+)?", item) and name not in _FILE_KEYS:
                item = float(item)
            if name in scanner:
                raise InputError(f"{shown} gives {quoted(name)} twice. Remove one")
            scanner[name] = item
    _check_keys(shown, scanner)
    for key in _SWITCHES:
        checks.flag(f"{shown}: {key}", scanner.get(key, False))
    if scanner.get("center", "auto") != "auto":
        checks.finite(f"{shown}: center", scanner["center"])
    for key in _FILE_KEYS:
        value = scanner.get(key)
        if isinstance(value, str) and value not in _WORDS.get(key, ()) and not ANGLE_RANGE.fullmatch(value):
            scanner[key] = path.parent / value
    return scanner


def named_files(path: Path) -> list[Path]:
    return [value for value in read_scanner(path).values() if isinstance(value, Path)]


def _check_keys(shown: str, scanner: dict[str, Any]) -> None:
    for key in scanner:
        if key not in _ALL_KEYS:
            nearest = difflib.get_close_matches(key.lower()[:99], _ALL_KEYS, n=1, cutoff=0.5)
            hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Expected some of {', '.join(_ALL_KEYS)}"
            raise InputError(f"{shown} has the unknown key {quoted(key)}. {_ADVICE.get(key.lower(), hint)}")
    if "kind" not in scanner:
        raise InputError(f"{shown} does not say the scanner's kind. Add kind = one of {', '.join(map(repr, KEYS))}")
    kind = checks.one_of(f"{shown}: kind", scanner["kind"], KEYS)
    for key in scanner:
        if key not in KEYS[kind]:
            kinds = " or ".join(other for other, keys in KEYS.items() if key in keys)
            raise InputError(
                f"{shown}: {key} applies to the kind {kinds}, and this is {kind}. Remove it, or change kind"
            )


def _blank_title(shown: str, lines: list[str]) -> None:
    """A title above the keys is passed over, unless it may be a key whose line is damaged."""
    for place, line in enumerate(lines):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        words = re.findall(r"\w+", line.lower()[:200])
        if re.search(r"[=\[]", line) or (words and difflib.get_close_matches(words[0], _ALL_KEYS, cutoff=0.8)):
            return
        warn(f"{shown}, line {place + 1}: {quoted(line)} is taken as a title. Start it with # to say so")
        lines[place] = ""
        return


def _with_slashes(line: str) -> str:
    """Windows parts folders with backslashes, which TOML would take for escapes."""
    return _PATH.sub(lambda path: re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", path[0]), line)


def _with_points(where: str, line: str) -> str:
    """Decimal commas, in `key = 1,5` and in lists whose items are parted by a semicolon or by a comma and a space."""
    key, equals, rest = line.partition("=")
    value = rest.partition("#")[0].strip()
    items = re.split(r";|,\s", value[1:-1]) if value[:1] + value[-1:] == "[]" else None
    words = [item.strip() for item in items or [value]]
    if key.lstrip().startswith("#") or not any(re.fullmatch(_COMMA_NUMBER, word) for word in words):
        return line
    if items is not None and (len(items) == 1 or not all(re.fullmatch(rf"{_COMMA_NUMBER}|[-+]?\d+", w) for w in words)):
        return line
    if unclear := [word for word in words if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", word)]:
        raise InputError(
            f"{where}: the comma in {quoted(unclear[0])} may mark decimals or thousands. Write a decimal point, no "
            "separator, or a list in brackets"
        )
    mended = ", ".join(word.replace(",", ".") for word in words)
    mended = mended if items is None else f"[{mended}]"
    warn(f"{where}: {quoted(value)} is taken as {quoted(mended)}. Write decimal points to say so")
    return f"{key}{equals} {mended}"
