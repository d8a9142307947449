"""The rays as both CPU kernels take them. view_table.py describes the model.

A strip is some rows of one view, and a group is eight of its columns, which fill the lanes. The kernels work on one
band of slices across the rays' dominant axis at a time, in a copy that is laid out for them and has a rim of
zeros. A ray adds up its bands in order, and a band its strips, so no result depends on the number of threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...devices.cpu.runtime import inlined, kernel
from ...devices.cpu.simd import (
    WIDTH,
    absolute,
    any_lane,
    highest,
    load,
    lowest,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from ..view_table import BEND, COLUMN, DIRECTION, NORMAL, POINT, ROW, SPREAD, TIE_BREAK

VIEW, PLACE, FIRST_ROW, ROWS = range(4)  # of a strip: its row of the view table, and its view in the caller's rays
PATH_SIZE = 6 * WIDTH  # a point on each ray of a group's first row, and its direction
FAR = 1e9


class Batch(NamedTuple):
    views: np.ndarray  # the view table
    strips: np.ndarray
    reach: np.ndarray  # [strip, axis]: the range of the third axis that the rays along that axis can touch
    paths: np.ndarray  # [strip, group]
    values: np.ndarray  # [strip, group, row, lane]


@inlined
def ordered(triple: tuple, axis: int) -> tuple:
    """The dominant axis first, and z last unless it is dominant."""
    x, y, z = triple
    return (x, y, z) if axis == 0 else (y, x, z) if axis == 1 else (z, x, y)


@inlined
def layout(shape: tuple, axis: int) -> tuple[tuple, tuple]:
    """The sizes and strides of a (y, x, z) volume, in that order."""
    return ordered(shape, axis), ordered((shape[2], shape[0] * shape[2], 1), axis)


@inlined
def row_steps(view: np.ndarray) -> tuple:
    """Of the point, and of the direction."""
    x, y, z, spread = (
        np.float32(view[ROW]),
        np.float32(view[ROW + 1]),
        np.float32(view[ROW + 2]),
        np.float32(view[SPREAD]),
    )
    return (x, y, z), (x * spread, y * spread, z * spread)


@inlined
def _moved(path: np.ndarray, start: int, step: tuple, row: int) -> tuple:
    up = splat(row)
    return (
        load(path, start) + up * step[0],
        load(path, start + WIDTH) + up * step[1],
        load(path, start + 2 * WIDTH) + up * step[2],
    )


@inlined
def _dominance(direction: tuple) -> tuple[Any, Any, Any]:
    x, y, z = absolute(direction[0]), absolute(direction[1]), absolute(direction[2])
    steep, along_x = z > maximum(x, y) * TIE_BREAK, x > y * TIE_BREAK
    return along_x & ~steep, ~along_x & ~steep, steep


@inlined
def course(path: np.ndarray, steps: tuple, row: int, axis: int, place: float) -> tuple:
    """Which rays run along `axis`, and how they pass a slice: their place and slope on each other axis.

    Last comes how many times its direction lies between a ray's point and that slice.
    """
    direction = _moved(path, 3 * WIDTH, steps[1], row)
    mine = ordered(_dominance(direction), axis)[0]
    along, across, up = ordered(direction, axis)
    start, side, height = ordered(_moved(path, 0, steps[0], row), axis)
    inverse, way = where(mine, 1.0 / along, 0.0), place - start
    side_slope, height_slope = across * inverse, up * inverse
    side = where(mine, side + way * side_slope, -FAR)
    return mine, side, side_slope, height + way * height_slope, height_slope, way * inverse


@inlined
def passes_within(enter: Any, slope: Any, depth: int, size: int) -> Any:
    leave = enter + slope * (depth - 1)
    return (maximum(enter, leave) > -1.0) & (minimum(enter, leave) < size)


@inlined
def joint_reach(reach: np.ndarray, axis: int) -> tuple[int, int]:
    low, high = 1 << 30, 0
    for s in range(len(reach)):
        if reach[s, axis, 0] < reach[s, axis, 1]:
            low, high = min(low, reach[s, axis, 0]), max(high, reach[s, axis, 1])
    return low, high


@inlined
def clear(values: np.ndarray, count: int) -> None:
    for i in range(0, count, WIDTH):
        store(values, i, 0.0)


@kernel
def trace(batch: Batch, detector: tuple, arcs: np.ndarray) -> None:
    """Fills the paths. The last column pads the last group."""
    (rows, columns), bend = detector, -1.0
    for s in range(len(batch.strips)):
        view, up = batch.views[batch.strips[s, VIEW]], batch.strips[s, FIRST_ROW] - (rows - 1) / 2
        if abs(view[BEND] - bend) > 1e-13 * bend:
            bend = view[BEND]
            for c in range(len(arcs)):
                across = min(c, columns - 1) - (columns - 1) / 2
                arcs[c, 0] = math.sin(across * bend) / bend if bend else across
                arcs[c, 1] = (1 - math.cos(across * bend)) / bend if bend else 0.0
        for i in range(3):
            along, inward, raised = view[COLUMN + i], view[NORMAL + i], up * view[ROW + i]
            point, direction, spread = view[POINT + i], view[DIRECTION + i], view[SPREAD]
            for group in range(batch.paths.shape[1]):
                path, group_arcs = batch.paths[s, group, i * WIDTH :], arcs[group * WIDTH :]
                for lane in range(WIDTH):
                    offset = group_arcs[lane, 0] * along + group_arcs[lane, 1] * inward + raised
                    path[lane], path[3 * WIDTH + lane] = point + offset, direction + spread * offset


@kernel
def survey(batch: Batch, shape: tuple, ends_suffice: bool) -> None:
    """Fills the reach, from the paths."""
    for s in range(len(batch.strips)):
        steps, rows = row_steps(batch.views[batch.strips[s, VIEW]]), batch.strips[s, ROWS]
        for axis in range(3):
            sizes, low, high = ordered(shape, axis), splat(FAR), splat(-FAR)
            for group in range(batch.paths.shape[1]):
                for row in range(0, rows, max(rows - 1, 1) if ends_suffice else 1):
                    mine, _, _, enter, slope, _ = course(batch.paths[s, group], steps, row, axis, 0.0)
                    if any_lane(mine):
                        leave = enter + slope * (sizes[0] + 3)  # a sample may be held past the last slice
                        low = minimum(where(mine, minimum(enter, leave), FAR), low)
                        high = maximum(where(mine, maximum(enter, leave), -FAR), high)
            batch.reach[s, axis, 0] = int(min(max(lowest(low) - 0.01, 0.0), sizes[2]))
            batch.reach[s, axis, 1] = int(min(max(highest(high) + 2.01, 0.0), sizes[2]))


@kernel
def weigh(batch: Batch, voxel: tuple, rays: np.ndarray, into_rays: bool) -> None:
    """Copies between the batch's values and `rays`, times each ray's length in a slice."""
    columns = rays.shape[2]
    for s in range(len(batch.strips)):
        strip = batch.strips[s]
        step = row_steps(batch.views[strip[VIEW]])[1]
        for r in range(strip[ROWS]):
            row = rays[strip[PLACE], strip[FIRST_ROW] + r]
            for group in range(batch.paths.shape[1]):
                x, y, z = direction = _moved(batch.paths[s, group], 3 * WIDTH, step, r)
                along_x, _, steep = _dominance(direction)
                dominant = absolute(where(steep, z, where(along_x, x, y)))
                x, y, z = x * voxel[0], y * voxel[1], z * voxel[2]
                length, values, first = sqrt(x * x + y * y + z * z) / dominant, batch.values[s, group, r], group * WIDTH
                if first + WIDTH <= columns and into_rays:
                    store(row, first, load(values, 0) * length)
                elif first + WIDTH <= columns:
                    store(values, 0, load(row, first) * length)
                elif into_rays:
                    store(values, 0, load(values, 0) * length)
                    for lane in range(columns - first):
                        row[first + lane] = values[lane]
                else:
                    for lane in range(WIDTH):
                        values[lane] = row[first + lane] if first + lane < columns else 0
                    store(values, 0, load(values, 0) * length)
