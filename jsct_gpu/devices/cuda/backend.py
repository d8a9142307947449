"""The CUDA backend. Its work goes to the caller's stream.

Its volumes are (y, x, z), with each stack along z padded to whole quads, so that the projectors load four z at once.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from typing import Any

import cupy
import numpy as np
from cupy.cuda import runtime

from ...model.grid import Grid
from ...support import checks
from ...support.errors import MemoryLimitError
from ..backend import Array, Backend, MomentumVolumes, Pairwise, ReliefVolumes, Solver
from ..keeping import current_keep
from .kernels import THREADS, address, kernel, launch_over
from .rays import CudaRayWork
from .slabs import read_slab, write_slab
from .transfers import Transfers
from .voxels import QUAD, block_count, momentum_terms, stack_pitch, stencil

_MOST_SUM_BLOCKS = 1024
_SLAB_BYTES = 1 << 25  # of a volume on its way to or from the host
_FACES = Pairwise(1.0, 1.0, 6)  # for kernels that need a stencil, but no penalty
_SOLVERS = {
    Solver.CLOSED_FORM: ("jensen", "closed_form_step"),
    Solver.FIXED_TRUST_REGION: ("jensen", "fixed_region_step"),
    Solver.TRUST_REGION: ("trust_region", "trust_region_step"),
}


class CudaBackend(CudaRayWork):
    xp = cupy

    def __init__(self, grid: Grid, index: int) -> None:
        self.device = cupy.cuda.Device(index)
        (nz, ny, nx), self._pitch = grid.shape, stack_pitch(grid)
        self.name, self.grid, self.volume_size = f"cuda:{self.device.id}", grid, ny * nx * self._pitch
        self._slab_shape = min(max(_SLAB_BYTES // (4 * ny * nx), 1), nz), ny, nx
        self._sum_blocks = min(-(-grid.size // (4 * THREADS)), _MOST_SUM_BLOCKS)
        self.scratch_bytes = 8 * (2 + 2 * self._sum_blocks) + 4 * math.prod(self._slab_shape)
        self._callers_allocator: Any = None
        self._idle: Any = None
        keep, self._transfers = current_keep(), Transfers()
        self._buffers = keep.buffers(index) if keep else None
        self.shares_host_memory = bool(runtime.deviceGetAttribute(runtime.cudaDevAttrIntegrated, index))

    def on_grid(self, grid: Grid) -> Backend:
        return CudaBackend(grid, self.device.id)

    def free_bytes(self) -> int:
        with self.device:
            kept = self._buffers.of_runs.free_bytes() if self._buffers else 0
            return int(self.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes() + kept)

    @contextmanager
    def active(self, *, pooled: bool = False) -> Iterator[None]:
        with self.device:
            self._callers_allocator, stream = cupy.cuda.get_allocator(), cupy.cuda.get_current_stream()
            if self._idle is not None:
                stream.wait_event(self._idle)  # the last call may have been on another stream, with the same scratch
            if not pooled:
                cupy.get_default_memory_pool().free_all_blocks()  # free_bytes counted them
            try:
                with (
                    nullcontext()
                    if pooled
                    else cupy.cuda.using_allocator(self._buffers.of_runs.malloc if self._buffers else _allocate)
                ):
                    yield
            except cupy.cuda.memory.OutOfMemoryError as error:
                raise MemoryLimitError(f"{self.name} has run out of memory: {error}") from None
            finally:
                self._transfers.finish()
            self._idle = stream.record()

    def reserve(self, size: int) -> None:
        if self._buffers:
            self._buffers.reserve(size)

    def lasting(self) -> AbstractContextManager[Any]:
        return cupy.cuda.using_allocator(_allocate)

    def suspended(self) -> AbstractContextManager[Any]:
        return cupy.cuda.using_allocator(self._callers_allocator)

    def take(self, values: Any) -> Array:
        if checks.cuda_index(values) == self.device.id:
            return cupy.ascontiguousarray(values, np.float32)
        # Through the host, which needs no peer access between two GPUs.
        host = checks.host_array("the array", values)
        array = cupy.empty(host.shape, np.float32)
        self.upload(host, array)
        return array

    def give(self, values: Array, cuda_index: int | None) -> Any:
        if cuda_index == self.device.id:
            return values
        return values.get() if cuda_index is None else checks.on_cuda(values.get(), cuda_index)

    def as_volume(self, values: Array) -> Array:
        volume = self.new_volume()
        write_slab(cupy.ascontiguousarray(values), 0, volume)
        return volume

    def give_volume(self, volume: Array, cuda_index: int | None) -> Any:
        values = cupy.empty(self.grid.shape, np.float32)
        read_slab(volume, 0, values)
        return self.give(values, cuda_index)

    def shaped(self, volume: Array) -> Array:
        nz, ny, nx = self.grid.shape
        return volume.reshape(ny, nx, self._pitch)[..., :nz].transpose(2, 0, 1)

    def write_volume(self, values: np.ndarray, volume: Array) -> None:
        for first, slab in self._slabs():
            self.upload(values[first : first + len(slab)], slab)
            write_slab(slab, first, volume)

    def read_volume(self, volume: Array) -> np.ndarray:
        values = np.empty(self.grid.shape, np.float32)
        for first, slab in self._slabs():
            read_slab(volume, first, slab)
            slab.get(out=values[first : first + len(slab)])
        return values

    def _slabs(self) -> Iterator[tuple[int, Array]]:
        """Room on the device for each run of slices in turn, with the first of them."""
        room, nz = cupy.empty(self._slab_shape, np.float32), self.grid.shape[0]
        for first in range(0, nz, len(room)):
            yield first, room[: nz - first]
        cupy.cuda.get_current_stream().synchronize()  # before the room is given back

    def smear(self, rows: Array, table: Array, bend: float, sums: Array, weights: Array | None) -> None:
        sizes = map(np.int32, (*rows.shape, *self.grid.shape, self._pitch))
        arrays = rows, table, np.float32(bend), sums, address(weights)
        launch_over(self.volume_size, kernel("smear", "smear"), *arrays, *sizes)

    def upload(self, values: np.ndarray, target: Array) -> None:
        self._transfers.upload(values, target)

    def indices(self, values: np.ndarray) -> Array:
        self.upload(values, array := cupy.empty(values.shape, np.int64))
        return array

    def download_later(self, values: Array) -> np.ndarray:
        return self._transfers.download_later(values)

    def wait(self) -> None:
        self._transfers.wait()

    def download(self, values: Array) -> np.ndarray:
        return self._transfers.download(values)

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
        self._over_voxels(*_SOLVERS[solver], penalty, _arguments((x, out, b, total, fresh), z, penalty.delta))

    def gradient_step(
        self, x: Array, out: Array, total: Array | None, fresh: Array, lipschitz: float, penalty: Pairwise
    ) -> None:
        arguments = _arguments((x, out, total, fresh), lipschitz, penalty.delta)
        self._over_voxels("gradient", "gradient_step", penalty, arguments, QUAD)

    def momentum_step(
        self, volumes: MomentumVolumes, gain: float, step: float, momentum: float, penalty: Pairwise
    ) -> None:
        terms = momentum_terms(volumes, gain, step, momentum, penalty)
        self._over_voxels("gradient", "momentum_step", penalty, (terms,), QUAD)

    def add_roughness_product(self, x: Array, out: Array, scale: float, neighbors: int) -> None:
        self._over_voxels(
            "gradient", "add_roughness_product", Pairwise(1.0, 1.0, neighbors), _arguments((x, out), scale)
        )

    def add_penalty(self, x: Array, penalty: Pairwise, sums: Array) -> None:
        shape = stencil(self.grid, penalty.neighbors, penalty.strength)
        arguments = x, np.float64(penalty.delta), np.uint32(block_count(self.grid)), shape
        self._reduce(kernel("sums", "penalty_sum", NEIGHBORS=penalty.neighbors), arguments, sums)

    def add_voxel_penalties(self, x: Array, out: Array, penalty: Pairwise) -> None:
        self._over_voxels("edges", "add_voxel_penalties", penalty, _arguments((x, out), penalty.delta))

    def add_surround(self, values: Array, out: Array, reach: int, scale: float) -> None:
        self._over_voxels("edges", "add_surround", _FACES, (*_arguments((values, out), scale), np.int32(reach)))

    def add_relief(self, volumes: ReliefVolumes, top: float, scale: float, sums: Array) -> None:
        self._clear_padding(*volumes)
        arguments = *volumes, np.float32(top), np.float64(scale), np.int64(self.volume_size)
        self._reduce(kernel("edges", "relief_sum", NEIGHBORS=_FACES.neighbors), arguments, sums)

    def differentiate_relief(self, volumes: ReliefVolumes, top: float) -> None:
        self._over_voxels("edges", "differentiate_relief", _FACES, _arguments(volumes, top))

    def weighted_gradient(self, x: Array, weights: Array, out: Array, penalty: Pairwise) -> None:
        self._over_voxels("edges", "weighted_gradient", penalty, _arguments((x, weights, out), penalty.delta))

    def exchange(self, whole: Array, part: Array, out: Array) -> None:
        self._over_voxels("edges", "exchange", _FACES, _arguments((whole, part, out)))

    def squares(self, x: Array, other: Array) -> tuple[float, float]:
        results = self._scratch[:2]
        results.fill(0)
        self._clear_padding(x, other)
        self._reduce(kernel("sums", "squares"), (x, other, np.int64(x.size)), results)
        change, size = self.download(results).tolist()
        return change, size

    def largest(self, values: Array) -> float:
        result = self._scratch[:1]
        result.fill(0)
        self._clear_padding(values)
        self._reduce(kernel("sums", "largest"), (values, np.int64(values.size)), result, take_largest=True)
        return float(self.download(result)[0])

    def _clear_padding(self, *arrays: Array) -> None:
        """Of those that are volumes. Arithmetic on a whole volume can leave anything there."""
        for array in arrays:
            if array.shape == (self.volume_size,) and self._pitch > self.grid.shape[0]:
                array.reshape(-1, self._pitch)[:, self.grid.shape[0] :] = 0

    @cached_property
    def _scratch(self) -> Array:
        """Two results, and then the blocks' partial ones."""
        return cupy.empty(2 + 2 * self._sum_blocks, np.float64)

    def _reduce(self, function: Any, arguments: tuple, results: Array, *, take_largest: bool = False) -> None:
        partials = self._scratch[2:]
        function((self._sum_blocks,), (THREADS,), (partials, *arguments))
        finishing = partials, np.int32(self._sum_blocks), results, np.int32(take_largest)
        kernel("sums", "finish")((1,), (len(results),), finishing)

    def _over_voxels(self, file: str, name: str, penalty: Pairwise, arguments: tuple, each_thread: int = 1) -> None:
        arguments = *arguments, stencil(self.grid, penalty.neighbors, penalty.strength, each_thread)
        kernel(file, name, NEIGHBORS=penalty.neighbors)((block_count(self.grid, each_thread),), (THREADS,), arguments)


def _arguments(volumes: tuple, *numbers: float) -> tuple:
    return *map(address, volumes), *map(np.float32, numbers)


def _allocate(size: int) -> Any:
    """Straight from the driver: CuPy's pool would keep the memory after a run, and round it past the plan."""
    try:
        return cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if "MemoryAllocation" not in str(error):
            raise
        free = checks.size_text(cupy.cuda.Device().mem_info[0])
        raise MemoryLimitError(
            f"the GPU has run out of memory: {checks.size_text(size)} more is needed, and {free} is free. "
            "Has another program taken some since the job was planned?"
        ) from None
