"""The views of a belt that are still needed, and how far the belt has come."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...coverage import view_angles, view_heights
from ...model.geometry import select_views
from ...model.grid import Grid
from ...model.scan import ScanData
from ...support import checks
from ...support.errors import InputError, warn
from ..extent import row_heights
from ..parts.cutting import detector_height
from ..parts.scans import joined, part_of

_LONGEST_PIECE, _CHUNK = 1.5, 0.25  # detector heights: a piece that is longer than the first is taken in such chunks
_MOST_VIEWS = 4096  # in a chunk, which bounds its memory while the belt stands
_REPEATS, _SAME_ANGLE, _SAME_PLACE = 4, math.radians(0.1), 1 / 64  # the last in detector heights
_LEAST_JUMP, _JUMP = 0.05, 8.0  # views are lost where the belt jumps by both: detector heights, and usual steps


class _Chunk(NamedTuple):
    scan: ScanData
    spans: np.ndarray  # each view's lowest and highest slice of the grid; NaN if it passes beside
    rays: list[tuple[int, int]]  # each view's angle and place, rounded


class HeldViews:
    """`start`, `source` and `passed` are in slices times `direction`, which is 0 until the belt has moved."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._chunks = grid, list[_Chunk]()
        self._repeats = Counter[tuple[int, int]]()
        self._form: dict[str, Any] = {}
        self._places = np.zeros(0)  # the first, the least, the greatest and the latest
        self.reach, self._usual_step = 0.0, 0.0
        self._lost: list[tuple[float, float]] = []
        self.views, self.direction, self.height = 0, 0, 1.0

    @property
    def start(self) -> float:
        return self.direction * self._places[0]

    @property
    def source(self) -> float:
        return max(self.direction * self._places[1:3])

    @property
    def passed(self) -> float:
        """No ray still to come reaches back to here."""
        return self.source - self.reach

    def add(self, index: int, piece: ScanData) -> Iterator[float]:
        """After each chunk of the piece, yields how far the next will probably take the belt."""
        self._check(index, checks.instance(f"piece {index}", piece, ScanData))
        places = (view_heights(piece.geometry) - self._grid.origin[0]) / self._grid.voxel_size[0]
        labels: np.ndarray = np.arange(len(places)) // _MOST_VIEWS
        if np.ptp(places) > _LONGEST_PIECE * self.height:
            labels = labels + np.maximum.accumulate(np.abs(places - places[0])) // (_CHUNK * self.height)
        for views in np.split(np.arange(len(places)), np.flatnonzero(np.diff(labels)) + 1):
            travel = self._follow(places[views])
            self._hold(piece, views, places[views])
            yield travel

    def touching(self, low: float, high: float) -> ScanData | None:
        chosen = [(chunk.scan, np.flatnonzero(self._reaches(chunk, low, high))) for chunk in self._chunks]
        scans = [
            scan if len(views) == scan.geometry.views else part_of(scan, views) for scan, views in chosen if len(views)
        ]
        return joined(scans) if scans else None

    def forget_before(self, place: float) -> None:
        chunks, self._chunks = self._chunks, []
        for chunk in chunks:
            if self._reaches(chunk, place, math.inf).any():
                self._chunks.append(chunk)
            else:
                self._repeats -= Counter(chunk.rays)
        self._lost = [ends for ends in self._lost if max(np.multiply(ends, self.direction)) + self.reach > place]

    def lost_between(self, first: int, stop: int) -> list[list[float]]:
        """The stretches of z, in millimetres, that lost views would have seen, if they touch those slices."""
        seen = [(min(ends) - self.reach, max(ends) + self.reach) for ends in self._lost]
        near = [ends for ends in seen if max(f := np.multiply(ends, self.direction)) > first - 1 and min(f) < stop]
        return [[self._millimetres(end) for end in ends] for ends in near]

    def _reaches(self, chunk: _Chunk, low: float, high: float) -> np.ndarray:
        spans = (self.direction * chunk.spans)[:, :: self.direction]
        return (spans[:, 1] > low) & (spans[:, 0] < high)

    def _check(self, index: int, piece: ScanData) -> None:
        geometry = piece.geometry
        detector = geometry.detector_shape, geometry.detector_radius, geometry.beam
        form = {"detector": detector, "spectrum": piece.spectrum, "device": piece._cuda_index}
        if not self._form:
            self._form = form
            self.height = max(detector_height(geometry, self._grid), 1.0)
        for name, value in form.items():
            if value != self._form[name]:
                raise InputError(f"piece {index} has the {name} {value}, and the first had {self._form[name]}")

    def _follow(self, places: np.ndarray) -> float:
        """Notes where the belt is and where it has jumped. Returns how far it went, without the jumps."""
        before = self._places if self.views else np.full(4, places[0])
        path, self.views = np.append(before[3], places), self.views + len(places)
        steps = np.abs(np.diff(path))
        usual = max(self._usual_step, float(np.median(steps[1:])) if len(steps) > 2 else 0.0)
        jumps = (steps > max(_LEAST_JUMP * self.height, _JUMP * usual)) & (usual > 0)
        for index in np.flatnonzero(jumps):
            self._lost.append((path[index], path[index + 1]))
            low, high = sorted(map(self._millimetres, self._lost[-1]))
            warn(f"no views came from z = {low:.5g} to {high:.5g} mm, so the slices near there are incomplete")
        self._usual_step = max(usual, float(steps[~jumps].max(initial=0)))
        self._places = np.array([before[0], min(before[1], places.min()), max(before[2], places.max()), places[-1]])
        if not self.direction and abs(moved := places[-1] - before[0]) > _CHUNK * self.height:
            self.direction = 1 if moved > 0 else -1
        return float(steps[~jumps].sum())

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
            self._chunks.append(_Chunk(scan, spans, rays))

    def _millimetres(self, place: float) -> float:
        return float(self._grid.origin[0] + place * self._grid.voxel_size[0])
