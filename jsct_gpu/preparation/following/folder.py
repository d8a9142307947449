"""A folder into which a belt's views come as pieces, in the order of the numbers in their names."""

import os
import re
import time
from bisect import insort
from collections import deque
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ...files import hdf5
from ...files.text import printable, reading
from ...files.versions import END_OF_BELT
from ...model.geometry import Geometry
from ...model.scan import ScanData
from ...readers.exchange import detector_form, place_of
from ...readers.spectra import spectrum_in
from ...support.errors import InputError
from ..beam import choose_spectrum
from ..loading import load_scan
from .follower import Arrival, Follower, Witness, unlit

_PIECE = re.compile(r"(?i)(?!\.).*\d.*\.(h5|hdf5?)")
_TIME = re.compile(
    r"(?<!\d)(20\d\d[-_.]?[01]\d[-_.]?[0-3]\d([T_ -]?[0-2]\d[-_.:h]?[0-5]\d[-_.:m]?[0-6]\d([.,]?\d+)?)?"
    r"|[12]\d{9}(\.\d+|(\d{3})*))(?!\d)"
)  # a date, perhaps with the time of day; or seconds since 1970
_SETTLED_SECONDS = 1.0  # without a change, after which a piece in a folder that has ended is as whole as it will be


def pieces_in(folder: Path) -> set[str]:
    return set(filter(_PIECE.fullmatch, os.listdir(folder))) if os.path.isdir(folder) else set()


def _numbers(name: str) -> list[int]:
    return list(map(int, re.findall(r"\d+", os.path.splitext(name)[0])))


def _counts(name: str) -> list[int]:
    """The numbers that are not part of a time."""
    return _numbers(_TIME.sub(" ", name))


