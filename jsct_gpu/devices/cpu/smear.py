"""FDK's backprojection on the CPU. kernels/smear.cu has the same for a GPU."""

import math
from typing import Any

import numpy as np

from .runtime import inlined, kernel

_F: Any = np.float32
BEYOND = 1e-3  # what a view counts past its rows, for a voxel that no other view from there sees


@inlined
def _place(across: float, depth: float, distance: float, bend: float) -> tuple[float, float, float]:
    """The column, the rows for each step up, and the weight."""
    if bend:
        square = across * across + depth * depth
        return math.atan2(across, depth) / bend, distance / math.sqrt(square), _F(1) / square
    return across * distance / depth, distance / depth, distance / (depth * depth)


@inlined
def _between(place: float, last: int) -> tuple[Any, Any, float]:
    """The two samples around it, unsigned so that indexing needs no test, and how far it is from the first."""
    place = min(max(place, _F(0)), _F(last))
    low = int(place)
    return np.uint64(low), np.uint64(min(low + 1, last)), place - _F(low)


@kernel
def smear(
    rows: Any, table: Any, bend: float, volumes: tuple, shape: tuple, helical: bool, start: int, stop: int
) -> None:
    """Over the lines of y from `start` to `stop`. `rows` are (view, column, row), so a stack reads along memory."""
    (sums, weights), (nz, _, nx), (_, width, height) = volumes, shape, rows.shape
    middle, per_row, one = _F((height - 1) / 2), _F(2 / height), _F(1)
    for y in range(start, stop):
        for view in range(len(rows)):
            t, frame = table[view], rows[view]
            ups, acrosses, depths = (
                (t[0], t[1] * _F(y) + t[3]),
                (t[4], t[5] * _F(y) + t[7]),
                (t[8], t[9] * _F(y) + t[11]),
            )
            rise, drift, recession, foot, axis, distance, counts = t[2], t[6], t[10], t[12], t[13], t[14], t[15]
            upright = abs(drift) + abs(recession) < 1e-7
            for x in range(nx):
                up, across, depth = (
                    ups[0] * _F(x) + ups[1],
                    acrosses[0] * _F(x) + acrosses[1],
                    depths[0] * _F(x) + depths[1],
                )
                column, scale, weight = _place(across, depth, distance, bend)
                (left, right, on), inside = _between(axis + column, width - 1), 0 <= axis + column < width - 1
                stack, first, last = np.uint64((y * nx + x) * nz), 0, nz
                if helical:
                    level, reach = ((middle - foot) / scale - up) / rise, abs(height / scale / rise)
                    first, last = int(min(max(level - reach, 0), nz)), int(min(max(level + reach + 2, 0), nz))
                for z in range(np.uint64(first), np.uint64(last)):
                    if not upright:
                        column, scale, weight = _place(
                            across + drift * _F(z), depth + recession * _F(z), distance, bend
                        )
                        (left, right, on), inside = _between(axis + column, width - 1), 0 <= axis + column < width - 1
                    if not inside:
                        continue
                    row, share = foot + (up + rise * _F(z)) * scale, counts
                    if helical:
                        far = abs(row - middle) * per_row
                        within, near = max(one - far * far, _F(0)), max(_F(2) - far, _F(0))
                        share *= within * within + _F(BEYOND) * near * near
                        weights[stack + z] += share
                    low, high, higher = _between(row, height - 1)
                    below = frame[left, low] + on * (frame[right, low] - frame[left, low])
                    above = frame[left, high] + on * (frame[right, high] - frame[left, high])
                    sums[stack + z] += share * weight * (below + higher * (above - below))
