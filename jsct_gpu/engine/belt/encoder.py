"""From an encoder's readings to where the belt was: spikes are put in their place, and wraps and resets undone."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...coverage import resolution, view_angles, view_heights
from ...model.scan import changed
from .views import LONGEST_WAIT_MM, Loss, Views

_LEAST_JUMP, _JUMP = 0.05, 8.0  # a step is a jump if it exceeds both: detector heights, and usual steps
_FADING, _GROWING = 0.98, 1.25  # the most that the usual step changes, with each view in which the belt moves
_SPIKE = 32  # views, within which a spike is over
_AT_AN_END = 4  # views at either end of the belt, which are a spike if a jump parts them from all others
_REMEMBERED = 4096  # places, each half a detector high
_UNLIKE, _FAINT = 2.0, 0.01  # views of one place differ by less than this factor and this mean line integral
_STRANGERS = 8  # successive views that are unlike their place


class Encoder:
    """`start` is what an earlier run found at the first view: its z, and what was added to the readings.

    That run had given so many `views`, and `finished` the belt up to that z.
    """

    def __init__(
        self, start: Sequence[float] | None = None, direction: int = 0, views: int = 0, finished: float | None = None
    ) -> None:
        self._finished = finished
        self._waiting, self._direction = deque[Views](), direction
        self._z, self._offset = start or (math.nan, 0.0)
        self._begun, self.views = False, views  # the last counts those that it has given
        self._height = self._step = 0.0  # the last with its sign, over the latest views
        self._usual = self._at_first = 0.0  # the longest of the latest steps, and the typical one at the start
        self._angle = self._turn = self._mass = 0.0  # of the latest view, and the largest turn between two
        self._low = self._high = self._first = 0.0
        self._seen: dict[int, tuple[float, float]] = {}  # the least and most mass, when a place first passed
        self._gap: Loss | None = None  # that is still open
        self._strangers = 0

    @property
    def travel(self) -> float:
        return self._high - self._low

    def add(self, arrived: list[Views], *, last: bool = False) -> list[Views]:
        """Those whose place is settled. Only the views at the start and after a jump wait for later ones."""
        self._waiting += arrived
        settled = []
        while self._waiting and self._settle(self._waiting[0], last):
            settled.append(self._waiting.popleft())
            self.views += settled[-1].count
        if last and self._gap:
            ends = (self._z, self._z) if self._begun else None
            settled.append(Views(None, 0, number=self._gap.view, losses=[self._gap._replace(z=ends)]))
            self._gap = None
        return settled

    def _settle(self, views: Views, last: bool) -> bool:
        if views.scan is None:
            if views.reason:
                gap = self._gap or Loss(views.reason, views.number)
                reason = gap.reason if views.reason in gap.reason else f"{gap.reason}; {views.reason}"
                self._gap = gap._replace(
                    reason=reason if len(reason) < 1000 else gap.reason, views=gap.views + views.count
                )
            return True
        geometry, later = views.scan.geometry, []
        for other in self._waiting:
            later += [] if other.scan is None else [view_heights(other.scan.geometry)]
            if enough := sum(map(len, later)) >= views.count + _SPIKE:
                break
        read, angles = np.concatenate(later), view_angles(geometry)
        if not self._begun:
            if len(read) < _SPIKE and not last:
                return False
            self._height = resolution(geometry)[0] * geometry.detector_shape[0]
            self._usual = self._at_first = float(np.median(np.abs(np.diff(read)))) if len(read) > 3 else 0.0
            self._step = float(np.median(np.diff(read))) if len(read) > 3 else 0.0
        z = self._z if math.isfinite(self._z) else read[0] + self._offset
        steps = np.diff(read[: views.count], prepend=z - self._offset)
        if np.abs(steps).max() > self._limit and not (enough or last):
            return False
        if not self._begun:
            self._begin(read, angles[0])
        masses = np.zeros(views.count) if views.masses is None else views.masses
        places = np.empty(views.count)
        for view in range(views.count):
            places[view] = self._place(views, view, read, angles[view], masses[view], at_end=last and not enough)
            if not view:
                views.encoder = float(places[0]), float(self._offset)
        if (shifts := places - read[: views.count]).any():
            vectors = geometry.vectors.copy()
            vectors[:, [2, 5] if geometry.beam == "cone" else [5]] += shifts[:, None]
            views.scan = changed(views.scan, geometry=replace(geometry, vectors=vectors))
        return True

    @property
    def _limit(self) -> float:
        """A scanner that steps between its turns goes by up to a detector's height."""
        return max(_LEAST_JUMP * self._height, _JUMP * self._usual) if self._usual else 1.5 * self._height

    def _begin(self, read: np.ndarray, angle: float) -> None:
        if math.isnan(self._z):
            jumps = np.flatnonzero(np.abs(np.diff(read[: _AT_AN_END + 1])) > self._limit)
            sound = int(jumps[-1]) + 1 if len(jumps) and len(read) > 2 * _AT_AN_END else 0
            self._z = read[sound] - sound * self._step
        self._low = self._high = self._first = self._z
        self._begun, self._angle, self._z = True, angle, self._z - self._step

    def _place(self, views: Views, view: int, read: np.ndarray, angle: float, mass: float, *, at_end: bool) -> float:
        before, number, z = self._z, views.number + view, read[view] + self._offset
        turn, gap, self._gap = abs(math.remainder(angle - self._angle, math.tau)), self._gap, None
        if abs(z - before) > self._limit:
            ahead = read[view + 1 : view + 1 + _SPIKE] + self._offset
            if (bridged := self._within_a_spike(z, ahead, gap.views if gap else 0)) is not None:
                z = bridged
            elif at_end and len(ahead) < _AT_AN_END and not gap:
                z = before + self._step
            else:
                z, reason = self._after_jump(z, turn, mass, gap)
                gap = gap or (Loss(reason, number) if reason else None)
                self._offset = z - read[view]
        elif not gap:
            self._learn(z - before, turn)
        if gap:
            views.losses.append(gap._replace(z=(float(before), float(z))))
        self._z, self._angle, self._mass = z, angle, mass
        self._compare(views, number, z, mass)
        return z

    def _learn(self, step: float, turn: float) -> None:
        """The usual step follows slowly, or each small glitch would hide larger ones."""
        if step and (self._usual or abs(step) < self._height / _JUMP):
            self._usual = max(min(abs(step), self._usual * _GROWING or math.inf), self._usual * _FADING, self._at_first)
        self._step, self._turn = self._step + (step - self._step) / 8, max(self._turn, turn)

    def _within_a_spike(self, z: float, ahead: np.ndarray, skipped: int) -> float | None:
        """The true z, if one of the readings `ahead` jumps back to where the belt should be by then."""
        steps = np.arange(1, len(ahead) + 1)
        as_before = np.abs(ahead - self._z - (steps + 1 + skipped) * self._step) < self._limit
        as_this = np.abs(ahead - z - steps * self._step) <= self._limit / 2
        if not len(back := np.flatnonzero(as_before & ~as_this)):
            return None
        return self._z + (ahead[back[0]] - self._z) * (1 + skipped) / (back[0] + 2 + skipped)

    def _after_jump(self, z: float, turn: float, mass: float, gap: Loss | None) -> tuple[float, str]:
        """Where the belt is, and why views are lost if some are. Going on is always safer than going back."""
        before = self._z
        onward = self._direction if self._high - self._low < 2 * self._height else 0
        onward = onward or (1 if (before - self._first or self._step) > 0 else -1)
        if (z - before) * onward > 0:
            return before + onward * min(abs(z - before), 2 * LONGEST_WAIT_MM), "no views came"
        steady = _alike(mass, self._mass, self._mass)
        if not steady and (masses := self._masses_at(z)) and _alike(mass, *masses):
            return z, ""  # it has backed up unseen
        if gap:  # by how much is not known, so its two sides are kept apart
            before = onward * max(onward * z for z in (self._low, self._high, self._finished) if z is not None)
            return before + onward * max((gap.views + 1) * abs(self._step), self._height * (not gap.views)), ""
        return before + self._step, "the position jumped back" * (not steady or turn > 1.5 * self._turn + 1e-6)

    def _masses_at(self, z: float) -> tuple[float, float] | None:
        cell = round(2 * z / self._height)
        near = [self._seen[other] for other in (cell - 1, cell, cell + 1) if other in self._seen]
        return (min(own[0] for own in near), max(own[1] for own in near)) if near else None

    def _compare(self, views: Views, number: int, z: float, mass: float) -> None:
        """Views of a place that has passed add nothing to it, so they must show what it held."""
        if not self._low <= z <= self._high or not self._seen:
            self._low, self._high, cell = min(self._low, z), max(self._high, z), round(2 * z / self._height)
            least, most = self._seen.get(cell, (mass, mass))
            self._seen[cell], self._strangers = (min(least, mass), max(most, mass)), 0
            if len(self._seen) > _REMEMBERED:
                del self._seen[next(iter(self._seen))]
        elif not (masses := self._masses_at(z)) or not _alike(mass, *masses):
            self._strangers += 1
            if self._strangers == _STRANGERS and masses:
                reason = "the encoder has stuck or slipped: views show something else than before"
                views.losses.append(Loss(reason, number, z=(float(z), float(z))))


def _alike(mass: float, least: float, most: float) -> bool:
    return bool(least / _UNLIKE - _FAINT < mass < most * _UNLIKE + _FAINT)
