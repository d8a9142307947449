"""The native pair on the CPU: hands each view to the fast or the general kernels, on threads."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...devices.cpu.runtime import run_ranges, thread_count
from ...devices.cpu.simd import WIDTH
from ..base import Projector, System
from ..view_table import view_table
from . import general, upright

_BATCH_RAYS = 1 << 19  # traced ahead of a back projection, which every band then reads
_FORWARD_RAYS = 1 << 16  # share each band of the volume while it is in the cache


class NativeCpuSystem(System):
    name = "native"

    def projectors(self, blocks: list[np.ndarray]) -> list[Projector]:
        return [_CpuProjector(self, views) for views in blocks]

    def working_bytes(self, blocks: list[np.ndarray]) -> int:
        rows, columns = self.geometry.detector_shape
        views = min(
            max(map(len, blocks)),
            _batch_views(rows, columns) + thread_count() * _batch_views(rows, columns, _FORWARD_RAYS),
        )
        return 4 * views * (rows + 8) * (columns + WIDTH) + 2 * view_table(self.geometry, self.grid).values.nbytes


def _batch_views(rows: int, columns: int, rays: int = _BATCH_RAYS) -> int:
    return max(rays // ((rows + 8) * columns), 1)


class _CpuProjector(Projector):
    def __init__(self, system: System, views: np.ndarray) -> None:
        table = view_table(system.geometry, system.grid)
        self.backend = system.backend
        self._shape, self._voxel = system.grid.shape[::-1], system.grid.voxel_size[::-1]
        self._detector = system.geometry.detector_shape
        self._groups = -(-self._detector[1] // WIDTH)
        self._view_work = max(self._detector[0], WIDTH) * self._detector[1] * max(self._shape[:2])
        self._forward_views = _batch_views(*self._detector, _FORWARD_RAYS)
        seen = table.first_slice[views] < table.stop_slice[views]
        self._missing = np.flatnonzero(~seen)
        self._upright = np.flatnonzero(seen & table.upright[views])
        self._general = np.flatnonzero(seen & ~table.upright[views])
        self._upright_views = table.values[views[self._upright]]
        self._general_views = table.values[views[self._general]]

    def forward(self, volume: np.ndarray, rays: np.ndarray) -> None:
        rays[self._missing] = 0
        if count := len(self._upright):
            task = partial(self._forward_upright, volume, rays)
            run_ranges(task, count, work=count * self._view_work, longest=self._forward_views)
        if count := len(self._general):
            columns, work = count * self._detector[1], 4 * count * self._view_work
            run_ranges(partial(self._forward_general, volume, rays), columns, work=work)

    def back(self, rays: np.ndarray, volume: np.ndarray) -> None:
        for batch in self._batches():
            self._back_upright(rays, volume, batch)
        for axis in range(3 if len(self._general) else 0):
            bands, work = -(-self._shape[axis] // WIDTH), 4 * len(self._general) * self._view_work
            # Few ranges, since each sets up every ray anew.
            step = -(-bands // thread_count())
            run_ranges(partial(self._back_general, rays, volume, axis), bands, work=work, step=step)

    def _batches(self) -> Iterator[slice]:
        size = _batch_views(*self._detector)
        return (slice(start, start + size) for start in range(0, len(self._upright), size))

    def _new_paths(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        paths = np.empty((count, self._groups, upright.PATH_SIZE), np.float32)
        return paths, np.empty((count, self._groups, self._detector[0], WIDTH), np.float32)

    def _trace(self, views: np.ndarray, paths: np.ndarray) -> None:
        upright.trace(views, self._detector, self._voxel, np.empty((self._groups * WIDTH, 2)), paths)

    def _forward_upright(self, volume: np.ndarray, rays: np.ndarray, start: int, stop: int) -> None:
        views = self._upright_views[start:stop]
        paths, grouped = self._new_paths(len(views))
        self._trace(views, paths)
        grouped.fill(0)
        upright.forward(volume, self._shape, views, paths, grouped, *upright.new_scratch(self._shape[2]))
        upright.weigh(paths, self._voxel[2], grouped, rays, self._upright[start:stop], True)

    def _back_upright(self, rays: np.ndarray, volume: np.ndarray, batch: slice) -> None:
        views, chosen = self._upright_views[batch], self._upright[batch]
        paths, grouped = self._new_paths(len(views))

        def prepare(start: int, stop: int) -> None:
            self._trace(views[start:stop], paths[start:stop])
            upright.weigh(paths[start:stop], self._voxel[2], grouped[start:stop], rays, chosen[start:stop], False)

        def add_bands(axis: int, start: int, stop: int) -> None:
            scratch = upright.new_scratch(self._shape[2])
            upright.back(volume, self._shape, views, paths, grouped, *scratch, axis, start, stop)

        run_ranges(prepare, len(views), work=3 * grouped.size)
        for axis in range(2):
            bands = -(-self._shape[axis] // WIDTH)
            run_ranges(partial(add_bands, axis), bands, work=len(views) * self._view_work / 2)

    def _forward_general(self, volume: np.ndarray, rays: np.ndarray, start: int, stop: int) -> None:
        columns, scratch = self._detector[1], general.new_scratch()
        for v in range(start // columns, -(-stop // columns)):
            span = max(start - v * columns, 0), min(stop - v * columns, columns)
            view, target = self._general_views[v], rays[self._general[v]]
            general.forward(volume, self._shape, self._voxel, view, target, *span, scratch)

    def _back_general(self, rays: np.ndarray, volume: np.ndarray, axis: int, start: int, stop: int) -> None:
        span, scratch = (start * WIDTH, stop * WIDTH), general.new_scratch()
        general.back(volume, self._shape, self._voxel, self._general_views, rays, self._general, axis, span, scratch)
