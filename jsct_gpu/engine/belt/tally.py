"""The one rule of a stream: every view that arrives ends in a written bag, in empty belt, or in a reported loss."""

import time
from collections import Counter, deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...coverage import view_heights
from ...model.grid import Grid
from ...support.errors import JsctError
from .views import Loss, Views

FATES = ("in_bags", "empty", "lost", "waiting")
_RUN_UP = 2.0  # detector heights before the last finished slice, from where views are read again: no cone is longer
_STRAY = "something that is in no bag, perhaps since it lies outside the grid, cast a shadow"


class _Entry(NamedTuple):
    number: int
    views: int
    is_lost: bool
    slices: np.ndarray  # at which its views were taken
    counts: np.ndarray  # of the views at each
    depths: np.ndarray  # of the deepest shadow at each
    start: dict[str, Any] | None  # if a later run can begin here
    seconds: float


class Tally:
    """Of one scan. `settled` counts the views by their fate, up to where a later run would begin.

    A shadow deeper than `deepest_air` must be in a bag. `height` is the detector's, in slices.
    """

    def __init__(self, grid: Grid, height: float, deepest_air: float, start: dict[str, Any]) -> None:
        self._grid, self._height, self._deepest_air = grid, height, deepest_air
        self.settled, self._entries = Counter[str](start.get("settled", {})), deque[_Entry]()
        self._counted = self.settled.total()
        self._start = start
        self._darkest = start.get("darkest", [-1.0, None])  # a depth and its witness, which tells belts apart best

    @property
    def start(self) -> dict[str, Any]:
        """All that a later run needs in order to begin, and to know its belt."""
        self._start = (self._entries and self._entries[0].start) or self._start
        return self._start | {"darkest": self._darkest, "settled": dict(self.settled)}

    def add(self, views: Views) -> None:
        if views.count:
            self.check(views.number)
        self._counted += views.count
        z = np.zeros(0) if views.scan is None else view_heights(views.scan.geometry)
        places = np.rint((z - self._grid.origin[0]) / self._grid.voxel_size[0])
        slices, which, counts = np.unique(places, return_inverse=True, return_counts=True)
        depths, start = np.zeros(len(slices)), None
        if views.scan is not None and views.shadows is not None:
            np.maximum.at(depths, which, views.shadows.max(axis=1))
            if views.position and views.encoder:
                start = {"witness": list(views.position), "encoder": list(views.encoder), "air": views.air}
                if (depth := float(views.shadows[0].max())) > self._darkest[0]:
                    self._darkest = [depth, list(views.position)]
        entry = views.number, views.count, bool(views.reason), slices, counts, depths, start, time.monotonic()
        self._entries.append(_Entry(*entry))

    def check(self, arrived: int) -> None:
        if arrived != self._counted:
            raise JsctError(
                f"{arrived} views have arrived, and {self._counted} are accounted for. That is a fault of jsct-gpu, "
                "and bags may be missing. Please report it"
            )

    def settle(self, last: int, direction: int, bags: Sequence[Sequence[int]]) -> list[Loss]:
        """For slices that are finished up to the place `last`. Returns the losses that this shows."""
        behind = 0
        for index, entry in enumerate(self._entries):
            if np.any(entry.slices * direction > last - _RUN_UP * self._height):
                break
            behind = index if entry.start else behind
        fates, losses = self._fates([self._entries.popleft() for _ in range(behind)], bags, "lost")
        self.settled += fates
        return losses

    def account(self, arrived: int) -> dict[str, int]:
        """While the stream runs."""
        return self._presented(arrived, self.settled + Counter(waiting=arrived - self.settled.total()))

    def final(self, arrived: int, bags: Sequence[Sequence[int]], *, ended: bool) -> tuple[dict[str, int], list[Loss]]:
        fates, losses = self._fates(list(self._entries), bags, "lost" if ended else "waiting")
        self._counted = (fates := fates + self.settled).total()
        self.check(arrived)
        return self._presented(arrived, fates), losses * ended

    def seconds_since(self, number: int) -> float:
        """That the views at that slice were taken in."""
        near = (entry for entry in self._entries if np.any(np.abs(entry.slices - number) <= 1))
        return time.monotonic() - entry.seconds if (entry := next(near, None)) else 0.0

    @staticmethod
    def _presented(arrived: int, fates: Counter[str]) -> dict[str, int]:
        return {"arrived": arrived} | {fate: fates[fate] for fate in FATES}

    def _fates(
        self, entries: list[_Entry], bags: Sequence[Sequence[int]], stray: str
    ) -> tuple[Counter[str], list[Loss]]:
        """`stray` is the fate of views that show something which is in no bag."""
        fates, losses, ends = Counter[str](), list[Loss](), np.reshape(bags, (-1, 2))
        goes_on = False
        for entry in entries:
            if not len(entry.slices):
                fates["lost" if entry.is_lost else "empty"] += entry.views
                continue
            beside = np.maximum(ends[:, :1] - entry.slices, entry.slices - ends[:, 1:]).min(axis=0, initial=np.inf)
            in_bag = (beside <= 0) | ((beside <= self._height + 1) & (entry.depths > 0))
            strays = ~in_bag & (entry.depths > self._deepest_air)
            for fate, chosen in (("in_bags", in_bag), (stray, strays), ("empty", ~in_bag & ~strays)):
                fates[fate] += int(entry.counts[chosen].sum())
            if strays.any():
                z = (self._grid.origin[0] + entry.slices[strays] * self._grid.voxel_size[0]).tolist()
                loss = losses.pop() if goes_on else Loss(_STRAY, entry.number)
                z += loss.z or ()
                losses.append(loss._replace(views=loss.views + int(entry.counts[strays].sum()), z=(min(z), max(z))))
            goes_on = bool(strays.any())
        return fates, losses
