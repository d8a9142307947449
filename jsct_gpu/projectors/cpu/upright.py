"""The fastest CPU kernel, for views whose rows step along z and keep their z across a band.

All rows of a column then share their path in the plane, and one instruction serves eight z-slices of that path. The
band is [chunk of eight z, side, slice, z]. A tile is one group in one band:

    band --(in-plane weights; lanes are z)--> lines --(transpose; z weights; lanes are columns)--> rays

The back projection runs the same tile in reverse.
"""

from typing import Any

import numpy as np

from ...devices.cpu.runtime import inlined, kernel
from ...devices.cpu.shuffles import transpose
from ...devices.cpu.simd import (
    WIDTH,
    absolute,
    any_lane,
    floor,
    highest,
    load,
    lowest,
    maximum,
    minimum,
    splat,
    store,
    store_integers,
    where,
)
from .strips import FAR, ROWS, VIEW, Batch, clear, course, joint_reach, layout, passes_within, row_steps

TILE = WIDTH * WIDTH
_SQUARE, _LINES = TILE, 3 * TILE  # parts of the scratch array, after the fractions across
_ROUNDING = 2e-3  # of a height, in voxels


def band_depth(heights: int) -> int:
    return WIDTH


def band_size(sides: int, heights: int) -> int:
    return TILE * (sides + 3) * -(-heights // WIDTH)


@inlined
def _exchange(volume: Any, start: int, strides: tuple, sizes: tuple, band: Any, forward: bool) -> None:
    """Copies a box of the volume into a cleared band, or adds the band to it."""
    slices, sides, heights = sizes
    for side in range(sides):
        for t in range(slices):
            at, place = start + t * strides[0] + side * strides[1], (side + 1) * TILE + t * WIDTH
            for _ in range(heights // WIDTH):
                if forward:
                    store(band, place, load(volume, at))
                else:
                    store(volume, at, load(volume, at) + load(band, place))
                at, place = at + WIDTH, place + (sides + 3) * TILE
            for k in range(heights & (WIDTH - 1)):
                if forward:
                    band[np.uint64(place + k)] = volume[np.uint64(at + k)]
                else:
                    volume[np.uint64(at + k)] += band[np.uint64(place + k)]


@inlined
def _weigh_sides(side: Any, slope: Any, sides: int, scratch: np.ndarray, cells: np.ndarray) -> None:
    for t in range(WIDTH):
        inside = minimum(maximum(side + 1.0 + slope * t, 0.0), sides + 1)
        store_integers(cells, t * WIDTH, floor(inside) * TILE)
        store(scratch, t * WIDTH, inside - floor(inside))


@inlined
def _sample(band: Any, at: int, across: Any, line: Any, forward: bool) -> Any:
    lower, upper = load(band, at), load(band, at + TILE)
    if forward:
        return line + (lower + (upper - lower) * across)
    store(band, at, lower + line * (1.0 - across))
    store(band, at + TILE, upper + line * across)
    return line


@inlined
def _between_band_and_lines(chunks: int, start: int, apart: int, z: int, scratch: tuple, forward: bool) -> None:
    """For one chunk, or two that share their weights. Going back, it leaves the lines as zeros."""
    band, lines, cells = scratch
    for n in range(0 if forward else chunks):
        transpose(lines, _LINES + z * WIDTH + n * TILE, lines, _SQUARE + n * TILE)
        clear(lines[np.uint64(_LINES + z * WIDTH + n * TILE) :], TILE)
    for c in range(WIDTH):
        first = splat(0.0) if forward else load(lines, _SQUARE + c * WIDTH)
        second = splat(0.0) if forward else load(lines, _SQUARE + TILE + c * WIDTH)
        for t in range(WIDTH):
            i = np.uint64(t * WIDTH + c)
            at, across = t * WIDTH + cells[i], splat(lines[i])
            first = _sample(band, start + at, across, first, forward)
            if chunks > 1:
                second = _sample(band, start + apart + at, across, second, forward)
        if forward:
            store(lines, _SQUARE + c * WIDTH, first)
            store(lines, _SQUARE + TILE + c * WIDTH, second)
    for n in range(chunks if forward else 0):
        transpose(lines, _SQUARE + n * TILE, lines, _LINES + z * WIDTH + n * TILE)


@inlined
def _between_lines_and_rows(rows: tuple, taps: int, last: int, scratch: Any, values: Any, forward: bool) -> None:
    """Each row takes `taps` lines from its lowest lane's, or from `last`."""
    count, height, pitch, low, low_pitch = rows
    for r in range(count):
        k = min(max(int(low + low_pitch * np.float32(r)), 0), last)
        above, value = height + pitch * r - k, load(values, r * WIDTH)
        for tap in range(taps):
            at, weight = _LINES + (k + tap) * WIDTH, maximum(1.0 - absolute(above - tap), 0.0)
            if forward:
                value += weight * load(scratch, at)
            else:
                store(scratch, at, load(scratch, at) + weight * value)
        if forward:
            store(values, r * WIDTH, value)


@inlined
def _tile(
    mine: Any, height: Any, pitch: Any, count: int, box: tuple, scratch: tuple, values: Any, forward: bool
) -> None:
    (sides, z0, z1), lines = box, scratch[1]
    top, margin = height + pitch * (count - 1), np.float32(_ROUNDING)
    low, high = lowest(where(mine, height, FAR)) - margin, highest(where(mine, height, -FAR)) + margin
    low_top, high_top = lowest(where(mine, top, FAR)) - margin, highest(where(mine, top, -FAR)) + margin
    first, stop = max(int(min(low, low_top)), z0) & -WIDTH, min(int(max(high, high_top) + np.float32(2)), z1)
    rows = (
        count,
        where(mine, height, -FAR),
        where(mine, pitch, 0.0),
        low,
        (low_top - low) / np.float32(max(count - 1, 1)),
    )
    taps = int(max(high - low, high_top - low_top)) + 3
    for stage in range(2 if first < stop else 0):
        if (stage == 0) == forward:
            for z in range(first, stop, 2 * WIDTH):
                start, apart = (z - z0) * WIDTH * (sides + 3), TILE * (sides + 3)
                if z + WIDTH < stop:
                    _between_band_and_lines(2, start, apart, z, scratch, forward)
                else:
                    _between_band_and_lines(1, start, apart, z, scratch, forward)
        elif taps == 3:  # a constant, so that the loop unrolls
            _between_lines_and_rows(rows, 3, z1, lines, values, forward)
        else:
            _between_lines_and_rows(rows, min(taps, z1), z1, lines, values, forward)


@kernel
def sweep(volume: Any, shape: tuple, batch: Batch, axis: int, span: tuple, scratch: tuple, forward: bool) -> None:
    """As `general.sweep`. The lines must start as zeros."""
    (slices, sides, nz), strides = layout(shape, axis)
    (low, high), (band, lines, cells) = joint_reach(batch.reach, axis), scratch
    low, high = low & -WIDTH, min((high + WIDTH - 1) & -WIDTH, nz)
    for first in range(span[0], min(span[1], slices) if low < high else 0, WIDTH):
        sizes, start = (min(WIDTH, slices - first), sides, high - low), first * strides[0] + low
        clear(band, TILE * (sides + 3) * -((low - high) // WIDTH))
        if forward:
            _exchange(volume, start, strides, sizes, band, True)
        for s in range(len(batch.strips)):
            if batch.reach[s, axis, 0] >= batch.reach[s, axis, 1]:
                continue
            steps, count = row_steps(batch.views[batch.strips[s, VIEW]]), batch.strips[s, ROWS]
            for group in range(batch.paths.shape[1]):
                mine, side, slope, height, _, way = course(batch.paths[s, group], steps, 0, axis, first + 3.5)
                side -= slope * 3.5
                if not any_lane(passes_within(side, slope, WIDTH, sides)):
                    continue
                _weigh_sides(side, slope, sides, lines, cells)
                pitch, values = way * steps[1][2] + steps[0][2], batch.values[s, group]
                if forward:  # a constant in each call, so that the tile has no branch on it
                    _tile(mine, height, pitch, count, (sides, low, high), scratch, values, True)
                else:
                    _tile(mine, height, pitch, count, (sides, low, high), scratch, values, False)
        if not forward:
            _exchange(volume, start, strides, sizes, band, False)
