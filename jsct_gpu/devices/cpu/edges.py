"""The CPU's kernels that look at edges. kernels/edges.cu has a GPU's, and `Backend` says what each does."""

import math
from typing import Any

import numpy as np

from .runtime import inlined, kernel
from .simd import WIDE, absolute, load_wide, log_ratio, maximum, minimum, splat_wide, store, where
from .solvers import PAIR
from .voxels import Stencil, advance, gather, locate

_TINY = 1e-30


@kernel
def add_voxel_penalties(x: Any, out: Any, delta: float, stencil: Stencil, near: Any, start: int, stop: int) -> None:
    place = locate(stencil, start * WIDE)
    for i in range(start * WIDE, stop * WIDE, WIDE):
        gather(x, i, place, stencil, near)
        total = splat_wide(0.0)
        for n in range(0, len(near), PAIR):
            ratio = absolute(load_wide(near, n)) * (1 / delta)
            total += load_wide(near, n + WIDE) * (ratio - log_ratio(ratio + 1.0, splat_wide(1.0), ratio))
        store(out, i, load_wide(out, i) + total * (delta * delta / 2))
        place = advance(stencil, place)


@inlined
def _heights(roughness: Any, certainty: Any, i: int, place: Any, stencil: Stencil, near: Any) -> Any:
    gather(roughness, i, place, stencil, near)
    mean = load_wide(roughness, i)
    for n in range(0, len(near), PAIR):
        mean -= where(load_wide(near, n + WIDE) > 0.0, load_wide(near, n), 0.0) * (1 / 7)
    return mean * load_wide(certainty, i)


@kernel
def relief_shares(edges: tuple, out: Any, stencil: Stencil, near: Any, start: int, stop: int) -> None:
    (roughness, certainty, low, high), place = edges, locate(stencil, start * WIDE)
    for i in range(start * WIDE, stop * WIDE, WIDE):
        heights = _heights(roughness, certainty, i, place, stencil, near)
        lower, upper = heights * (1 / low), heights * (1 / high)
        store(out, i, splat_wide(1.0) / (1.0 + upper * upper) - splat_wide(1.0) / (1.0 + lower * lower))
        place = advance(stencil, place)


@kernel
def relief_sum(edges: tuple, lanes: Any, stencil: Stencil, near: Any, start: int, stop: int) -> float:
    (roughness, certainty, low, high), place, total = edges, locate(stencil, start * WIDE), 0.0
    for i in range(start * WIDE, stop * WIDE, WIDE):
        store(lanes, 0, _heights(roughness, certainty, i, place, stencil, near))
        for lane in range(WIDE):
            height = np.float64(lanes[lane])
            if height > 0:
                total += (high * math.atan(height / high) - low * math.atan(height / low)) / certainty[i + lane]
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
