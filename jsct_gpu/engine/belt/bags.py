"""Telling the bags on a belt apart, by the air between them."""

import math

import numpy as np
from scipy.ndimage import uniform_filter

from ...model.grid import Grid
from ...support.errors import warn
from ..parts.merging import Merger
from ..solution import Solution

_FEWEST_VOXELS = 4  # in a slice, so that a speck of noise opens no bag
_LONGEST_MM = 5000  # longer than any baggage; it bounds the memory when no gap comes


class Bags:
    """A bag ends after `gap` millimetres with nothing above `threshold`, and keeps half of that air on each side.

    A place is a slice's number times `direction`. Those up to `after` are passed over.
    """

    def __init__(self, grid: Grid, gap: float, threshold: float, after: float) -> None:
        self._grid, self._threshold, self._after = grid, threshold, after
        self._gap = max(math.ceil(gap / grid.voxel_size[0]), 2)
        self._slabs: list[tuple[range, Solution]] = []  # that are still needed, each with its places
        self._places = range(0)  # that the next bag will have, so far
        self._empty = 0  # at the end of those
        self.is_open, self.direction = False, 1

    def add(self, slab: Solution) -> list[tuple[Solution, int]]:
        """The bags that have ended, each with its last place."""
        height = self._grid.voxel_size[0]
        first = round((slab.grid.origin[0] - self._grid.origin[0]) / height)
        start = first if self.direction > 0 else 1 - first - slab.grid.shape[0]
        places, ended = range(start, start + slab.grid.shape[0]), []
        self._slabs = [
            *(each for each in self._slabs if self._places and each[0].stop > self._places[0]),
            (places, slab),
        ]
        for place, plane in zip(places, slab.volumes[0][:: self.direction], strict=True):
            if place <= self._after:
                continue
            filled = self._is_filled(plane) if slab.passes else bool(slab.unmatched)
            self._places = range(self._places.start if self._places else place, place + 1)
            self._empty, self.is_open = 0 if filled else self._empty + 1, self.is_open or filled
            if too_long := len(self._places) - self._gap > _LONGEST_MM / height:
                warn(f"{_LONGEST_MM} mm of belt show no gap, and are written as one bag. Check --gap and --threshold")
            if self.is_open and (too_long or self._empty >= self._gap):
                ended.append(self.close())
            elif not self.is_open:
                self._places = self._places[-(self._gap // 2) :]
        return ended

    def _is_filled(self, plane: np.ndarray) -> bool:
        return bool(np.count_nonzero(uniform_filter(plane, 3) > self._threshold) >= _FEWEST_VOXELS)

    def close(self) -> tuple[Solution, int]:
        count = len(self._places) - max(self._empty - self._gap // 2, 0)
        own, self._places, self.is_open = self._places[:count], self._places[count:], False
        low, high = sorted((own[0] * self.direction, own[-1] * self.direction))
        slabs = [slab for places, slab in self._slabs if places.start < own.stop and own.start < places.stop]
        merger = Merger(self._grid.slices(low, high + 1), len(slabs[0].volumes))
        for slab in slabs:
            merger.add(slab)
        return merger.solution(), own[-1]
