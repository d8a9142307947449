"""Following a belt's views as they arrive: in a growing HDF5 file (SWMR), or as numbered pieces in a folder."""

import os
from pathlib import Path

import h5py

from ...files import hdf5
from .folder import Folder, pieces_in
from .follower import Arrival, Follower, Patience, Source, Witness, polls
from .growing import GrowingFile, is_closed, opened

__all__ = ["Arrival", "Follower", "Patience", "Source", "Witness", "energies_in", "follow"]


def follow(source: Source, patience: Patience, position: int | str | None, witnesses: list[Witness]) -> Follower:
    return (GrowingFile if _is_file(source.path) else Folder)(source, patience, position, witnesses)


def energies_in(path: Path, wait: float) -> list[str]:
    """The groups that hold a scan each, or "/" for a source of one energy. Empty if nothing comes for so long."""
    for _ in polls(path, wait):
        for candidate in [path] if _is_file(path) else [path / name for name in sorted(pieces_in(path))]:
            try:
                with opened(candidate) as file:
                    groups = {name: hdf5.get(file, name) for name in sorted(file)}
                    scans = [name for name, own in groups.items() if isinstance(own, h5py.Group) and "counts" in own]
                    if groups:
                        return scans or ["/"]
            except (OSError, RuntimeError, KeyError):
                if candidate == path and is_closed(path):
                    return ["/"]  # its follower names the fault
        if not _is_file(path) and Folder.has_ended(path):
            return ["/"]
    return ["/"] * os.path.isfile(path)


def _is_file(path: Path) -> bool:
    return os.path.isfile(path) or (not os.path.exists(path) and path.suffix.lower() in (".h5", ".hdf5", ".hdf"))
