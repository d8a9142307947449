"""The CPU's kernels that look at edges. kernels/edges.cu has a GPU's, and `Backend` says what each does."""

from typing import Any

import numpy as np

from .runtime import inlined, kernel
from .simd import WIDE, absolute, load_wide, log_ratio, maximum, minimum, splat_wide, sqrt, store, where
from .solvers import PAIR
from .voxels import Stencil, advance, gather, locate

_TINY = 1e-30


@inlined
def _voxel_penalties(near: Any, delta: float) -> Any:
    total = splat_wide(0.0)
    for n in range(0, len(near), PAIR):
        ratio = absolute(load_wide(near, n)) * (1 / delta)
        total += load_wide(near, n + WIDE) * (ratio - log_ratio(ratio + 1.0, splat_wide(1.0), ratio))
    return total * (delta * delta / 2)


@kernel
def add_voxel_penalties(x: Any, out: Any, delta: float, stencil: Stencil, near: Any, start: int, stop: int) -> None:
    place = locate(stencil, start * WIDE)
    for i in range(start * WIDE, stop * WIDE, WIDE):
        gather(x, i, place, stencil, near)
        store(out, i, load_wide(out, i) + _voxel_penalties(near, delta))
        place = advance(stencil, place)


@kernel
def add_surround(values: Any, out: Any, terms: tuple, start: int, stop: int) -> None:
    """Here the volumes are (y, x and z), and the range is one of y."""
    (reach, scale, nz), (ny, size) = terms, values.shape
    for y in range(start, stop):
        row, sums = values[y], out[y]
        for other in (y - reach, y + reach):
            if 0 <= other < ny:
                _add_scaled(values[other], sums, scale)
        _add_both_ways(row, sums, reach * nz, scale)
        for first in range(0, size if nz > reach else 0, nz):
            _add_both_ways(row[first : first + nz], sums[first : first + nz], reach, scale)


@inlined
def _add_both_ways(values: Any, out: Any, shift: int, scale: float) -> None:
    _add_scaled(values[shift:], out, scale)
    _add_scaled(values, out[shift:], scale)


@inlined
def _add_scaled(values: Any, out: Any, scale: float) -> None:
    for i in range(min(len(values), len(out))):
        out[i] += np.float32(scale) * values[i]


@inlined
def _saturation(own: Any, around: Any, height: Any) -> tuple[Any, Any]:
    """s / hypot(s, own) for s = hypot(height, around), and the derivative of `own` times that by `around`."""
    level = sqrt(around * around + height * height)
    inverse = 1.0 / sqrt(level * level + own * own)
    sine = own * inverse
    return level * inverse, sine * sine * sine * around / level


@inlined
def _saturations(volumes: tuple, top: float, i: int) -> tuple[Any, Any, Any]:
    certainty = load_wide(volumes[2], i)
    own, around = load_wide(volumes[0], i) * certainty, load_wide(volumes[1], i) * certainty
    upper, upper_slope = _saturation(own, around, 1.0 + top * certainty)
    lower, lower_slope = _saturation(own, around, 1.0)
    return upper, lower, upper_slope - lower_slope


@kernel
def relief_sum(volumes: tuple, top: float, lanes: Any, start: int, stop: int) -> float:
    total = 0.0
    for i in range(start * WIDE, stop * WIDE, WIDE):
        upper, lower, _ = _saturations(volumes, top, i)
        store(lanes, 0, load_wide(volumes[0], i) * (upper - lower))
        for lane in range(WIDE):
            total += lanes[lane]
    return total


@kernel
def differentiate_relief(volumes: tuple, top: float, start: int, stop: int) -> None:
    for i in range(start * WIDE, stop * WIDE, WIDE):
        upper, lower, slope = _saturations(volumes, top, i)
        store(volumes[0], i, upper * upper * upper - lower * lower * lower)
        store(volumes[1], i, slope)


@kernel
def weighted_gradient(volumes: tuple, delta: float, stencil: Stencil, near: Any, start: int, stop: int) -> None:
    (x, weights, out), size, place = volumes, len(near) // 2, locate(stencil, start * WIDE)
    for i in range(start * WIDE, stop * WIDE, WIDE):
        gather(x, i, place, stencil, near)
        gather(weights, i, place, stencil, near[size:])
        slope = splat_wide(0.0)
        for n in range(0, size, PAIR):
            step, mean = load_wide(near, n), load_wide(weights, i) - load_wide(near, size + n) * 0.5
            slope += mean * load_wide(near, n + WIDE) * step / (1.0 + absolute(step) * (1 / delta))
        store(out, i, slope)
        place = advance(stencil, place)


@kernel
def exchange(whole: Any, part: Any, out: Any, stencil: Stencil, near: Any, start: int, stop: int) -> None:
    size, place = len(near) // 2, locate(stencil, start * WIDE)
    for i in range(start * WIDE, stop * WIDE, WIDE):
        gather(whole, i, place, stencil, near)
        gather(part, i, place, stencil, near[size:])
        mine, my_part, gained = load_wide(whole, i), load_wide(part, i), splat_wide(0.0)
        for n in range(0, size, PAIR):
            other, its_part = mine - load_wide(near, n), my_part - load_wide(near, size + n)
            ratio = maximum(minimum(mine, other), 0.0) / maximum(maximum(mine, other), _TINY)
            flow = where(mine < other, its_part * ratio - my_part, its_part - my_part * ratio) * ratio * ratio
            gained += where(load_wide(near, n + WIDE) > 0.0, flow, 0.0)
        store(out, i, my_part + gained * (1 / 7))
        place = advance(stencil, place)
