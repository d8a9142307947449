"""Reading one window of a scan that stays on disk, in this process or in another."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..model.beam.spectrum import Spectrum, of_columns
from ..model.calibration import CalibrationData
from ..model.geometry import Geometry
from ..model.scan import ScanData
from ..model.window import Window
from ..support.arrays import stacked
from ..support.errors import warnings_into
from .alignment import Placing
from .calibration import ScatterModel, correct_rays
from .counting import Counter
from .loading import Opened, open_scan, turn_upright
from .screening.screen import Rays

_RAYS_AT_ONCE = 1 << 19


class Files:
    """Each process opens them for itself, and keeps them open while it has a use for them."""

    def __init__(self, path: Path, options: Any) -> None:
        self.path, self.options, self._closing = path, options, ExitStack()

    @cached_property
    def opened(self) -> Opened:
        with warnings_into([]):  # they were given when it was loaded
            return self._closing.enter_context(open_scan(self.path, self.options))

    def __reduce__(self) -> tuple[Any, ...]:
        return Files, (self.path, self.options)

    def __del__(self) -> None:
        self._closing.close()


@dataclass(frozen=True, eq=False)
class WindowReader:
    """It holds no rays. The `wide` window is read and corrected, and the `window` is cut from that."""

    files: Files
    counter: Counter  # of the wide window's views and bounds
    flips: list[bool]
    levels: np.ndarray  # of the blank, in each view of the scan
    lost: np.ndarray  # likewise
    window: Window
    wide: Window
    geometry: Geometry  # of the scan
    spectrum: Spectrum | None
    calibration: CalibrationData | None
    scatter: ScatterModel | None

    def __call__(self) -> ScanData:
        counts, others, lengths = np.empty(self.window.shape, np.float32), [], []
        step = max(_RAYS_AT_ONCE // math.prod(self.counter.part.window), 1)
        for start in range(0, len(counts), step):
            rays, corner = self._rays(some := slice(start, start + step))
            own = self.window.some(some)
            within = Window(np.arange(len(own.views)), own.corners - corner, own.size)
            counts[some] = within.cut(rays.counts)
            others.append([within.cut(array) for array in (rays.blank, rays.mask, rays.background)])
            lengths.append(len(own.views))
        blank, mask, background = (stacked(list(arrays), lengths) for arrays in zip(*others, strict=True))
        spectrum = of_columns(self.spectrum, self.window.bounds[1])
        return ScanData(counts, blank, self.window.geometry(self.geometry), mask, background, spectrum, None)

    def _rays(self, some: slice) -> tuple[Rays, np.ndarray]:
        """Within the bounds of those views, and their first row and column."""
        wide, part = self.wide.some(some), self.counter.part
        corner = wide.corners.min(axis=0)
        first = corner - self.wide.corners.min(axis=0)
        bounds = [
            slice(start, start + own.stop - own.start) for start, own in zip(first.tolist(), wide.bounds, strict=True)
        ]
        chosen = part.narrowed(np.arange(len(part.views))[some], *_flipped(bounds, part.shape[1:], self.flips))
        rays = self.counter.within(chosen).rays(self.files.opened.recording)
        turn_upright(rays, self.flips)
        levels, lost = self.levels[wide.views, None, None], self.lost[wide.views, None, None]
        rays.blank = np.where(np.isfinite(rays.blank) & (rays.blank > 0), rays.blank, np.float32(0))
        rays.blank = rays.blank * (levels if np.ptp(self.levels) else levels[:1])
        if (bad := lost | ~np.isfinite(rays.counts)).any():
            rays.counts[bad] = 0
            rays.mask = bad if rays.mask is None else bad | rays.mask
        np.maximum(rays.counts, 0, out=rays.counts)
        if self.calibration:
            rays.spectrum = self.spectrum
            correct_rays(self.calibration, rays, wide.views, self.scatter)
        return rays, corner


def as_stored(placing: Placing, bounds: tuple[slice, slice]) -> tuple[slice, slice]:
    """Rows and columns of the scan, as they lie in its selection."""
    return _flipped(list(bounds), placing.part.shape[1:], placing.flips)


def _flipped(bounds: list[slice], shape: tuple[int, ...], flips: list[bool]) -> tuple[slice, slice]:
    rows, columns = (
        slice(length - kept.stop, length - kept.start) if flip else own
        for own, length, flip in zip(bounds, shape, flips, strict=True)
        for kept in [range(length)[own]]
    )
    return rows, columns
