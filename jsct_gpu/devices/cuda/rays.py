"""The CUDA backend's work on rays, a thread for each."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ...support.arrays import on_host
from ...support.checks import cuda_index
from ..backend import Array, Backend, RayBlock, TableUse, Weighing
from ..likelihood import Beam, Prefilter, RampFilter
from .kernels import THREADS, address, kernel, launch_over

_RAY_DATA = np.dtype(
    [("arrays", np.uintp, 3), ("blank_stride", np.int64), ("use", np.int32), ("likelihood", np.float32, 3)], align=True
)
_BEAM = np.dtype([("arrays", np.uintp, 2), ("sizes", np.int32, 2), ("numbers", np.float32, 3)], align=True)
_WARP = 32
_FILTERED_COLUMNS = 5 * THREADS  # by a block of kernels/ramp.cu


def ray_data(block: RayBlock | None = None, use: TableUse = TableUse.NONE) -> np.ndarray:
    """The RayData of kernels/beer.cuh, to be passed by value."""
    if block is None:
        return np.zeros(1, _RAY_DATA)
    arrays = [address(array) for array in (block.counts, block.blank, block.table)]
    return np.array([(arrays, _stride(block.blank), int(use), block.likelihood)], _RAY_DATA)


def _stride(array: Array | None) -> int:
    """Between views; 0 where one serves for all."""
    return 0 if array is None or len(array) == 1 else array.size // len(array)


def _sizes(rays: Array) -> tuple[np.int64, np.int64]:
    """The number of rays, and of those in a view."""
    return np.int64(rays.size), np.int64(rays.size // len(rays))


class CudaRayWork(Backend):
    @abstractmethod
    def _reduce(self, function: Any, arguments: tuple, results: Array) -> None: ...

    def put_counts(self, counts: Any, target: Array) -> None:
        if cuda_index(counts) != target.device.id:
            arriving = target if counts.dtype == target.dtype else self.xp.empty(counts.shape, counts.dtype)
            self.upload(on_host(counts), arriving)
            counts = arriving
        if counts is not target:
            target[...] = counts

    def shear(self, source: Array, target: Array, shifts: Array) -> None:
        (views, rows, columns), sizes = target.shape, map(np.int32, (len(shifts), source.shape[2], target.shape[2]))
        kernel("shear", "shear")((views * rows, -(-columns // THREADS)), (THREADS,), (source, target, shifts, *sizes))

    def residuals(self, rays: Array, block: RayBlock, use: TableUse) -> None:
        launch_over(rays.size, kernel("rays", "residuals"), rays, *_sizes(rays), ray_data(block, use))

    def weigh(self, rays: Array, block: RayBlock, least: float, weighing: Weighing) -> None:
        terms = np.float32(least), np.int32(weighing)
        launch_over(rays.size, kernel("rays", "weigh"), rays, *_sizes(rays), ray_data(block), *terms)

    def prefilter(self, block: RayBlock, prefilter: Prefilter, spare_rays: Array) -> None:
        size, across = spare_rays.size, len(prefilter.across_columns)
        weights = self.take(np.concatenate([prefilter.across_columns, prefilter.across_rows, [0]]))
        shared = spare_rays, np.int64(size), *map(np.int32, spare_rays.shape[1:]), ray_data(block)
        first = weights, np.int32(across), np.float32(prefilter.floor)
        launch_over(size, kernel("prefilter", "blur_columns"), *shared, *first)
        numbers = [prefilter.floor * (block.likelihood.temper == 1), prefilter.error_slope, prefilter.most_error]
        numbers.append(prefilter.partial_volume)
        second = weights[across:], np.int32(len(prefilter.across_rows)), *map(np.float32, numbers), block.counts
        launch_over(size, kernel("prefilter", "blur_rows"), *shared, *second)

    def add_errors(self, block: RayBlock, errors: Array) -> None:
        launch_over(errors.size, kernel("rays", "add_errors"), block.counts, errors, np.int64(errors.size))

    def corrector(self, beam: Beam) -> Callable[[RayBlock, Array | None, Array | None], None]:
        tables = self.take(beam.weights), self.take(beam.curves)

        def correct(block: RayBlock, integrals: Array | None, heavy: Array | None) -> None:
            numbers = beam.floor, beam.photon, beam.own_share
            terms = np.array([(list(map(address, tables)), beam.weights.shape, numbers)], _BEAM)
            rays = block.counts, address(integrals), address(heavy), *_sizes(block.counts)
            data = ray_data(block.as_measured()), address(block.background), np.int64(_stride(block.background))
            launch_over(block.counts.size, kernel("beam", "correct"), *rays, *data, terms)

        return correct

    def misfits(self, rays: Array, block: RayBlock, photon: float, error: float) -> None:
        terms = np.float32(photon), np.float32(error)
        launch_over(rays.size, kernel("rays", "misfits"), rays, *_sizes(rays), ray_data(block), *terms)

    def ramp_filter(self, ramp: RampFilter) -> Callable[[RayBlock, np.ndarray, Array], None]:
        table = self.take(np.concatenate([ramp.taps, ramp.before, ramp.after]))

        def filter_rows(block: RayBlock, cosines: np.ndarray, rays: Array) -> None:
            (views, rows, columns), data = rays.shape, ray_data(block)
            least = self.xp.empty(views, np.float32)
            kernel("ramp", "least_counts")((views,), (_WARP,), (least, _sizes(rays)[1], data))
            arguments = rays, np.int32(rows), np.int32(columns), data, table, self.take(cosines), least
            blocks = views * rows, -(-columns // _FILTERED_COLUMNS)
            kernel("ramp", "ramp_filter")(blocks, (THREADS,), (*arguments, np.float32(ramp.darkest)))

        return filter_rows

    def add_data_term(self, integrals: Array, block: RayBlock, sums: Array) -> None:
        self._reduce(kernel("rays", "data_term"), (integrals, *_sizes(integrals), ray_data(block)), sums)
