"""Launches the fast native kernels, for views whose detector rows step along z."""

import numpy as np

from ...devices.backend import Array, Pairwise
from ...devices.cuda.kernels import kernel, launch_over
from ...devices.cuda.voxels import stencil
from ...model.geometry import Geometry
from ...model.grid import Grid
from ..view_table import DIRECTION, POINT, ROW, SPREAD, view_table
from .launches import Kernels, Launch

# Of kernels/projectors/upright_forward.cu.
_TEAM, _TEAMS, _MOST_BAND_ROWS = 8, 16, 32
_WINDOW_SPAN = 27  # slices that a window of 32 holds wherever they start, with the neighbour of the last
# Of kernels/projectors/upright_gather.cuh and upright_back.cu.
_TILE, _PREPARED_ROWS, _PATH_BYTES = 8, 16, 32
_PREPARED = np.dtype([("paths", np.uintp), ("values", np.uintp), ("row_stride", np.int32)], align=True)

MOST_VOLUME_SIZE = 4 << 32  # the forward kernel counts quads in 32 bits


class UprightKernels(Kernels):
    chunk = 32
    most_samples = 1 << 34

    def __init__(self, geometry: Geometry, grid: Grid, hold: int) -> None:
        super().__init__(geometry, grid)
        self._hold, self._band_rows = hold, _band_rows(geometry, grid)
        self._row_stride = self.columns + (8 - self.columns) % 32  # successive rows start in different banks

    def prepared_bytes(self, views: int) -> int:
        return views * (self.columns * _PATH_BYTES + 4 * self.rows * self._row_stride)

    def forward(self, launch: Launch, volume: Array, rays: Array, data: np.ndarray) -> None:
        count = len(launch.views)
        blocks = -(-self.rows // self._band_rows) * count * -(-self.columns // _TEAMS)
        arguments = volume, rays, launch.views, np.int32(count), np.int32(self._band_rows), self.box, data
        kernel("upright_forward", "upright_forward", HOLD=self._hold)((blocks,), (_TEAM * _TEAMS,), arguments)

    def back(self, launch: Launch, rays: Array, volume: Array, scratch: Array) -> None:
        prepared, blocks = self._prepare(launch, rays, scratch), len(launch.spans) * self.tiles(_TILE, _TILE)
        arguments = prepared, volume, launch.views, launch.spans, np.int32(launch.first_chunk), self.box
        kernel("upright_back", "upright_back", HOLD=self._hold)((blocks,), (_TILE * _TILE,), arguments)

    def back_and_step(
        self, launch: Launch, rays: Array, momentum: np.ndarray, penalty: Pairwise, scratch: Array
    ) -> None:
        """`momentum` is from `momentum_terms`."""
        blocks = -(-self.grid.shape[0] // self.chunk) * self.tiles(_TILE, _TILE)
        chunks = launch.spans, np.int32(launch.first_chunk), np.int32(len(launch.spans))
        terms = (
            self._prepare(launch, rays, scratch),
            momentum,
            stencil(self.grid, penalty.neighbors, penalty.strength),
        )
        function = kernel("upright_step", "upright_step", HOLD=self._hold, NEIGHBORS=penalty.neighbors)
        function((blocks,), (_TILE * _TILE,), (*terms, launch.views, *chunks, self.box))

    def _prepare(self, launch: Launch, rays: Array, scratch: Array) -> np.ndarray:
        views, paths = launch.views, len(launch.views) * self.columns
        prepared = np.array([(scratch.data.ptr, scratch.data.ptr + paths * _PATH_BYTES, self._row_stride)], _PREPARED)
        function, bands = kernel("upright_back", "prepare_upright", HOLD=self._hold), -(-self.rows // _PREPARED_ROWS)
        launch_over(paths * bands, function, rays, views, np.int32(len(views)), self.box, prepared)
        return prepared


def _band_rows(geometry: Geometry, grid: Grid) -> int:
    """As many rows as span one window at the grid's far side. Any number gives the same integrals."""
    values, rows = view_table(geometry, grid).values, geometry.detector_shape[0]
    direction, half = values[:, DIRECTION : DIRECTION + 2], np.divide(grid.shape[:0:-1], 2)
    length = np.maximum(np.linalg.norm(direction, axis=1), 1e-30)
    beyond = np.sum((half - values[:, POINT : POINT + 2]) * direction + half * np.abs(direction), axis=1) / length**2
    row_step = np.median(np.abs(values[:, ROW + 2] * (1 + values[:, SPREAD] * beyond)))
    most = int(min(1 + _WINDOW_SPAN / max(row_step, 1e-30), _MOST_BAND_ROWS))
    return -(-rows // -(-rows // most))
