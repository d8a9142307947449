"""An HDF5 file that its writer extends, in SWMR mode. It is opened anew for each look, and never locked."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...files import hdf5
from ...files.text import printable, reading
from ...model.geometry import Geometry
from ...readers.exchange import detector_form, place_of
from ...readers.spectra import spectrum_in
from ...support.errors import InputError
from ..beam import choose_spectrum
from ..scan import Scan
from .follower import Arrival, Follower, Witness, unlit

_VIEWS_AT_ONCE = 128
_FLAGS_AT = 11  # in the superblock of an HDF5 file that allows SWMR; they are 0 once its writer has closed it
_NEEDED = ("counts", "vectors", "blank")


def opened(path: Path) -> h5py.File:
    """A lock, even one for reading, would keep the writer from opening its file again."""
    return h5py.File(path, "r", swmr=True, locking=False)


def is_closed(path: Path) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        head = file.read(_FLAGS_AT + 1)
        return len(head) > _FLAGS_AT and (head[8] < 2 or head[_FLAGS_AT] == 0)
    return False


class GrowingFile(Follower):
    """A position is a view's number."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._position = self._position or 0
        self._files = {self.source.path}  # with those that its datasets lie in
        self._may_grow = True
        self._seen = 0  # views that were written at the last look. A later one may be half written
        self._given_up = 0  # views before this one are awaited no longer
        self._form: tuple[float | None, str] | None = None
        self._trouble: Exception | None = None  # that keeps the file from being opened

    def _awaited(self) -> Arrival | None:
        if (arrival := super()._awaited()) is None and self._trouble and os.path.exists(self.source.path):
            raise InputError(
                f"cannot read {printable(self.source.path)} as HDF5: {printable(self._trouble)}. If its writer has "
                "died, h5clear -s may mend it"
            )
        return arrival

    def _next(self) -> Arrival | None:
        files = set(self._files)
        self.is_live = not all(map(is_closed, files))  # asked first, so that nothing can arrive between the two
        over = not self.is_live and (not self._may_grow or self._quiet_seconds() >= min(self._patience))
        try:
            with opened(self.source.path) as file:
                varying, fixed = self._datasets(file)
                self._trouble, over = None, over and files == self._files
                arrival = self._read(varying, fixed, over)
        except (OSError, RuntimeError, KeyError) as error:  # as while its writer has it open, and not yet in SWMR mode
            self._trouble, self._seen, arrival = error, 0, None
        self.ended = over and arrival is None
        return arrival

    def _is_busy(self) -> bool:
        return super()._is_busy() or self._seen > self._position or not (self.is_live or self._trouble)

    def _quiet_seconds(self) -> float:
        with suppress(OSError):
            return abs(time.time() - max(map(os.path.getmtime, self._files)))
        return 0.0

    def _datasets(self, file: h5py.File) -> tuple[dict[str, h5py.Dataset], dict[str, h5py.Dataset]]:
        """Those that have an entry for each view, and the others."""
        own, group, items = hdf5.own_kind(file) == "scan", file[self.source.group], {}
        for name in (*_NEEDED, "mask", "background"):
            if isinstance(item := hdf5.get(group, place := place_of(name, own)), h5py.Dataset):
                items[name] = item
            elif isinstance(link := group.get(place, getlink=True), h5py.ExternalLink):
                self._files.add(self.source.path.parent / link.filename)
                raise OSError(f"{place} links to {link.filename}, which is missing or not yet readable")
            elif name in _NEEDED:
                if self.is_live:
                    raise KeyError(f"it has no dataset {place}")
                hdf5.dataset(group, place)  # which raises, and lists what is there
        counts, vectors = items["counts"], items["vectors"]
        if counts.ndim != 3 or vectors.shape[1:] != (12,):
            raise InputError(
                f"{printable(self.source.path)}: expected counts as (view, row, column), and vectors as (view, 12)"
            )
        self._files = {self.source.path, *(path for item in items.values() for path in hdf5.files_of(item))}
        self._may_grow = counts.maxshape[0] != len(counts) or counts.is_virtual
        if self._form is None:
            with reading(self.source.path):
                self._spectrum = choose_spectrum(self.source.beam, spectrum_in(group))
                self._form = detector_form(group, own)
        varying = {name: item for name, item in items.items() if item is vectors or _has_views(item, counts)}
        return varying, {name: item for name, item in items.items() if name not in varying}

    def _read(self, varying: dict[str, h5py.Dataset], fixed: dict[str, h5py.Dataset], over: bool) -> Arrival | None:
        first, length = self._position, min(map(len, varying.values()))
        for at, digest in self._witnesses:
            if at >= length or Witness.of(at, varying["counts"][at], varying["vectors"][at]).digest != digest:
                raise self._another_belt()
        self._witnesses, stop = self._witnesses[-1:], min(length, first + _VIEWS_AT_ONCE)
        self.waiting = max(length - first, 0)
        try:
            parts = {name: item[first:stop] for name, item in varying.items()}
            constant = {name: item[()] for name, item in fixed.items()}
        except OSError as error:
            if self.is_live and self._is_patient(first):
                return None
            return self._lost(stop - first, f"are damaged ({printable(error)})")
        written = _written(varying, parts)
        if count := int(np.argmin([*written, False])):
            seen, self._seen = self._seen, first + count
            count -= self.is_live and first + count > seen
        else:
            self._seen = first
            count = self._passed_over(varying, written, over)
        if not count:
            return self._leftover(varying) if over else None
        return self._arrival({name: values[:count] for name, values in parts.items()}, constant)

    def _passed_over(self, varying: dict[str, h5py.Dataset], written: np.ndarray, over: bool) -> int:
        """The next view looks unwritten. It is given up if later ones are there, and still it does not come."""
        first, length = self._position, min(map(len, varying.values()))
        self.waiting = 0
        for start in range(first, length, _VIEWS_AT_ONCE):
            stop = min(start + _VIEWS_AT_ONCE, length)
            if _unfilled(varying["vectors"], varying["vectors"][start:stop]).all() and start > first and not over:
                break
            if (later := _written(varying, {name: item[start:stop] for name, item in varying.items()})).any():
                self.waiting = length - first
                if self.is_live and first >= self._given_up and self._is_patient(first):
                    return 0
                self._given_up = start + int(later.argmax())
                return int(np.argmax([*written, True]))
        return 0

    def _leftover(self, varying: dict[str, h5py.Dataset]) -> Arrival | None:
        """At the end, views of which something is written. Room that was never used holds none."""
        counts, first = varying["counts"], self._position
        starts = range(first, len(counts), _VIEWS_AT_ONCE)
        filled = [at + np.flatnonzero(~_unfilled(counts, counts[at : at + _VIEWS_AT_ONCE])) for at in starts]
        stop = int(np.concatenate([[first - 1], *filled]).max()) + 1
        return self._lost(stop - first, "lack their vectors or their blank") if stop > first else None

    def _arrival(self, parts: dict[str, np.ndarray], constant: dict[str, Any]) -> Arrival:
        vectors, first = parts.pop("vectors"), self._position
        placed = np.isfinite(vectors).all(axis=1) & vectors.any(axis=1)
        count = int(np.argmax([*(placed != placed[0]), True]))
        if not placed[0]:
            return self._lost(count, "have no position")
        witness = Witness.of(first, parts["counts"][0], vectors[0])
        frames = {name: values[:count] for name, values in parts.items()}
        given: dict[str, Any] = constant | {
            name: own if own.ndim > 2 else own.reshape(count, 1, -1) for name, own in frames.items()
        }
        try:
            with reading(self.source.path):
                geometry = Geometry.from_vectors(vectors[:count], given["counts"].shape[1:], *self._form or ())
                rays = given.pop("counts"), given.pop("blank"), geometry
                scan = unlit(*rays, self._spectrum) or Scan(*rays, spectrum=self._spectrum, **given)
        except InputError as error:
            return self._lost(count, f"are damaged ({error})")
        self._position, self._witnesses, self.waiting = first + count, [witness], self.waiting - count
        return Arrival(count, scan, witness)

    def _lost(self, count: int, fault: str) -> Arrival:
        self._position += count
        return Arrival(count, reason=f"views {self._position - count} to {self._position - 1} {fault}")


def _has_views(item: h5py.Dataset, counts: h5py.Dataset) -> bool:
    """Whether its first axis counts views, and not the detector's rows or columns."""
    if item is counts or not item.ndim:
        return item is counts
    if item.ndim == 3:
        return item.maxshape[0] != 1
    return item.maxshape[0] not in (1, counts.shape[3 - item.ndim])


def _unfilled(item: h5py.Dataset, values: np.ndarray) -> np.ndarray:
    same = np.isnan(values) if np.isnan(item.fillvalue) else values == item.fillvalue
    return same.all(axis=tuple(range(1, values.ndim)))


def _written(varying: dict[str, h5py.Dataset], parts: dict[str, np.ndarray]) -> np.ndarray:
    """A writer makes room for views before it fills that in. Until then they hold the fill value."""
    return ~np.any([_unfilled(varying[name], parts[name]) for name in _NEEDED if name in varying], axis=0)
