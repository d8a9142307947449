"""The native pair on CUDA: two launches forward and one back, for any views and any length of bag."""

from typing import NamedTuple

import cupy
import numpy as np

from ...devices.backend import Array, Backend, RayBlock, TableUse
from ...devices.cuda.kernels import kernel
from ...devices.cuda.rays import ray_data
from ...model.geometry import Geometry
from ...model.grid import Grid
from ..base import Projector, System
from ..view_table import BEND, NORMAL, ROW, TABLE_WIDTH, TO_COLUMN, view_table

_RUN = 4  # slices that a thread of kernels/joseph_back.cu owns
_WARP, _WARPS = 32, 4
_BACK_THREADS = (16, 8)  # a compact patch of voxels casts a compact shadow
# View and Box of kernels/joseph.cuh.
_VIEW = np.dtype(
    [("table", np.float32, TABLE_WIDTH), ("normal", np.float32, 3), ("rows", np.float32, 2)]
    + [(name, np.int32) for name in ("kind", "first", "stop", "place")]
)
_BOX = np.dtype([("shape", np.int32, 3), ("voxel", np.float32, 3), ("detector", np.int32, 2)])


class _Slab(NamedTuple):
    """The slices that some views reach."""

    first: int
    stop: int

    @property
    def runs(self) -> int:
        return -(-(self.stop - self.first) // _RUN)


class NativeCudaSystem(System):
    name = "native"

    def projectors(self, blocks: list[np.ndarray]) -> list[Projector]:
        everything, slabs = _views(self.geometry, self.grid), self._slabs(blocks)
        tables = [_sorted_by_slice(everything[views]) for views in blocks]
        spans = [_spans(table, slab) for table, slab in zip(tables, slabs, strict=True)]
        shared = (
            self.backend,
            np.array([(self.grid.shape[::-1], self.grid.voxel_size[::-1], self.geometry.detector_shape)], _BOX),
            cupy.empty(self.grid.size, np.float32),
        )
        on_device = self._upload([table.view(np.int32).reshape(len(table), -1) for table in tables])
        return [_CudaProjector(*shared, *own) for own in zip(on_device, self._upload(spans), slabs, strict=True)]

    def working_bytes(self, blocks: list[np.ndarray]) -> int:
        spans = sum(slab.runs for slab in self._slabs(blocks))
        return 4 * self.grid.size + _VIEW.itemsize * sum(map(len, blocks)) + 8 * spans

    def _slabs(self, blocks: list[np.ndarray]) -> list[_Slab]:
        table, slabs = view_table(self.geometry, self.grid), []
        for views in blocks:
            seen = views[table.first_slice[views] < table.stop_slice[views]]
            ends = (table.first_slice[seen].min(), table.stop_slice[seen].max()) if len(seen) else (0, 0)
            slabs.append(_Slab(*map(int, ends)))
        return slabs

    def _upload(self, parts: list[np.ndarray]) -> list[Array]:
        """As one allocation."""
        host = np.concatenate(parts)
        array = cupy.empty(host.shape, np.int32)
        if host.size:
            self.backend.upload(host, array)
        return list(cupy.split(array, np.cumsum([len(part) for part in parts])[:-1].tolist()))


class _CudaProjector(Projector):
    def __init__(
        self, backend: Backend, box: np.ndarray, turned: Array, views: Array, spans: Array, slab: _Slab
    ) -> None:
        self.backend, self._box, self._turned = backend, box, turned
        self._views, self._spans, self._slab = views, spans, slab

    def forward(self, volume: Array, rays: Array) -> None:
        self._forward(volume, rays, ray_data())

    def residuals(self, volume: Array, block: RayBlock, use: TableUse, rays: Array) -> None:
        self._forward(volume, rays, ray_data(block, use))

    def back(self, rays: Array, volume: Array) -> None:
        if blocks := self._slab.runs * self._tiles(*_BACK_THREADS):
            arguments = rays, volume, self._views, self._spans, np.int32(self._slab.first), self._box
            kernel("joseph_back", "back")((blocks,), _BACK_THREADS, arguments)

    def _forward(self, volume: Array, rays: Array, data: np.ndarray) -> None:
        (first, stop), (_, ny, nx), (views, rows, columns) = self._slab, self.backend.grid.shape, rays.shape
        if blocks := (stop - first) * self._tiles(_WARP, _WARP):
            transposing = volume, self._turned, np.int32(nx), np.int32(ny), np.int32(first)
            kernel("joseph_forward", "transpose_slices")((blocks,), (_WARP, _WARPS), transposing)
        warps = views * rows * -(-columns // _WARP)
        arguments = volume, self._turned, rays, self._views, np.int32(views), self._box, data
        kernel("joseph_forward", "forward")((-(-warps // _WARPS),), (_WARP, _WARPS), arguments)

    def _tiles(self, width: int, height: int) -> int:
        _, ny, nx = self.backend.grid.shape
        return -(-nx // width) * -(-ny // height)


def _views(geometry: Geometry, grid: Grid) -> np.ndarray:
    table, (rows, columns) = view_table(geometry, grid), geometry.detector_shape
    values, views = table.values, np.zeros(geometry.views, _VIEW)
    views["table"] = values
    views["table"][table.upright, ROW : ROW + 2] = 0
    views["normal"] = normal = np.einsum("vij,vj->vi", values[:, TO_COLUMN:].reshape(-1, 3, 3), values[:, NORMAL:ROW])
    # On the tangent plane, a curved detector's rows bow outward toward its ends.
    half_arc = values[:, BEND] * (columns - 1) / 2
    inward = ((columns - 1) / 4 * half_arc * np.sinc(half_arc / (2 * np.pi)) ** 2)[:, None]
    edges = np.array([-1, 1]) * (rows - 1) / 2
    bowed = (edges + inward * normal[:, 1:2]) / (1 + inward * normal[:, 2:])
    views["rows"] = np.column_stack([np.minimum(bowed[:, 0], edges[0]), np.maximum(bowed[:, 1], edges[1])])
    views["kind"] = table.level.astype(int) + table.upright
    views["first"], views["stop"] = table.first_slice, table.stop_slice
    return views


def _sorted_by_slice(views: np.ndarray) -> np.ndarray:
    """Views that miss the grid come first, where no span takes them in."""
    views["place"] = np.arange(len(views))
    missing = views["first"] >= views["stop"]
    views["first"][missing] = views["stop"][missing] = 0
    return views[np.lexsort((views["stop"], views["first"]))]


def _spans(views: np.ndarray, slab: _Slab) -> np.ndarray:
    starts = np.arange(slab.first, slab.stop, _RUN)
    first = np.searchsorted(np.maximum.accumulate(views["stop"]), starts, side="right")
    return np.column_stack([first, np.searchsorted(views["first"], starts + _RUN)]).astype(np.int32)
