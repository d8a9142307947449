"""The checkpoints under one path: PATH for a run in one piece, and PATH.slices-A-B or PATH.box-... for a part."""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from ..files.atomic import check_output
from ..files.text import as_path, printable
from .checkpoint import Checkpoint


class BoxKey(NamedTuple):
    """The division, and the box's number in it."""

    z: int
    y: int
    x: int
    coarse: int
    number: int


Key = range | BoxKey | None  # a slab's slices, a box, or the whole


class SavedRuns:
    """`found` has the key of each file; the latest comes first."""

    def __init__(self, path: Any) -> None:
        self.found: list[Key] = []
        self._path = None if path is None else as_path("checkpoint", path)
        if self._path is None:
            return
        check_output(self._path, overwrite=True)
        pattern = re.compile(re.escape(self._path.name) + r"(?:\.slices-(\d{1,9})-(\d{1,9})|\.box((?:-\d{1,9}){5}))?")
        matches = [match for name in os.listdir(self._path.parent) if (match := pattern.fullmatch(name))]
        facts = {match: os.stat(self._path.with_name(match[0])) for match in matches}
        for match in sorted(matches, key=lambda match: -facts[match].st_mtime_ns):
            if facts[match].st_size:  # mktemp makes an empty one
                box = BoxKey(*map(int, match[3][1:].split("-"))) if match[3] else None
                self.found.append(range(int(match[1]), int(match[2])) if match[1] else box)

    def path_of(self, key: Key) -> Path | None:
        if self._path is None or key is None:
            return self._path
        words = ("slices", key.start, key.stop) if isinstance(key, range) else ("box", *key)
        return Path(f"{self._path.absolute()}.{'-'.join(map(str, words))}")

    def recorded(self, scans: int) -> list[dict[str, Any]]:
        """Each scan's settings in the latest file, with the place of the whole."""
        if not self.found or (path := self.path_of(self.found[0])) is None:
            return [{}] * scans
        each = Checkpoint(path, scans).recorded
        if self.found[0] is None:
            return each
        place = ("grid", "padding", "trim")
        return [{name: own[name] for name in own if name not in place} | (own.get("whole") or {}) for own in each]

    def unused(self, used: Collection[Key]) -> str:
        """A warning, or nothing."""
        if not (paths := [self.path_of(key) for key in self.found if key not in used]):
            return ""
        way = "in one piece" if None in used else f"in {len(used)} slabs"
        return (
            f"the checkpoint {printable(paths[0])}{f' and {len(paths) - 1} more' * (len(paths) > 1)} cannot be used, "
            f"since this run is {way} and that one was cut into other slices. What has no checkpoint starts afresh"
        )
