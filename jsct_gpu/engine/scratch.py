"""The finished parts of one job, on disk: they are its volumes until those are written, and a killed run's start."""

import json
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, astuple, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..files import hdf5
from ..files.atomic import atomic_path
from ..files.hdf5_writing import create, write_array, write_text
from ..files.locks import alone_in
from ..files.text import printable, reading
from ..model.grid import Grid
from ..model.result import PassRecord
from ..support.errors import InputError
from ..support.lazy import LazyVolume
from .energies import Energies
from .solution import Account, Solution

_NOTES, _BESIDE, _DIGITS = "job", ".{}.jsct-parts", 16


def scratch_beside(output: Path) -> Path:
    return output.with_name(_BESIDE.format(output.name[:200]))


class Scratch:
    """A job has a folder of its own within `parent`, named by its `digest`. That is made only once it is claimed."""

    def __init__(self, parent: Path, digest: Callable[[], str]) -> None:
        self._parent, self._digest = parent.absolute(), digest

    @cached_property
    def folder(self) -> Path:
        return self._parent / f"jsct-{self._digest()[:_DIGITS]}"

    def __getstate__(self) -> dict[str, Any]:
        return {"folder": self.folder}

    def notes(self) -> dict[str, Any]:
        """Those of the last run that claimed it."""
        return (self._described(_NOTES) if self._parent.is_dir() else None) or {}

    def free_bytes(self) -> int:
        return shutil.disk_usage(next(filter(os.path.exists, [self._parent, *self._parent.parents]))).free

    def make(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot keep parts in {printable(self.folder.parent)}: {error.strerror}. Choose another --scratch"
            ) from None

    @contextmanager
    def claimed(self, notes: dict[str, Any]) -> Iterator[None]:
        """Parts that were made under other notes are dropped."""
        self.make()
        with alone_in(self.folder, "run"):
            if self.notes() != notes:
                for path in self.folder.glob("*.h5"):
                    path.unlink()
                self._write(_NOTES, notes, {})
            yield

    def keep(self, name: str, solution: Solution) -> Solution:
        """The same, with its volumes on disk."""
        grid, accounts = solution.grid, [(list(map(asdict, own.history)), *own[1:]) for own in solution.accounts]
        facts: dict[str, Any] = {"grid": astuple(grid), "accounts": accounts, "squares": solution.sums()}
        facts |= {"status": solution.status, "complaint": solution.complaint, "unmatched": solution.unmatched}
        arrays = {f"volume{index}": volume for index, volume in enumerate(solution.volumes)}
        if solution.reliable is not None:
            arrays["reliable"] = solution.reliable
        self._write(name, facts | {"reliable": solution.reliable is not None}, arrays)
        return self._on_disk(name, replace(solution, squares=facts["squares"]), solution.reliable is not None)

    def kept(self, name: str, energies: Energies | None) -> Solution | None:
        if (facts := self._described(name)) is None:
            return None
        accounts = tuple(Account([PassRecord(**each) for each in own[0]], *own[1:]) for own in facts["accounts"])
        verdict = facts["status"], facts["complaint"], None, tuple(map(tuple, facts["unmatched"]))
        solution = Solution(Grid(*facts["grid"]), (), accounts, energies, *verdict, squares=facts["squares"])
        return self._on_disk(name, solution, facts["reliable"])

    def remove(self) -> None:
        if self._parent.is_dir():
            shutil.rmtree(self.folder, ignore_errors=True)
        if self._parent.match(_BESIDE.format("*")):  # which holds only what runs for this output have left
            for folder in self._parent.glob("jsct-" + "?" * _DIGITS):
                shutil.rmtree(folder, ignore_errors=True)
            with suppress(OSError):
                self._parent.rmdir()

    def _write(self, name: str, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        with atomic_path(self.folder / f"{name}.h5", overwrite=True) as new, create(new, "part") as file:
            write_text(file, "facts", json.dumps(facts, default=lambda value: value.tolist()))
            for key, array in arrays.items():
                write_array(file, key, array)

    def _described(self, name: str) -> dict[str, Any] | None:
        """A file that is damaged is made again."""
        if os.path.exists(path := self.folder / f"{name}.h5"):
            with suppress(InputError), hdf5.open_file(path) as file, reading(path):
                hdf5.check_version(file)
                return dict(json.loads(hdf5.dataset_text(file, "facts") or ""))
        return None

    def _on_disk(self, name: str, solution: Solution, with_reliable: bool) -> Solution:
        def volume(key: str, dtype: type) -> LazyVolume:
            return LazyVolume(solution.grid.shape, dtype, partial(hdf5.read_slices, self.folder / f"{name}.h5", key))

        volumes = tuple(volume(f"volume{index}", np.float32) for index in range(len(solution.accounts)))
        return replace(solution, volumes=volumes, reliable=volume("reliable", bool) if with_reliable else None)


def mosaic(grid: Grid, parts: Sequence[tuple[Grid, Any]], elsewhere: np.generic) -> LazyVolume:
    places = [(*grid.overlap(own), volume) for own, volume in parts]

    def read(first: int, stop: int) -> np.ndarray:
        values = np.full((stop - first, *grid.shape[1:]), elsewhere)
        for here, there, volume in places:
            if (low := max(first, here[0].start)) < (high := min(stop, here[0].stop)):
                shift = there[0].start - here[0].start
                values[low - first : high - first, *here[1:]] = volume[low + shift : high + shift, *there[1:]]
        return values

    return LazyVolume(grid.shape, elsewhere.dtype, read)
