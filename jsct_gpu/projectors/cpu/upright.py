"""The fast CPU kernels, for views whose detector rows step along z.

All rows of a column then share their path in the plane. With z innermost in the volume, one vector instruction
serves eight z-slices of that path. A tile is eight columns by the slices that hold their z:

    volume --(in-plane weights; lanes are z)--> lines --(transpose; z weights; lanes are columns)--> rays

The back projection runs the same tile in reverse. Threads own bands of eight slices across the dominant axis, so
they never write to the same voxel, and the result does not depend on their number.
"""

import math
from typing import Any

import numpy as np

from ...devices.cpu.runtime import inlined, kernel
from ...devices.cpu.simd import (
    WIDTH,
    any_lane,
    highest,
    load,
    lowest,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    store_integers,
    transpose,
    where,
)
from ..view_table import BEND, HOLD, ROW, SPREAD, TIE_BREAK
from .rays import arc, hat, ray, straddle

# A path describes a column: at slice i it is at SIDE + i * SIDE_SLOPE across the other in-plane axis, and
# its first row is at z = HEIGHT + i * HEIGHT_SLOPE, with PITCH + i * PITCH_SLOPE between rows.
AXIS, SIDE, SIDE_SLOPE, HEIGHT, HEIGHT_SLOPE, PITCH, PITCH_SLOPE, LEVEL_LENGTH = range(0, 8 * WIDTH, WIDTH)
PATH_SIZE = 8 * WIDTH  # for a group of eight columns
TILE = WIDTH * WIDTH
_UPPER, _SQUARE, _LINES = TILE, 2 * TILE, 3 * TILE  # parts of the scratch array, after the lower weights


def new_scratch(slices: int) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros(_LINES + WIDTH * (slices + WIDTH), np.float32), np.zeros(TILE, np.int32)


