"""The CPU backend. Its volumes are (y, x, z), so that the rows of a detector column fill the vector lanes."""

from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ...model.grid import Grid
from ...support.checks import free_host_bytes, host_array, on_cuda
from ..backend import Array, Backend, MomentumVolumes, Pairwise, ReliefVolumes, Solver
from . import edges, voxels
from .rays import CpuRayWork
from .runtime import aligned_empty, kernel, run_ranges
from .shuffles import transpose
from .simd import WIDE, WIDTH, load, store
from .solvers import PAIR

_NOTHING = np.zeros(0, np.float32)
_SUM_STEP = 1 << 13  # fixed, so that sums round the same on any number of threads
_stencil = lru_cache(maxsize=8)(voxels.stencil)


class CpuBackend(CpuRayWork):
    name = "cpu"
    xp = np

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._groups = -(-grid.size // WIDE)
        self.volume_size = self._groups * WIDE

    def new_volume(self) -> Array:
        volume = aligned_empty((self.volume_size,))
        volume.fill(0)
        return volume

    def on_grid(self, grid: Grid) -> Backend:
        return CpuBackend(grid)

    def free_bytes(self) -> int:
        return free_host_bytes()

    def active(self, *, pooled: bool = False) -> AbstractContextManager[Any]:
        return nullcontext()

    def take(self, values: Any) -> Array:
        # Writable, since Numba would compile every kernel again for a read-only array.
        return np.require(host_array("the array", values), np.float32, ["C", "A", "W", "E"])

    def give(self, values: Array, cuda_index: int | None) -> Any:
        return values if cuda_index is None else on_cuda(values, cuda_index)

    def as_volume(self, values: Array) -> Array:
        volume = self.new_volume()
        self.write_volume(values, volume)
        return volume

    def give_volume(self, volume: Array, cuda_index: int | None) -> Any:
        return self.give(self.read_volume(volume), cuda_index)

    def shaped(self, volume: Array) -> Array:
        nz, ny, nx = self.grid.shape
        return volume[: self.grid.size].reshape(ny, nx, nz).transpose(2, 0, 1)

    def write_volume(self, values: np.ndarray, volume: Array) -> None:
        source = np.require(values, np.float32, ["C", "A", "W"]).reshape(self.grid.shape[0], -1)
        _transposed_copy(source, volume[: self.grid.size].reshape(source.shape[::-1]))

    def read_volume(self, volume: Array) -> np.ndarray:
        nz, values = self.grid.shape[0], np.empty(self.grid.shape, np.float32)
        _transposed_copy(volume[: self.grid.size].reshape(-1, nz), values.reshape(nz, -1))
        return values

    def upload(self, values: np.ndarray, target: Array) -> None:
        target[...] = values

    def indices(self, values: np.ndarray) -> Array:
        return values

    def download(self, values: Array) -> np.ndarray:
        return values

    def jensen_step(
        self,
        x: Array,
        out: Array,
        b: Array,
        total: Array | None,
        fresh: Array,
        z: float,
        penalty: Pairwise,
        solver: Solver,
    ) -> None:
        volumes = x, out, b, _NOTHING if total is None else total, fresh
        if solver is Solver.CLOSED_FORM:
            run_ranges(partial(voxels.closed_form_step, *volumes, z), self._groups, work=4 * self.volume_size)
            return
        step = voxels.trust_region_step if solver is Solver.TRUST_REGION else voxels.fixed_region_step
        weight_sum = float(_stencil(self.grid, penalty.neighbors, penalty.strength).weights.max(axis=1).sum())
        self._over_voxels(partial(step, *volumes, (z, penalty.delta, weight_sum)), penalty)

    def gradient_step(
        self, x: Array, out: Array, total: Array | None, fresh: Array, lipschitz: float, penalty: Pairwise
    ) -> None:
        volumes = x, out, _NOTHING if total is None else total, fresh
        self._over_voxels(partial(voxels.gradient_step, *volumes, (lipschitz, penalty.delta)), penalty)

    def momentum_step(
        self, volumes: MomentumVolumes, gain: float, step: float, momentum: float, penalty: Pairwise
    ) -> None:
        terms = float(gain), float(step), float(momentum), penalty.delta
        self._over_voxels(partial(voxels.momentum_step, tuple(volumes), terms), penalty)

    def add_roughness_product(self, x: Array, out: Array, scale: float, neighbors: int) -> None:
        self._over_voxels(partial(voxels.add_roughness_product, x, out, scale), Pairwise(1.0, 1.0, neighbors))

    def add_penalty(self, x: Array, penalty: Pairwise, sums: Array) -> None:
        sums[0] += sum(self._over_voxels(partial(voxels.penalty_sum, x, penalty.delta), penalty, _SUM_STEP))

    def add_voxel_penalties(self, x: Array, out: Array, penalty: Pairwise) -> None:
        self._over_voxels(partial(edges.add_voxel_penalties, x, out, penalty.delta), penalty)

    def add_surround(self, values: Array, out: Array, reach: int, scale: float) -> None:
        (nz, ny, _), size = self.grid.shape, self.grid.size
        rows = (volume[:size].reshape(ny, -1) for volume in (values, out))
        run_ranges(partial(edges.add_surround, *rows, (reach, scale, nz)), ny, work=6 * size)

    def add_relief(self, volumes: ReliefVolumes, top: float, scale: float, sums: Array) -> None:
        def task(start: int, stop: int) -> float:
            return edges.relief_sum(tuple(volumes), top, np.empty(WIDE, np.float32), start, stop)

        sums[0] += scale * sum(run_ranges(task, self._groups, work=4 * self.volume_size, step=_SUM_STEP))

    def differentiate_relief(self, volumes: ReliefVolumes, top: float) -> None:
        run_ranges(partial(edges.differentiate_relief, tuple(volumes), top), self._groups, work=4 * self.volume_size)

    def weighted_gradient(self, x: Array, weights: Array, out: Array, penalty: Pairwise) -> None:
        task = partial(edges.weighted_gradient, (x, weights, out), penalty.delta)
        self._over_voxels(task, penalty, gathered=2)

    def exchange(self, whole: Array, part: Array, out: Array) -> None:
        self._over_voxels(partial(edges.exchange, whole, part, out), Pairwise(1.0, 1.0, 6), gathered=2)

    def squares(self, x: Array, other: Array) -> tuple[float, float]:
        parts = run_ranges(partial(voxels.squares, x, other), self._groups, work=self.volume_size, step=_SUM_STEP)
        return sum(part[0] for part in parts), sum(part[1] for part in parts)

    def largest(self, values: Array) -> float:
        return float(values.max())

    def _over_voxels(self, function: Any, penalty: Pairwise, step: int | None = None, gathered: int = 1) -> list[Any]:
        stencil = _stencil(self.grid, penalty.neighbors, penalty.strength)

        def task(start: int, stop: int) -> Any:
            return function(stencil, np.empty(gathered * len(stencil.jumps) * PAIR, np.float32), start, stop)

        return run_ranges(task, self._groups, work=2 * penalty.neighbors * self.volume_size, step=step)


def _transposed_copy(source: np.ndarray, target: np.ndarray) -> None:
    def task(start: int, stop: int) -> None:
        _transpose_strips(source, target, np.empty(2 * WIDTH * WIDTH, np.float32), start, stop)

    run_ranges(task, -(-max(source.shape) // WIDTH), work=source.size)


@kernel
def _transpose_strips(source: np.ndarray, target: np.ndarray, tile: np.ndarray, start: int, stop: int) -> None:
    """Strips are eight wide, and counted along the longer axis."""
    rows, columns = source.shape
    for strip in range(start * WIDTH, stop * WIDTH, WIDTH):
        for other in range(0, min(rows, columns), WIDTH):
            r, c = (strip, other) if rows >= columns else (other, strip)
            if r + WIDTH <= rows and c + WIDTH <= columns:
                for k in range(WIDTH):
                    store(tile, k * WIDTH, load(source, (r + k) * columns + c))
                transpose(tile, 0, tile, WIDTH * WIDTH)
                for k in range(WIDTH):
                    store(target, (c + k) * rows + r, load(tile, (WIDTH + k) * WIDTH))
            else:
                for i in range(r, min(r + WIDTH, rows)):
                    for j in range(c, min(c + WIDTH, columns)):
                        target[j, i] = source[i, j]
