"""The state of a run between two passes, as a file that the same job resumes from."""

import hashlib
import json
import logging
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from ..files import hdf5
from ..files.atomic import atomic_path, check_output
from ..files.hdf5_writing import create, write_array, write_text
from ..files.text import PathLike, as_path, printable, reading
from ..files.versions import FORMAT_VERSIONS
from ..model.options import Kept, Options
from ..model.scan import ScanData
from ..projectors.operator import OperatorSystem
from ..support.arrays import gathered, views_at_once
from ..support.errors import InputError
from .memory import Load
from .migrations import migrated, stored_name
from .parts import Part, Rays
from .run import Run

_DIGESTS = ("the scan", "the initial volume", "the split into subsets")
_FIX = "Choose another checkpoint file, or delete this one to start afresh"
_log = logging.getLogger("jsct_gpu")


class Checkpoint:
    """One part's runs. The first is at the file's root, and each other in a group.

    A slab's also records the grid, the padding and the trim of the `whole`.
    """

    def __init__(self, path: PathLike, scans: int, whole: dict[str, Any] | None = None) -> None:
        self.path, self._whole, self.version = as_path("checkpoint", path), whole, FORMAT_VERSIONS["checkpoint"]
        check_output(self.path, overwrite=True)
        self.recorded: list[dict[str, Any]] = [{}] * scans  # each scan's settings; empty if the runs start afresh
        self._states: list[dict[str, Any]] = []
        self._identities: list[dict[str, Any]] = []
        self._responses: dict[int, float] = {}
        if os.path.exists(self.path) and os.path.getsize(self.path) > 0:  # mktemp makes an empty one
            with self._open() as file:
                if hdf5.own_kind(file) != "checkpoint":
                    raise self._not_ours()
                self.version = version = hdf5.check_version(file)
                if (found := int(file.attrs.get("scans", 1))) != scans:
                    raise self._refusal(f"the number of scans differs ({found} there, {scans} here)")
                groups = [file[_group(index)] for index in range(scans)]
                both = [migrated(version, _mapping(group, "job"), _mapping(group, "state")) for group in groups]
                self.recorded, self._states = [job for job, _ in both], [state for _, state in both]

    def claim(self, most_passes: int, part: Part, loads: Sequence[Load], options: Sequence[Options]) -> None:
        """Refuses the file of another job, before this one allocates anything."""
        self._identities = [_identity(part, *each) for each in zip(part.rays, loads, options, strict=True)]
        for identity, recorded, state in zip(self._identities, self.recorded, self._states, strict=False):
            for name, value in identity.items():
                if not _same(saved := recorded.get(name), value):
                    values = "" if name in _DIGESTS else f" ({printable(saved)} there, {value} here)"
                    raise self._refusal(f"{name} differs{values}")
            if (done := len(state["history"])) > most_passes:
                raise self._refusal(f"it has made {done} passes, and passes is only {most_passes}")

    def restore(self, runs: list[Run]) -> None:
        """Brings new runs to the saved state, if there is one. Called before the first pass."""
        for index, run in enumerate(runs):
            if isinstance(run.problem.system, OperatorSystem):
                self._responses[index] = _response(run)
        if not self._states:
            return
        with self._open() as file:
            for index, run in enumerate(runs):
                group, response = file[_group(index)], self._responses.get(index)
                if response is not None and not math.isclose(response, group.attrs["response"], rel_tol=1e-6):
                    raise self._refusal("the projector differs")
                run.restore_values(self._states[index])
                _read_arrays(group, run, self.version)
        _log.info("resuming from %s after pass %d", printable(self.path), len(runs[0].history))

    def save(self, runs: list[Run]) -> None:
        with atomic_path(self.path, overwrite=True) as new, create(new, "checkpoint") as file:
            file.attrs["scans"] = len(runs)
            for index, run in enumerate(runs):
                group = file.require_group(_group(index))
                write_text(group, "job", json.dumps(self._identities[index] | {"whole": self._whole}))
                write_text(group, "state", json.dumps(run.saved_values()))
                if index in self._responses:
                    group.attrs["response"] = self._responses[index]
                _write_arrays(group, run)

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        if not hdf5.is_hdf5(self.path):
            raise self._not_ours()
        try:
            with hdf5.open_file(self.path) as file, reading(self.path):
                yield file
        except InputError as error:
            if isinstance(error, _Refusal):
                raise
            # The reader's advice is meant for scans, which can be exported again.
            raise InputError(f"{str(error).removesuffix('. Copy or export it again')}. {_FIX}") from None

    def _refusal(self, cause: str) -> InputError:
        return _Refusal(f"the checkpoint {printable(self.path)} is of another job: {cause}. {_FIX}")

    def _not_ours(self) -> InputError:
        return _Refusal(f"{printable(self.path)} is not a checkpoint of jsct-gpu. Choose another checkpoint file")


