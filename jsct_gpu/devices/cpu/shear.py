"""Sliding each row along itself, on the CPU. kernels/projectors/shear.cu has the same for a GPU."""

import math
from functools import partial
from typing import Any

import numpy as np

from .runtime import inlined, kernel, run_ranges


def shear(source: np.ndarray, target: np.ndarray, shifts: np.ndarray) -> None:
    run_ranges(partial(_shear, source, target, shifts), len(target), work=10 * target.size)


@inlined
def _tap(distance: float) -> float:
    d = abs(distance)
    return (1.5 * d - 2.5) * d * d + 1 if d < 1 else ((2.5 - 0.5 * d) * d - 4) * d + 2 if d < 2 else 0.0


@kernel
def _shear(source: Any, target: Any, shifts: Any, start: int, stop: int) -> None:
    (rows, columns), margin = shifts.shape, (source.shape[2] - target.shape[2]) // 2
    for view in range(start, stop):
        for row in range(rows):
            for own in range(target.shape[2]):
                level, total = own + margin, 0.0
                shift = -shifts[row, min(max(level, 0), columns - 1)] if margin < 0 else shifts[row, own]
                nearest = level + math.floor(shift + 0.5)
                for other in range(max(nearest - 2, 0), min(nearest + 3, source.shape[2])):
                    total += (
                        _tap(other - level + (shifts[row, other] if margin < 0 else -shift)) * source[view, row, other]
                    )
                target[view, row, own] = total
