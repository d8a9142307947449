"""The CPU's kernels over voxels, sixteen at a time. Each works on the groups of sixteen from `start` to `stop`."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...model.grid import Grid
from ...model.penalty import neighborhood
from .runtime import inlined, kernel
from .simd import WIDE, absolute, load_wide, maximum, splat_wide, store, where
from .solvers import PAIR, closed_form, fixed_trust_region, trust_region

# After an overshoot, the expected counts b + g are all rounding of the running sum, and the step is their logarithm.
# So they count as at least this share of b, which only shortens such a step.
LEAST_EXPECTED = 1e-3


class Stencil(NamedTuple):
    """A neighbourhood in a flat (y, x, z) volume."""

    shape: tuple[int, int, int]  # (y, x, z)
    steps: np.ndarray  # (neighbour, 3), in that order
    jumps: np.ndarray  # the same steps in the flat array
    weights: np.ndarray  # [neighbour, z], cyclic in z, and 0 where the neighbour is past an end


def stencil(grid: Grid, neighbors: int, strength: float) -> Stencil:
    nz, ny, nx = grid.shape
    offsets, weights = neighborhood(grid, neighbors)
    if strength == 0:
        offsets, weights = offsets[:0], weights[:0]
    z = np.arange(nz + WIDE) % nz + offsets[:, :1]
    steps = np.ascontiguousarray(offsets[:, [1, 2, 0]])
    table = np.where((z >= 0) & (z < nz), strength * weights[:, None], 0).astype(np.float32)
    return Stencil((ny, nx, nz), steps, steps @ np.array([nx * nz, nz, 1]), table)


@inlined
def locate(stencil: Stencil, i: int) -> tuple[int, int, int]:
    """The y, the place within that y, and the z of a flat index."""
    _, nx, nz = stencil.shape
    return i // (nx * nz), i % (nx * nz), i % nz


@inlined
def advance(stencil: Stencil, place: tuple[int, int, int]) -> tuple[int, int, int]:
    _, nx, nz = stencil.shape
    y, within, z = place[0], place[1] + WIDE, place[2] + WIDE
    while within >= nx * nz:
        y, within = y + 1, within - nx * nz
    while z >= nz:
        z -= nz
    return y, within, z


@inlined
def gather(x: np.ndarray, i: int, place: tuple[int, int, int], stencil: Stencil, near: np.ndarray) -> None:
    """Fills `near` with each neighbour's differences and weights, for the sixteen voxels from `i`."""
    ny, nx, nz = stencil.shape
    y, within, z = place
    if 0 < y < ny - 1 and nz < within < (nx - 1) * nz - WIDE:
        for n in range(len(stencil.jumps)):
            store(near, n * PAIR, load_wide(x, i) - load_wide(x, i + stencil.jumps[n]))
            store(near, n * PAIR + WIDE, load_wide(stencil.weights, n * (nz + WIDE) + z))
        return
    for lane in range(WIDE):
        while within >= nx * nz:
            y, within = y + 1, within - nx * nz
        for n in range(len(stencil.jumps)):
            inside = y < ny and 0 <= y + stencil.steps[n, 0] < ny and 0 <= within + stencil.steps[n, 1] * nz < nx * nz
            weight = stencil.weights[n, z + lane] if inside else np.float32(0)
            near[n * PAIR + lane] = x[i + lane] - x[i + lane + stencil.jumps[n]] if weight > 0 else 0
            near[n * PAIR + WIDE + lane] = weight
        within += 1


@inlined
def _take_residuals(total: np.ndarray, fresh: np.ndarray, i: int) -> Any:
    """An empty `total` stands for no running sum."""
    g = load_wide(fresh, i)
    store(fresh, i, splat_wide(0.0))
    if len(total):
        g += load_wide(total, i)
        store(total, i, g)
    return g


@inlined
def _penalty_gradient(near: np.ndarray, inverse_delta: float) -> tuple[Any, Any]:
    """The gradient, and the curvature of the separable parabola that touches the penalty from above."""
    slope = curvature = splat_wide(0.0)
    for n in range(0, len(near), PAIR):
        weighted = load_wide(near, n + WIDE) / (1.0 + absolute(load_wide(near, n)) * inverse_delta)
        slope += weighted * load_wide(near, n)
        curvature += weighted
    return slope, curvature + curvature


@inlined
def _jensen_terms(b: np.ndarray, total: np.ndarray, fresh: np.ndarray, i: int) -> tuple[Any, Any]:
    """The backprojected counts b and residuals g."""
    counts = load_wide(b, i)
    return counts, maximum(counts * (LEAST_EXPECTED * (len(total) > 0) - 1), _take_residuals(total, fresh, i))


@inlined
def _store_moved(x: np.ndarray, out: np.ndarray, i: int, step: Any, g: Any) -> None:
    store(out, i, maximum(0.0, load_wide(x, i) + step) + g * 0.0)  # the last term keeps a NaN visible


