"""Exact line integrals through a list of shapes, and the shapes as a volume."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

from ..model.geometry import Geometry, pixel_rays, select_views
from ..model.grid import Grid
from ..support import checks
from .shapes import Shape, reach, to_unit

_RAYS_IN_A_CHUNK = 1 << 16
# The columns of the table that the compiled loops read, with a row for each shape.
_CENTER, _REACH, _MATRIX, _ROUND_AXES, _RADIUS, _ATTENUATION, _KIND = 0, 3, 6, 15, 16, 17, 18

Point = tuple[float, float, float]


def line_integrals(shapes: Sequence[Shape], geometry: Geometry) -> np.ndarray:
    """The attenuation summed along the line through each pixel's centre, as float32 (view, row, column)."""
    return read_rays(shapes, geometry, [0] * len(shapes), lambda sums: sums[..., 0])


def read_rays(
    shapes: Sequence[Shape], geometry: Geometry, kinds: Sequence[int], read: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """What `read` makes of the line integrals through each kind of shape, given as (view, row, column, kind)."""
    views, rows, columns = checks.instance("geometry", geometry, Geometry).shape
    checks.require_host_memory("the simulated scan", 4 * views * rows * columns, "Use fewer views or pixels.")
    table, readings = np.column_stack([_table(shapes), kinds]), np.zeros(geometry.shape, dtype=np.float32)
    step = max(_RAYS_IN_A_CHUNK // (rows * columns), 1)

    def trace(chunk: int) -> None:
        part = slice(chunk * step, (chunk + 1) * step)
        pixels, rays = pixel_rays(select_views(geometry, part), np.arange(rows), np.arange(columns))
        own = table.copy()  # threads that share an array contend for its reference count
        sums = np.zeros((len(pixels), rows * columns, max(kinds) + 1))
        for view, out in enumerate(sums):
            _trace(own, pixels[view].reshape(-1, 3), np.array(rays[view]).reshape(-1, 3), out)
        readings[part] = read(sums.reshape(*pixels.shape[:3], -1))

    if len(table):
        on_threads(trace, math.ceil(views / step))
    return readings


def rasterize(shapes: Sequence[Shape], grid: Grid, *, samples: int = 4) -> np.ndarray:
    """Each voxel's mean attenuation over `samples` points along each of its axes, as float32 (z, y, x)."""
    samples = checks.whole("samples", samples)
    checks.require_host_memory("the true volume", 4 * checks.instance("grid", grid, Grid).size, "Use a coarser grid.")
    table, volume = _table(shapes), np.zeros(grid.shape, dtype=np.float32)
    fine = Grid(np.multiply(grid.shape, samples).tolist(), np.divide(grid.voxel_size, samples).tolist(), grid.center)
    z, y, _ = (axis.reshape(-1, samples) for axis in fine.coordinates())
    on_threads(lambda k: _paint(table, z[k], y, fine.origin[2], fine.voxel_size[2], volume[k]), len(volume))
    return volume


def on_threads(work: Callable[[int], None], count: int) -> None:
    """Calls `work(0)` to `work(count - 1)` on as many threads as Numba may use."""
    with ThreadPoolExecutor(vars(numba.config)["NUMBA_NUM_THREADS"]) as pool:
        list(pool.map(work, range(count)))


def _table(shapes: Sequence[Shape]) -> np.ndarray:
    rows = []
    for shape in shapes:
        half = reach(checks.instance("a shape", shape, Shape))
        radius = min(np.linalg.norm(half), np.linalg.norm(shape.size / 2))
        rows.append([*shape.center, *half, *to_unit(shape).flat, shape.round_axes, radius, shape.attenuation])
    return np.array(rows, dtype=np.float64).reshape(-1, _ATTENUATION + 1)


def _compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # no writable cache folder, as in a read-only container
        return numba.njit(nogil=True, error_model="numpy")(function)


@numba.njit(inline="always", error_model="numpy")
def _between_planes(start: float, step: float, near: float, far: float) -> tuple[float, float]:
    """Narrows (near, far) to where `start + t * step` is within -1 to 1."""
    if step == 0:
        return (near, far) if abs(start) <= 1 else (np.inf, -np.inf)
    middle, half = -start / step, 1 / abs(step)
    return max(near, middle - half), min(far, middle + half)


@_compiled
def _chord(table: np.ndarray, shape: int, point: Point, ray: Point) -> tuple[float, float]:
    """Where the line `point + t * ray` enters and leaves a shape. It misses unless the first is the smaller."""
    z, y, x = point[0] - table[shape, 0], point[1] - table[shape, 1], point[2] - table[shape, 2]
    near, far = -np.inf, np.inf
    a, b, c = 0.0, 0.0, -1.0  # the round outline is where a t^2 + 2 b t + c = 0
    for axis in range(3):
        at = _MATRIX + 3 * axis
        start = table[shape, at] * z + table[shape, at + 1] * y + table[shape, at + 2] * x
        step = table[shape, at] * ray[0] + table[shape, at + 1] * ray[1] + table[shape, at + 2] * ray[2]
        if axis < 3 - table[shape, _ROUND_AXES]:
            near, far = _between_planes(start, step, near, far)
        else:
            a, b, c = a + step * step, b + start * step, c + start * start
    if a == 0:
        return (near, far) if c <= 0 else (np.inf, -np.inf)
    if b * b <= a * c:
        return np.inf, -np.inf
    root = math.sqrt(b * b - a * c)
    return max(near, (-b - root) / a), min(far, (root - b) / a)


@_compiled
def _trace(table: np.ndarray, pixels: np.ndarray, rays: np.ndarray, out: np.ndarray) -> None:
    """Adds one view's line integrals to (ray, kind). Its pixels and rays are (x, y, z). Normalizes `rays` in place."""
    scene_radius = 0.0
    for shape in range(len(table)):
        y, x = abs(table[shape, 1]) + table[shape, _REACH + 1], abs(table[shape, 2]) + table[shape, _REACH + 2]
        scene_radius = max(scene_radius, math.hypot(y, x))

    # A view of a long bag meets few of its shapes: those at the heights where its rays cross the scene.
    lowest, highest = np.inf, -np.inf
    for i in range(len(out)):
        scale = 1 / math.sqrt(rays[i, 0] ** 2 + rays[i, 1] ** 2 + rays[i, 2] ** 2)
        for axis in range(3):
            rays[i, axis] *= scale
        level = max(rays[i, 0] ** 2 + rays[i, 1] ** 2, 1e-30)
        height = pixels[i, 2] - rays[i, 2] * (pixels[i, 0] * rays[i, 0] + pixels[i, 1] * rays[i, 1]) / level
        rise = abs(rays[i, 2]) * scene_radius / math.sqrt(level)
        lowest, highest = min(lowest, height - rise), max(highest, height + rise)
    topmost_first, count = np.empty(len(table), dtype=np.int64), 0
    for shape in range(len(table) - 1, -1, -1):
        if table[shape, 0] - table[shape, _REACH] <= highest and table[shape, 0] + table[shape, _REACH] >= lowest:
            topmost_first[count] = shape
            count += 1

    taken = np.empty((count, 2))  # the disjoint stretches of the ray that later shapes have filled
    for i in range(len(out)):
        point, ray = (pixels[i, 2], pixels[i, 1], pixels[i, 0]), (rays[i, 2], rays[i, 1], rays[i, 0])
        stretches = 0
        for rank in range(count):
            shape = topmost_first[rank]
            z, y, x = table[shape, 0] - point[0], table[shape, 1] - point[1], table[shape, 2] - point[2]
            if z * z + y * y + x * x - (z * ray[0] + y * ray[1] + x * ray[2]) ** 2 > table[shape, _RADIUS] ** 2:
                continue
            near, far = _chord(table, shape, point, ray)
            if near >= far:
                continue
            hidden, kept, first, last = 0.0, 0, near, far
            for j in range(stretches):
                start, end = taken[j, 0], taken[j, 1]
                if end < near or start > far:
                    taken[kept, 0], taken[kept, 1] = start, end
                    kept += 1
                else:
                    hidden += min(end, far) - max(start, near)
                    first, last = min(first, start), max(last, end)
            taken[kept, 0], taken[kept, 1] = first, last
            stretches = kept + 1
            out[i, int(table[shape, _KIND])] += table[shape, _ATTENUATION] * max(far - near - hidden, 0.0)


@_compiled
def _paint(table: np.ndarray, z: np.ndarray, y: np.ndarray, x_first: float, x_step: float, out: np.ndarray) -> None:
    """One slice, from the heights `z` of its samples and the (row, sample) positions `y`."""
    samples, width = len(z), out.shape[1] * len(z)
    line, total = np.empty(width), np.empty(width)
    for row in range(len(out)):
        total[:] = 0.0
        for sample in range(samples * samples):
            point = (z[sample // samples], y[row, sample % samples], x_first)
            line[:] = 0.0
            for shape in range(len(table)):
                if abs(point[0] - table[shape, _CENTER]) <= table[shape, _REACH]:
                    near, far = _chord(table, shape, point, (0.0, 0.0, x_step))
                    near, far = max(near, 0.0), min(far, width - 1.0)
                    if near <= far:
                        line[math.ceil(near) : math.floor(far) + 1] = table[shape, _ATTENUATION]
            for i in range(width):
                total[i] += line[i]
        for column in range(out.shape[1]):
            out[row, column] = total[column * samples : (column + 1) * samples].sum() / samples**3
