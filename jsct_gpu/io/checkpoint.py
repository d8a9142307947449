"""The state of a run between two passes, as a file that the same job resumes from."""

import hashlib
import json
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..algorithms.job import Job
from ..algorithms.run import Run
from ..model.errors import InputError
from . import hdf5
from .atomic import atomic_path, check_output
from .hdf5_writing import create, write_array, write_text
from .text import PathLike, as_path, printable, reading

FORMAT_VERSION = 1


class Checkpoint:
    """Refuses a file of another job at once, before the job allocates anything."""

    def __init__(self, path: PathLike, job: Job, most_passes: int) -> None:
        self.path, self._job = as_path("checkpoint", path), job
        check_output(self.path, overwrite=True)
        self._identity = _identity(job)
        self._resumes = os.path.exists(self.path)
        if self._resumes:
            with hdf5.open_file(self.path) as file, reading(self.path):
                self._check(file, most_passes)

    def save(self, run: Run) -> None:
        with atomic_path(self.path, overwrite=True) as temporary, create(temporary, "checkpoint", FORMAT_VERSION) as file:
            write_text(file, "job", json.dumps(self._identity))
            write_text(file, "state", json.dumps(run.saved_values()))
            for name, values in run.saved_volumes():
                write_array(file, f"volumes/{name}", values)
            if run.problem.with_table:
                shape = self._job.data.counts.shape
                views = min(max((1 << 16) // (shape[1] * shape[2]), 1), shape[0])
                table = file.create_dataset("table", shape, np.float32, chunks=(views, *shape[1:]), fletcher32=True)
                for index, span in enumerate(_spans(run)):
                    table[span] = run.problem.store.read_table(index)

    def restore(self, run: Run) -> None:
        if not self._resumes:
            return
        with hdf5.open_file(self.path) as file, reading(self.path):
            run.restore_values(_table(file, "state"))
            for name in run.optimizer.saved_volumes:
                run.restore_volume(name, hdf5.read_array(file, f"volumes/{name}").reshape(run.backend.grid.shape))
            if run.problem.with_table:
                table = hdf5.dataset(file, "table")
                for index, span in enumerate(_spans(run)):
                    run.problem.store.write_table(index, table[span])

    def _check(self, file: Any, most_passes: int) -> None:
        shown, fix = printable(self.path), "Choose another checkpoint file, or delete this one to start afresh"
        if hdf5.own_kind(file) != "checkpoint":
            raise InputError(f"{shown} is not a checkpoint of jsct-gpu. Choose another checkpoint file")
        hdf5.check_version(file, FORMAT_VERSION)
        saved = _table(file, "job")
        for name, value in self._identity.items():
            if not _same(saved.get(name), value):
                values = "" if name in _DIGESTS else f" ({printable(saved.get(name))} there, {value} here)"
                raise InputError(f"the checkpoint {shown} is of another job: {name} differs{values}. {fix}")
        if (done := len(_table(file, "state")["history"])) > most_passes:
            raise InputError(f"the checkpoint {shown} is past pass {done}, and passes is only {most_passes}. {fix}")


_DIGESTS = ("the scan", "the initial volume", "the split into subsets")


def _identity(job: Job) -> dict[str, Any]:
    """All that shapes the iterates. The number of passes does not, nor which GPU runs them."""
    geometry, data, grid = job.system.geometry, job.data, job.extent.wanted
    form = json.dumps([geometry.shape, geometry.beam, geometry.detector_radius]).encode()
    digests = (
        _digest([form, geometry.vectors, data.counts, data.blank, *job.scan_masks]),
        _digest([job.initial] if isinstance(job.initial, np.ndarray) else []),
        _digest([np.array([len(views) for views in job.subsets]), *job.subsets]),
    )
    settings = job.settings() | {"device": job.system.backend.name.partition(":")[0]}
    boxes = {"grid": [list(grid.shape), list(grid.voxel_size), list(grid.center)]}
    scan, *others = zip(_DIGESTS, digests, strict=True)
    return dict([scan]) | boxes | settings | dict(others)


def _digest(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part if isinstance(part, bytes) else np.ascontiguousarray(part).data)
    return digest.hexdigest()


def _same(saved: Any, value: Any) -> bool:
    """Values chosen from the data may round differently on another machine."""
    if isinstance(saved, float) and isinstance(value, float):
        return abs(saved - value) <= 1e-7 * abs(value)
    return bool(saved == value)


def _spans(run: Run) -> list[slice]:
    """The table's views are stored subset after subset, however those are cut into blocks."""
    ends = np.cumsum([0, *map(len, run.problem.blocks)]).tolist()
    return list(map(slice, ends[:-1], ends[1:]))


def _table(file: Any, name: str) -> dict[str, Any]:
    return dict(json.loads(hdf5.dataset_text(file, name) or "null"))