class _Refusal(InputError):
    """The file can be read, but is not this job's."""


def _group(index: int) -> str:
    return f"scan{index}" if index else "/"


def _write_arrays(group: h5py.Group, run: Run) -> None:
    for name, volume in run.saved_volumes().items():
        write_array(group, f"volumes/{name}", run.backend.read_volume(volume))
    if run.problem.with_table:
        shape = run.problem.data.counts.shape
        views = min(max((1 << 16) // (shape[1] * shape[2]), 1), shape[0])
        table = group.create_dataset("table", shape, np.float32, chunks=(views, *shape[1:]), fletcher32=True)
        for index, span in enumerate(_spans(run)):
            table[span] = run.problem.store.read_table(index)


def _read_arrays(group: h5py.Group, run: Run, version: int) -> None:
    for name, volume in run.saved_volumes().items():
        values = hdf5.read_array(group, f"volumes/{stored_name(version, name)}")
        run.backend.write_volume(values.reshape(run.backend.grid.shape), volume)
    if run.problem.with_table:
        table = hdf5.dataset(group, "table")
        for index, span in enumerate(_spans(run)):
            run.problem.store.write_table(index, table[span])


def _identity(part: Part, rays: Rays, load: Load, options: Options) -> dict[str, Any]:
    """All that shapes the iterates. The number of passes does not, nor which GPU runs them."""
    digests = (
        scan_digest(rays.scan),
        _digest([rays.initial[0][rays.initial[1].overlap(part.extent.wanted)[0]]] if rays.initial else []),
        _digest([np.array([len(views) for views in load.subsets]), *load.subsets]),
    )
    settings = options.settings(Kept.IN_CHECKPOINT) | {"device": options.device.partition(":")[0]}
    first, *others = zip(_DIGESTS, digests, strict=True)
    return dict([first]) | place_of(part) | settings | dict(others)


def scan_digest(scan: ScanData) -> str:
    geometry, counts = scan.geometry, scan._counts
    spectrum = () if scan.spectrum is None else (scan.spectrum.energies_kev, scan.spectrum.weights)
    digest = hashlib.sha256()
    _add(digest, [np.array([geometry.beam == "cone", geometry.detector_radius or 0.0]), geometry.vectors])
    digest.update(str(counts.shape).encode())
    for start in range(0, len(counts), step := views_at_once(counts)):
        digest.update(np.ascontiguousarray(gathered(counts, slice(start, start + step))).data)
    return _add(digest, [own for own in (scan.blank, scan.mask, scan.background, *spectrum) if own is not None])


def place_of(part: Part) -> dict[str, Any]:
    grid = part.extent.wanted
    return {"grid": [list(grid.shape), list(grid.voxel_size), list(grid.center)]} | part.extent.settings()


def _digest(arrays: Iterable[np.ndarray]) -> str:
    return _add(hashlib.sha256(), arrays)


def _add(digest: Any, arrays: Iterable[np.ndarray]) -> str:
    for array in arrays:
        digest.update(str(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    return str(digest.hexdigest())


def _response(run: Run) -> float:
    """The user's own projector cannot be hashed, so it is known by what it makes of a fixed volume."""
    backend, volume = run.backend, run.optimizer.fresh
    backend.write_volume(np.random.default_rng(0).random(backend.grid.shape, np.float32), volume)
    total = 0.0
    for block in run.problem.blocks():
        block.projector.forward(volume, block.rays)
        total += float(np.square(backend.download(block.rays), dtype=np.float64).sum())
    volume.fill(0)
    return total


def _same(saved: Any, value: Any) -> bool:
    """Values chosen from the data may round differently on another machine."""
    if isinstance(saved, float) and isinstance(value, float):
        return abs(saved - value) <= 1e-7 * abs(value)
    return bool(saved == value)


def _spans(run: Run) -> list[slice]:
    """The table's views are stored subset after subset, however those are cut into blocks."""
    ends = np.cumsum([0, *map(len, run.problem.block_views)]).tolist()
    return list(map(slice, ends[:-1], ends[1:]))


def _mapping(group: h5py.Group, name: str) -> dict[str, Any]:
    return dict(json.loads(hdf5.dataset_text(group, name) or "null"))
