"""Rays that do not fit on the GPU. They stay in pinned host memory, and the next block is copied while one is used."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import cupy
import numpy as np

from ...model.arrays import on_host
from ..backend import RayBlock, TableUse
from ..rays import Measurements, RayStore

_SLOTS = 2


class StreamedRays(RayStore):
    """All copies share one stream, so a block's table is written back before that block is loaded again."""

    def __init__(self, data: Measurements, blocks: list[np.ndarray], with_table: bool) -> None:
        self._copies = cupy.cuda.Stream(non_blocking=True)
        self._loaded, self._used = ([cupy.cuda.Event(disable_timing=True) for _ in range(_SLOTS)] for _ in range(2))
        wanted = True, data.blank_varies, with_table
        ends = np.cumsum([len(views) for views in blocks])[:-1]
        arrays = [np.split(_pinned_zeros(data.counts.shape), ends) if w else [None] * len(blocks) for w in wanted]
        self._host = [RayBlock(*parts) for parts in zip(*arrays, strict=True)]
        for views, block in zip(blocks, self._host, strict=True):
            counts, blank = data.read(views)
            block.counts[...] = on_host(counts)
            if data.blank_varies:
                block.blank[...] = blank
        self._shared_blank = None if data.blank_varies else cupy.asarray(blank, blocking=True)
        shape = (max(map(len, blocks)), *data.counts.shape[1:])
        self._slots = [[cupy.empty(shape, np.float32) if w else None for w in wanted] for _ in range(_SLOTS)]

    def visit(self, order: Sequence[int], use: TableUse, *, rewriting: bool = False) -> Iterator[RayBlock]:
        runs = [(index, len(list(repeats))) for index, repeats in groupby(order)]
        compute = cupy.cuda.get_current_stream()
        self._copies.wait_event(compute.record(self._used[0]))
        upcoming = self._load(runs[0][0], 0, use)
        for n, (index, repeats) in enumerate(runs):
            slot, block = n % _SLOTS, upcoming
            if n + 1 < len(runs):
                upcoming = self._load(runs[n + 1][0], (n + 1) % _SLOTS, use)
            compute.wait_event(self._loaded[slot])
            yield from [block] * repeats
            self._copies.wait_event(compute.record(self._used[slot]))
            if use & TableUse.STORE:
                self._copy(self._host[index].table, block.table, to_device=False)
            if rewriting:
                self._copy(self._host[index].counts, block.counts, to_device=False)
        compute.wait_event(self._copies.record(self._loaded[0]))

    def read_table(self, block: int) -> np.ndarray:
        self._copies.synchronize()
        return np.array(self._host[block].table)

    def write_table(self, block: int, values: np.ndarray) -> None:
        self._copies.synchronize()
        np.copyto(np.asarray(self._host[block].table), values)

    def _load(self, index: int, slot: int, use: TableUse) -> RayBlock:
        host = self._host[index]
        counts, blank, table = (None if array is None else array[: len(host.counts)] for array in self._slots[slot])
        self._copy(host.counts, counts)
        if blank is not None:
            self._copy(host.blank, blank)
        if use & TableUse.SUBTRACT:
            self._copy(host.table, table)
        self._copies.record(self._loaded[slot])
        return RayBlock(counts, self._shared_blank if blank is None else blank, table)

    def _copy(self, host: Any, device: Any, *, to_device: bool = True) -> None:
        copy = device.data.copy_from_host_async if to_device else device.data.copy_to_host_async
        copy(host.ctypes.data, host.nbytes, self._copies)


def _pinned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Outside CuPy's pinned pool, which rounds up to a power of two and keeps the memory."""
    count = int(np.prod(shape))
    memory = cupy.cuda.PinnedMemoryPointer(cupy.cuda.PinnedMemory(4 * count), 0)
    array = np.frombuffer(memory, np.float32, count).reshape(shape)
    array.fill(0)
    return array
