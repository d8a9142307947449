"""Rays that do not fit on the GPU. They stay in pinned host memory, and the next block is copied while one is used."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import cupy
import numpy as np

from ...support.arrays import on_host
from ..backend import RayBlock, TableUse
from ..rays import Measurements, RayStore, blocks_of
from .transfers import pinned_zeros

_SLOTS = 2


class StreamedRays(RayStore):
    """All copies share one stream, so a block's table is written back before that block is loaded again."""

    def __init__(self, data: Measurements, blocks: list[np.ndarray], with_table: bool) -> None:
        self._copies = cupy.cuda.Stream(non_blocking=True)
        self._loaded, self._used = ([cupy.cuda.Event(disable_timing=True) for _ in range(_SLOTS)] for _ in range(2))
        held, frame = data.held_views(with_table), data.counts.shape[1:]
        moving = [name for name, views in held.items() if views == len(data.counts)]
        ends = np.cumsum([len(views) for views in blocks])[:-1]
        self._host = blocks_of({name: np.split(pinned_zeros(data.counts.shape), ends) for name in moving})
        for views, block in zip(blocks, self._host, strict=True):
            counts, blank = data.read(views)
            block.as_measured().counts[...] = on_host(counts)
            if block.blank is not None:
                block.blank[...] = blank
            if block.background is not None:
                block.background[...] = data.background_of(views)
        same = {"blank": blank, "background": data.background_of(views)}
        self._shared = {name: cupy.array(same[name], order="C", blocking=True) for name in held if name not in moving}
        shape = (max(map(len, blocks)), *frame)
        self._slots = [{name: cupy.empty(shape, np.float32) for name in moving} for _ in range(_SLOTS)]

    def visit(self, order: Sequence[int], use: TableUse, *, rewriting: bool = False) -> Iterator[RayBlock]:
        runs = [(index, len(list(repeats))) for index, repeats in groupby(order)]
        compute = cupy.cuda.get_current_stream()
        self._copies.wait_event(compute.record(self._used[0]))
        names = ["counts", "blank", *["table"] * bool(use & TableUse.SUBTRACT), *["measured", "background"] * rewriting]
        upcoming = self._load(runs[0][0], 0, names)
        for n, (index, repeats) in enumerate(runs):
            slot, block = n % _SLOTS, upcoming
            if n + 1 < len(runs):
                upcoming = self._load(runs[n + 1][0], (n + 1) % _SLOTS, names)
            compute.wait_event(self._loaded[slot])
            yield from [block] * repeats
            self._copies.wait_event(compute.record(self._used[slot]))
            if use & TableUse.STORE:
                self._copy(self._host[index].table, block.table, to_device=False)
            for name in {"counts", "measured"} & set(self._slots[slot]) if rewriting else ():
                self._copy(getattr(self._host[index], name), getattr(block, name), to_device=False)
        compute.wait_event(self._copies.record(self._loaded[0]))

    def read_table(self, block: int) -> np.ndarray:
        self._copies.synchronize()
        return np.array(self._host[block].table)

    def write_table(self, block: int, values: np.ndarray) -> None:
        self._copies.synchronize()
        np.copyto(np.asarray(self._host[block].table), values)

    def write_blank(self, block: int, values: np.ndarray) -> None:
        cupy.cuda.get_current_stream().synchronize()
        self._copies.synchronize()
        if "blank" in self._shared:
            self._shared["blank"][...] = cupy.asarray(values, blocking=True)
        else:
            np.copyto(self._host[block].blank, values)

    def _load(self, index: int, slot: int, names: list[str]) -> RayBlock:
        host = self._host[index]
        arrays = {name: array[: len(host.counts)] for name, array in self._slots[slot].items()}
        for name in filter(arrays.__contains__, names):
            self._copy(getattr(host, name), arrays[name])
        self._copies.record(self._loaded[slot])
        return RayBlock(table=arrays.pop("table", None), **arrays | self._shared)

    def _copy(self, host: Any, device: Any, *, to_device: bool = True) -> None:
        copy = device.data.copy_from_host_async if to_device else device.data.copy_to_host_async
        copy(host.ctypes.data, host.nbytes, self._copies)