@kernel
def closed_form_step(x: Any, out: Any, b: Any, total: Any, fresh: Any, z: float, start: int, stop: int) -> None:
    for i in range(start * WIDE, stop * WIDE, WIDE):
        counts, g = _jensen_terms(b, total, fresh, i)
        _store_moved(x, out, i, closed_form(counts, g, z), g)


@kernel
def fixed_region_step(
    x: Any, out: Any, b: Any, total: Any, fresh: Any, terms: tuple, stencil: Stencil, near: Any, start: int, stop: int
) -> None:
    z, delta, weight_sum = terms
    place = locate(stencil, start * WIDE)
    for i in range(start * WIDE, stop * WIDE, WIDE):
        gather(x, i, place, stencil, near)
        counts, g = _jensen_terms(b, total, fresh, i)
        _store_moved(x, out, i, fixed_trust_region(load_wide(x, i), counts, g, z, near, 1 / delta, weight_sum), g)
        place = advance(stencil, place)


@kernel
def trust_region_step(
    x: Any, out: Any, b: Any, total: Any, fresh: Any, terms: tuple, stencil: Stencil, near: Any, start: int, stop: int
) -> None:
    z, delta, weight_sum = terms
    for i in range(start * WIDE, stop * WIDE, WIDE):
        gather(x, i, locate(stencil, i), stencil, near)
        store(out, i, _jensen_terms(b, total, fresh, i)[1])
        for lane in range(WIDE):
            here, g = np.float64(x[i + lane]), np.float64(out[i + lane])
            step = trust_region(here, np.float64(b[i + lane]), g, z, near, lane, delta, weight_sum)
            out[i + lane] = max(here + step, 0.0) + g * 0.0


@kernel
def gradient_step(
    x: Any, out: Any, total: Any, fresh: Any, terms: tuple, stencil: Stencil, near: Any, start: int, stop: int
) -> None:
    lipschitz, delta = terms
    place = locate(stencil, start * WIDE)
    for i in range(start * WIDE, stop * WIDE, WIDE):
        gather(x, i, place, stencil, near)
        downhill = _take_residuals(total, fresh, i) - _penalty_gradient(near, 1 / delta)[0]
        store(out, i, maximum(0.0, load_wide(x, i) + downhill * (1 / lipschitz)))
        place = advance(stencil, place)


@kernel
def momentum_step(volumes: tuple, terms: tuple, stencil: Stencil, near: Any, start: int, stop: int) -> None:
    x, ahead, out, anchor, fresh, data_curvature = volumes
    gain, step, momentum, delta = terms
    place = locate(stencil, start * WIDE)
    for i in range(start * WIDE, stop * WIDE, WIDE):
        gather(ahead, i, place, stencil, near)
        slope, curvature = _penalty_gradient(near, 1 / delta)
        curvature += load_wide(data_curvature, i)
        downhill = load_wide(anchor, i) + load_wide(fresh, i) * gain - slope
        new = maximum(0.0, load_wide(ahead, i) + where(curvature > 0.0, downhill * step / curvature, 0.0))
        store(out, i, new + (new - load_wide(x, i)) * momentum)
        store(x, i, new)
        store(fresh, i, splat_wide(0.0))
        place = advance(stencil, place)


@kernel
def add_roughness_product(x: Any, out: Any, scale: float, stencil: Stencil, near: Any, start: int, stop: int) -> None:
    for i in range(start * WIDE, stop * WIDE, WIDE):
        gather(x, i, locate(stencil, i), stencil, near)
        product = splat_wide(0.0)
        for n in range(0, len(near), PAIR):
            product += where(load_wide(near, n + WIDE) > 0.0, load_wide(near, n), 0.0)
        store(out, i, load_wide(out, i) + product * scale)


@kernel
def penalty_sum(x: Any, delta: float, stencil: Stencil, near: Any, start: int, stop: int) -> float:
    total = 0.0
    place = locate(stencil, start * WIDE)
    for i in range(start * WIDE, stop * WIDE, WIDE):
        gather(x, i, place, stencil, near)
        for n in range(0, len(near) // 2, PAIR):  # the second half has the same pairs from their other ends
            for lane in range(n, n + WIDE):
                if near[lane] != 0:
                    ratio = abs(np.float64(near[lane])) / delta
                    total += near[lane + WIDE] * (ratio - math.log1p(ratio))
        place = advance(stencil, place)
    return total * delta**2


@kernel
def squares(x: np.ndarray, other: np.ndarray, start: int, stop: int) -> tuple[float, float]:
    change = size = 0.0
    for i in range(np.uint64(start * WIDE), np.uint64(stop * WIDE)):
        change += np.float64(x[i] - other[i]) ** 2
        size += np.float64(x[i]) ** 2
    return change, size
