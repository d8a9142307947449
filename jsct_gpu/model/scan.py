"""The arrays of a scan that has been checked."""

from functools import cached_property
from typing import Any

import numpy as np

from ..support.arrays import on_host
from .beam.spectrum import Spectrum
from .geometry import Geometry


class ScanData:
    """It keeps the arrays that it is given, which are in C order. The public `Scan` screens them first."""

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

    def __repr__(self) -> str:
        return f"<Scan of {self.geometry!r}>"


def changed(scan: ScanData, **changes: Any) -> ScanData:
    """It shares the other arrays."""
    kept: dict[str, Any] = {
        name: getattr(scan, name) for name in ("blank", "geometry", "mask", "background", "spectrum")
    }
    kept |= {"counts": scan._counts, "cuda_index": scan._cuda_index}
    return ScanData(**kept | changes)
