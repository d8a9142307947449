"""Where things lie on the belt, as their shadows tell before anything is solved."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ...coverage import nearest_to_axis
from ...model.grid import Grid
from .conveyor import band_rows
from .views import Views


class Thing(NamedTuple):
    """In places: a slice's number times the belt's direction."""

    first: int
    last: int
    following: int | None  # the first of the next one


class Objects:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._votes = Counter[int]()  # for each slice, the bands of rows that show something there, less the others

    def add(self, views: Views) -> None:
        assert views.scan is not None
        geometry, rows = views.scan.geometry, band_rows(views.scan)
        height, columns = geometry.detector_shape
        middles = np.minimum(np.arange(0, height, rows) + (rows - 1) / 2, height - 1)
        z = nearest_to_axis(geometry, middles, (columns - 1) / 2)[:, :, 0, 2]
        slices, which = np.unique(np.rint((z - self._grid.origin[0]) / self._grid.voxel_size[0]), return_inverse=True)
        votes = np.ones(z.shape) if views.shadows is None else np.where(views.shadows > 0, 1, -1)
        self._votes.update(
            dict(
                zip(
                    slices.astype(int).tolist(),
                    np.bincount(which.ravel(), votes.ravel()).astype(int).tolist(),
                    strict=True,
                )
            )
        )

    def next(self, start: int, stop: int, direction: int, parting: int, begun: int | None) -> Thing | None:
        """The first between those places, which more than `parting` slices of air end. It may have `begun` before."""
        filled = [] if begun is None else [begun]
        for place in range(start, stop):  # where views are lost, an object is taken to go on
            if self._votes.get(place * direction, filled[-1:] == [place - 1]) > 0:
                filled.append(place)
        if not filled:
            return None
        ends = np.flatnonzero(np.diff(filled) > parting + 1)
        return (
            Thing(filled[0], filled[ends[0]], filled[ends[0] + 1]) if len(ends) else Thing(filled[0], filled[-1], None)
        )

    def forget(self, slices: range) -> None:
        for number in [number for number in self._votes if number in slices]:
            del self._votes[number]
