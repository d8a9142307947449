"""Files of `key=value` lines under `[sections]`, read whatever the case and the spacing of their keys."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NoReturn

from ...files.text import printable, quoted, read_text
from ...support.errors import InputError, warn
from ..frames import MOST_FRAMES

_MOST_BYTES = 1 << 23
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_SWITCHES = ("active", "enable", "enabled")  # of their section
_OTHER_PATHS = re.compile(r"heli[xc]|spiral|lamino|planar|tomosynth")
_MOVING = re.compile(rf"{_OTHER_PATHS.pattern}|tilt|roll|skew|slant|yaw|wobble|shift|offset|flip|mirror|rotat|^pitch$")
_OFF = re.compile(r"(?i)([-+]?0*[.,]?0*\s*)|off\b.*|no|false|none|disabled|round")
_SHORTEST, _LONGEST = 1e-7, 1e7


def not_applied(what: str) -> None:
    warn(
        f"{what}: that changes the geometry, and is not applied. --calibrate fits tilt, drift and shifts from the scan"
    )


def _plain(name: str) -> str:
    return re.sub(r"[\s/_\"']", "", name.lower().replace("µ", "u").replace("μ", "u"))


class Settings:
    """A key is named `section/key`, or is sought in all sections."""

    def __init__(self, path: Path) -> None:
        self.shown, section = printable(path), ""
        self._found: dict[tuple[str, str], list[tuple[int, str]]] = defaultdict(list)
        self._unread: list[tuple[int, str]] = []
        self.sections: set[str] = set()
        self._asked: set[str] = set()
        self._spelt: dict[tuple[str, str], str] = {}
        for number, line in enumerate(read_text(path, _MOST_BYTES).split("\n"), 1):
            key, equals, value = line.strip().partition("=")
            if key.startswith((";", "#")):
                continue
            if title := re.fullmatch(r"\[(.{1,200}?)\]\s*([;#].*)?", key):
                self.sections.add(section := _plain(title[1]))
            elif equals:
                self._found[section, _plain(key)].append((number, value.strip().strip('"')))
                self._spelt[section, _plain(key)] = f"[{section}] " * (_plain(key) in _SWITCHES) + key.strip()
            elif key:
                self._unread.append((number, key))

    def text(self, name: str) -> str | None:
        return self._entry(name)[1] or None

    def optional(self, name: str) -> float | None:
        line, value = self._entry(name)
        value = re.sub(r"\s+[;#].*", "", value)
        if not line:
            return None
        if not _NUMBER.fullmatch(value) or abs(float(value.replace(",", "."))) > 1e12:
            raise InputError(f"{self.shown}, line {line}: {_key(name)} is {quoted(value)}; expected a number")
        return float(value.replace(",", "."))

    def number(self, name: str) -> float:
        if (value := self.optional(name)) is None:
            section = f" under [{name.partition('/')[0]}]" * ("/" in name)
            raise InputError(f"{self.shown} has no {_key(name)}{section}. Is it whole, and the scanner's own file?")
        return value

    def positive(self, name: str) -> float:
        if not _SHORTEST < (value := self.number(name)) < _LONGEST:
            raise InputError(f"{self.shown}: {_key(name)} is {value:g}; expected a number above 0 and under 1e7")
        return value

    def count(self, name: str) -> int:
        if (value := self.number(name)) % 1 or not 1 <= value <= MOST_FRAMES >> 4:
            raise InputError(f"{self.shown}: {_key(name)} is {value:g}; expected a whole number, from 1 to a million")
        return int(value)

    def distances(self, to_axis: str, to_detector: str) -> tuple[float, float]:
        if (far := self.positive(to_detector)) < (near := self.positive(to_axis)):
            raise InputError(f"{self.shown}: {_key(to_detector)} is {far:g}, less than {_key(to_axis)} ({near:g})")
        return near, far

    def refuse(self, feature: str, evidence: str = "") -> NoReturn:
        stated = f" ({_key(evidence)} is {quoted(self.text(evidence))})" if evidence else ""
        raise InputError(
            f"{self.shown} describes {feature}{stated}, which is not supported. Describe the scanner in TOML, and give "
            "that with --geometry"
        )

    def name_the_rest(self, harmless: str) -> None:
        """The settings that were not read, are on, and sound as if they moved rays; but for the `harmless` ones."""
        named = []
        idle = {
            place[0] for place, found in self._found.items() if place[1] in _SWITCHES and _OFF.fullmatch(found[0][1])
        }
        for (section, key), ((_, value), *_) in self._found.items():
            name = section + key if key in _SWITCHES else key
            is_on = section not in idle and not _OFF.fullmatch(value)
            if name in self._asked or re.search(harmless, name) or not (is_on and _MOVING.search(name)):
                continue
            setting = f"{self._spelt[section, key]} = {value[:40]}"
            if _OTHER_PATHS.search(name):
                self.refuse(f"a helical or other path than a circle ({printable(setting)})")
            named.append(printable(setting))
        if named:
            not_applied(f"{'; '.join(named[:6])} in {self.shown}")

    def _entry(self, name: str) -> tuple[int, str]:
        """The line and the value; line 0 if there is none."""
        section, _, key = name.rpartition("/")
        self._asked.add(_plain(key) if _plain(key) not in _SWITCHES else _plain(name))
        entries = [
            entry
            for (place, other), found in self._found.items()
            if other == _plain(key) and (not section or place == _plain(section))
            for entry in found
        ]
        for line, text in () if entries else self._unread:
            if re.match(rf"{re.escape(_plain(key))}(?![a-z])", _plain(text[:200])):
                raise InputError(f"{self.shown}, line {line}: {quoted(text)} has no '='. Correct the line")
        if len({value for _, value in entries}) > 1:
            lines = " and ".join(str(line) for line, _ in entries[:4])
            raise InputError(f"{self.shown} gives {key} different values, in lines {lines}. Remove all but one")
        return entries[0] if entries else (0, "")


def _key(name: str) -> str:
    return name.rpartition("/")[2]
