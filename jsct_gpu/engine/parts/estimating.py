"""The estimate of the whole that boxes lean on: a run on larger voxels, from a binned copy of the scans."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...algorithms.steps import NO_RAYS
from ...coverage import resolution, stays_in_place, views_of_a_voxel, window_on
from ...model.detector import axis_column
from ...model.geometry import Geometry
from ...model.grid import Grid
from ...model.scan import ScanData, StandIn, bytes_of
from ...model.window import Window
from ...preparation.axis import match_opposites
from ...preparation.stored import with_all_columns
from ...projectors.view_table import held_as_on
from ...support.errors import InputError, warnings_into
from ...support.sampling import one_of_each_run
from ..diagnosis.wording import told
from ..driver import Driver
from ..extent import Extent, row_heights
from ..plan import Plan, make_plan
from ..solution import Account, Solution
from ..verdict import FLAWED_WORDS
from . import Part, Rays
from .scans import binned, binned_geometry

_FEWEST = 8  # slices or rows, below which none are merged
_OF_THE_ROWS = {"feed", "row_drift", "row_shifts"}  # causes that walls thinner than a coarse slice pass for
_AXIS_OFF = 0.75  # columns
_SHOWS_THE_AXIS = 2  # columns in a bin, up to which the residuals tell that much
_VIEWS = 1.5  # of a voxel, for each column: as many as its detail needs


class _Thinning(NamedTuple):
    window: Window
    bins: tuple[int, int]


class Coarse:
    """Its voxels are about `factor` times the whole's, or times the detector's pixels where those are larger."""

    def __init__(self, plan: Plan, whole: Part, factor: int) -> None:
        self._plan, self._whole, self.factor, fine = plan, whole, factor, whole.extent.grid
        height, width = np.min([resolution(rays.scan.geometry) for rays in whole.rays], axis=0)
        steps = np.rint(factor * np.maximum(np.divide((height, width, width), fine.voxel_size), 1))
        steps = np.maximum(np.minimum(steps, np.floor_divide(fine.shape, _FEWEST)), 1)
        # Each of its voxels is centred on a fine one, so that fine voxels can hold just what coarse ones interpolate.
        shape = np.ceil(np.subtract(fine.shape, 1) / steps) + 1
        shift = np.ceil(((shape - 1) * steps - fine.shape + 1) / 2) - ((shape - 1) * steps - fine.shape + 1) / 2
        self.grid = Grid(
            shape.astype(int).tolist(),
            (steps * fine.voxel_size).tolist(),
            (fine.center - shift * fine.voxel_size).tolist(),
        )

    @cached_property
    def _thinnings(self) -> list[_Thinning]:
        return [_thinning(rays.scan.geometry, self.grid) for rays in self._whole.rays]

    def sketch(self) -> tuple[Plan, Part]:
        """What takes as much memory."""
        rays = []
        for own, thinning in zip(self._whole.rays, self._thinnings, strict=True):
            geometry = binned_geometry(thinning.window.geometry(own.scan.geometry), thinning.bins)
            shapes = geometry.shape, geometry.shape, None
            rays.append(
                Rays(StandIn(geometry, shapes, own.scan.spectrum, None, bytes_of(geometry.shape, shapes)), None)
            )
        return self._plan.with_options(algorithm="vr-js", subsets=16), Part(Extent(self.grid), tuple(rays))

    def solve(self, device: str) -> Solution:
        """Its volumes are as the rays ask for them, and are not yet made mixtures that matter can be."""
        each = zip(self._whole.rays, self._thinnings, strict=True)
        scans = [binned(rays.scan, *thinning, left_out=self._left_out(rays)) for rays, thinning in each]
        for scan in scans:
            held_as_on(scan.geometry, self._whole.extent.grid)
        with warnings_into([]):  # the whole's plan has given them
            plan = make_plan(scans, self.grid, list(map(self._arguments, range(len(scans)))))
        driver = Driver(plan, Part(self._extent(), tuple(map(_all_of, scans))), device)
        with driver.solved() as status:
            volumes = tuple(map(driver.backend.read_volume, driver.xs))
            solution = driver.solution(status)
        accounts = map(_told, solution.accounts, self._thinnings, (rays.scan for rays in self._whole.rays))
        return replace(solution, grid=self.grid, volumes=volumes, reliable=None, accounts=tuple(accounts))

    def _left_out(self, rays: Rays) -> np.ndarray | None:
        """Also the rows beyond the padding. Larger voxels reach them, and would take up all that they cross."""
        if not any((extent := self._whole.extent).padding[0]):
            return rays.left_out
        low, high = row_heights(rays.scan.geometry, grid := extent.untrimmed)
        beyond = ((high < -1) | (low > grid.shape[0]))[..., None]
        return beyond if rays.left_out is None else beyond | rays.left_out

    def _extent(self) -> Extent:
        """It is judged on the slices that are wanted. Those beyond have few rays, and take long to settle."""
        places, wanted = self.grid.coordinates()[0], self._whole.extent.wanted
        reach = (wanted.shape[0] * wanted.voxel_size[0] + self.grid.voxel_size[0]) / 2
        near = np.flatnonzero(np.abs(places - wanted.center[0]) <= reach).tolist() or [0, len(places) - 1]
        return Extent(self.grid.slices(near[0], near[-1] + 1), ((near[0], len(places) - 1 - near[-1]), (0, 0), (0, 0)))

    def _arguments(self, scan: int) -> dict[str, Any]:
        options = self._plan.channels[scan].options
        return {"algorithm": "vr-js", "energy_kev": options.energy_kev, "materials": options.materials}


def _all_of(scan: ScanData) -> Rays:
    return Rays(scan, None)


def _thinning(geometry: Geometry, grid: Grid) -> _Thinning:
    if (window := window_on(geometry, grid)) is None:
        raise InputError(NO_RAYS)
    (rows, columns), (height, width) = window.size, resolution(geometry)
    sizes = grid.voxel_size[0] / height, math.sqrt(math.prod(grid.voxel_size[1:])) / width
    down, across = (
        max(min(round(size), count // _FEWEST), 1) for size, count in zip(sizes, (rows, columns), strict=True)
    )
    step = views_of_a_voxel(geometry) / (_VIEWS * columns / across)
    views = window.views[one_of_each_run(len(window.views), step if step > 1.2 else 1)]
    return _Thinning(replace(window, views=views), (down, across))


def _told(account: Account, thinning: _Thinning, scan: ScanData) -> Account:
    """With the scan's own views and columns. Binning hides an axis that is a column off, so opposite rays are asked."""
    if "misfit" not in (fit := dict(account.fit)):
        return account
    views, across = thinning.window.views, thinning.bins[1]
    fit |= {"worst_view": int(views[fit["worst_view"]]), "worst_column": across * fit["worst_column"] + across // 2}
    if fit.get("warning", "").startswith(FLAWED_WORDS) and fit.get("causes") and fit["causes"].keys() <= _OF_THE_ROWS:
        fit = {name: value for name, value in fit.items() if name not in ("warning", "causes")}
    if "warning" in fit:
        fit["warning"] += f" (judged on {len(views)} views, and in pixels {across} times as wide as the scan's)"
    elif across > _SHOWS_THE_AXIS and stays_in_place(scan.geometry):
        with suppress(InputError):
            found = match_opposites(scan := with_all_columns(scan))
            if abs(offset := found.column - axis_column(scan.geometry)) > _AXIS_OFF and not found.is_reversed:
                fit |= {"causes": {"axis": offset}, "warning": f"{FLAWED_WORDS}; {told({'axis': offset})[0]}"}
    return account._replace(fit=fit)
