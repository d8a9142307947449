"""A belt's calibration: the one that is given, or one from its first whole bag, for which the views wait."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...coverage import view_heights
from ...model.grid import Grid
from ...model.options import Options
from ...model.scan import ScanData
from ...preparation.calibration import AlongABelt
from ...support.errors import warn
from ..calibration import calibrations_of
from ..parts.cutting import detector_height
from ..parts.scans import joined
from .views import LONGEST_WAIT_MM, Views

_OF_THE_SCANNER = ("geometry", "scatter", "spectrum")
_AIR = 2.0  # detector heights of empty belt that are kept before the first bag


class Calibrating:
    """`arguments` are for each scan. `applied` is None until all calibrations are known."""

    def __init__(self, grid: Grid, arguments: Sequence[Mapping[str, Any]]) -> None:
        self._grid, self._arguments = grid, arguments
        self._held: list[list[Views]] = [[] for _ in arguments]
        self._paths: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in arguments]  # z, and where it is shaded
        self._height = 0.0
        self.applied: list[AlongABelt | None] | None = None
        if not any(Options(**own).calibrate is True for own in arguments):
            self._choose([], None, arguments)

    def add(self, arrived: Sequence[list[Views]], *, last: bool = False) -> list[list[Views]]:
        """Each scan's views that need wait no longer, calibrated."""
        for held, path, new in zip(self._held, self._paths, arrived, strict=True):
            held += new
            if self.applied is None:
                path += [self._looked_at(views) for views in new if views.scan is not None]
                self._drop_air(held, path)
        if self.applied is None and (last or all(map(self._has_a_bag, self._paths))):
            self._calibrate()
        if self.applied is None:
            return list(map(_unsolved_head, self._held))
        released, self._held = self._held, [[] for _ in arrived]
        for calibrated, each in zip(self.applied, released, strict=True):
            for views in each:
                if calibrated and views.scan is not None:
                    views.scan, feed = calibrated(views.scan), 1 + calibrated.calibration.values.get("feed", 0) / 100
                    views.losses = [
                        own._replace(z=own.z and (own.z[0] * feed, own.z[1] * feed)) for own in views.losses
                    ]
        return released

    def _looked_at(self, views: Views) -> tuple[np.ndarray, np.ndarray]:
        assert views.scan is not None
        geometry = views.scan.geometry
        self._height = detector_height(geometry, self._grid) * self._grid.voxel_size[0]
        shadows = np.ones((views.count, 1)) if views.shadows is None else views.shadows
        return view_heights(geometry), shadows.max(axis=1) > 0

    def _drop_air(self, held: list[Views], path: list[tuple[np.ndarray, np.ndarray]]) -> None:
        """The first bag may be hours away."""
        while path[1:] and not any(shaded.any() for _, shaded in path):
            if 0 < abs(path[-1][0][-1] - path[1][0][0]) < _AIR * self._height:
                return
            next(views for views in held if views.scan is not None).scan = None
            del path[0]

    def _has_a_bag(self, path: list[tuple[np.ndarray, np.ndarray]]) -> bool:
        """With air before and behind it, and no shorter than the detector is high."""
        if not path:
            return False
        z, shaded = map(np.concatenate, zip(*path, strict=True))
        clear = z[~shaded]
        return bool(np.ptp(z) > LONGEST_WAIT_MM and shaded.any()) or bool(
            np.any((np.abs(np.diff(clear)) > 2 * self._height) & (np.diff(np.flatnonzero(~shaded)) > 1))
        )

    def _calibrate(self) -> None:
        seen = [np.concatenate([np.zeros(0), *(z[shaded] for z, shaded in path)]) for path in self._paths]
        if all(map(len, seen)):
            scans = [joined([views.scan for views in held if views.scan is not None]) for held in self._held]
            places = (np.concatenate(seen) - self._grid.origin[0]) / self._grid.voxel_size[0]
            self._choose(scans, self._grid.slices(int(places.min()) - 1, int(places.max()) + 2), self._arguments)
        else:
            warn("nothing has passed to calibrate on, so the scanner is taken as it is described")
            known = [{**own, "calibrate": None} if own.get("calibrate") is True else own for own in self._arguments]
            self._choose([], None, known)
        self._paths = [[] for _ in self._paths]

    def _choose(self, scans: list[ScanData], grid: Grid | None, arguments: Sequence[Mapping[str, Any]]) -> None:
        found = calibrations_of(scans, grid, arguments, fit=_OF_THE_SCANNER)
        self.applied = [AlongABelt(own) if own else None for own in found]


def _unsolved_head(held: list[Views]) -> list[Views]:
    """Takes out those at the front that have no scan, and so nothing to wait for."""
    count = next((index for index, views in enumerate(held) if views.scan is not None), len(held))
    head, held[:] = held[:count], held[count:]
    return head
