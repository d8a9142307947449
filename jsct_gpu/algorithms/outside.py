"""What lies outside a part, as a coarse estimate of the whole has it. docs/large-scans.md has the method."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..devices.backend import Array
from ..model.geometry import Geometry
from ..model.grid import Grid
from ..projectors.view_table import view_table
from ..support.lazy import slices_of
from .problem import Block, Problem


@dataclass(frozen=True, eq=False)
class Estimate:
    """A volume for each energy, and its RMS. While memory is only being planned, there are none."""

    grid: Grid
    volumes: tuple[Any, ...] = ()
    sizes: tuple[float, ...] = ()

    def crossed_by(self, geometry: Geometry) -> "Estimate":
        table, depth = view_table(geometry, self.grid), self.grid.shape[0]
        first, stop = int(np.clip(table.first_slice.min() - 1, 0, depth - 1)), min(table.stop_slice.max() + 1, depth)
        volumes = tuple(slices_of(volume, first, stop) for volume in self.volumes)
        return replace(self, grid=self.grid.slices(first, stop), volumes=volumes)


class Outside:
    """For the run of the `scan` of that number. A `spare` volume comes and goes as zeros."""

    def __init__(self, problem: Problem, estimate: Estimate, scan: int) -> None:
        self._problem, self._grid, self.size = problem, estimate.grid, estimate.sizes[scan]
        self.volumes = [np.asarray(volume) for volume in estimate.volumes]
        self.volume = self.volumes[scan]

    def write_inside(self, values: np.ndarray, volume: Array) -> None:
        """Coarse `values`, interpolated on the part's grid."""
        backend = self._problem.backend
        for axis, places in enumerate(backend.grid.coordinates()):
            at = np.interp(places, self._grid.coordinates()[axis], np.arange(self._grid.shape[axis]))
            low, share = values.take(at.astype(int), axis), np.float32(at % 1).reshape(-1, *[1] * (2 - axis))
            values = values.take(np.ceil(at).astype(int), axis)
            values -= low
            values *= share
            values += low
        backend.write_volume(values, volume)

    def through_all(self, values: np.ndarray, blocks: Iterable[Block]) -> Iterator[Block]:
        """Every block, whose rays then hold the line integrals of coarse `values`."""
        backend, projectors = self._coarse
        backend.write_volume(values, volume := backend.new_volume())
        for block, projector in zip(blocks, projectors, strict=True):
            projector.forward(volume, block.rays)
            yield block

    def through_outside(self, values: np.ndarray, blocks: Iterable[Block], spare: Array) -> Iterator[Block]:
        """Likewise, of what lies outside the part. Coarse voxels that reach into it lose what its own make of them."""
        grid, inner = self._problem.backend.grid, []
        for axis, places in enumerate(self._grid.coordinates()):
            room = grid.shape[axis] * grid.voxel_size[axis] / 2 - np.abs(places - grid.center[axis])
            inner.append(room > self._grid.voxel_size[axis])
        values = values.copy()
        values[np.ix_(*inner)] = 0
        self.write_inside(values, spare)
        room = self._problem.new_rays()
        for block in self.through_all(values, blocks):
            block.projector.forward(spare, inside := room[: len(block.views)])
            block.rays[...] -= inside
            yield block
        spare.fill(0)

    @cached_property
    def _coarse(self) -> tuple[Any, list[Any]]:
        system = self._problem.system.on_grid(self._grid)
        assert system is not None
        return system.backend, system.projectors(self._problem.block_views)
