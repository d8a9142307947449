"""Following a belt's views as they arrive: in a growing HDF5 file (SWMR), or as numbered pieces in a folder."""

import logging
import os
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..files import hdf5
from ..files.text import printable, reading
from ..files.versions import END_OF_BELT
from ..model.geometry import Geometry
from ..readers.exchange import detector_form, place_of
from ..readers.spectra import spectrum_in
from ..support.errors import InputError, warn
from .beam import choose_spectrum
from .loading import load_scan
from .scan import Scan

log = logging.getLogger("jsct_gpu")
_POLL_SECONDS, _PATIENCE_SECONDS = 0.05, 5.0
_VIEWS_AT_ONCE = 128
_PIECE = re.compile(r"(?i)(?!\.).*?(\d{1,18})\D*\.(h5|hdf5?)")
_FLAGS_AT = 11  # in the superblock of an HDF5 file that allows SWMR; they are 0 once its writer has closed it


class Follower(ABC):
    """`position` counts views or pieces, and a new follower can start from it. `beam` are options of `load_scan`."""

    unit: str

    def __init__(self, path: Path, position: int | None, wait: float, beam: Mapping[str, Any]) -> None:
        self.path, self.position, self._wait, self._beam = path, position, wait, beam
        self.waiting = 0  # that have arrived, and are not yet read
        self.ended = False  # as its writer says, and not through silence

    def __iter__(self) -> Iterator[Scan]:
        heard, told = time.monotonic(), False
        try:
            while True:
                closed = self._is_closed()  # asked first, so that nothing can arrive between the two
                if (piece := self._next(closed)) is not None:
                    yield piece
                elif not self.waiting:
                    self.ended = closed
                    if closed or time.monotonic() - heard > self._wait:
                        return
                    if not told and (told := time.monotonic() - heard > _PATIENCE_SECONDS):
                        log.info("waiting for %s", printable(self.path))
                    time.sleep(_POLL_SECONDS)
                    continue
                heard, told = time.monotonic(), False
        finally:
            self._close()

    @abstractmethod
    def _is_closed(self) -> bool: ...

    @abstractmethod
    def _next(self, closed: bool) -> Scan | None:
        """None if nothing can be read now. Updates `position` and `waiting`."""

    def _close(self) -> None:  # noqa: B027 (a folder holds nothing open)
        pass


def follow(path: Path, position: int | None, wait: float, beam: Mapping[str, Any]) -> Follower:
    is_file = os.path.isfile(path) or (not os.path.exists(path) and path.suffix.lower() in (".h5", ".hdf5", ".hdf"))
    return (_GrowingFile if is_file else _Folder)(path, position, wait, beam)


class _Folder(Follower):
    unit = "pieces"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._found: dict[int, Path] = {}
        self._skipped: set[int] = set()
        self._stuck_since: float | None = None
        self._form: Any = None

    def _is_closed(self) -> bool:
        return os.path.exists(self.path / END_OF_BELT)

    def _next(self, closed: bool) -> Scan | None:
        if self.position not in self._found:
            self._look()
        self.waiting = len(self._found)
        if not self._found:
            return None
        number = min(self._found)
        self.position = number if self.position is None else self.position
        if number > self.position:
            if self._is_patient(closed):
                return None
            names = (
                f"piece {self.position} is"
                if number == self.position + 1
                else f"pieces {self.position} to {number - 1} are"
            )
            warn(f"{names} missing from {printable(self.path)}; going on without")
            self._skipped.update(range(self.position, min(number, self.position + 1000)))
            self.position = number
        try:
            piece = self._read(self._found[number])
        except InputError as error:
            if self._is_patient(closed):  # it may still be being written
                return None
            warn(f"piece {number} is damaged, and left out: {error}")
            piece = None
        del self._found[number]
        self.position, self.waiting, self._stuck_since = number + 1, max(len(self._found), piece is None), None
        return piece

    def _read(self, path: Path) -> Scan:
        piece = load_scan(path, **self._beam)
        form = piece.geometry.detector_shape, piece.geometry.detector_radius, piece.spectrum
        if form != (self._form or form):
            raise InputError(f"{printable(path)} has another detector or spectrum than the pieces before it")
        self._form = form
        return piece

    def _look(self) -> None:
        for name in os.listdir(self.path) if os.path.isdir(self.path) else ():
            if match := _PIECE.fullmatch(name):
                if (number := int(match[1])) in self._skipped:
                    self._skipped.remove(number)
                    warn(f"piece {number} came too late, and is not used")
                elif number >= (self.position or 0):
                    self._found[number] = self.path / name

    def _is_patient(self, closed: bool) -> bool:
        self._stuck_since = self._stuck_since or time.monotonic()
        time.sleep(_POLL_SECONDS)
        return not closed and time.monotonic() - self._stuck_since < _PATIENCE_SECONDS


