"""Cutting a part into boxes, for any geometry. Each takes the rays that touch it, and an estimate of all the rest."""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ...algorithms.outside import Estimate
from ...coverage import resolution, stays_in_place, views_of_a_voxel, window_on
from ...coverage.field import fan_sides
from ...model.beam.spectrum import varies_by_column
from ...model.geometry import inheriting
from ...model.grid import Grid
from ...model.window import Window
from ...projectors.view_table import held_as_on
from ..extent import Extent
from . import Part, Rays
from .cutting import within
from .scans import Deferred

GUARD = 2  # coarse voxels that are solved beyond the kept ones, and take up what the estimate has wrong
_WIDEST_GUARD = 8  # likewise, beside a region, in which those errors have less room
REGION = 0.35  # of the padded grid's voxels. A box with more saves too little to pay for the estimate


class Box(NamedTuple):
    """Voxels are counted on the grid that the whole works on."""

    first: tuple[int, ...]
    stop: tuple[int, ...]


class Boxes:
    """`coarse` is the estimate's grid. Filtered backprojection needs none, and no guard, but whole rows."""

    def __init__(self, whole: Part, coarse: Grid | None) -> None:
        self._whole, self._grid, self._coarse = whole, whole.extent.grid, coarse
        self.kept = Box(*zip(*((own.start, own.stop) for own in whole.extent.crop), strict=True))
        steps = np.rint(np.divide(coarse.voxel_size if coarse else 0, self._grid.voxel_size)).astype(int)
        for sideways in range(_WIDEST_GUARD, GUARD - 1, -1):
            self._guard = steps * (GUARD, sideways, sideways)
            if self.work((1, 1, 1)) < REGION:
                break
        # Along each axis. Boxes that are thinner than their guard save little memory, for work that has no bound.
        self.most = np.maximum(np.subtract(self.kept.stop, self.kept.first) // np.maximum(self._guard, 2), 1).tolist()
        self.windows = lru_cache(maxsize=8)(self._windows)

    def cuts(self, counts: tuple[int, ...]) -> list[Box]:
        """So many along each axis, which solve about as many voxels each."""
        solved = self._guarded(self.kept)
        each = zip(*self.kept, *solved, self._guard.tolist(), counts, strict=True)
        stretches = []
        for first, stop, low, high, guard, count in each:
            inner = np.linspace(low + guard, high - guard, count + 1)
            edges = np.linspace(first, stop, count + 1) if inner[1] - inner[0] < 1 else [first, *inner[1:-1], stop]
            stretches.append(list(pairwise(np.unique(np.rint(edges)).astype(int).tolist())))
        return [Box(*zip(*ends, strict=True)) for ends in product(*stretches)]

    def work(self, counts: tuple[int, ...]) -> float:
        """About the voxels that are solved, over those of the whole's grid."""
        first, stop = self._guarded(self.kept)
        return float(np.prod(np.subtract(stop, first) + 2 * self._guard * np.subtract(counts, 1))) / self._grid.size

    def wanted(self, box: Box) -> Grid:
        return self._grid.box(*box)

    def _windows(self, box: Box) -> list[Window]:
        """Of each scan that sees the box."""
        solved, found = self._grid.box(*self._guarded(box)), []
        follows = solved.shape[1:] != self._grid.shape[1:]
        for rays in self._whole.rays:
            sideways = (
                follows and self._coarse is not None and not varies_by_column(rays.scan.spectrum)
            )  # a column keeps its spectrum
            if window_on(rays.scan.geometry, self.wanted(box)):
                found.append(window_on(rays.scan.geometry, solved, follows=(follows, sideways)))
        return list(filter(None, found))

    def part(self, box: Box, estimate: Estimate | None = None) -> Part:
        """For a box that every scan sees. The rays are deferred, and without the `estimate` it serves only to plan."""
        solved = self._guarded(box)
        margins = np.column_stack([np.subtract(box.first, solved.first), np.subtract(solved.stop, box.stop)])
        extent = Extent(self.wanted(box), tuple(map(tuple, margins.tolist())))
        each = zip(self._whole.rays, self.windows(box), strict=True)
        return Part(
            extent,
            tuple(
                _rays(*own, extent.grid, self._grid, estimate or (Estimate(self._coarse) if self._coarse else None))
                for own in each
            ),
        )

    def size(self, box: Box) -> int:
        first, stop = self._guarded(box)
        return math.prod(np.subtract(stop, first).tolist())

    def _guarded(self, box: Box) -> Box:
        first, stop = np.clip([box.first - self._guard, box.stop + self._guard], 0, self._grid.shape).tolist()
        # The estimate is poorest in the padding's last slices, so a sliver of those is solved too.
        if box.first[0] == self.kept.first[0] and first[0] <= self._guard[0]:
            first[0] = 0
        if box.stop[0] == self.kept.stop[0] and stop[0] >= self._grid.shape[0] - self._guard[0]:
            stop[0] = self._grid.shape[0]
        return Box(tuple(first), tuple(stop))


def _rays(whole: Rays, window: Window, grid: Grid, whole_grid: Grid, estimate: Estimate | None) -> Rays:
    geometry = inheriting(
        window.geometry(whole.scan.geometry),
        whole.scan.geometry,
        resolution,
        stays_in_place,
        views_of_a_voxel,
        fan_sides,
    )
    geometry = held_as_on(geometry, whole_grid)
    narrowed = window.moves or window.size[1] < whole.scan.geometry.detector_shape[1]
    gains = whole.gains and (whole.gains.in_window(window) if narrowed else whole.gains.of_rows(window.bounds[0]))
    return replace(
        whole,
        scan=Deferred(whole.scan, window, geometry),
        gains=gains,
        initial=whole.initial and within(*whole.initial, grid),
        left_out=window.cut(whole.left_out),
        views=window.views,
        outside=estimate and estimate.crossed_by(geometry),
        narrowed=narrowed,
    )
