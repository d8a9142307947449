"""What the native CUDA kernels share: their tables of views, and the form of a launch."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...devices.backend import Array
from ...devices.cuda.voxels import stack_pitch
from ...model.geometry import Geometry
from ...model.grid import Grid
from ..view_table import BEND, NORMAL, ROW, TABLE_WIDTH, TO_COLUMN, view_table

_MOST_PREPARED_BYTES = 1 << 26
# View and Box of kernels/projectors/joseph.cuh.
VIEW = np.dtype(
    [("table", np.float32, TABLE_WIDTH), ("normal", np.float32, 3), ("rows", np.float32, 2)]
    + [(name, np.int32) for name in ("level", "first", "stop", "place")]
)
_BOX = np.dtype([("shape", np.int32, 4), ("voxel", np.float32, 3), ("detector", np.int32, 2)])


class Launch(NamedTuple):
    """Views that one pair of kernels takes at once, sorted by the first slice that they reach."""

    kernels: "Kernels"
    views: Array  # of VIEW
    spans: Array  # for each chunk of slices from `first_chunk` on, the range of views that reach it
    first_chunk: int


class Kernels(ABC):
    """A forward projector and its adjoint. The adjoint first prepares the rays, in scratch memory."""

    chunk: int  # the slices that a block of the adjoint owns
    most_samples: int  # in a launch: up to 50 ms on an A100, which leaves a slow GPU far from its watchdog's 2 s

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self.grid, (self.rows, self.columns) = grid, geometry.detector_shape
        sizes = (*grid.shape[::-1], stack_pitch(grid)), grid.voxel_size[::-1], geometry.detector_shape
        self.box = np.array([sizes], _BOX)

    @abstractmethod
    def prepared_bytes(self, views: int) -> int: ...

    @abstractmethod
    def forward(self, launch: Launch, volume: Array, rays: Array, data: np.ndarray) -> None: ...

    @abstractmethod
    def back(self, launch: Launch, rays: Array, volume: Array, scratch: Array) -> None: ...

    def launches(self, views: np.ndarray) -> list[Launch]:
        """On the host. A view's work grows with its rays' samples or with the voxels it reaches, whichever is more."""
        views = views[np.lexsort((views["stop"], views["first"]))]
        (_, ny, nx), slices = self.grid.shape, int(np.max(views["stop"] - views["first"]))
        samples = max(max(self.rows, 8) * self.columns * max(ny, nx, slices), (slices + self.chunk) * ny * nx)
        most = max(min(self.most_samples // samples, _MOST_PREPARED_BYTES // self.prepared_bytes(1)), 1)
        return [self._launch(part) for part in np.array_split(views, -(-len(views) // most))]

    def _launch(self, views: np.ndarray) -> Launch:
        first_chunk = int(np.min(views["first"], where=views["stop"] > 0, initial=self.grid.shape[0])) // self.chunk
        starts = np.arange(first_chunk * self.chunk, views["stop"].max(), self.chunk)
        first = np.searchsorted(np.maximum.accumulate(views["stop"]), starts, side="right")
        spans = np.column_stack([first, np.searchsorted(views["first"], starts + self.chunk)])
        return Launch(self, views, spans.astype(np.int32), first_chunk)

    def tiles(self, width: int, height: int) -> int:
        _, ny, nx = self.grid.shape
        return -(-nx // width) * -(-ny // height)


def device_views(geometry: Geometry, grid: Grid) -> np.ndarray:
    """Every view as a VIEW. Those that miss the grid get the slices from 0 to 0, so that no span takes them in."""
    table, (rows, columns) = view_table(geometry, grid), geometry.detector_shape
    values, views = table.values, np.zeros(geometry.views, VIEW)
    views["table"] = values
    views["table"][table.upright, ROW : ROW + 2] = 0
    views["normal"] = normal = np.einsum("vij,vj->vi", values[:, TO_COLUMN:].reshape(-1, 3, 3), values[:, NORMAL:ROW])
    # On the tangent plane, a curved detector's rows bow outward toward its ends.
    half_arc = values[:, BEND] * (columns - 1) / 2
    inward = ((columns - 1) / 4 * half_arc * np.sinc(half_arc / (2 * np.pi)) ** 2)[:, None]
    edges = np.array([-1, 1]) * (rows - 1) / 2
    bowed = (edges + inward * normal[:, 1:2]) / (1 + inward * normal[:, 2:])
    views["rows"] = np.column_stack([np.minimum(bowed[:, 0], edges[0]), np.maximum(bowed[:, 1], edges[1])])
    seen = table.first_slice < table.stop_slice
    views["level"], views["first"], views["stop"] = table.level, table.first_slice * seen, table.stop_slice * seen
    return views
