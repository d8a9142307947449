"""Some of a scan's rays: a rectangle of pixels in each of some views."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.arrays import beside, module_of
from .beam.spectrum import of_columns
from .detector import window
from .geometry import Geometry, select_views
from .scan import ScanData


@dataclass(frozen=True, eq=False)
class Window:
    views: np.ndarray  # ascending
    corners: np.ndarray  # the first row and column, as (1, 2); or for each view, where it follows something
    size: tuple[int, int]

    @classmethod
    def of_rows(cls, geometry: Geometry, views: np.ndarray, rows: slice = slice(None)) -> "Window":
        kept = range(geometry.detector_shape[0])[rows]
        return cls(views, np.array([[kept.start, 0]]), (len(kept), geometry.detector_shape[1]))

    @property
    def shape(self) -> tuple[int, int, int]:
        return (len(self.views), *self.size)

    @property
    def moves(self) -> bool:
        return len(self.corners) > 1

    @property
    def bounds(self) -> tuple[slice, slice]:
        """The rows and the columns that it ever takes."""
        rows, columns = map(slice, self.corners.min(axis=0).tolist(), (self.corners.max(axis=0) + self.size).tolist())
        return rows, columns

    def some(self, views: slice) -> "Window":
        return Window(self.views[views], self.corners[views] if self.moves else self.corners, self.size)

    def geometry(self, whole: Geometry) -> Geometry:
        rows, columns = (self.corners + np.subtract(self.size, 1) / 2).T
        middle = (rows[:, None], columns[:, None]) if self.moves else (rows[0], columns[0])
        return window(select_views(whole, self.views), middle, self.size, (1, 1))

    def of(self, scan: ScanData) -> ScanData:
        counts, blank, mask, background = map(self.cut, (scan._counts, scan.blank, scan.mask, scan.background))
        spectrum = of_columns(scan.spectrum, self.bounds[1])
        return ScanData(counts, blank, self.geometry(scan.geometry), mask, background, spectrum, scan._cuda_index)

    def shape_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Of what it cuts from an array of that shape."""
        varies = shape[0] > 1 or (self.moves and max(shape[1:]) > 1)
        return tuple(
            own if kept else 1 for own, kept in zip(self.shape, (varies, *np.greater(shape[1:], 1)), strict=True)
        )

    def copies(self) -> bool:
        return self.moves or self.views[-1] - self.views[0] >= len(self.views)

    def cut(self, array: Any) -> Any:
        """From an array that broadcasts to the counts, or None. Unless it `copies`, the two share their memory."""
        if array is None:
            return None

        def pixels(corner: list[int]) -> tuple[slice, ...]:
            each = zip(corner, self.size, array.shape[1:], strict=True)
            return tuple(slice(first, first + size) if length > 1 else slice(None) for first, size, length in each)

        with beside(array):
            if self.moves and max(array.shape[1:]) > 1:
                taken = module_of(array).empty(self.shape_of(array.shape), array.dtype)
                for place, (view, corner) in enumerate(zip(self.views.tolist(), self.corners.tolist(), strict=True)):
                    taken[place] = array[view * (len(array) > 1), *pixels(corner)]
                return taken
            array = array[:, *pixels(self.corners[0].tolist())]
            if len(array) == 1:
                return array
            return array[self.views] if self.copies() else array[self.views[0] : self.views[-1] + 1]
