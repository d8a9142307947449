"""FDK's backprojection on the CPU. kernels/smear.cu has the same for a GPU."""

import math
from typing import Any

from .runtime import inlined, kernel

BEYOND = 1e-3  # what a view counts past its rows, for a voxel that no other view from there sees


@inlined
def _place(across: float, depth: float, distance: float, bend: float) -> tuple[float, float, float]:
    """The column, the rows for each step up, and the weight."""
    if bend:
        square = across * across + depth * depth
        return math.atan2(across, depth) / bend, distance / math.sqrt(square), 1 / square
    return across * distance / depth, distance / depth, distance / (depth * depth)


@kernel
def smear(
    rows: Any, table: Any, bend: float, volumes: tuple, shape: tuple, helical: bool, start: int, stop: int
) -> None:
    (sums, weights), (nz, _, nx), (_, height, width) = volumes, shape, rows.shape
    middle = (height - 1) / 2
    for stack in range(start, stop):
        y, x = stack // nx, stack % nx
        for view in range(len(rows)):
            t, frame = table[view], rows[view]
            up, across = t[0] * x + t[1] * y + t[3], t[4] * x + t[5] * y + t[7]
            depth, upright = t[8] * x + t[9] * y + t[11], abs(t[6]) + abs(t[10]) < 1e-7
            column, scale, weight = _place(across, depth, t[14], bend)
            first, last = 0, nz
            if helical:
                level, reach = ((middle - t[12]) / scale - up) / t[2], abs(height / scale / t[2]) + 1
                first, last = int(min(max(level - reach, 0), nz)), int(min(max(level + reach + 1, 0), nz))
            for z in range(first, last):
                if not upright:
                    column, scale, weight = _place(across + t[6] * z, depth + t[10] * z, t[14], bend)
                row, at, share = t[12] + (up + t[2] * z) * scale, t[13] + column, t[15] * 1.0
                if not 0 <= at < width - 1:
                    continue
                if helical:
                    far = abs(row - middle) * 2 / height
                    share *= max(1 - far * far, 0) ** 2 + BEYOND * max(2 - far, 0) ** 2
                    weights[stack * nz + z] += share
                row = min(max(row, 0), height - 1)
                low, left = int(row), int(at)
                high, on = min(low + 1, height - 1), at - left
                below = frame[low, left] + on * (frame[low, left + 1] - frame[low, left])
                above = frame[high, left] + on * (frame[high, left + 1] - frame[high, left])
                sums[stack * nz + z] += share * weight * (below + (row - low) * (above - below))
