"""`stream`: finished slabs from views that are still arriving."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...coverage import check_sources_outside
from ...devices.rays import Measurements
from ...model.grid import Grid
from ...model.options import DECLARED, Options, takes_options
from ...physics.gains import with_gains
from ...physics.model_error import photon_in
from ...physics.silhouettes import find_shadows
from ...preparation.scan import Scan
from ...results import Result
from ...support import checks
from ...support.errors import InputError
from ..extent import Extent, air_to_trim, find_extent, row_heights
from ..job import Job
from ..solving import result_of, solve
from ..task import Task, on_plain_grid
from .cuts import crossed_by
from .held_views import HeldViews

_LAG, _SHORTEST = 3.97, 1.0  # detector heights: the most that a slice is behind the source, and the least in a slab
_AHEAD = 1  # slices past a slab whose rays it waits for; each more would shorten all slabs
_BEHIND = 2  # slices whose rays are taken again, or the finished ones would drift and pull their neighbour
_BEYOND = 0.25  # detector heights past the source's first and last place, to which slices are given
_SETTLED = 0.25  # detector heights past a slab's end, to which its volume is worth carrying on


@takes_options([name for name in DECLARED if not name.startswith("checkpoint")])
def stream(pieces: Iterable[Scan], grid: Grid, **options: Any) -> Iterator[Result]:
    """Yields the finished slabs of a belt, in the order in which it passes. `pieces` are Scans of successive views.

    `grid` gives the cross section, and the lattice of slices, which has no end. Options are those of `reconstruct`,
    and hold for each slab. What they leave open is chosen once, from the first object.
    """
    if isinstance(pieces, Scan) or not isinstance(pieces, Iterable):
        raise InputError(f"pieces is a {type(pieces).__name__}; expected a list or an iterator of Scans")
    asked = Options(**options)
    if not isinstance(asked.projector, str) or np.ndim(asked.initial) or np.ndim(asked.subsets):
        raise InputError("a projector of your own, an initial volume and lists of subsets do not fit a stream's slabs")
    return _Belt(checks.instance("grid", grid, Grid), options).slabs(pieces)


class _Belt:
    """Places are in slices, counted in the direction in which the source moves along the belt."""

    def __init__(self, grid: Grid, arguments: dict[str, Any]) -> None:
        self._grid, self._arguments, self._held = grid, arguments, HeldViews(grid)
        self._next: int | None = None  # the first slice that has not been given
        self._task: Task | None = None  # of the last slab; it holds what was chosen
        self._settings: dict[str, Any] = {}
        self._stopped = False

    def slabs(self, pieces: Iterable[Scan]) -> Iterator[Result]:
        held = self._held
        for index, piece in enumerate(pieces):
            for step in held.add(index, piece):
                while held.direction and held.source + step - self._first > _LAG * held.height:
                    if (ready := math.floor(held.passed - _AHEAD)) - self._first < _SHORTEST * held.height:
                        break
                    yield self._slab(ready)
                    if self._stopped:
                        return
        if held.views and not held.direction:
            raise InputError("the belt never moved: all views lie at one place in z. Use reconstruct for such a scan")
        while held.views and self._first < (end := math.ceil(held.source + _BEYOND * held.height + 0.5)):
            yield self._slab(end)
            if self._stopped:
                return

    @property
    def _first(self) -> int:
        return math.floor(self._held.start - _BEYOND * self._held.height + 0.5) if self._next is None else self._next

    def _slab(self, ready: int) -> Result:
        held, first = self._held, self._first
        stop = min(ready, first + math.ceil((_LAG - 0.5) * held.height))
        scan = held.touching(first - 1 - _BEHIND, stop + _AHEAD)
        extent, air = (None, stop - first) if scan is None else self._extent(scan, first, stop)
        if air:
            stop = first + air
            result = self._empty(self._between(first, stop))
        else:
            assert scan is not None and extent is not None
            result = self._solved(
                scan, extent, self._between(first - math.ceil(3 * held.height), stop + round(_SETTLED * held.height))
            )
        self._next = stop
        lost = held.lost_between(first, stop)
        held.forget_before(stop - 1 - _BEHIND)
        return replace(result, settings=result.settings | {"lost": lost})

    def _between(self, first: int, stop: int) -> Grid:
        return self._grid.slices(first, stop) if self._held.direction > 0 else self._grid.slices(1 - stop, 1 - first)

    def _extent(self, scan: Scan, first: int, stop: int) -> tuple[Extent | None, int]:
        """With the number of leading slices that are air, and are to be given without solving."""
        data = with_gains(Measurements.of(scan), self._task.gains if self._task else None)
        geometry, kept = scan.geometry, self._between(first, stop)
        photon, skipping = (
            self._task.ray_model.photon if self._task else photon_in(data),
            self._arguments.get("skip_air"),
        )
        if skipping is not False and not len(find_shadows(data, geometry, photon).views):
            return None, stop - first
        check_sources_outside(geometry, kept)
        slices, sideways = range(stop - first), Extent(kept).padding[1:]
        if self._arguments.get("pad") is not False:
            crossed = crossed_by(slices, *row_heights(geometry, kept))
            sideways = find_extent(data, geometry, kept.slices(crossed.start, crossed.stop), on_doubt=True).padding[1:]
        crossed = crossed_by(slices, *row_heights(geometry, Extent(kept, ((0, 0), *sideways)).grid))
        along = -crossed.start, crossed.stop - len(slices)
        trim = [[0, 0]] * 3
        if skipping is not False:
            trim = air_to_trim(
                data, geometry, Extent(kept.slices(crossed.start, crossed.stop), ((0, 0), *sideways)), photon
            )
        leading, trailing = np.subtract(trim[0], along)[:: self._held.direction].tolist()
        air = len(slices) if trailing >= len(slices) else min(max(leading, 0), len(slices))
        return Extent(kept, (along, *sideways), trim=tuple((before, after) for before, after in trim)), air

    def _solved(self, scan: Scan, extent: Extent, settled: Grid) -> Result:
        task = self._task or on_plain_grid(scan, extent.wanted, self._arguments, {})
        subsets = self._arguments.get("subsets")
        options = replace(task.options, subsets=subsets and min(subsets, scan.geometry.views))
        task = replace(task, scan=scan, extent=extent, options=options)
        solved = solve(Job(task, announce=self._task is None))[0]
        here, _ = extent.grid.overlap(settled)
        carried = solved.volume[here[0]], extent.grid.slices(here[0].start, here[0].stop)
        self._task, self._settings = replace(task, carried=carried), solved.settings
        self._stopped = solved.status == "stopped"
        return result_of(task, solved)

    def _empty(self, grid: Grid) -> Result:
        if self._task:
            self._task = replace(self._task, carried=None)
        volume, index = np.zeros(grid.shape, np.float32), self._held.cuda_index
        volume = volume if index is None else checks.on_cuda(volume, index)
        return Result(volume, grid, settings=self._settings | {"passes": 0}, status="converged")
