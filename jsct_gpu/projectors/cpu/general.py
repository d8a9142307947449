"""The CPU kernel for any view: tilted detectors, wide cones, thin volumes, and rays along z.

The band holds each voxel beside its neighbour on the second axis, as [slice, side, height, 2]. So the four corners
of a sample are consecutive, and take one load or store.
"""

from typing import Any

import numpy as np

from ...devices.cpu.runtime import inlined, kernel
from ...devices.cpu.shuffles import add_to_corners, corners, load_pairs, store_cells, store_pairs
from ...devices.cpu.simd import WIDTH, any_lane, floor, lane_numbers, load, maximum, minimum, splat, store
from ..view_table import HOLD
from .strips import ROWS, VIEW, Batch, clear, course, joint_reach, layout, passes_within, row_steps

MOST_DEPTH = 32
_UP, _STEPS, _HELD, SCRATCH = (part * MOST_DEPTH for part in (WIDTH, 2 * WIDTH, 2 * WIDTH + 1, 2 * WIDTH + 2))


def band_depth(heights: int) -> int:
    """A deep band spreads the cost of setting up a ray, but must stay in the cache."""
    return MOST_DEPTH if heights < WIDTH else MOST_DEPTH // 2


def band_size(sides: int, heights: int) -> int:
    return 2 * band_depth(heights) * (sides + 2) * (heights + 2) + 2 * WIDTH


@inlined
def _exchange(volume: Any, start: int, strides: tuple, sizes: tuple, band: Any, forward: bool) -> None:
    """Copies a box of the volume into a cleared band, or adds the band to it."""
    slices, sides, heights = sizes
    line, whole = 2 * (heights + 2), heights // WIDTH * WIDTH * (strides[2] == 1)
    for t in range(slices):
        for side in range(sides):
            at, before = start + t * strides[0] + side * strides[1], (t * (sides + 2) + side) * line + 2
            for k in range(0, whole, WIDTH):
                lower = load_pairs(band, before + 2 * k)
                if forward:
                    store_pairs(band, before + 2 * k, lower[0], load(volume, at + k))
                    store_pairs(band, before + line + 2 * k, load(volume, at + k), splat(0.0))
                else:
                    store(
                        volume, at + k, load(volume, at + k) + (lower[1] + load_pairs(band, before + line + 2 * k)[0])
                    )
            for k in range(whole, heights):
                voxel, second = np.uint64(at + k * strides[2]), np.uint64(before + 2 * k + 1)
                first = np.uint64(before + line + 2 * k)
                if forward:
                    band[first] = band[second] = volume[voxel]
                else:
                    volume[voxel] += band[second] + band[first]


@inlined
def _cell(position: Any, low: int, high: int) -> tuple[Any, Any]:
    inside = minimum(maximum(position, low), high)
    return floor(inside), inside - floor(inside)


@inlined
def _place(rays: tuple, run: int, depth: int, box: tuple, fractions: Any, cells: Any) -> None:
    """Finds the samples apart from their use, which would wait for this long chain. A `run` shares its height."""
    (side, side_slope, height, height_slope), (sides, low, high) = rays, box
    for first in range(0, depth, run):
        b, up = _cell(height + height_slope * fractions[np.uint64(_HELD + first)], low, high + 1)
        for step in range(run):
            t = np.uint64(first + step)
            a, across = _cell(side + side_slope * fractions[np.uint64(_STEPS) + t], 0, sides + 1)
            store_cells(cells, (first + step) * WIDTH, a, high - low + 2, b)
            store(fractions, (first + step) * WIDTH, across)
            store(fractions, _UP + (first + step) * WIDTH, up)


@inlined
def _samples(value: Any, depth: int, start: int, stride: int, scratch: tuple, forward: bool) -> Any:
    """Adds the samples of eight rays to their `value`, or that to the band."""
    band, fractions, cells = scratch
    for t in range(depth):
        across, up = load(fractions, t * WIDTH), load(fractions, _UP + t * WIDTH)
        if forward:
            near0, far0, near1, far1 = corners(band, start + t * stride, cells, t * WIDTH)
            below, above = near0 + (far0 - near0) * across, near1 + (far1 - near1) * across
            value += below + (above - below) * up
        else:
            below, above, rest = value * (1.0 - up), value * up, 1.0 - across
            shares = below * rest, below * across, above * rest, above * across
            add_to_corners(band, start + t * stride, cells, t * WIDTH, shares)
    return value


@kernel
def sweep(volume: Any, shape: tuple, batch: Batch, axis: int, span: tuple, scratch: tuple, forward: bool) -> None:
    """Adds the bands at `range(*span)` to the rays along `axis`, or those rays to the bands."""
    (slices, sides, _), strides = layout(shape, axis)
    (low, high), (band, fractions, cells) = joint_reach(batch.reach, axis), scratch
    line = high - low + 2
    for first in range(span[0], min(span[1], slices) if low < high else 0, span[2]):
        depth, start = min(span[2], slices - first), first * strides[0] + low * strides[2]
        clear(band, 2 * depth * (sides + 2) * line + 2)
        if forward:
            _exchange(volume, start, strides, (depth, sides, high - low), band, True)
        for s in range(len(batch.strips)):
            if batch.reach[s, axis, 0] >= batch.reach[s, axis, 1]:
                continue
            view = batch.views[batch.strips[s, VIEW]]
            steps, hold = row_steps(view), view[HOLD]
            for t in range(0, depth, WIDTH):
                store(fractions, _STEPS + t, lane_numbers() + t)
                store(fractions, _HELD + t, floor(lane_numbers() * (1 / hold)) * hold + (t + (hold - 1) / 2))
            for group in range(batch.paths.shape[1]):
                path, values = batch.paths[s, group], batch.values[s, group]
                for r in range(batch.strips[s, ROWS]):
                    _, side, side_slope, height, height_slope, _ = course(path, steps, r, axis, first)
                    near = passes_within(height, height_slope, span[2], high)
                    if not any_lane(near & passes_within(side, side_slope, depth, sides)):
                        continue
                    rays = side + 1.0, side_slope, height + 1.0, height_slope  # from the rim
                    if hold == WIDTH:  # a constant, so that the heights leave the inner loop
                        _place(rays, WIDTH, depth, (sides, low, high), fractions, cells)
                    else:
                        _place(rays, 1, depth, (sides, low, high), fractions, cells)
                    value = _samples(load(values, r * WIDTH), depth, -2 * low, 2 * (sides + 2) * line, scratch, forward)
                    if forward:
                        store(values, r * WIDTH, value)
        if not forward:
            _exchange(volume, start, strides, (depth, sides, high - low), band, False)
