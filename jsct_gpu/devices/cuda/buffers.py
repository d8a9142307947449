"""The memory that an engine keeps on one GPU."""

import math
from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

_SLACK = 1.1  # times what a scan needs, so that the tables of the next may be longer


class Buffers:
    def __init__(self, index: int) -> None:
        self._device, self.of_runs, self._of_uploads = cupy.cuda.Device(index), *(cupy.cuda.MemoryPool() for _ in "ab")
        with self._device:
            self._uploads = cupy.cuda.Stream(non_blocking=True)

    def reserve(self, size: int) -> None:
        """In one piece, which the pool splits as each scan needs."""
        if self.of_runs.free_bytes() < size:
            self.of_runs.free_all_blocks()
            if 2 * size < self._device.mem_info[0]:  # ASTRA's copies come from the driver
                self.of_runs.malloc(math.ceil(_SLACK * size))

    def upload(self, arrays: Sequence[np.ndarray]) -> list[Any]:
        """In their own types, from any thread, beside a run."""
        with self._device, self._uploads, cupy.cuda.using_allocator(self._of_uploads.malloc):
            copies = [cupy.empty(own.shape, own.dtype) for own in arrays]
            for own, copy in zip(arrays, copies, strict=True):
                copy.set(own, self._uploads)
            self._uploads.synchronize()
        return copies

    def release(self) -> None:
        with self._device:
            self.of_runs.free_all_blocks()
            self._of_uploads.free_all_blocks()
