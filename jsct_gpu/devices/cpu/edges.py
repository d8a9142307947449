"""The CPU's kernels that look at edges. kernels/edges.cu has a GPU's, and `Backend` says what each does."""

import math
from typing import Any

import numpy as np

from .runtime import inlined, kernel
from .simd import WIDE, absolute, load_wide, log_ratio, maximum, minimum, splat_wide, store, where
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
def relief_sum(x: Any, certainty: Any, terms: tuple, stencil: Stencil, near: Any, start: int, stop: int) -> float:
    (delta, top), place, total = terms, locate(stencil, start * WIDE), 0.0
    for i in range(start * WIDE, stop * WIDE if len(near) else 0, WIDE):
        gather(x, i, place, stencil, near)
        store(near, 0, _voxel_penalties(near, delta) * load_wide(certainty, i))
        for lane in range(WIDE):
            height = np.float64(near[lane])
            if height > 0:
                total += (top * math.atan(height / top) - math.atan(height)) / certainty[i + lane]
        place = advance(stencil, place)
    return total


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
