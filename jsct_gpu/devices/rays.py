"""Where the counts, the blank and the residual table are kept, in blocks of views."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..model.scan import ScanData
from ..support.arrays import beside, module_of, views_at_once
from .backend import Array, Backend, RayBlock, TableUse


class Measurements(NamedTuple):
    """A scan's arrays. `blank`, the masks and `background` are on the host, and broadcast to `counts`."""

    counts: Any  # float32 or integers, on the host or a GPU
    blank: np.ndarray
    masks: tuple[np.ndarray, ...]
    background: np.ndarray | None = None
    corrected: bool = False  # for a spectrum or a background, so that the measured counts are kept apart
    covered: bool = False  # something outside the grid dims each ray's blank

    @classmethod
    def of(cls, scan: ScanData, also_left_out: np.ndarray | None = None) -> "Measurements":
        masks = tuple(mask for mask in (scan.mask, also_left_out) if mask is not None)
        corrected = scan.spectrum is not None or scan.background is not None
        return cls(scan._counts, scan.blank, masks, scan.background, corrected)

    @property
    def blank_varies(self) -> bool:
        return self.covered or any(len(array) > 1 for array in (self.blank, *self.masks))

    def held_views(self, with_table: bool) -> dict[str, int]:
        """The arrays of a `RayBlock` that a store needs, and the views in each: all of them, or one for all."""
        views = len(self.counts)
        held = {"counts": views, "blank": views if self.blank_varies else 1}
        held |= {"table": views} if with_table else {}
        held |= {"measured": views} if self.corrected else {}
        return held | ({} if self.background is None else {"background": len(self.background)})

    def background_of(self, views: np.ndarray) -> np.ndarray:
        """With all rows and columns; 0 if there is none."""
        values = np.zeros((1, 1, 1), np.float32) if self.background is None else self.background
        values = values[views] if len(values) > 1 else values
        return np.broadcast_to(values, (len(values), *self.counts.shape[1:]))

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
        with beside(self.counts):
            counts = self.counts[views]
            for mask in self.masks:
                counts *= module_of(counts).asarray(~(mask[views] if len(mask) > 1 else mask))
        return counts, self.blank_of(views)

    def blank_of(self, views: np.ndarray) -> np.ndarray:
        blank = np.empty((len(views) if self.blank_varies else 1, *self.counts.shape[1:]), np.float32)
        blank[...] = self.blank[views] if len(self.blank) > 1 else self.blank
        for mask in self.masks:
            np.copyto(blank, 0, where=mask[views] if len(mask) > 1 else mask)
        return blank


def blocks_of(arrays: dict[str, list[Array]]) -> list[RayBlock]:
    """From each named array's parts."""
    parts = (dict(zip(arrays, each, strict=True)) for each in zip(*arrays.values(), strict=True))
    absent: dict[str, Any] = {"blank": None, "table": None}
    return [RayBlock(**absent | each) for each in parts]


class RayStore(ABC):
    @abstractmethod
    def visit(self, order: Sequence[int], use: TableUse, *, rewriting: bool = False) -> Iterator[RayBlock]:
        """The blocks on the device, in that order. Each is valid until the next is asked for.

        Only with `rewriting` do they have the measured counts and the background, and are changes to counts kept.
        """

    @abstractmethod
    def write_blank(self, block: int, values: np.ndarray) -> None:
        """If one view serves for all, that holds for every block."""

    @abstractmethod
    def read_table(self, block: int) -> np.ndarray: ...

    @abstractmethod
    def write_table(self, block: int, values: np.ndarray) -> None: ...


class ResidentRays(RayStore):
    """Everything stays on the backend's device."""

    def __init__(self, backend: Backend, data: Measurements, blocks: list[np.ndarray], with_table: bool) -> None:
        self._backend = backend
        ends = np.cumsum([len(views) for views in blocks])[:-1].tolist()

        def allocate(views: int) -> list[Array]:
            array = backend.xp.zeros((views, *data.counts.shape[1:]), np.float32)
            return backend.xp.split(array, ends) if views > 1 else [array] * len(blocks)

        arrays = {name: allocate(views) for name, views in data.held_views(with_table).items()}
        self._blocks = blocks_of(arrays)
        for index, (views, block) in enumerate(zip(blocks, self._blocks, strict=True)):
            counts, blank = data.read(views)
            backend.put_counts(counts, block.as_measured().counts)
            if data.blank_varies or index == 0:
                backend.upload(blank, block.blank)
            if data.background is not None and (len(data.background) > 1 or index == 0):
                backend.upload(data.background_of(views), block.background)

    def write_blank(self, block: int, values: np.ndarray) -> None:
        self._backend.upload(values, self._blocks[block].blank)

    def visit(self, order: Sequence[int], use: TableUse, *, rewriting: bool = False) -> Iterator[RayBlock]:
        return (self._blocks[index] for index in order)

    def read_table(self, block: int) -> np.ndarray:
        return self._backend.download(self._blocks[block].table)

    def write_table(self, block: int, values: np.ndarray) -> None:
        self._backend.upload(values, self._blocks[block].table)
