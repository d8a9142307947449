"""Where the counts, the blank and the residual table are kept, in blocks of views."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..model.arrays import beside, module_of, views_at_once
from ..model.scan import Scan
from .backend import Array, Backend, RayBlock, TableUse


class Measurements(NamedTuple):
    """A scan's arrays. `blank` and the masks are on the host, and broadcast to `counts`."""

    counts: Any  # float32 or integers, on the host or a GPU
    blank: np.ndarray
    masks: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, scan: Scan, also_left_out: np.ndarray | None = None) -> "Measurements":
        return cls(scan._counts, scan.blank, tuple(mask for mask in (scan.mask, also_left_out) if mask is not None))

    @property
    def blank_varies(self) -> bool:
        return any(len(array) > 1 for array in (self.blank, *self.masks))

    def least_count(self) -> float:
        """What a ray with no counts probably stood for: half the least that was measured, in any unit of counts."""
        brightest = float(self.blank.max())
        xp, step = module_of(self.counts), views_at_once(self.counts)
        with beside(self.counts):
            chunks = (self.counts[start : start + step] for start in range(0, len(self.counts), step))
            least = min(brightest, *(float(xp.where(chunk > 0, chunk, brightest).min()) for chunk in chunks))
        return max(least / 2, 1e-9 * brightest)

    def read(self, views: np.ndarray) -> tuple[Any, np.ndarray]:
        """New counts, in their own type and place, and the blank. A ray that is left out has neither."""
        blank = np.empty((len(views) if self.blank_varies else 1, *self.counts.shape[1:]), np.float32)
        blank[...] = self.blank[views] if len(self.blank) > 1 else self.blank
        with beside(self.counts):
            counts = self.counts[views]
            for mask in self.masks:
                left_out = mask[views] if len(mask) > 1 else mask
                counts *= module_of(counts).asarray(~left_out)
                np.copyto(blank, 0, where=left_out)
        return counts, blank


class RayStore(ABC):
    @abstractmethod
    def visit(self, order: Sequence[int], use: TableUse, *, rewriting: bool = False) -> Iterator[RayBlock]:
        """The blocks on the device, in that order. Each is valid until the next is asked for.

        With `rewriting`, changes to their counts are kept.
        """

    @abstractmethod
    def read_table(self, block: int) -> np.ndarray: ...

    @abstractmethod
    def write_table(self, block: int, values: np.ndarray) -> None: ...


class ResidentRays(RayStore):
    """Everything stays on the backend's device."""

    def __init__(self, backend: Backend, data: Measurements, blocks: list[np.ndarray], with_table: bool) -> None:
        self._backend = backend
        ends = np.cumsum([len(views) for views in blocks])[:-1].tolist()

        def allocate() -> list[Array]:
            return backend.xp.split(backend.xp.zeros(data.counts.shape, np.float32), ends)

        shared_blank = backend.xp.empty((1, *data.counts.shape[1:]), np.float32)
        blanks = allocate() if data.blank_varies else [shared_blank] * len(blocks)
        tables = allocate() if with_table else [None] * len(blocks)
        self._blocks = [RayBlock(*arrays) for arrays in zip(allocate(), blanks, tables, strict=True)]
        for index, (views, block) in enumerate(zip(blocks, self._blocks, strict=True)):
            counts, blank = data.read(views)
            backend.put_counts(counts, block.counts)
            if data.blank_varies or index == 0:
                backend.upload(blank, block.blank)

    def visit(self, order: Sequence[int], use: TableUse, *, rewriting: bool = False) -> Iterator[RayBlock]:
        return (self._blocks[index] for index in order)

    def read_table(self, block: int) -> np.ndarray:
        return self._backend.download(self._blocks[block].table)

    def write_table(self, block: int, values: np.ndarray) -> None:
        self._backend.upload(values, self._blocks[block].table)
