"""What `jsct stream` has finished, so that it can go on from there after a kill."""

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ...files.atomic import atomic_path
from ...files.text import printable, read_text, reading
from ...files.versions import FORMAT_VERSIONS
from ...support.errors import InputError
from ..solution import Solution

NAME = "stream.json"
_CHOSEN = ("strength", "delta", "neighbors", "smoothing", "edge_above", "model_error", "metal_above", "subsets")


@dataclass
class Ledger:
    job: dict[str, Any]  # the sources, and all flags that shape the volumes
    bags: int = 0
    positions: list[int | None] = field(default_factory=list)  # in each source, where the next bag's views begin
    finished_to: float | None = None  # the last slice that is dealt with, times the belt's direction
    chosen: list[dict[str, Any]] = field(default_factory=list)  # of each scan's plan: what the first object decided
    calibrations: list[dict[str, Any] | None] = field(default_factory=list)  # that the stream made itself

    @classmethod
    def open(cls, folder: Path, job: dict[str, Any], *, afresh: bool) -> "Ledger":
        path, job = folder / NAME, json.loads(json.dumps(job, default=str))
        if afresh or not path.exists():
            if not afresh and (found := next(folder.glob("bag-[0-9]*"), None)):
                raise InputError(f"{printable(found)} already exists. Choose another folder, or use --overwrite")
            return cls(job)
        with reading(path):
            values = json.loads(read_text(path, 1 << 20))
            if (version := values.pop("format_version")) > FORMAT_VERSIONS["stream"]:
                raise InputError(f"{printable(path)} has format version {version}, which is newer. Upgrade jsct-gpu")
            if version < 2:  # it had one source
                values |= {"positions": [values.pop("position")], "chosen": [values["chosen"]] * bool(values["chosen"])}
            ledger = cls(**values)
            if differing := [name for name in job | ledger.job if job.get(name) != ledger.job.get(name)]:
                raise InputError(
                    f"{printable(folder)} holds the bags of another stream: {printable(differing[0])} differs. Choose "
                    "another folder, or start afresh with --overwrite"
                )
            return ledger

    @property
    def after(self) -> float:
        return -math.inf if self.finished_to is None else self.finished_to

    def note_bag(self, bag: Solution, positions: list[int | None], finished_to: float) -> None:
        self.bags, self.positions, self.finished_to = self.bags + 1, positions, finished_to
        if bag.passes and not self.chosen:
            self.chosen = [{name: own.settings[name] for name in _CHOSEN} for own in bag.accounts]

    def save(self, folder: Path) -> None:
        with atomic_path(folder / NAME, overwrite=True) as temporary:
            temporary.write_text(json.dumps({"format_version": FORMAT_VERSIONS["stream"], **asdict(self)}, indent=1))
