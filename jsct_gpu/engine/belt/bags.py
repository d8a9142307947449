"""Telling the bags on a belt apart, by the air between them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from ...model.grid import Grid
from ...support.errors import warn
from ..parts.merging import Merger
from ..solution import Solution
from .slicing import Passage

_FEWEST_VOXELS = 4  # in a slice, so that a speck of noise opens no bag
_LONGEST_MM = 5000  # longer than any baggage; it bounds the memory when no gap comes


class Bag(NamedTuple):
    solution: Solution  # whose `lost` also names where it is cut
    slices: range
    last: int  # the last place that is dealt with, once it is written
    faults: list[str]
    goes_on: bool  # it was too long, and the next begins within it


class Bags:
    """A bag ends after `gap` millimetres with nothing above `threshold`, and keeps half of that air on each side.

    A place is a slice's number times `direction`. With `within_a_bag`, the first slice goes on with one that was cut.
    """

    def __init__(self, grid: Grid, gap: float, threshold: float, *, within_a_bag: bool = False) -> None:
        self._grid, self._threshold = grid, threshold
        self._gap = max(math.ceil(gap / grid.voxel_size[0]), 2)
        self._slabs: list[tuple[range, Solution]] = []  # that are still needed, each with its places
        self._places = range(0)  # that the next bag will have, so far
        self._filled: tuple[int, int] | None = None  # the first and the last of those that hold something
        self._cuts: set[int] = set()  # places at which it is cut
        self._within_a_bag, self._seen_to = within_a_bag, math.inf
        self.direction = 1

    @property
    def is_open(self) -> bool:
        return self._filled is not None

    @property
    def is_unfinished(self) -> bool:
        """The open bag reaches to where views are still to come."""
        return self._filled is not None and self._filled[1] >= self._seen_to

    @property
    def finished_to(self) -> int:
        return self._places.start - 1

    def add(self, passage: Passage) -> list[Bag]:
        """The bags that have ended."""
        slab, places, self._seen_to = passage.solution, passage.places, passage.seen[1]
        self._slabs = [
            *(each for each in self._slabs if self._places and each[0].stop > self._places[0]),
            (places, slab),
        ]
        self.direction, ended = passage.direction, []
        for place, plane in zip(places, slab.volumes[0][:: self.direction], strict=True):
            self._places = range(self._places.start if self._places else place, place + 1)
            if self._is_filled(plane) if slab.passes else bool(slab.unmatched):
                self._filled = (self._filled or (place,))[0], place
                if self._within_a_bag or not passage.seen[0] < place < passage.seen[1]:
                    self._cuts.add(place)
            self._within_a_bag = False
            if self._filled is None:
                self._places = self._places[-(self._gap // 2) :]
            elif place - self._filled[1] >= self._gap and not self.is_unfinished:
                ended.append(self.close())
            elif len(self._places) - self._gap > _LONGEST_MM / self._grid.voxel_size[0] and place == self._filled[1]:
                warn(f"{_LONGEST_MM} mm of belt show no gap, and are written as one bag. Check --gap and --threshold")
                self._within_a_bag = True
                ended.append(self.close(cut=True))
        return ended

    def turn(self) -> list[Bag]:
        """The next slices lie at the belt's other end."""
        ended = [self.close()] if self.is_open else []
        self._places, self._slabs = range(0), []
        return ended

    def _is_filled(self, plane: np.ndarray) -> bool:
        return bool(np.count_nonzero(uniform_filter(plane, 3) > self._threshold) >= _FEWEST_VOXELS)

    def close(self, *, cut: bool = False) -> Bag:
        assert self._filled is not None
        (first, last), cuts = self._filled, self._cuts | ({self._filled[1]} if cut else set())
        count = last + self._gap // 2 + 1 - self._places.start
        own, self._places, self._filled, self._cuts = self._places[:count], self._places[count:], None, set()
        low, high = sorted((own[0] * self.direction, own[-1] * self.direction))
        slabs = [slab for places, slab in self._slabs if places.start < own.stop and own.start < places.stop]
        merger = Merger(self._grid.slices(low, high + 1), len(slabs[0].volumes))
        for slab in slabs:
            merger.add(slab)
        whole, (bottom, top) = merger.solution(), self._stretch(first - 0.5, last + 0.5)
        lost = [ends for ends in whole.lost or () if ends[0] <= top and ends[1] >= bottom]
        faults = ["views were lost"] * bool(lost) + ["it is cut"] * bool(cuts)
        runs = np.split(ordered := np.array(sorted(cuts)), np.flatnonzero(np.diff(ordered) > 1) + 1) if cuts else []
        lost += [self._stretch(run[0], run[-1]) for run in runs]
        done = max(min(own[-1], self._seen_to - 1), last)
        return Bag(replace(whole, lost=sorted(lost)), range(low, high + 1), int(done), faults, self._within_a_bag)

    def _stretch(self, *places: float) -> list[float]:
        return sorted(float(self._grid.origin[0] + own * self.direction * self._grid.voxel_size[0]) for own in places)