class _GrowingFile(Follower):
    unit = "views"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._file: h5py.File | None = None
        self._varying: dict[str, h5py.Dataset] = {}  # those that grow with the views
        self._fixed: dict[str, Any] = {}
        self._written = 0  # views, a moment ago: a writer makes room for its values before it fills that in

    def _is_closed(self) -> bool:
        with suppress(OSError), open(self.path, "rb") as file:
            head = file.read(_FLAGS_AT + 1)
            return len(head) > _FLAGS_AT and (head[8] < 2 or head[_FLAGS_AT] == 0)
        return False

    def _next(self, closed: bool) -> Scan | None:
        if self._file is None and not self._open(closed):
            return None
        first = self.position or 0
        with reading(self.path):
            for item in self._varying.values():
                item.refresh()
            views, before = min(map(len, self._varying.values())), self._written
        self._written, self.waiting = views, views - first
        stop = min(views if closed else before, first + _VIEWS_AT_ONCE)
        if stop <= first:
            self.waiting = max(self.waiting, 0)
            time.sleep(_POLL_SECONDS * bool(self.waiting))
            return None
        self.position = stop
        try:
            with reading(self.path):
                return self._scan({name: item[first:stop] for name, item in self._varying.items()})
        except InputError as error:
            warn(f"views {first} to {stop - 1} are damaged, and left out: {error}")
            return None

    def _scan(self, parts: dict[str, np.ndarray]) -> Scan:
        whole = np.isfinite(parts["vectors"]).all(axis=1) & parts["vectors"].any(axis=1)
        given = self._fixed | {name: values[whole] for name, values in parts.items()}
        geometry = Geometry.from_vectors(given.pop("vectors"), given["counts"].shape[1:], *self._form)
        return Scan(given.pop("counts"), given.pop("blank"), geometry, spectrum=self._spectrum, **given)

    def _open(self, closed: bool) -> bool:
        try:
            self._file = file = h5py.File(self.path, "r", swmr=True)
        except OSError as error:
            if closed:
                raise InputError(f"cannot read {printable(self.path)} as HDF5: {printable(error)}") from None
            return False
        with reading(self.path):
            own = hdf5.own_kind(file) == "scan"
            for name in ("blank", "mask", "background", "counts", "vectors"):
                place = place_of(name, own)
                if name in ("mask", "background") and hdf5.find(file, place) is None:
                    continue
                item = hdf5.dataset(file, place)
                if name in ("counts", "vectors") or (item.ndim == 3 and item.maxshape[0] != 1):
                    self._varying[name] = item
                else:
                    self._fixed[name] = item[()]
            if self._varying["counts"].ndim != 3 or self._varying["vectors"].shape[1:] != (12,):
                raise InputError(
                    f"{printable(self.path)}: expected counts as (view, row, column), and vectors as (view, 12)"
                )
            self._form = detector_form(file, own)
            self._spectrum = choose_spectrum(self._beam, spectrum_in(file))
        return True

    def _close(self) -> None:
        if self._file is not None:
            self._file.close()
