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
    """`rows` are (view, column, row) here, so that a stack of voxels reads along memory."""
    (sums, weights), (nz, _, nx), (_, width, height) = volumes, shape, rows.shape
    middle, per_row, one = _F((height - 1) / 2), _F(2 / height), _F(1)
    for stack in range(start, stop):
        y, x = _F(stack // nx), _F(stack % nx)
        own_sums, own_weights = sums[stack * nz : (stack + 1) * nz], weights[stack * nz : (stack + 1) * nz]
        for view in range(len(rows)):
            t, frame = table[view], rows[view]
            up, across = t[0] * x + t[1] * y + t[3], t[4] * x + t[5] * y + t[7]
            depth, upright = t[8] * x + t[9] * y + t[11], abs(t[6]) + abs(t[10]) < 1e-7
            column, scale, weight = _place(across, depth, t[14], bend)
            (left, right, on), inside = _between(t[13] + column, width - 1), 0 <= t[13] + column < width - 1
            rise, foot, counts, first, last = t[2], t[12], t[15], 0, nz
            if helical:
                level, reach = ((middle - foot) / scale - up) / rise, abs(height / scale / rise)
                first, last = int(min(max(level - reach, 0), nz)), int(min(max(level + reach + 2, 0), nz))
            for z in range(np.uint64(first), np.uint64(last)):
                if not upright:
                    column, scale, weight = _place(across + t[6] * _F(z), depth + t[10] * _F(z), t[14], bend)
                    (left, right, on), inside = _between(t[13] + column, width - 1), 0 <= t[13] + column < width - 1
                if not inside:
                    continue
                row, share = foot + (up + rise * _F(z)) * scale, counts
                if helical:
                    far = abs(row - middle) * per_row
                    within, near = max(one - far * far, _F(0)), max(_F(2) - far, _F(0))
                    share *= within * within + _F(BEYOND) * near * near
                    own_weights[z] += share
                low, high, higher = _between(row, height - 1)
                below = frame[left, low] + on * (frame[right, low] - frame[left, low])
                above = frame[left, high] + on * (frame[right, high] - frame[left, high])
                own_sums[z] += share * weight * (below + higher * (above - below))
