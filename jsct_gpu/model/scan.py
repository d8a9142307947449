"""The arrays of a scan that has been checked."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..support.arrays import on_host
from .beam.spectrum import Spectrum
from .geometry import Geometry

Shapes = tuple[tuple[int, ...] | None, ...]  # of the blank, the mask and the background
_EMPTY = np.float32(1), np.False_, np.float32(0)


class ScanData:
    """It keeps the arrays that it is given. The public `Scan` screens them first."""

    def __init__(
        self,
        counts: Any,
        blank: np.ndarray,
        geometry: Geometry,
        mask: np.ndarray | None,
        background: np.ndarray | None,
        spectrum: Spectrum | None,
        cuda_index: int | None,
    ) -> None:
        self._counts, self.blank, self.mask, self.geometry = counts, blank, mask, geometry
        self.spectrum, self.background, self._cuda_index = spectrum, background, cuda_index
        for array in (counts, blank, mask, background):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    @cached_property
    def counts(self) -> np.ndarray:
        """Made on first use if they came as integers or on a GPU. A reconstruction does not need it."""
        counts = np.asarray(on_host(self._counts), np.float32)
        counts.flags.writeable = False
        return counts

    def _some_counts(self, step: int) -> np.ndarray:
        return np.asarray(on_host(self._counts[::step]), np.float32)

    def __repr__(self) -> str:
        return f"<Scan of {self.geometry!r}>"


class StandIn(ScanData):
    """An empty scan whose arrays take no memory. They have the shapes of one that would take `bytes`."""

    def __init__(
        self, geometry: Geometry, shapes: Shapes, spectrum: Spectrum | None, cuda_index: int | None, bytes: int
    ) -> None:
        blank, mask, background = (
            shape and np.broadcast_to(value, shape) for value, shape in zip(_EMPTY, shapes, strict=True)
        )
        self.bytes, counts = bytes, np.broadcast_to(_EMPTY[0], geometry.shape)
        super().__init__(
            counts, cast(Any, blank), geometry, cast(Any, mask), cast(Any, background), spectrum, cuda_index
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return StandIn, (self.geometry, shapes_of(self), self.spectrum, self._cuda_index, self.bytes)


def shapes_of(scan: ScanData) -> Shapes:
    return tuple(None if array is None else array.shape for array in (scan.blank, scan.mask, scan.background))


def bytes_of(counts: tuple[int, ...], shapes: Shapes) -> int:
    return sum(size * math.prod(shape) for size, shape in zip((4, 4, 1, 4), (counts, *shapes), strict=True) if shape)


def changed(scan: ScanData, **changes: Any) -> ScanData:
    """It shares the other arrays."""
    kept: dict[str, Any] = {
        name: getattr(scan, name) for name in ("blank", "geometry", "mask", "background", "spectrum")
    }
    kept |= {"counts": scan._counts, "cuda_index": scan._cuda_index}
    return ScanData(**kept | changes)


def mapped(scan: ScanData, function: Callable[[Any], Any]) -> ScanData:
    """With that of each of its arrays."""
    arrays = {"counts": scan._counts, "blank": scan.blank, "mask": scan.mask, "background": scan.background}
    return changed(scan, **{name: function(array) for name, array in arrays.items() if array is not None})
