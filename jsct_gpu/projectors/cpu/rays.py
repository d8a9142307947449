"""Ray set-up that both CPU projector kernels share. view_table.py describes the model."""

import math
from typing import Any

import numpy as np

from ...devices.cpu.runtime import inlined
from ...devices.cpu.simd import absolute, floor, maximum, minimum
from ..view_table import BEND, COLUMN, DIRECTION, NORMAL, POINT, ROW, SPREAD

Triple = tuple[float, float, float]


@inlined
def arc(view: np.ndarray, across: float) -> tuple[float, float]:
    """How far a column lies along the detector's tangent, and in from it, in column steps."""
    bend = view[BEND]
    if bend == 0:
        return across, 0.0
    return math.sin(across * bend) / bend, (1 - math.cos(across * bend)) / bend


@inlined
def ray(view: np.ndarray, along: float, inward: float, up: float) -> tuple[Triple, Triple]:
    """A point on a pixel's ray, and its direction, in voxels."""
    x = along * view[COLUMN] + inward * view[NORMAL] + up * view[ROW]
    y = along * view[COLUMN + 1] + inward * view[NORMAL + 1] + up * view[ROW + 1]
    z = along * view[COLUMN + 2] + inward * view[NORMAL + 2] + up * view[ROW + 2]
    spread = view[SPREAD]
    return (
        (view[POINT] + x, view[POINT + 1] + y, view[POINT + 2] + z),
        (view[DIRECTION] + spread * x, view[DIRECTION + 1] + spread * y, view[DIRECTION + 2] + spread * z),
    )


@inlined
def hat(distance: Any) -> Any:
    return maximum(1.0 - absolute(distance), 0.0)


@inlined
def straddle(position: Any, size: int) -> tuple[Any, Any, Any]:
    """The lower of two neighbouring voxels inside the grid, and the weights of both at `position`."""
    lower = maximum(minimum(floor(position), size - 2), 0.0)
    fraction = position - lower
    return lower, hat(fraction), hat(fraction - 1.0)
