"""Launches the native kernels for any geometry."""

import numpy as np

from ...devices.backend import Array
from ...devices.cuda.kernels import THREADS, kernel, launch_over
from .launches import Kernels, Launch

# Of kernels/projectors/joseph_back.cu.
_LINES_BYTES, _LOAD_BYTES = 16, 8
_PREPARED = np.dtype([("lines", np.uintp), ("loads", np.uintp)])
_BACK_THREADS = (8, 16)  # a warp's compact patch of voxels has a compact footprint


class GeneralKernels(Kernels):
    chunk = 8
    most_samples = 1 << 32

    def prepared_bytes(self, views: int) -> int:
        return views * self.rows * self.columns * (_LINES_BYTES + _LOAD_BYTES)

    def forward(self, launch: Launch, volume: Array, rays: Array, data: np.ndarray) -> None:
        blocks = len(launch.views) * -(-self.rows * self.columns // THREADS)
        kernel("joseph_forward", "forward")((blocks,), (THREADS,), (volume, rays, launch.views, self.box, data))

    def back(self, launch: Launch, rays: Array, volume: Array, scratch: Array) -> None:
        views, count = launch.views, len(launch.views) * self.rows * self.columns
        prepared = np.array([(scratch.data.ptr, scratch.data.ptr + count * _LINES_BYTES)], _PREPARED)
        launch_over(count, kernel("joseph_back", "prepare_rays"), rays, views, np.int32(len(views)), self.box, prepared)
        arguments = prepared, volume, views, launch.spans, np.int32(launch.first_chunk), self.box
        kernel("joseph_back", "back")((len(launch.spans) * self.tiles(*_BACK_THREADS),), _BACK_THREADS, arguments)
