"""The views of a belt that are still needed, and how far the belt has come."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...coverage import view_angles, view_heights
from ...model.geometry import select_views
from ...model.grid import Grid
from ...model.scan import ScanData
from ..extent import row_heights
from ..parts.cutting import detector_height
from ..parts.scans import joined, part_of

_LONGEST_PIECE, _CHUNK = 1.5, 0.25  # detector heights: a piece that is longer than the first is taken in such chunks
_MOST_VIEWS = 4096  # in a chunk, which bounds its memory while the belt stands
_REPEATS, _SAME_ANGLE, _SAME_PLACE = 4, math.radians(0.1), 1 / 64  # the last in detector heights
_UNDER_WAY = 2.0  # detector heights of travel that tell the direction; a belt may back up by less at its start


class _Chunk(NamedTuple):
    scan: ScanData
    spans: np.ndarray  # each view's lowest and highest slice of the grid; NaN if it passes beside
    places: np.ndarray
    rays: list[tuple[int, int]]  # each view's angle and place, rounded


class HeldViews:
    """Places are in slices times `direction`, which its owner sets. `heading` is 0 until the belt has moved."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._chunks = grid, list[_Chunk]()
        self._repeats = Counter[tuple[int, int]]()
        self._least, self._greatest, self._latest = math.inf, -math.inf, math.nan
        self._lost: list[tuple[float, float]] = []
        self.direction, self.heading, self.height, self.reach = 0, 0, 1.0, 0.0

    @property
    def rear(self) -> float:
        return self._least if self.direction > 0 else -self._greatest

    @property
    def front(self) -> float:
        return self._greatest if self.direction > 0 else -self._least

    @property
    def latest(self) -> float:
        return self._latest * self.direction

    @property
    def passed(self) -> float:
        """No ray still to come reaches back to here."""
        return self.front - self.reach

    def add(self, piece: ScanData) -> Iterator[float]:
        """After each chunk of the piece, yields how far the next will probably take the belt."""
        if math.isnan(self._latest):
            self.height = max(detector_height(piece.geometry, self._grid), 1.0)
        places = (view_heights(piece.geometry) - self._grid.origin[0]) / self._grid.voxel_size[0]
        labels: np.ndarray = np.arange(len(places)) // _MOST_VIEWS
        if np.ptp(places) > _LONGEST_PIECE * self.height:
            labels = labels + np.cumsum(np.abs(np.diff(places, prepend=places[0]))) // (_CHUNK * self.height)
        for views in np.split(np.arange(len(places)), np.flatnonzero(np.diff(labels)) + 1):
            own = places[views]
            steps, self._latest = np.abs(np.diff(own, prepend=self._latest)), float(own[-1])
            self._least, self._greatest = min(self._least, own.min()), max(self._greatest, own.max())
            self.find_heading(_UNDER_WAY)
            self._hold(piece, views, own)
            yield float(steps[steps < self.height / 2].sum())

    def find_heading(self, travel: float = _CHUNK) -> None:
        if not self.heading and self._greatest - self._least > travel * self.height:
            self.heading = 1 if 2 * self._latest > self._least + self._greatest else -1

    def lose(self, z: tuple[float, float]) -> None:
        first, last = ((end - self._grid.origin[0]) / self._grid.voxel_size[0] for end in z)
        self._lost.append((first, last))

    def touching(self, low: float, high: float) -> ScanData | None:
        return self._chosen([self._reaches(chunk, low, high) for chunk in self._chunks])

    def taken_within(self, low: float, high: float) -> ScanData | None:
        """The views whose middle lies there, which see the least of what lies beside."""
        places = (self.direction * chunk.places for chunk in self._chunks)
        return self._chosen([(own >= low) & (own <= high) for own in places])

    def forget_between(self, low: float, high: float) -> None:
        """What reaches beyond `low` is kept too, since a belt may come back past its start."""
        chunks, self._chunks = self._chunks, []
        for chunk in chunks:
            if (self._reaches(chunk, high, math.inf) | self._reaches(chunk, -math.inf, low)).any():
                self._chunks.append(chunk)
            else:
                self._repeats -= Counter(chunk.rays)
        places = ((ends, np.multiply(ends, self.direction)) for ends in self._lost)
        self._lost = [ends for ends, own in places if max(own) + self.reach > high or min(own) - self.reach < low]

    def lost_between(self, first: int, stop: int) -> list[list[float]]:
        """The stretches of z, in millimetres, that lost views would have seen, if they touch those slices."""
        seen = [(min(ends) - self.reach, max(ends) + self.reach) for ends in self._lost]
        near = [ends for ends in seen if max(f := np.multiply(ends, self.direction)) > first - 1 and min(f) < stop]
        return [[self._millimetres(end) for end in ends] for ends in near]

    def _chosen(self, wanted: list[np.ndarray]) -> ScanData | None:
        scans = [
            chunk.scan if own.all() else part_of(chunk.scan, np.flatnonzero(own))
            for chunk, own in zip(self._chunks, wanted, strict=True)
            if own.any()
        ]
        return joined(scans) if scans else None

    def _reaches(self, chunk: _Chunk, low: float, high: float) -> np.ndarray:
        spans = (self.direction * chunk.spans)[:, :: self.direction]
        return (spans[:, 1] > low) & (spans[:, 0] < high)

    def _hold(self, piece: ScanData, views: np.ndarray, places: np.ndarray) -> None:
        """A belt that stands still repeats its rays, and only the first few of those are kept."""
        angles = np.rint(view_angles(select_views(piece.geometry, views)) / _SAME_ANGLE).astype(int).tolist()
        kept, rays = [], []
        for index, ray in enumerate(
            zip(angles, np.rint(places / (_SAME_PLACE * self.height)).astype(int).tolist(), strict=True)
        ):
            if self._repeats[ray] < _REPEATS:
                self._repeats[ray] += 1
                kept.append(index)
                rays.append(ray)
        if kept:
            scan = part_of(piece, views[kept])
            low, high = row_heights(scan.geometry, self._grid)
            spans = np.column_stack([np.fmin.reduce(low, axis=1), np.fmax.reduce(high, axis=1)])
            self.reach = float(np.fmax.reduce(np.abs(spans - places[kept, None]), axis=None, initial=self.reach))
            self._chunks.append(_Chunk(scan, spans, places[kept], rays))

    def _millimetres(self, place: float) -> float:
        return float(self._grid.origin[0] + place * self._grid.voxel_size[0])
