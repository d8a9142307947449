"""The data of one reconstruction on one device, as the algorithms walk through it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, islice
from typing import NamedTuple

import numpy as np

from ..coverage import nearest_to_axis
from ..devices.backend import Array, Prior, RayBlock, TableUse, Weighing
from ..devices.likelihood import PLAIN
from ..devices.rays import Measurements, RayStore, ResidentRays
from ..physics.model_error import RayModel
from ..projectors.base import Projector, System


@dataclass(frozen=True)
class Layout:
    """How the rays are held. A subset is worked on in blocks of at most `block_views` views."""

    subsets: list[np.ndarray]
    block_views: int
    streamed: bool = False

    def blocks_of(self, views: np.ndarray) -> list[np.ndarray]:
        return np.array_split(views, -(-len(views) // self.block_views))

    @property
    def blocks(self) -> list[np.ndarray]:
        return [block for views in self.subsets for block in self.blocks_of(views)]


class Part(NamedTuple):
    """One block of views: its rows of H, its data, and room for a value on each of its rays."""

    views: np.ndarray
    projector: Projector
    data: RayBlock
    rays: Array


class Problem:
    def __init__(
        self, system: System, data: Measurements, layout: Layout, prior: Prior, ray_model: RayModel, with_table: bool
    ) -> None:
        self.system, self.backend, self.data = system, system.backend, data
        self.prior = replace(prior, strength=prior.strength * ray_model.unit)  # the kernels work in counts
        self.ray_model, self.with_table = ray_model, with_table
        self.subset_count, self.blocks = len(layout.subsets), layout.blocks
        self._starts = [0, *accumulate(len(layout.blocks_of(views)) for views in layout.subsets)]
        self._projectors = system.projectors(self.blocks)
        self.store: RayStore
        if layout.streamed:
            from ..devices.cuda.streaming import StreamedRays

            self.store = StreamedRays(data, self.blocks, with_table)
        else:
            self.store = ResidentRays(self.backend, data, self.blocks, with_table)
        self._rays = self.new_rays()  # after the store, which needs as much for a moment
        self._sums = self.backend.xp.zeros(1, np.float64)
        self._likelihood = PLAIN

    def new_rays(self) -> Array:
        """Room for any one block."""
        return self.backend.xp.empty((max(map(len, self.blocks)), *self.data.counts.shape[1:]), np.float32)

    @cached_property
    def least_count(self) -> float:
        """What stands in for less, where a count is divided by."""
        return self.ray_model.likelihood.photon / 2 or self.data.least_count()

    @cached_property
    def rows_inside(self) -> np.ndarray:
        """As (view, row, 1): 0 where a row passes above or below the grid, so that no volume could explain it."""
        geometry, grid = self.system.geometry, self.backend.grid
        rows, columns = geometry.detector_shape
        z = nearest_to_axis(geometry, np.arange(rows), (columns - 1) / 2)[..., 2]
        inside = np.abs(z - grid.center[0]) <= grid.shape[0] * grid.voxel_size[0] / 2
        return (inside | (not inside.any())).astype(np.float32)

    def soften(self) -> bool:
        """Until this is called, the parts hold the counts as they were measured. False if that changes nothing."""
        if self.ray_model.softening is None or self._likelihood is not PLAIN:
            return False
        self._likelihood = self.ray_model.likelihood
        for part in self.parts(rewriting=True):
            self.backend.soften(part.data.as_measured(), self.ray_model.softening, part.rays)
        return True

    def subsets(self, order: Sequence[int], use: TableUse = TableUse.NONE) -> Iterator[tuple[int, Iterator[Part]]]:
        """Each subset's number and its parts, which are to be used up before the next subset."""
        indices = [index for k in order for index in range(self._starts[k], self._starts[k + 1])]
        parts = self._parts(indices, use)
        for k in order:
            yield k, islice(parts, self._starts[k + 1] - self._starts[k])
        next(parts, None)  # lets the store finish with the last block

    def parts(self, use: TableUse = TableUse.NONE, *, rewriting: bool = False) -> Iterator[Part]:
        """Every view once."""
        return self._parts(range(len(self.blocks)), use, rewriting=rewriting)

    def _parts(self, indices: Sequence[int], use: TableUse, *, rewriting: bool = False) -> Iterator[Part]:
        for block, index in zip(self.store.visit(indices, use, rewriting=rewriting), indices, strict=True):
            views, data = self.blocks[index], block._replace(likelihood=self._likelihood)
            yield Part(views, self._projectors[index], data, self._rays[: len(views)])

    def longest_path(self, spare: Array) -> float:
        """The paper's Z: the largest row sum of H. Leaves the volume `spare` as zeros."""
        self.backend.shaped(spare)[...] = 1
        longest = 0.0
        for part in self.parts():
            part.projector.forward(spare, part.rays)
            longest = max(longest, self.backend.largest(part.rays))
        spare.fill(0)
        return longest

    def snapshot(self, x: Array, residuals: Array) -> float:
        """Phi(x). The same projection fills the table, and is backprojected into `residuals`."""

        def projected() -> Iterator[Part]:
            for part in self.parts(TableUse.STORE):
                part.projector.forward(x, part.rays)
                yield part
                self.backend.residuals(part.rays, part.data, TableUse.STORE)
                part.projector.back(part.rays, residuals)

        return self.objective_of(projected(), x)

    def objective_of(self, projected: Iterable[Part], x: Array) -> float:
        """Phi(x), from parts whose rays hold its line integrals."""
        self._sums.fill(0)
        for part in projected:
            self.backend.add_data_term(part.rays, part.data, self._sums)
        self.backend.add_penalty(x, self.prior, self._sums)
        return float(self.backend.download(self._sums)[0]) / self.ray_model.unit


def add_counts(parts: Iterable[Part], volume: Array) -> None:
    """volume += H^T d, or what takes the place of d in a likelihood with a model error."""
    for part in parts:
        part.projector.backend.weigh(part.rays, part.data, 0.0, Weighing.COUNTS)
        part.projector.back(part.rays, volume)


def add_residuals(parts: Iterable[Part], x: Array, use: TableUse, volume: Array) -> None:
    """volume += H^T of the residuals at x, less the table's residuals if `use` says so."""
    for part in parts:
        part.projector.residuals(x, part.data, use, part.rays)
        part.projector.back(part.rays, volume)


def add_residuals_but_the_last(parts: Iterator[Part], x: Array, use: TableUse, volume: Array) -> Part:
    """Returns the last part with its residuals in its rays, so that their backprojection can be fused with a step."""
    last = next(parts)
    last.projector.residuals(x, last.data, use, last.rays)
    for part in parts:
        last.projector.back(last.rays, volume)
        part.projector.residuals(x, part.data, use, part.rays)
        last = part
    return last
