"""Cutting a part into slabs that need nothing else: the rays that touch some slices, on all that those rays cross.

The slices that are kept then come out as they would in the whole. docs/benchmarks/slabs.md says how closely.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...coverage import resolution, view_heights
from ...model.geometry import Geometry
from ...model.grid import Grid
from ...model.window import Window
from ...support.sampling import evenly
from ..extent import Extent, row_heights
from . import Part, Rays
from .scans import Deferred

GUARD = 2  # slices beyond the kept ones whose rays are taken too; with one, a dense object shows the seam
_WORTHWHILE = 0.6  # of the slices, the most that the thinnest slabs of a circular scan may need


class Cut(NamedTuple):
    """Slices are counted on the grid that the whole works on."""

    kept: range
    crossed: range  # by its rays
    chosen: list[tuple[np.ndarray, slice]]  # of each scan that has any: the views, and the rows


class Cutter:
    def __init__(self, whole: Part) -> None:
        self.whole, self._grid = whole, whole.extent.grid
        self.solved = range(self._grid.shape[0])[whole.extent.crop[0]]  # the slices that are wanted, and are not air
        self.shift = whole.extent.trim[0][0] - whole.extent.padding[0][0]  # to their numbers on the wanted grid
        self._heights = [row_heights(rays.scan.geometry, self._grid) for rays in whole.rays]

    def cut(self, kept: range) -> Cut:
        chosen, first, stop = [], kept.start, kept.stop
        for low, high in self._heights:
            touching = (high > kept.start - 1 - GUARD) & (low < kept.stop + GUARD)
            if touching.any():
                views, rows = np.flatnonzero(touching.any(axis=1)), np.flatnonzero(touching.any(axis=0))
                chosen.append((views, window := slice(int(rows[0]), int(rows[-1]) + 1)))
                first = min(first, math.floor(np.nanmin(low[views, window])))
                stop = max(stop, math.ceil(np.nanmax(high[views, window])) + 1)
        return Cut(kept, range(first, stop), chosen)

    def cuts(self, count: int) -> list[Cut]:
        """Of equal work. The two at the ends have one overlap less, and so keep more."""
        first, stop = self.solved.start, self.solved.stop
        if len(even := self._cuts_at(np.linspace(first, stop, count + 1))) < 3:
            return even
        inner = even[len(even) // 2]
        overlap = min((len(inner.crossed) - len(inner.kept)) / 4, len(inner.kept) / 2)
        return self._cuts_at(np.array([first, *np.linspace(first + overlap, stop - overlap, count + 1)[1:-1], stop]))

    def is_worthwhile(self) -> bool:
        """Not in a wide circular cone, where each slab would be most of the whole volume."""
        if all(travel(rays.scan.geometry, self._grid) > 1 for rays in self.whole.rays):
            return True
        thin, total = [self.cut(self.solved[n : n + 1]) for n in evenly(len(self.solved), 7)], self._grid.shape[0]
        return max((len(self._within_grid(cut)) for cut in thin if cut.chosen), default=total) <= _WORTHWHILE * total

    def work(self, cuts: list[Cut]) -> float:
        """Over that of the whole."""
        return sum(len(self._within_grid(cut)) for cut in cuts) / self._grid.shape[0]

    def wanted(self, cut: Cut) -> Grid:
        return self.whole.extent.wanted.slices(cut.kept.start + self.shift, cut.kept.stop + self.shift)

    def part(self, cut: Cut) -> Part:
        """For a cut that has rays of every scan. Those are deferred."""
        whole, kept, crossed = self.whole.extent, cut.kept, self._within_grid(cut)
        margins = kept.start - crossed.start, crossed.stop - kept.stop
        padding, trim = ((max(sign * margins[0], 0), max(sign * margins[1], 0)) for sign in (1, -1))
        extent = Extent(self.wanted(cut), (padding, *whole.padding[1:]), trim=(trim, *whole.trim[1:]))
        rays = []
        for index, (own, (views, rows)) in enumerate(zip(self.whole.rays, cut.chosen, strict=True)):
            window, gains = Window.of_rows(own.scan.geometry, views, rows), own.gains and own.gains.of_rows(rows)
            initial, left_out = own.initial and within(*own.initial, extent.grid), window.cut(own.left_out)
            rays.append(Rays(Deferred(own.scan, window), gains, initial, left_out, views, self._owned(cut, index)))
        first, stop = (None if math.isinf(end) else max(int(end) - crossed.start, 0) for end in self._share(cut))
        return Part(extent, tuple(rays), slice(first, stop))

    def rest(self, cuts: list[Cut]) -> Part | None:
        """The rays that no cut counts in its objective, since they pass through air alone, on one slice of air."""
        rays = []
        for index, own in enumerate(self.whole.rays):
            left = np.ones((*own.scan.geometry.shape[:2], 1), bool)
            for cut in cuts:
                views, rows = cut.chosen[index]
                left[views, rows] &= ~self._owned(cut, index)
            views = np.union1d(np.flatnonzero(left.any(axis=(1, 2))), [0])
            window = Window.of_rows(own.scan.geometry, views)
            rays.append(Rays(Deferred(own.scan, window), own.gains, None, window.cut(own.left_out), views, left[views]))
        found = any(own.owned is not None and own.owned.any() for own in rays)
        return Part(Extent(self._grid.slices(0, 1)), tuple(rays), slice(0)) if found else None

    def _share(self, cut: Cut) -> tuple[float, float]:
        """The slices whose objective it counts. Those at the ends count all that lies beyond, too."""
        first, stop = cut.kept.start, cut.kept.stop
        return first if first > self.solved.start else -math.inf, stop if stop < self.solved.stop else math.inf

    def _owned(self, cut: Cut, scan: int) -> np.ndarray:
        """Of the cut's rays of that scan. A row of a view belongs to the slab in which its middle lies."""
        (first, stop), (low, high), chosen = self._share(cut), self._heights[scan], cut.chosen[scan]
        middle = (low[chosen] + high[chosen] + 1)[..., None] / 2
        return (middle >= first) & (middle < stop)

    def _cuts_at(self, edges: np.ndarray) -> list[Cut]:
        cuts = (self.cut(range(*ends)) for ends in pairwise(np.unique(np.rint(edges)).astype(int).tolist()))
        return [cut for cut in cuts if cut.chosen]

    def _within_grid(self, cut: Cut) -> range:
        return range(max(cut.crossed.start, 0), min(cut.crossed.stop, self._grid.shape[0]))


def detector_height(geometry: Geometry, grid: Grid) -> float:
    """At the axis, in slices."""
    return resolution(geometry)[0] * geometry.detector_shape[0] / grid.voxel_size[0]


def travel(geometry: Geometry, grid: Grid) -> float:
    """How far the views move along z, in detector heights."""
    return float(np.ptp(view_heights(geometry))) / grid.voxel_size[0] / detector_height(geometry, grid)


def within(volume: np.ndarray, grid: Grid, other: Grid) -> tuple[np.ndarray, Grid]:
    shared = grid.overlap(other)[0]
    return volume[shared], grid.box([own.start for own in shared], [own.stop for own in shared])
