"""The CPU kernels for any view: tilted detectors, and rays along z. The lanes are eight samples of one ray."""

import math
from typing import Any

import numpy as np

from ...devices.cpu.runtime import inlined, kernel
from ...devices.cpu.simd import WIDTH, floor, lane_numbers, store, store_integers, where
from ..view_table import HOLD, TIE_BREAK
from .rays import Triple, arc, ray, straddle


def new_scratch() -> tuple[np.ndarray, np.ndarray]:
    return np.zeros(4 * WIDTH, np.float32), np.zeros(2 * WIDTH, np.int32)


@inlined
def _dominant(direction: Triple) -> int:
    x, y, z = abs(direction[0]), abs(direction[1]), abs(direction[2])
    if z > max(x, y) * TIE_BREAK:
        return 2
    return 0 if x > y * TIE_BREAK else 1


@inlined
def _reorder(triple: tuple, axis: int) -> tuple:
    """The dominant axis first, and z last unless it is dominant."""
    x, y, z = triple
    return (x, y, z) if axis == 0 else (y, x, z) if axis == 1 else (z, x, y)


@inlined
def _clip(start: float, slope: float, size: int, first: float, stop: float) -> tuple[float, float]:
    """Narrows a range of slices to where `start + slope * slice` is near the grid."""
    if abs(slope) < 1e-12:
        return (first, stop) if -1 < start < size else (stop, stop)
    enter, leave = (-1.25 - start) / slope, (size + 0.25 - start) / slope
    return max(first, min(enter, leave)), min(stop, max(enter, leave) + 1)


@inlined
def _walk(
    volume: Any, shape: Any, voxel: Any, line: Any, hold: int, span: Any, value: Any, scratch: Any, forward: bool
) -> float:
    """Returns one ray's integral over a span of slices, or adds `value` along it."""
    weights, cells = scratch
    axis = _dominant(line[1])
    point, direction, sizes = _reorder(line[0], axis), _reorder(line[1], axis), _reorder(shape, axis)
    stride, stride_a, stride_b = _reorder((shape[2], shape[0] * shape[2], 1), axis)
    slope_a, slope_b = direction[1] / direction[0], direction[2] / direction[0]
    start_a, start_b = point[1] - point[0] * slope_a, point[2] - point[0] * slope_b
    low, high = _clip(start_a, slope_a, sizes[1], float(span[0]), float(min(span[1], sizes[0])))
    low, high = _clip(start_b, slope_b, sizes[2], low, high)
    if low >= high:
        return 0.0
    dx, dy, dz = line[1]
    length = math.sqrt((dx * voxel[0]) ** 2 + (dy * voxel[1]) ** 2 + (dz * voxel[2]) ** 2) / abs(direction[0])
    # Along an axis of one voxel, the second neighbour is the same voxel with no weight.
    next_a, next_b = np.uint64(stride_a if sizes[1] > 1 else 0), np.uint64(stride_b if sizes[2] > 1 else 0)
    lanes, scaled, integral = lane_numbers(), np.float32(value * length), 0.0
    held = floor(lanes * (1 / hold)) * hold + (hold - 1) / 2
    for first in range(int(low) // WIDTH * WIDTH, int(high), WIDTH):
        a, a0, a1 = straddle(lanes * slope_a + (start_a + slope_a * first), sizes[1])
        b, b0, b1 = straddle(held * slope_b + (start_b + slope_b * first), sizes[2])
        a1, b1 = where(lanes < WIDTH * (sizes[1] - 1), a1, 0.0), where(lanes < WIDTH * (sizes[2] - 1), b1, 0.0)
        store_integers(cells, 0, a)
        store_integers(cells, WIDTH, b)
        for corner, weight in enumerate((a0 * b0, a0 * b1, a1 * b0, a1 * b1)):
            store(weights, corner * WIDTH, weight if forward else weight * scaled)
        partial = np.float32(0)
        for lane in range(min(WIDTH, sizes[0] - first)):
            t = np.uint64(lane)
            at = np.uint64((first + lane) * stride + cells[t] * stride_a + cells[WIDTH:][t] * stride_b)
            w00, w01, w10, w11 = weights[t], weights[WIDTH:][t], weights[2 * WIDTH :][t], weights[3 * WIDTH :][t]
            if forward:
                near = volume[at] * w00 + volume[at + next_b] * w01
                partial += near + (volume[at + next_a] * w10 + volume[at + next_a + next_b] * w11)
            else:
                volume[at] += w00
                volume[at + next_b] += w01
                volume[at + next_a] += w10
                volume[at + next_a + next_b] += w11
        integral += np.float64(partial)
    return integral * length


@kernel
def forward(volume: Any, shape: Any, voxel: Any, view: Any, rays: Any, start: int, stop: int, scratch: Any) -> None:
    """Writes the line integrals of a range of one view's columns."""
    rows, columns = rays.shape
    for c in range(start, stop):
        along, inward = arc(view, c - (columns - 1) / 2)
        for r in range(rows):
            line = ray(view, along, inward, r - (rows - 1) / 2)
            rays[r, c] = _walk(volume, shape, voxel, line, int(view[HOLD]), (0, max(shape)), 0.0, scratch, True)


@kernel
def back(
    volume: Any, shape: Any, voxel: Any, views: Any, rays: Any, chosen: Any, axis: int, span: Any, scratch: Any
) -> None:
    """Adds the rays whose dominant axis is `axis` to a span of slices, which starts and ends on a band."""
    rows, columns = rays.shape[1:]
    for v in range(len(views)):
        view = views[v]
        for c in range(columns):
            along, inward = arc(view, c - (columns - 1) / 2)
            for r in range(rows):
                line = ray(view, along, inward, r - (rows - 1) / 2)
                if _dominant(line[1]) == axis:
                    _walk(volume, shape, voxel, line, int(view[HOLD]), span, rays[chosen[v], r, c], scratch, False)