@kernel
def trace(views: np.ndarray, detector: tuple, voxel: tuple, arcs: np.ndarray, paths: np.ndarray) -> None:
    """Fills paths[view, group] for each group of eight columns. The last column pads the last group."""
    rows, columns = detector
    for v in range(len(views)):
        view = views[v]
        new_arc = v == 0 or abs(view[BEND] - views[v - 1, BEND]) > 1e-13 * view[BEND]
        for c in range(paths.shape[1] * WIDTH):
            if new_arc:
                arcs[c, 0], arcs[c, 1] = arc(view, min(c, columns - 1) - (columns - 1) / 2)
            (px, py, pz), (dx, dy, dz) = ray(view, arcs[c, 0], arcs[c, 1], -(rows - 1) / 2)
            along_x = abs(dx) > abs(dy) * TIE_BREAK
            start, side, inverse, side_step = (px, py, 1 / dx, dy) if along_x else (py, px, 1 / dy, dx)
            pitch_slope = view[SPREAD] * view[ROW + 2] * inverse
            path, lane = paths[v, c // WIDTH], c % WIDTH
            path[AXIS + lane] = 0 if along_x else 1
            path[SIDE + lane], path[SIDE_SLOPE + lane] = side - start * side_step * inverse, side_step * inverse
            path[HEIGHT + lane], path[HEIGHT_SLOPE + lane] = pz - start * dz * inverse, dz * inverse
            path[PITCH + lane], path[PITCH_SLOPE + lane] = view[ROW + 2] - start * pitch_slope, pitch_slope
            path[LEVEL_LENGTH + lane] = ((dx * voxel[0]) ** 2 + (dy * voxel[1]) ** 2) * inverse**2


@kernel
def weigh(
    paths: np.ndarray, slice_height: float, grouped: np.ndarray, rays: np.ndarray, chosen: np.ndarray, into_rays: bool
) -> None:
    """Copies between grouped[view, group, row, lane] and rays[chosen], times each ray's length in a slice."""
    rows, columns = rays.shape[1:]
    for v in range(len(paths)):
        for group in range(paths.shape[1]):
            path, values, first = paths[v, group], grouped[v, group], group * WIDTH
            for r in range(rows):
                climb = (load(path, HEIGHT_SLOPE) + load(path, PITCH_SLOPE) * r) * slice_height
                length = sqrt(load(path, LEVEL_LENGTH) + climb * climb)
                row = rays[chosen[v], r]
                if first + WIDTH <= columns and into_rays:
                    store(row, first, load(values, r * WIDTH) * length)
                elif first + WIDTH <= columns:
                    store(values, r * WIDTH, load(row, first) * length)
                elif into_rays:
                    store(values, r * WIDTH, load(values, r * WIDTH) * length)
                    for lane in range(columns - first):
                        row[first + lane] = values[r, lane]
                else:
                    for lane in range(WIDTH):
                        values[r, lane] = row[first + lane] if first + lane < columns else 0
                    store(values, r * WIDTH, load(values, r * WIDTH) * length)


@inlined
def _layout(shape: tuple, axis: int) -> tuple[int, int, int, int]:
    """The size and stride of the dominant axis, then of the other in-plane axis."""
    nx, ny, nz = shape
    return (nx, nz, ny, nx * nz) if axis == 0 else (ny, nx * nz, nx, nz)


@inlined
def _weigh_band(path: np.ndarray, axis: int, first: int, sides: int, scratch: np.ndarray, cells: np.ndarray) -> bool:
    """Writes the in-plane weights and cells of eight columns in eight slices. False if none meets the grid."""
    kinds, slope = load(path, AXIS), load(path, SIDE_SLOPE)
    enter = load(path, SIDE) + slope * first
    leave = enter + slope * (WIDTH - 1)
    mine = (kinds > axis - 0.5) & (kinds < axis + 0.5)
    if not any_lane(mine & (maximum(enter, leave) > -1.0) & (minimum(enter, leave) < sides)):
        return False
    enter = where(mine, enter, -100.0)
    for t in range(WIDTH):
        lower, lower_weight, upper_weight = straddle(enter + slope * t, sides)
        store_integers(cells, t * WIDTH, lower)
        store(scratch, t * WIDTH, lower_weight)
        store(scratch, _UPPER + t * WIDTH, upper_weight)
    return True


@inlined
def _heights(path: np.ndarray, axis: int, place: float, rows: int) -> tuple[Any, Any, Any, Any, Any, Any]:
    """The first row's z and the rows' pitch at `place`; then the lowest and highest z, each with its pitch."""
    kinds = load(path, AXIS)
    mine = (kinds > axis - 0.5) & (kinds < axis + 0.5)
    height = load(path, HEIGHT) + load(path, HEIGHT_SLOPE) * place
    pitch = load(path, PITCH) + load(path, PITCH_SLOPE) * place
    top = height + pitch * (rows - 1)
    low, high = lowest(where(mine, height, 1e9)), highest(where(mine, height, -1e9))
    low_top, high_top = lowest(where(mine, top, 1e9)), highest(where(mine, top, -1e9))
    spacing = np.float32(1 / max(rows - 1, 1))
    return height, pitch, low, (low_top - low) * spacing, high, (high_top - high) * spacing


@inlined
def _reach(low: float, high: float, first: int, last: int) -> tuple[int, int]:
    """The slices within [first, last] that samples between two heights touch, as a range."""
    return max(math.floor(low), first), min(math.floor(high) + 1, last) + 1


@inlined
def _window(low: float, low_pitch: float, high: float, high_pitch: float, rows: int, nz: int) -> tuple[int, int]:
    top = np.float32(rows - 1)
    return _reach(min(low, low + low_pitch * top), max(high, high + high_pitch * top), 0, nz - 1)


@inlined
def _gather_tile(
    volume: np.ndarray, base: int, strides: tuple, t0: int, steps: int, scratch: np.ndarray, cells: np.ndarray
) -> None:
    stride, side_stride = strides
    for c in range(WIDTH):
        lower = upper = splat(0.0)
        for step in range(steps):
            t = np.uint64((t0 + step) * WIDTH + c)
            at = base + (t0 + step) * stride + cells[t] * side_stride
            lower += load(volume, at) * scratch[t]
            upper += load(volume, at + side_stride) * scratch[np.uint64(_UPPER) + t]
        store(scratch, _SQUARE + c * WIDTH, lower + upper)


@inlined
def _scatter_tile(
    volume: np.ndarray, base: int, strides: tuple, t0: int, steps: int, scratch: np.ndarray, cells: np.ndarray
) -> None:
    stride, side_stride = strides
    for c in range(WIDTH):
        line = load(scratch, _SQUARE + c * WIDTH)
        for step in range(steps):
            t = np.uint64((t0 + step) * WIDTH + c)
            at = base + (t0 + step) * stride + cells[t] * side_stride
            store(volume, at, load(volume, at) + line * scratch[t])
            store(volume, at + side_stride, load(volume, at + side_stride) + line * scratch[np.uint64(_UPPER) + t])


@inlined
def _thin_tile(
    volume: np.ndarray, base: int, strides: tuple, span: range, z: int, scratch: Any, cells: Any, forward: bool
) -> None:
    """One slice of a volume that is too thin to fill the lanes."""
    stride, side_stride = strides
    for c in range(WIDTH):
        place = np.uint64(_LINES + z * WIDTH + c)
        value = np.float32(0) if forward else scratch[place]
        for step in span:
            t = np.uint64(step * WIDTH + c)
            lower = np.uint64(base + z + step * stride + cells[t] * side_stride)
            upper = lower + np.uint64(side_stride)
            if forward:
                value += volume[lower] * scratch[t] + volume[upper] * scratch[np.uint64(_UPPER) + t]
            else:
                volume[lower] += value * scratch[t]
                volume[upper] += value * scratch[np.uint64(_UPPER) + t]
        scratch[place] = value if forward else 0


@kernel
def forward(
    volume: np.ndarray, shape: tuple, views: Any, paths: Any, grouped: np.ndarray, scratch: Any, cells: Any
) -> None:
    """Adds each ray's sum of samples to `grouped`."""
    nz, rows = shape[2], grouped.shape[2]
    for axis in range(2):
        slices, stride, sides, side_stride = _layout(shape, axis)
        strides = stride, side_stride
        for first in range(0, slices, WIDTH):
            depth, base = min(WIDTH, slices - first), first * stride
            for v in range(len(views)):
                hold = int(views[v, HOLD])
                for group in range(paths.shape[1]):
                    path, values = paths[v, group], grouped[v, group]
                    if not _weigh_band(path, axis, first, sides, scratch, cells):
                        continue
                    for t0 in range(0, depth, hold):
                        steps, place = min(hold, depth - t0), first + t0 + (hold - 1) / 2
                        height, pitch, low, low_pitch, high, high_pitch = _heights(path, axis, place, rows)
                        z0, z1 = _window(low, low_pitch, high, high_pitch, rows, nz)
                        if nz < WIDTH:
                            for z in range(z0, z1):
                                _thin_tile(volume, base, strides, range(t0, t0 + steps), z, scratch, cells, True)
                        else:
                            for chunk in range(z0, z1, WIDTH):
                                z = min(chunk, nz - WIDTH)
                                if steps == WIDTH:  # a constant count, so that the loop unrolls
                                    _gather_tile(volume, base + z, strides, 0, WIDTH, scratch, cells)
                                else:
                                    _gather_tile(volume, base + z, strides, t0, steps, scratch, cells)
                                transpose(scratch, _SQUARE, scratch, _LINES + z * WIDTH)
                        for r in range(rows if z0 < z1 else 0):
                            up = np.float32(r)
                            k0, k1 = _reach(low + low_pitch * up, high + high_pitch * up, z0, z1 - 1)
                            above, value = height + pitch * up - k0, load(values, r * WIDTH)
                            for k in range(k0, k1):
                                value += hat(above) * load(scratch, _LINES + k * WIDTH)
                                above -= 1.0
                            store(values, r * WIDTH, value)


@kernel
def back(
    volume: Any,
    shape: tuple,
    views: Any,
    paths: Any,
    grouped: Any,
    scratch: Any,
    cells: Any,
    axis: int,
    start: int,
    stop: int,
) -> None:
    """Adds the rays whose dominant axis is `axis` to a range of bands. The scratch's lines start and end as zeros."""
    for band in range(start, stop):
        _add_band(volume, shape, views, paths, grouped, scratch, cells, axis, band)


@inlined
def _add_band(
    volume: Any, shape: tuple, views: Any, paths: Any, grouped: Any, scratch: Any, cells: Any, axis: int, band: int
) -> None:
    nz, rows = shape[2], grouped.shape[2]
    slices, stride, sides, side_stride = _layout(shape, axis)
    first, strides = band * WIDTH, (stride, side_stride)
    depth, base = min(WIDTH, slices - first), first * stride
    for v in range(len(views)):
        hold = int(views[v, HOLD])
        for group in range(paths.shape[1]):
            path, values = paths[v, group], grouped[v, group]
            if not _weigh_band(path, axis, first, sides, scratch, cells):
                continue
            for t0 in range(0, depth, hold):
                steps, place = min(hold, depth - t0), first + t0 + (hold - 1) / 2
                height, pitch, low, low_pitch, high, high_pitch = _heights(path, axis, place, rows)
                z0, z1 = _window(low, low_pitch, high, high_pitch, rows, nz)
                for r in range(rows if z0 < z1 else 0):
                    up = np.float32(r)
                    k0, k1 = _reach(low + low_pitch * up, high + high_pitch * up, z0, z1 - 1)
                    above, value = height + pitch * up - k0, load(values, r * WIDTH)
                    for k in range(k0, k1):
                        store(scratch, _LINES + k * WIDTH, load(scratch, _LINES + k * WIDTH) + hat(above) * value)
                        above -= 1.0
                if nz < WIDTH:
                    for z in range(z0, z1):
                        _thin_tile(volume, base, strides, range(t0, t0 + steps), z, scratch, cells, False)
                    continue
                for chunk in range(z0, z1, WIDTH):
                    z = min(chunk, nz - WIDTH)
                    transpose(scratch, _LINES + z * WIDTH, scratch, _SQUARE)
                    for k in range(WIDTH):
                        store(scratch, _LINES + (z + k) * WIDTH, 0.0)
                    if steps == WIDTH:
                        _scatter_tile(volume, base + z, strides, 0, WIDTH, scratch, cells)
                    else:
                        _scatter_tile(volume, base + z, strides, t0, steps, scratch, cells)