class Folder(Follower):
    """A position is a piece's name; in an older ledger, the last number in that."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._known: set[str] | None = None  # the names at the last look
        self._queue: list[str] = []
        self._listed: dict[str, tuple[Any, float]] = {}  # how each of those was when it was first seen, and when
        self._late = deque[str]()
        self._last: str | None = None  # that has been dealt with
        self._counter: int | None = None  # which of a name's counts goes up by one
        self._form: Any = None
        self._views, self._stamp, self._looked = 1, None, 0.0

    @staticmethod
    def has_ended(folder: Path) -> bool:
        return os.path.exists(folder / END_OF_BELT)

    def _next(self) -> Arrival | None:
        self.is_live = not self.has_ended(self.source.path)  # asked first, so that nothing can arrive between the two
        if not self._queue or self._missing() or time.monotonic() - self._looked > _SETTLED_SECONDS:
            self._look()
        self.waiting = len(self._queue) * self._views
        if self._late:
            return Arrival(
                0, reason=f"{self._named(self._late.popleft())} came too late, and is not used", is_late=True
            )
        if not self._queue:
            self.ended = not self.is_live
            return None
        name = self._queue[0]
        if missing := self._missing():
            if self.is_live and self._is_patient(missing):
                return None
            self._last, self._position = None, name
            return Arrival(0, reason=f"{missing} missing")
        try:
            arrival = self._read(name)
        except InputError as error:
            if self._may_be_unfinished(name):
                return None
            arrival = Arrival(0, reason=f"{self._named(name)} is damaged ({error})")
        self._last = self._position = self._queue.pop(0)
        del self._listed[name]
        self.waiting = len(self._queue) * self._views
        if arrival.witness:
            self._witnesses, self._stamp, self._views = [arrival.witness], self._stat(name), arrival.views
        return arrival

    def _may_be_unfinished(self, name: str) -> bool:
        """It is awaited while it grows, and for as long as it holds up no other."""
        stat, (at_first, since) = self._stat(name), self._listed[name]
        patient = self._is_patient((name, stat), since if stat == at_first else None)
        if self.is_live:
            return patient or not self._queue[1:]
        return patient and stat is not None and time.time() - stat[1] < _SETTLED_SECONDS

    def _stat(self, name: str) -> Any:
        try:
            found = os.stat(self.source.path / name)
        except OSError:
            return None
        return found.st_size, found.st_mtime

    def _read(self, name: str) -> Arrival:
        path, group = self.source.path / name, self.source.group
        piece: ScanData | None
        try:
            piece = load_scan(path, data=None if group == "/" else group, **self.source.beam)
        except InputError:
            if (piece := self._unlit(path)) is None:
                raise
        form = piece.geometry.detector_shape, piece.geometry.detector_radius, piece.spectrum
        if form != (self._form or form):
            raise InputError(f"{printable(path)} has another detector or spectrum than the pieces before it")
        self._form = form
        return Arrival(piece.geometry.views, piece, Witness.of(name, piece.counts[0], piece.geometry.vectors[0]))

    def _unlit(self, path: Path) -> ScanData | None:
        with suppress(InputError), hdf5.open_file(path) as file, reading(path):
            group, own = file[self.source.group], hdf5.own_kind(file) == "scan"
            counts, blank, vectors = (
                hdf5.read_array(group, place_of(name, own)) for name in ("counts", "blank", "vectors")
            )
            geometry = Geometry.from_vectors(vectors, counts.shape[1:], *detector_form(group, own))
            if counts.shape == geometry.shape:
                return unlit(counts, blank, geometry, choose_spectrum(self.source.beam, spectrum_in(group)))
        return None

    def _look(self) -> None:
        names, self._looked = pieces_in(self.source.path), time.monotonic()
        if names and (self._known is None or (self._stamp and self._stamp != self._stat(self._witnesses[0].position))):
            self._check(names)
        for name in sorted(names - (self._known or set()), key=_numbers):
            if not self._is_past(name):
                insort(self._queue, name, key=_numbers)
                self._listed[name] = self._stat(name), self._looked
            elif self._known is not None:
                self._late.append(name)
        self._known = names if names or self._known is not None else None
        near = [*filter(None, [self._last]), *self._queue[:16]]
        for name, following in pairwise(near):
            if _numbers(name) == _numbers(following):
                raise InputError(
                    f"{printable(name)} and {printable(following)} in {printable(self.source.path)} have the same "
                    "numbers, so their order is not known. Give each scan a folder of its own"
                )
        counts = list(map(_counts, near))
        if self._counter is None and counts[1:] and len(set(map(len, counts))) == 1 and counts[0]:
            steady = np.mean(np.diff(np.array(counts, object), axis=0) == 1, axis=0, dtype=float)
            self._counter = int(steady.argmax()) if steady.max() >= 0.5 else None

    def _check(self, names: set[str]) -> None:
        for witness in self._witnesses:
            try:
                same = witness.position not in names or self._read(witness.position).witness == witness
            except InputError:
                same = self._known is not None  # it is being written again
            if not same:
                raise self._another_belt()
        if self._known is None and self._witnesses and all(map(self._is_past, names)):
            raise self._another_belt()
        self._stamp = self._stamp and self._stat(self._witnesses[0].position)

    def _is_past(self, name: str) -> bool:
        if isinstance(self._position, int):
            return _numbers(name)[-1] < self._position
        return self._position is not None and (_numbers(name) < _numbers(self._position) or name == self._last)

    def _missing(self) -> str:
        """The pieces that should come before the next one."""
        if self._last is None:
            awaited = isinstance(self._position, str) and self._position != self._queue[0]
            return f"{self._named(self._position)} is" if awaited else ""
        first, stop = self._number(self._last), self._number(self._queue[0])
        if first is None or stop is None or stop <= first + 1:
            return ""
        return f"piece {first + 1} is" if stop == first + 2 else f"pieces {first + 1} to {stop - 1} are"

    def _number(self, name: str) -> int | None:
        counts = _counts(name)
        return counts[self._counter] if self._counter is not None and self._counter < len(counts) else None

    def _named(self, name: str) -> str:
        return printable(name) if (number := self._number(name)) is None else f"piece {number}"
