"""What `jsct stream` has finished and what it has lost, so that it can go on from there after a kill."""

import json
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...files.atomic import atomic_path, remove
from ...files.text import printable, read_text, reading
from ...files.versions import FORMAT_VERSIONS
from ...support.errors import InputError
from .conveyor import Conveyor

NAME, _CONVEYORS = "stream.json", ".conveyor.npz"
_OF_A_BAG = r"\.(h5|hdf5?|tiff?|nii|nii\.gz|zarr|dcs|dcm|png|objects\.csv|objects\.json)"
_OF_A_RUN = re.compile(rf"bag-\d{{4,}}(-incomplete)?{_OF_A_BAG}|\.bag-\d.*\.partial-.*", re.I)
_LISTED = 256  # of the latest bags and losses, so that the ledger does not grow


@dataclass
class Ledger:
    """A place is a slice's number times `direction`. Lists without a note have an entry for each scan."""

    job: dict[str, Any]  # the sources, and all flags that shape the volumes
    bags: int = 0
    incomplete: int = 0  # of those
    unfinished: str | None = None  # the file of a further bag, within which the views ended. A later run replaces it
    views: list[dict[str, int]] = field(default_factory=list)  # how many have arrived, and what became of them
    losses: int = 0
    latest_losses: list[dict[str, Any]] = field(default_factory=list)
    # The rest is for going on.
    direction: int = 0
    started_at: int | None = None  # the first place that is dealt with
    finished_to: int | None = None  # the last
    finished_mm: float | None = None  # the z of that
    within_a_bag: bool = False
    latest_bags: list[list[int]] = field(default_factory=list)  # the first and the last slice of each
    starts: list[dict[str, Any]] = field(default_factory=list)  # where the views that are still needed begin
    calibrations: list[dict[str, Any] | None] = field(default_factory=list)  # that the stream made itself
    chosen: list[dict[str, Any]] = field(default_factory=list)  # settings that an older version chose for all bags

    @classmethod
    def open(cls, folder: Path, job: dict[str, Any], *, afresh: bool) -> "Ledger":
        path, job = folder / NAME, json.loads(json.dumps(job, default=str))
        if afresh or not path.exists():
            if not afresh and (found := next(folder.glob("bag-[0-9]*"), None)):
                raise InputError(f"{printable(found)} already exists. Choose another folder, or use --overwrite")
            return cls(job)
        with reading(path):
            values = json.loads(read_text(path, 1 << 24))
            if (version := values.pop("format_version")) > FORMAT_VERSIONS["stream"]:
                raise InputError(f"{printable(path)} has format version {version}, which is newer. Upgrade jsct-gpu")
            if version < 2:  # it had one source
                values |= {"positions": [values.pop("position")], "chosen": [values["chosen"]] * bool(values["chosen"])}
            if version < 3:  # it kept no account, and did not know its belt
                values["starts"] = [{"position": position} for position in values.pop("positions")]
            ledger = cls(**values)
            if differing := [name for name in job | ledger.job if job.get(name) != ledger.job.get(name)]:
                raise InputError(
                    f"{printable(folder)} holds the bags of another stream: {printable(differing[0])} differs. Choose "
                    "another folder, or start afresh with --overwrite"
                )
            return ledger

    def note_bag(self, slices: range, *, complete: bool) -> None:
        self.bags, self.incomplete = self.bags + 1, self.incomplete + (not complete)
        self.latest_bags = [*self.latest_bags[1 - _LISTED :], [slices[0], slices[-1]]]

    def note_loss(self, loss: dict[str, Any]) -> bool:
        """Whether it is news. A run that goes on meets the last losses again."""
        if any(all(own[key] == loss[key] for key in ("scan", "view", "reason")) for own in self.latest_losses):
            return False
        self.losses, self.latest_losses = self.losses + 1, [*self.latest_losses[1 - _LISTED :], loss]
        return True

    def save(self, folder: Path) -> None:
        with atomic_path(folder / NAME, overwrite=True) as temporary:
            temporary.write_text(json.dumps({"format_version": FORMAT_VERSIONS["stream"], **asdict(self)}, indent=1))


def clear(folder: Path) -> None:
    """Of all that a stream has written. The ledger goes first, so that no run can go on with a part of the bags."""
    for path in [
        folder / NAME,
        folder / _CONVEYORS,
        *(own for own in folder.iterdir() if _OF_A_RUN.fullmatch(own.name)),
    ]:
        remove(path)


def remove_bag(folder: Path, name: str) -> None:
    """With its lists of objects, which go last."""
    for own in (name, *(f"{name.partition('.')[0]}.objects.{ending}" for ending in ("csv", "json"))):
        remove(folder / own)


def save_conveyors(folder: Path, conveyors: list[Conveyor | None]) -> None:
    arrays = {f"{name}{scan}": array for scan, own in enumerate(conveyors) if own for name, array in vars(own).items()}
    with atomic_path(folder / _CONVEYORS, overwrite=True) as temporary:
        np.savez(temporary, **arrays)


def load_conveyors(folder: Path, scans: int) -> list[Conveyor | None]:
    if not (path := folder / _CONVEYORS).exists():
        return [None] * scans
    with reading(path), np.load(path) as kept:
        return [
            Conveyor(kept[f"angles{n}"], kept[f"depths{n}"]) if f"angles{n}" in kept else None for n in range(scans)
        ]
