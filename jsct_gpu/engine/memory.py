"""How much memory a part takes, worked out before any is allocated."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..algorithms.problem import Layout
from ..devices.backend import Backend
from ..devices.rays import Measurements
from ..projectors.base import System
from ..support.checks import free_host_bytes, size_text
from ..support.errors import MemoryLimitError

_CPU_BLOCK_RAYS = 1 << 22
_CPU_SPARE = 1 << 26  # thread scratch, tables and set-up samples
_ALIGNMENT = 512  # of each allocation on the device
_OTHER_ARRAYS = 20  # the most that a scan's run allocates beside its volumes
_FILL = 0.85  # of the free host memory, for parts: what one frees is not all of use to the next
_HEADROOM = 0.97  # of the free device memory; the driver rounds each allocation up


class Load(NamedTuple):
    """What one scan's run holds."""

    system: System
    data: Measurements
    subsets: list[np.ndarray]
    volumes: int
    table: bool
    spare_blocks: int
    outside: System | None = None  # on the estimate's grid


class Share(NamedTuple):
    """Of a host's memory, for one of several parts."""

    workers: int  # that each solve one at the same time
    kept: int  # bytes, of what lasts from part to part


@dataclass(frozen=True)
class MemoryPlan:
    """Bytes beyond the scans in memory. `device_bytes` is 0 on the CPU, and counts twice if it is the host's."""

    host_bytes: int
    device_bytes: int
    layouts: tuple[Layout, ...] = field(repr=False)
    parts: int = 1

    def __repr__(self) -> str:
        device = f", {size_text(self.device_bytes)} on the GPU" * bool(self.device_bytes)
        parts = f", in {self.parts} parts" * (self.parts > 1)
        return f"<MemoryPlan: {size_text(self.host_bytes)} on the host{device}{parts}>"


def plan_loads(backend: Backend, loads: Sequence[Load], limit: float | None) -> MemoryPlan:
    """The fastest layouts that fit in the device's free memory, or else the smallest ones."""
    if backend.name == "cpu":
        views = [max(_CPU_BLOCK_RAYS // math.prod(load.data.counts.shape[1:]), 1) for load in loads]
        return _plan(backend, loads, [Layout(load.subsets, most) for load, most in zip(loads, views, strict=True)])
    room = min(_HEADROOM * backend.free_bytes(), limit or math.inf)
    for most, streamed in _device_blocks(max(len(views) for load in loads for views in load.subsets)):
        streamed &= not backend.shares_host_memory  # the rays would only move within it
        plan = _plan(backend, loads, [Layout(load.subsets, most, streamed) for load in loads])
        if plan.device_bytes <= room:
            break
    return plan


def require_room(
    plan: MemoryPlan, backend: Backend, volumes: int, padded: bool, limit: float | None, share: Share | None
) -> MemoryPlan:
    """Returns the plan with the `share`."""
    grid, in_the_hosts = backend.grid, not plan.device_bytes or backend.shares_host_memory
    on_the_host, free = plan.host_bytes, free_host_bytes()
    if share:
        on_the_host = (plan.host_bytes - _CPU_SPARE) * share.workers + share.kept
        on_the_host, free = on_the_host + int(min(_CPU_SPARE, on_the_host / 16)), int(_FILL * (free - _CPU_SPARE))
    demands = [("the host", on_the_host, max(free, 0))]
    if plan.device_bytes:
        demands.insert(0, (backend.name, plan.device_bytes, int(_HEADROOM * backend.free_bytes())))
    for place, needed, free in demands:
        free, state = (free, "is free") if limit is None or free < limit else (int(limit), "is the memory_limit")
        if needed <= free:
            continue
        for_volumes = 4 * grid.size * (volumes if place == backend.name else 2 + volumes * in_the_hosts)
        fraction = (free - (needed - for_volumes)) / for_volumes
        fixes = []
        if fraction > 0:
            if slices := int(fraction * grid.shape[0]):
                fixes.append(f"{slices} slices of this grid")
            fixes.append(f"voxels {math.ceil(100 * fraction ** (-1 / 3)) / 100:g} times as large")
        fix = f"What would fit: {', or '.join(fixes)}" if fixes else "Use larger voxels, and bin the scan"
        if padded:
            fix += ". The grid was padded, since the object reaches past it; pad=False (--no-pad) saves that"
        raise MemoryLimitError(
            f"the job needs {size_text(needed)} ({needed} bytes) on {place}, and {size_text(free)} ({free} bytes) "
            f"{state}. Volumes of {' x '.join(map(str, grid.shape))} voxels take {size_text(for_volumes)} of that. "
            f"{fix}"
        )
    return replace(plan, host_bytes=on_the_host)


def _device_blocks(views: int) -> Iterator[tuple[int, bool]]:
    """The most views in a block, and whether they are streamed: whole subsets, and then ever smaller blocks."""
    yield views, False
    while views:
        yield views, True
        views //= 2


def _plan(backend: Backend, loads: Sequence[Load], layouts: list[Layout]) -> MemoryPlan:
    volume, working, pinned, widest = 4 * backend.volume_size, backend.scratch_bytes, 0, 0
    for (system, data, _, volumes, table, spare_blocks, outside), layout in zip(loads, layouts, strict=True):
        blocks, (views, *detector) = layout.blocks, data.counts.shape
        view, block, lengths = 4 * math.prod(detector), max(map(len, blocks)), data.held_views(table).values()
        arrays, shared = sum(length == views for length in lengths), sum(length < views for length in lengths)
        held = 2 * block if layout.streamed else views
        working += volumes * volume + (arrays * held + spare_blocks * block + shared) * view
        working += system.working_bytes(blocks) + block * view // detector[0] * -(-detector[0] // 8)  # the fit's bands
        working += _ALIGNMENT * (volumes + _OTHER_ARRAYS)
        if outside:  # its volumes, and with a beam the heavy part's line integrals
            working += 4 * outside.grid.size + outside.working_bytes(blocks)
            pinned += 4 * outside.grid.size * (len(loads) + data.corrected) + data.corrected * views * view
        pinned, widest = pinned + layout.streamed * arrays * views * view, max(widest, block * view)
    passing = (1 + len(loads)) * volume + 3 * widest + _CPU_SPARE  # the results, a crop, and a block on its way
    if backend.name == "cpu":
        return MemoryPlan(working + passing + pinned, 0, tuple(layouts))
    return MemoryPlan(passing + pinned + working * backend.shares_host_memory, working, tuple(layouts))
