"""How much memory a job takes, worked out before any is allocated."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..algorithms.problem import Layout
from ..devices.rays import Measurements
from ..projectors.base import System
from ..support.checks import free_host_bytes, size_text
from ..support.errors import MemoryLimitError

_CPU_BLOCK_RAYS = 1 << 22
_CPU_SPARE = 1 << 26  # thread scratch, tables and set-up samples
_ALIGNMENT = 512  # of each allocation on the device
_OTHER_ARRAYS = 20  # the most that a job allocates beside its volumes
_HEADROOM = 0.97  # of the free device memory; the driver rounds each allocation up


@dataclass(frozen=True)
class MemoryPlan:
    """Bytes beyond the scan itself. `device_bytes` is 0 on the CPU."""

    host_bytes: int
    device_bytes: int
    layout: Layout


def plan_job(system: System, data: Measurements, subsets: list[np.ndarray], volumes: int, table: bool) -> MemoryPlan:
    """The fastest layout that fits in the device's free memory, or else the smallest one."""
    if system.backend.name == "cpu":
        layout = Layout(subsets, max(_CPU_BLOCK_RAYS // math.prod(data.counts.shape[1:]), 1))
        return _plan(system, data, layout, volumes, table)
    room = _HEADROOM * system.backend.free_bytes()
    for layout in _device_layouts(subsets):
        if (plan := _plan(system, data, layout, volumes, table)).device_bytes <= room:
            break
    return plan


def require_room(plan: MemoryPlan, system: System, volumes: int, padded: bool) -> None:
    backend, grid = system.backend, system.grid
    demands = [("the host", plan.host_bytes, free_host_bytes())]
    if plan.device_bytes:
        demands.insert(0, (backend.name, plan.device_bytes, int(_HEADROOM * backend.free_bytes())))
    for place, needed, free in demands:
        if needed <= free:
            continue
        for_volumes = 4 * grid.size * (volumes if place == backend.name else 2 + volumes * (not plan.device_bytes))
        share = (free - (needed - for_volumes)) / for_volumes
        fixes = []
        if share > 0:
            if slices := int(share * grid.shape[0]):
                fixes.append(f"{slices} slices of this grid")
            fixes.append(f"voxels {math.ceil(100 * share ** (-1 / 3)) / 100:g} times as large")
        fix = f"What would fit: {', or '.join(fixes)}" if fixes else "Use larger voxels, and bin the scan"
        if padded:
            fix += ". The grid was padded, since the object reaches past it; pad=False (--no-pad) saves that"
        raise MemoryLimitError(
            f"the job needs {size_text(needed)} ({needed} bytes) on {place}, and {size_text(free)} ({free} bytes) is "
            f"free. Volumes of {' x '.join(map(str, grid.shape))} voxels take {size_text(for_volumes)} of that. {fix}"
        )


def _device_layouts(subsets: list[np.ndarray]) -> Iterator[Layout]:
    """Whole subsets, resident and then streamed; then ever smaller streamed blocks."""
    layout = Layout(subsets, max(map(len, subsets)))
    yield layout
    yield (layout := replace(layout, streamed=True))
    while layout.block_views > 1:
        yield (layout := replace(layout, block_views=layout.block_views // 2))


def _plan(system: System, data: Measurements, layout: Layout, volumes: int, table: bool) -> MemoryPlan:
    blocks, (views, *detector) = layout.blocks, data.counts.shape
    view, volume, block = 4 * math.prod(detector), 4 * system.backend.volume_size, max(map(len, blocks))
    lengths = data.held_views(table).values()
    arrays, shared = sum(length == views for length in lengths), sum(length < views for length in lengths)
    held = 2 * block if layout.streamed else views
    working = (
        volumes * volume + (arrays * held + (1 + data.corrected) * block + shared) * view + system.working_bytes(blocks)
    )
    working += system.backend.scratch_bytes + block * view // detector[0] * -(-detector[0] // 8)  # the fit's bands
    passing = 2 * volume + 3 * block * view  # the result, its crop, and a block on its way
    if system.backend.name == "cpu":
        return MemoryPlan(working + passing + _CPU_SPARE, 0, layout)
    rounding = _ALIGNMENT * (volumes + _OTHER_ARRAYS)
    return MemoryPlan(passing + layout.streamed * arrays * views * view + _CPU_SPARE, working + rounding, layout)
