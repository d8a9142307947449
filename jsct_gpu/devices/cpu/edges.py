"""The CPU's kernels that look at edges. kernels/edges.cu has the same for a GPU, and `Backend` says what each does.

`near` has room for three neighbourhoods.
"""

import math
from typing import Any

import numpy as np

from .runtime import inlined, kernel
from .simd import WIDE, absolute, load_wide, maximum, minimum, splat_wide, store, where
from .solvers import PAIR
from .voxels import Stencil, advance, gather, locate

_TINY = 1e-30


@kernel
def relief_gradient(volumes: tuple, terms: tuple, stencil: Stencil, near: Any, start: int, stop: int) -> None:
    (x, out, guide, certainty), (delta, low, high), size = volumes, terms, len(near) // 3
    place = locate(stencil, start * WIDE)
    for i in range(start * WIDE, stop * WIDE, WIDE):
        gather(x, i, place, stencil, near)
        gather(guide, i, place, stencil, near[size:])
        gather(certainty, i, place, stencil, near[2 * size :])
        slope = splat_wide(0.0)
        for n in range(0, size, PAIR):
            step, mean = load_wide(near, n), load_wide(certainty, i) - load_wide(near, 2 * size + n) * 0.5
            edge = load_wide(near, size + n) * mean
            lower, upper = edge * (1 / low), edge * (1 / high)
            whole = load_wide(near, n + WIDE) * step / (1.0 + absolute(step) * (1 / delta))
            slope += whole / (1.0 + upper * upper) - whole / (1.0 + lower * lower)
        store(out, i, slope)
        place = advance(stencil, place)


@inlined
def _leveled(ratio: float, scale: float) -> float:
    """The integral of r / (1 + r) / (1 + (scale r)^2) up to `ratio`."""
    edge = ratio * scale
    return (math.atan(edge) / scale + math.log1p(edge * edge) / 2 - math.log1p(ratio)) / (1 + scale * scale)


@kernel
def relief_sum(x: Any, certainty: Any, terms: tuple, stencil: Stencil, near: Any, start: int, stop: int) -> float:
    (delta, low, high), size, total = terms, len(near) // 3, 0.0
    place = locate(stencil, start * WIDE)
    for i in range(start * WIDE, stop * WIDE, WIDE):
        gather(x, i, place, stencil, near)
        gather(certainty, i, place, stencil, near[size:])
        for n in range(0, size // 2, PAIR):  # the second half has the same pairs from their other ends
            for lane in range(WIDE):
                ratio = abs(np.float64(near[n + lane])) / delta
                mean = (certainty[i + lane] - 0.5 * near[size + n + lane]) * delta
                if ratio > 0 and mean > 0:
                    total += near[n + lane + WIDE] * (_leveled(ratio, mean / high) - _leveled(ratio, mean / low))
        place = advance(stencil, place)
    return total * delta**2


@kernel
def exchange(whole: Any, part: Any, out: Any, stencil: Stencil, near: Any, start: int, stop: int) -> None:
    size, place = len(near) // 3, locate(stencil, start * WIDE)
    for i in range(start * WIDE, stop * WIDE, WIDE):
        gather(whole, i, place, stencil, near)
        gather(part, i, place, stencil, near[size:])
        mine, my_part, gained = load_wide(whole, i), load_wide(part, i), splat_wide(0.0)
        for n in range(0, size, PAIR):
            other, its_part = mine - load_wide(near, n), my_part - load_wide(near, size + n)
            ratio = maximum(minimum(mine, other), 0.0) / maximum(maximum(mine, other), _TINY)
            gained += where(mine < other, its_part * ratio - my_part, its_part - my_part * ratio) * ratio * ratio
        store(out, i, my_part + gained * (1 / 7))
        place = advance(stencil, place)
