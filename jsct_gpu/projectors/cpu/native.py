"""The native pair on the CPU: hands each view to the upright or the general kernel, in batches, on threads."""

from functools import partial
from types import ModuleType

import numpy as np

from ...devices.cpu.runtime import aligned_empty, run_ranges, thread_count
from ...devices.cpu.simd import WIDTH
from ..base import Projector, System
from ..view_table import HOLD, LONGEST_HOLD, view_table
from . import general, strips, upright

_BATCH_VALUES = 1 << 20  # of the paths and rays that share one copy of each band
_STRIP_ROWS = 32  # so that the strips of a batch stay within a few slices of z, and those in the cache
_LEAST_UPRIGHT = 4  # rows and slices


class NativeCpuSystem(System):
    name = "native"

    def projectors(self, blocks: list[np.ndarray]) -> list[Projector]:
        return [_CpuProjector(self, views) for views in blocks]

    def working_bytes(self, blocks: list[np.ndarray]) -> int:
        (views, rows, columns), (nz, *plane) = self.geometry.shape, self.grid.shape
        count, height = _strip_layout(rows)
        table = view_table(self.geometry, self.grid)
        rays = max(map(len, blocks)) * count * _strip_values(height, columns)
        band = general.band_size(max(plane), nz if table.level.all() else max(nz, *plane))
        working = min(rays, thread_count() * (_BATCH_VALUES + _strip_values(height, columns))) + thread_count() * band
        return 4 * working + table.values.nbytes + 80 * views * count


def _strip_layout(rows: int) -> tuple[int, int]:
    """How many strips a view has, and their height."""
    height = -(-rows // -(-rows // _STRIP_ROWS))
    return -(-rows // height), height


def _strip_values(height: int, columns: int) -> int:
    return -(-columns // WIDTH) * (height * WIDTH + strips.PATH_SIZE)


class _CpuProjector(Projector):
    def __init__(self, system: System, views: np.ndarray) -> None:
        table, self.backend = view_table(system.geometry, system.grid), system.backend
        seen = table.first_slice[views] < table.stop_slice[views]
        tall = min(system.geometry.detector_shape[0], system.grid.shape[0]) >= _LEAST_UPRIGHT
        fast = table.upright[views] & (table.values[views, HOLD] == LONGEST_HOLD) & tall
        self._missing = np.flatnonzero(~seen)
        self._parts = [
            _Strips(kernels, system, views, np.flatnonzero(chosen))
            for kernels, chosen in ((upright, seen & fast), (general, seen & ~fast))
            if chosen.any()
        ]

    def forward(self, volume: np.ndarray, rays: np.ndarray) -> None:
        rays[self._missing] = 0
        for part in self._parts:
            part.forward(volume, rays)

    def back(self, rays: np.ndarray, volume: np.ndarray) -> None:
        for part in self._parts:
            part.back(rays, volume)


class _Strips:
    """The strips of `views[places]`, in the order of their z."""

    def __init__(self, kernels: ModuleType, system: System, views: np.ndarray, places: np.ndarray) -> None:
        self._kernels, self._views = kernels, view_table(system.geometry, system.grid).values
        self._shape, self._voxel = system.grid.shape[::-1], system.grid.voxel_size[::-1]
        rows, columns = self._detector = system.geometry.detector_shape
        self._groups, self._height = -(-columns // WIDTH), _strip_layout(rows)[1]
        self._most = max(_BATCH_VALUES // _strip_values(self._height, columns), 1)
        self._strip_work = self._height * columns * max(self._shape[:2]) // 3
        firsts, chosen = (a.ravel() for a in np.meshgrid(np.arange(0, rows, self._height), places, indexing="ij"))
        self._strips = np.column_stack([views[chosen], chosen, firsts, np.minimum(rows - firsts, self._height)])
        self._reach = np.zeros((len(chosen), 3, 2), np.int64)
        run_ranges(self._survey, len(chosen), work=len(chosen) * columns * 20, longest=self._most)
        order = np.argsort(self._reach[:, :2, 1].max(axis=1), kind="stable")
        self._strips, self._reach = self._strips[order], self._reach[order]
        self._axes = np.flatnonzero((self._reach[..., 0] < self._reach[..., 1]).any(axis=0)).tolist()

    def forward(self, volume: np.ndarray, rays: np.ndarray) -> None:
        def project(start: int, stop: int) -> None:
            batch = self._traced(self._batch(start, stop))
            batch.values.fill(0)
            for axis in self._axes:
                self._sweep(volume, batch, axis, True, 0, self._bands(axis))
            strips.weigh(batch, self._voxel, rays, True)

        count = len(self._strips)
        run_ranges(project, count, work=count * self._strip_work, step=self._even_step(thread_count()))

    def back(self, rays: np.ndarray, volume: np.ndarray) -> None:
        def prepare(batch: strips.Batch, start: int, stop: int) -> None:
            part = strips.Batch(batch.views, *(array[start:stop] for array in batch[1:]))
            strips.weigh(self._traced(part), self._voxel, rays, False)

        for start in range(0, len(self._strips), step := self._even_step(1)):
            batch = self._batch(start, start + step)
            run_ranges(partial(prepare, batch), len(batch.strips), work=2 * batch.values.size)
            for axis in self._axes:
                work = len(batch.strips) * self._strip_work / 2
                run_ranges(partial(self._sweep, volume, batch, axis, False), self._bands(axis), work=work)

    def _even_step(self, threads: int) -> int:
        """As few batches as there can be, since each copies its bands."""
        count = len(self._strips)
        return -(-count // (threads * -(-count // (threads * self._most))))

    def _bands(self, axis: int) -> int:
        return -(-self._shape[axis] // self._kernels.band_depth(self._others(axis)[1]))

    def _others(self, axis: int) -> list[int]:
        return [size for other, size in enumerate(self._shape) if other != axis]

    def _batch(self, start: int, stop: int) -> strips.Batch:
        chosen = self._strips[start:stop]
        paths = aligned_empty((len(chosen), self._groups, strips.PATH_SIZE))
        values = aligned_empty((len(chosen), self._groups, self._height, WIDTH))
        return strips.Batch(self._views, chosen, self._reach[start:stop], paths, values)

    def _traced(self, batch: strips.Batch) -> strips.Batch:
        strips.trace(batch, self._detector, np.empty((self._groups * WIDTH, 2)))
        return batch

    def _survey(self, start: int, stop: int) -> None:
        strips.survey(self._traced(self._batch(start, stop)), self._shape, self._kernels is upright)

    def _sweep(self, volume: np.ndarray, batch: strips.Batch, axis: int, forward: bool, start: int, stop: int) -> None:
        sides, heights = self._others(axis)
        band, depth = aligned_empty((self._kernels.band_size(sides, heights),)), self._kernels.band_depth(heights)
        lines = aligned_empty((general.SCRATCH + 2 * WIDTH * (self._shape[2] + WIDTH),))
        lines.fill(0)
        scratch = band, lines, np.empty(general.MOST_DEPTH * WIDTH, np.uint32)
        self._kernels.sweep(volume, self._shape, batch, axis, (start * depth, stop * depth, depth), scratch, forward)
