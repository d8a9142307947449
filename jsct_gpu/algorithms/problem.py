"""The data of one reconstruction on one device, as the algorithms walk through it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, islice
from typing import NamedTuple

import numpy as np

from ..coverage import nearest_to_axis
from ..devices.backend import Array, RayBlock, TableUse, Weighing
from ..devices.likelihood import PLAIN
from ..devices.rays import Measurements, RayStore, ResidentRays
from ..physics.model_error import RayModel
from ..projectors.base import Projector, System
from .priors import Prior
from .priors.relief import Relief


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


class Block(NamedTuple):
    """Some views: its rows of H, its data, and room for a value on each of its rays."""

    views: np.ndarray
    projector: Projector
    data: RayBlock
    rays: Array


class Problem:
    def __init__(
        self, system: System, data: Measurements, layout: Layout, prior: Prior, ray_model: RayModel, with_table: bool
    ) -> None:
        self.system, self.backend, self.data = system, system.backend, data
        self.prior = prior.scaled(ray_model.unit)  # the kernels work in counts
        self.ray_model, self.with_table = ray_model, with_table
        self.subset_count, self.block_views = len(layout.subsets), layout.blocks
        self._starts = [0, *accumulate(len(layout.blocks_of(views)) for views in layout.subsets)]
        self._projectors = system.projectors(self.block_views)
        self.store: RayStore
        if layout.streamed:
            from ..devices.cuda.streaming import StreamedRays

            self.store = StreamedRays(data, self.block_views, with_table)
        else:
            self.store = ResidentRays(self.backend, data, self.block_views, with_table)
        self._rays = self.new_rays()  # after the store, which needs as much for a moment
        self._sums = self.backend.xp.zeros(1, np.float64)
        self._likelihood = PLAIN
        self.relief: Relief | None = None  # of the prior

    def new_rays(self) -> Array:
        """Room for any one block."""
        return self.backend.xp.empty((max(map(len, self.block_views)), *self.data.counts.shape[1:]), np.float32)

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

    def prefilter(self, uncovered: Callable[[Block], Block]) -> None:
        """Until this is called, the blocks hold the counts as they were measured."""
        if self.ray_model.prefilter is not None:
            self._likelihood = self.ray_model.likelihood
            for block in map(uncovered, self.blocks(rewriting=True)):
                self.backend.prefilter(block.data.as_measured(), self.ray_model.prefilter, block.rays)

    def subsets(self, order: Sequence[int], use: TableUse = TableUse.NONE) -> Iterator[tuple[int, Iterator[Block]]]:
        """Each subset's number and its blocks, which are to be used up before the next subset."""
        indices = [index for k in order for index in range(self._starts[k], self._starts[k + 1])]
        blocks = self._blocks(indices, use)
        for k in order:
            yield k, islice(blocks, self._starts[k + 1] - self._starts[k])
        next(blocks, None)  # lets the store finish with the last block

    def blocks(self, use: TableUse = TableUse.NONE, *, rewriting: bool = False) -> Iterator[Block]:
        """Every view once."""
        return self._blocks(range(len(self.block_views)), use, rewriting=rewriting)

    def _blocks(self, indices: Sequence[int], use: TableUse, *, rewriting: bool = False) -> Iterator[Block]:
        for rays, index in zip(self.store.visit(indices, use, rewriting=rewriting), indices, strict=True):
            views, data = self.block_views[index], rays._replace(likelihood=self._likelihood)
            yield Block(views, self._projectors[index], data, self._rays[: len(views)])

    def longest_path(self, spare: Array) -> float:
        """The paper's Z: the largest row sum of H. Leaves the volume `spare` as zeros."""
        self.backend.shaped(spare)[...] = 1
        longest = 0.0
        for block in self.blocks():
            block.projector.forward(spare, block.rays)
            longest = max(longest, self.backend.largest(block.rays))
        spare.fill(0)
        return longest

    @contextmanager
    def relieving(self, residuals: Array | None) -> Iterator[None]:
        """Meanwhile, that lasting backprojection also holds the relief's gradient."""
        if self.relief is None or residuals is None:
            yield
            return
        residuals += self.relief.gradient
        yield
        residuals -= self.relief.gradient

    def snapshot(self, x: Array, residuals: Array) -> float:
        """Phi(x). The same projection fills the table, and is backprojected into `residuals`."""

        def projected() -> Iterator[Block]:
            for block in self.blocks(TableUse.STORE):
                block.projector.forward(x, block.rays)
                yield block
                self.backend.residuals(block.rays, block.data, TableUse.STORE)
                block.projector.back(block.rays, residuals)

        return self.objective_of(projected(), x)

    def objective_of(self, projected: Iterable[Block], x: Array | None) -> float:
        """Phi(x), from blocks whose rays hold its line integrals. Without `x`, the data term alone."""
        self._sums.fill(0)
        for block in projected:
            self.backend.add_data_term(block.rays, block.data, self._sums)
        if x is not None:
            self.prior.add_value(self.backend, x, self._sums)
            if self.relief:
                self.relief.subtract_value(x, self._sums)
        return float(self.backend.download(self._sums)[0]) / self.ray_model.unit


def add_counts(blocks: Iterable[Block], volume: Array) -> None:
    """volume += H^T d, or what takes the place of d in a likelihood with a model error."""
    for block in blocks:
        block.projector.backend.weigh(block.rays, block.data, 0.0, Weighing.COUNTS)
        block.projector.back(block.rays, volume)


def add_residuals(blocks: Iterable[Block], x: Array, use: TableUse, volume: Array) -> None:
    """volume += H^T of the residuals at x, less the table's residuals if `use` says so."""
    for block in blocks:
        block.projector.residuals(x, block.data, use, block.rays)
        block.projector.back(block.rays, volume)


def add_residuals_but_the_last(blocks: Iterator[Block], x: Array, use: TableUse, volume: Array) -> Block:
    """Returns the last block with its residuals in its rays, so that their backprojection can be fused with a step."""
    last = next(blocks)
    last.projector.residuals(x, last.data, use, last.rays)
    for block in blocks:
        last.projector.back(last.rays, volume)
        block.projector.residuals(x, block.data, use, block.rays)
        last = block
    return last
