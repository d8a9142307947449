"""The CUDA backend's work on rays, a thread for each."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ..backend import Array, Backend, RayBlock, TableUse
from .kernels import address, kernel, launch_over

_RAY_DATA = np.dtype(
    [("counts", np.uintp), ("blank", np.uintp), ("table", np.uintp), ("blank_stride", np.int64), ("use", np.int32)],
    align=True,
)


def ray_data(block: RayBlock | None = None, use: TableUse = TableUse.NONE) -> np.ndarray:
    """The RayData of kernels/beer.cuh, to be passed by value."""
    if block is None:
        return np.zeros(1, _RAY_DATA)
    stride = 0 if len(block.blank) == 1 else block.blank.size // len(block.blank)
    return np.array([(*map(address, block), stride, int(use))], _RAY_DATA)


class CudaRayWork(Backend):
    @abstractmethod
    def _reduce(self, function: Any, arguments: tuple, results: Array) -> None: ...

    def residuals(self, rays: Array, block: RayBlock, use: TableUse) -> None:
        sizes = np.int64(rays.size), np.int64(rays.size // len(rays))
        launch_over(rays.size, kernel("rays", "residuals"), rays, *sizes, ray_data(block, use))

    def weigh(self, rays: Array, block: RayBlock, least: float, *, as_residuals: bool) -> None:
        sizes, terms = (np.int64(rays.size), np.int64(rays[0].size)), (np.float32(least), np.int32(as_residuals))
        launch_over(rays.size, kernel("rays", "weigh"), rays, *sizes, ray_data(block), *terms)

    def add_data_term(self, integrals: Array, block: RayBlock, sums: Array) -> None:
        sizes = np.int64(integrals.size), np.int64(block.blank.size)
        self._reduce(kernel("rays", "data_term"), (integrals, block.counts, block.blank, *sizes), sums)
