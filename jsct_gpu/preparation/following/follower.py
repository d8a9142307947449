"""What all sources share: waiting, ending, and knowing the belt again."""

import hashlib
import logging
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...files.text import printable
from ...model.beam.spectrum import Spectrum
from ...model.geometry import Geometry
from ...model.scan import ScanData
from ...support.errors import InputError, warn, warnings_into

log = logging.getLogger("jsct_gpu")
POLL_SECONDS = 0.05
_PATIENCE_SECONDS = 5.0  # for what is missing, while later views are there
_UNLIT = 0.01  # of the blank


class Source(NamedTuple):
    path: Path
    group: str  # of the file or of each piece, in which the scan lies
    beam: Mapping[str, Any]  # options of `load_scan`


class Patience(NamedTuple):
    wait: float  # seconds of silence that end a stream
    linger: float  # seconds for which a file that has been closed may be opened again


class Witness(NamedTuple):
    """A place in a source, and a digest of the view there, which another belt does not share."""

    position: Any  # a view's number in a file, or a piece's name in a folder
    digest: str

    @classmethod
    def of(cls, position: int | str, counts: np.ndarray, vectors: np.ndarray) -> "Witness":
        return cls(position, hashlib.sha256(np.float32(counts).tobytes() + vectors.tobytes()).hexdigest()[:16])


class Arrival(NamedTuple):
    """A scan and where it begins, or the reason why views are lost."""

    views: int  # 0 if that is not known
    scan: ScanData | None = None
    witness: Witness | None = None
    reason: str = ""
    is_late: bool = False  # they belong before others that have come, and not here


def unlit(counts: np.ndarray, blank: Any, geometry: Geometry, spectrum: Spectrum | None) -> ScanData | None:
    """If the beam was off in all the views. Screening would refuse their noise as values of another kind."""
    if not np.nanmax(counts, initial=0) < _UNLIT * (level := np.float32(np.median(blank))):
        return None
    return ScanData(np.zeros(counts.shape, np.float32), np.full((1, 1, 1), level), geometry, None, None, spectrum, None)


def polls(path: Path, wait: float) -> Iterator[None]:
    """At once, and then now and again for that many seconds."""
    began, told = time.monotonic(), False
    yield
    while (waited := time.monotonic() - began) < wait:
        if not told and (told := waited > _PATIENCE_SECONDS):
            log.info("waiting for %s", printable(path))
        time.sleep(POLL_SECONDS)
        yield


class Follower(ABC):
    """It starts at `position`, if the source still holds what the `witnesses` saw."""

    def __init__(self, source: Source, patience: Patience, position: Any, witnesses: list[Witness]) -> None:
        self.source, self._patience, self._position, self._witnesses = source, patience, position, witnesses
        self.waiting = 0  # views that have arrived and are not yet read; of a folder, an estimate
        self.ended = False  # as its writer says, and not through silence
        self.is_live = True  # its writer is still at work
        self._stuck: tuple[Any, float] | None = None
        self._told: set[str] = set()

    def __iter__(self) -> Iterator[Arrival]:
        while not self.ended and (arrival := self._awaited()):
            yield arrival

    def _awaited(self) -> Arrival | None:
        while True:
            for _ in polls(self.source.path, self._patience.wait):
                notes: list[str] = []
                with warnings_into(notes):
                    arrival = self._next()
                self._tell(notes)
                if arrival or self.ended:
                    self._stuck = None
                    return arrival
                if self._is_busy():
                    time.sleep(POLL_SECONDS)
                    break
            else:
                return None

    @abstractmethod
    def _next(self) -> Arrival | None:
        """None if nothing can be read now. Updates `waiting`, `is_live` and `ended`."""

    def _is_busy(self) -> bool:
        """Something is on its way, which is no silence."""
        return self._stuck is not None and time.monotonic() - self._stuck[1] < _PATIENCE_SECONDS + 1

    def _is_patient(self, state: Any, since: float | None = None) -> bool:
        """For a while after the `state` of what is awaited has last changed: `since` then, or when first met."""
        if self._stuck is None or self._stuck[0] != state:
            self._stuck = state, since or time.monotonic()
        return time.monotonic() - self._stuck[1] < _PATIENCE_SECONDS

    def _another_belt(self) -> InputError:
        return InputError(
            f"{printable(self.source.path)} no longer holds the views that this stream has read, so it is another "
            "belt under the same name. Choose another output folder, or start afresh with --overwrite"
        )

    def _tell(self, notes: list[str]) -> None:
        """Each kind once, and not for every piece. A belt follows the air by itself."""
        for note in notes:
            if (kind := re.sub(r"\(.*?\)|[\d.,]+", "", note)) not in self._told and "--blank air" not in note:
                self._told.add(kind)
                warn(note)
