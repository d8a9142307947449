"""The CPU backend. Its volumes are (y, x, z), so that the rows of a detector column fill the vector lanes."""

import math
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ...model.checks import free_host_bytes, host_array, on_cuda
from ...model.grid import Grid
from ..backend import Array, Backend, MomentumVolumes, Prior, RayBlock, Solver, TableUse
from . import voxels
from .runtime import kernel, run_ranges
from .simd import WIDE, WIDTH, exp_and_expm1, load, store, transpose
from .solvers import PAIR

_NOTHING = np.zeros(0, np.float32)
_SUM_STEP = 1 << 13  # fixed, so that sums round the same on any number of threads
_CACHE_LINE = 64
_SUBTRACT, _STORE, _SWAP = int(TableUse.SUBTRACT), int(TableUse.STORE), int(TableUse.SWAP)
_stencil = lru_cache(maxsize=8)(voxels.stencil)


class CpuBackend(Backend):
    name = "cpu"
    xp = np

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._groups = -(-grid.size // WIDE)
        self.volume_size = self._groups * WIDE

    def new_volume(self) -> Array:
        room = np.zeros(self.volume_size + _CACHE_LINE // 4, np.float32)
        return room[-room.ctypes.data % _CACHE_LINE // 4 :][: self.volume_size]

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

    def download(self, values: Array) -> np.ndarray:
        return values

    def residuals(self, rays: Array, block: RayBlock, use: TableUse) -> None:
        table = rays if block.table is None else block.table
        arrays = [array.reshape(len(array), -1) for array in (rays, block.counts, block.blank, table)]
        run_ranges(partial(_residuals, *arrays, int(use)), len(rays), work=rays.size)

    def weigh(self, rays: Array, block: RayBlock, least: float, *, as_residuals: bool) -> None:
        weights, measured = np.maximum(block.counts, np.float32(least)), block.blank > 0
        if as_residuals:
            np.subtract(np.log(np.where(measured, block.blank, 1) / weights), rays, out=rays)
        weights *= measured
        rays *= weights

    def jensen_step(
        self, x: Array, out: Array, b: Array, total: Array | None, fresh: Array, z: float, prior: Prior, solver: Solver
    ) -> None:
        volumes = x, out, b, _NOTHING if total is None else total, fresh
        if solver is Solver.CLOSED_FORM:
            run_ranges(partial(voxels.closed_form_step, *volumes, z), self._groups, work=4 * self.volume_size)
            return
        step = voxels.trust_region_step if solver is Solver.TRUST_REGION else voxels.fixed_region_step
        weight_sum = float(_stencil(self.grid, prior.neighbors, prior.strength).weights.max(axis=1).sum())
        self._over_voxels(partial(step, *volumes, (z, prior.delta, weight_sum)), prior)

    def gradient_step(
        self, x: Array, out: Array, total: Array | None, fresh: Array, lipschitz: float, prior: Prior
    ) -> None:
        volumes = x, out, _NOTHING if total is None else total, fresh
        self._over_voxels(partial(voxels.gradient_step, *volumes, (lipschitz, prior.delta)), prior)

    def momentum_step(self, volumes: MomentumVolumes, gain: float, step: float, momentum: float, prior: Prior) -> None:
        terms = float(gain), float(step), float(momentum), prior.delta
        self._over_voxels(partial(voxels.momentum_step, tuple(volumes), terms), prior)

    def add_roughness_product(self, x: Array, out: Array, scale: float, neighbors: int) -> None:
        self._over_voxels(partial(voxels.add_roughness_product, x, out, scale), Prior(1.0, 1.0, neighbors))

    def add_data_term(self, integrals: Array, block: RayBlock, sums: Array) -> None:
        arrays = [array.reshape(len(array), -1) for array in (integrals, block.counts, block.blank)]
        step = -(-_SUM_STEP * WIDTH // arrays[0].shape[1])
        sums[0] += sum(run_ranges(partial(_data_term, *arrays), len(integrals), work=8 * integrals.size, step=step))

    def add_penalty(self, x: Array, prior: Prior, sums: Array) -> None:
        sums[0] += sum(self._over_voxels(partial(voxels.penalty_sum, x, prior.delta), prior, _SUM_STEP))

    def squares(self, x: Array, other: Array) -> tuple[float, float]:
        parts = run_ranges(partial(voxels.squares, x, other), self._groups, work=self.volume_size, step=_SUM_STEP)
        return sum(part[0] for part in parts), sum(part[1] for part in parts)

    def largest(self, values: Array) -> float:
        return float(values.max())

    def _over_voxels(self, function: Any, prior: Prior, step: int | None = None) -> list[Any]:
        stencil = _stencil(self.grid, prior.neighbors, prior.strength)

        def task(start: int, stop: int) -> Any:
            return function(stencil, np.empty(len(stencil.jumps) * PAIR, np.float32), start, stop)

        return run_ranges(task, self._groups, work=2 * prior.neighbors * self.volume_size, step=step)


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


@kernel
def _residuals(rays: Any, counts: Any, blank: Any, table: Any, use: int, start: int, stop: int) -> None:
    size = rays.shape[1]
    for v in range(start, stop):
        line, measured, incident, last = rays[v], counts[v], blank[v % len(blank)], table[v]
        for i in range(0, size - WIDTH + 1, WIDTH):
            store(line, i, load(incident, i) * exp_and_expm1(-load(line, i))[0] - load(measured, i))
        for i in range(size - size % WIDTH, size):
            line[i] = incident[i] * math.exp(min(-line[i], 80.0)) - measured[i]
        if use == _SUBTRACT:
            for i in range(size):
                line[i] -= last[i]
        elif use == _STORE:
            for i in range(size):
                last[i] = line[i]
        elif use == _SWAP:
            for i in range(size):
                line[i], last[i] = line[i] - last[i], line[i]


@kernel
def _data_term(integrals: Any, counts: Any, blank: Any, start: int, stop: int) -> float:
    total = 0.0
    for v in range(start, stop):
        for i in range(integrals.shape[1]):
            line = np.float64(integrals[v, i])
            total += counts[v, i] * line + blank[v % len(blank), i] * math.exp(-line)
    return total
