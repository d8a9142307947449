"""Filtered backprojection as a method in its own right: FDK, with short scans, half fans and helices.

docs/toolkit.md has the method. Rows are filtered on the host, and backprojected voxel by voxel on the device.
"""

import math
from typing import Any

import numpy as np

from ...coverage import field_radius, stays_in_place
from ...model.options import Options
from ..optimizer import Optimizer
from ..problem import Problem
from .filtering import RowFilter
from .orbit import Orbit

_RAYS_AT_ONCE = 1 << 19


class FilteredBackprojection(Optimizer):
    """On a helix the subsets are sectors of the circle. From each, a voxel takes the mean of the views that see it."""

    @staticmethod
    def volume_count(options: Options, volume_size: int) -> int:
        return 3

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self.x, self.fresh, self._weights = (self.backend.new_volume() for _ in range(3))

    @property
    def chosen(self) -> dict[str, Any]:
        return {}

    def run_pass(self, index: int) -> bool:
        problem, backend, geometry, xp = self.problem, self.backend, self.problem.system.geometry, self.backend.xp
        lit = (
            np.array([problem.data.blank_of(view).any() for view in np.arange(geometry.views)[:, None]])
            if problem.data.blank_varies
            else None
        )
        orbit, helical = Orbit(geometry, lit), not stays_in_place(geometry)
        filtered = RowFilter(orbit, backend.grid, self.options.filter or "ramp")
        sums, weights = (self.fresh, self._weights) if helical else (self.x, None)
        step = max(_RAYS_AT_ONCE // math.prod(geometry.detector_shape), 1)
        for _, blocks in problem.subsets(range(problem.subset_count)):
            share = 0.0
            for block in blocks:
                share += float(orbit.shares[block.views].sum())
                for start in range(0, len(block.views), step):
                    views, data = block.views[start : start + step], block.data.views(start, start + step)
                    rows = filtered(views, backend.download(data.counts), backend.download(data.blank))
                    table = orbit.table(views, backend.grid, filtered.margin)
                    backend.smear(backend.take(rows), backend.take(table), orbit.bend, sums, weights)
            if weights is not None:
                sums /= xp.maximum(weights, 1e-30, out=weights)
                sums *= share
                self.x += sums
                sums.fill(0)
                weights.fill(0)
        _, y, x = backend.grid.coordinates()
        backend.shaped(self.x)[...] *= backend.take(np.float32(np.hypot(y[:, None], x) <= field_radius(geometry)))
        return False
