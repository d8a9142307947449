"""Telling the bags on a belt apart, by the air between them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from ...model.grid import Grid
from ...results import Result
from ...support.errors import warn
from ..verdict import joined_fit, worst_status
from .split import joined_history

_FEWEST_VOXELS = 4
_LONGEST_MM = 5000


class Bags:
    """A bag ends after `gap` millimetres with nothing above `threshold`, and keeps half of that air on each side."""

    def __init__(self, grid: Grid, gap: float, threshold: float) -> None:
        self._grid, self._threshold = grid, threshold
        self._gap = max(math.ceil(gap / grid.voxel_size[0]), 2)
        self._slices: list[tuple[int, np.ndarray, Result]] = []  # each with its number, and the account of its slab
        self._empty = 0  # at the end of those
        self.is_open = False

    def add(self, slab: Result, direction: int, after: float) -> list[Result]:
        """The bags that have ended. Slices whose number times `direction` is not beyond `after` are passed over."""
        first = round((slab.grid.origin[0] - self._grid.origin[0]) / self._grid.voxel_size[0])
        account, ended = replace(slab, volume=np.zeros((1, 1, 1)), grid=Grid(1, 1)), []
        for number, plane in list(enumerate(slab.volume, first))[::direction]:
            if number * direction <= after:
                continue
            filled = (
                bool(slab.history) and np.count_nonzero(uniform_filter(plane, 3) > self._threshold) >= _FEWEST_VOXELS
            )
            self._slices.append((number, plane.copy(), account))
            self._empty, self.is_open = 0 if filled else self._empty + 1, self.is_open or bool(filled)
            if (
                too_long := len(self._slices) * self._grid.voxel_size[0]
                > _LONGEST_MM + self._gap * self._grid.voxel_size[0]
            ):
                warn(
                    f"{_LONGEST_MM} mm of belt show no gap, so they are written as one bag. Check --gap and --threshold"
                )
            if self.is_open and (too_long or self._empty >= self._gap):
                ended.append(self.close())
            elif not self.is_open:
                del self._slices[: -(self._gap // 2)]
        return ended

    def close(self) -> Result:
        count = len(self._slices) - max(self._empty - self._gap // 2, 0)
        numbers, planes, slabs = zip(*sorted(self._slices[:count], key=lambda each: each[0]), strict=True)
        self._slices, self.is_open = self._slices[count:], False
        accounts = list({id(slab): slab for slab in slabs}.values())
        history = joined_history([slab.history for slab in accounts])
        lost = sorted({tuple(ends) for slab in accounts for ends in slab.settings["lost"]})
        settings: dict[str, Any] = max(accounts, key=lambda slab: len(slab.history)).settings
        return Result(
            np.stack(planes),
            self._grid.slices(numbers[0], numbers[-1] + 1),
            history=history,
            settings=settings | {"slabs": len(accounts), "lost": list(map(list, lost))},
            status=worst_status(slab.status for slab in accounts),
            fit=joined_fit([(None, slab.fit) for slab in accounts]),
        )
