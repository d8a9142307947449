"""`stream`: finished slabs from views that are still arriving."""

import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from ...execution import Work, open_executor
from ...model.calibration import CalibrationData
from ...model.grid import Grid
from ...model.options import DECLARED, Kept, Options, takes_options
from ...model.scan import ScanData
from ...physics.model_error import photon_in
from ...physics.silhouettes import find_silhouettes
from ...support import checks
from ...support.errors import InputError
from ..cross_validation import with_smoothing, without_search
from ..energies import Energies
from ..extent import Extent
from ..parts import Rays, whole_part
from ..parts.cutting import GUARD, Cutter
from ..plan import Plan, make_plan
from ..settings import for_each_scan
from ..slabs import Slab, Watcher
from ..solution import Account, Solution, stretch_of
from .calibrating import Calibrating
from .held_views import HeldViews
from .views import Views

_LAG = 4  # detector heights that a slice's far face may fall behind the source. Less would shorten the slabs
_AHEAD = 1  # slices of a slab's guard whose rays it waits for. One more shortens all slabs, for a tenth more work
_BEYOND = 0.25  # detector heights past the source's first and last place, to which slices have enough views
_SINGLE = ("projector", "initial", "subsets")
Piece = ScanData | Sequence[ScanData | None]


@takes_options([name for name in DECLARED if not name.startswith(("checkpoint", "slabs"))])
def stream(pieces: Iterable[Piece], grid: Grid, **options: Any) -> Iterator[Any]:
    """Yields the finished slabs of a belt, in the order in which it passes. `pieces` are Scans of successive views.

    With a tuple of a Scan for each energy in every piece, the slabs are Maps. After the first piece, None stands for
    an energy that has no new views.

    `grid` gives the cross section, and the lattice of slices, which has no end. Options are those of `reconstruct`,
    and hold for each slab. What they leave open is chosen once, from the first object.
    """
    if isinstance(pieces, ScanData) or not isinstance(pieces, Iterable):
        raise InputError(f"pieces is a {type(pieces).__name__}; expected a list or an iterator of Scans")
    belt = Belt(checks.instance("grid", grid, Grid), options)
    return (slab.presented(belt.watcher.cuda_index) for slab in belt.slabs(pieces))


class Belt:
    """Places are in slices, counted in the direction in which the source moves along the belt.

    `recorded` are each scan's settings from an earlier run on this belt.
    """

    def __init__(self, grid: Grid, arguments: Mapping[str, Any], recorded: Sequence[Mapping[str, Any]] = ()) -> None:
        single = {name: value for name, value in arguments.items() if not isinstance(value, list | tuple)}
        self._asked = asked = Options(**{name: single[name] for name in single.keys() & DECLARED.keys()})
        if not all(np.isscalar(arguments.get(name, 0)) or arguments[name] is None for name in _SINGLE):
            raise InputError(
                "a projector of your own, an initial volume and lists of subsets do not fit an endless belt"
            )
        self._arguments = {**arguments, "pad": asked.pad is not False}  # a grid without end states no problem
        self._grid, self._recorded, self.watcher = grid, recorded, Watcher(asked.callback, None)
        self._held: list[HeldViews] = []
        self._each: list[dict[str, Any]] = []
        self._calibrating: Calibrating | None = None
        self._energies: Energies | None = None
        self._next: int | None = None  # the first slice that has not been given
        self._plan: Plan | None = None  # from the first object
        self._lost = deque[list[list[float]]]()  # for each slab that is under way

    def slabs(self, pieces: Iterable[Piece]) -> Generator[Solution, None, None]:
        with (
            open_executor(self._asked.device, self._asked.scheduler) as executor,
            closing(self.watcher.solutions(executor, self._work(pieces))) as solutions,
        ):
            for solution in solutions:
                if solution.status == "diverged":
                    solution.presented(self.watcher.cuda_index)  # which raises
                solution = solution.with_calibrations(self.calibrations)
                yield replace(solution, lost=[*self._lost.popleft(), *map(list, solution.unmatched)])
                if solution.status == "stopped":
                    return

    def _work(self, pieces: Iterable[Piece]) -> Iterator[Work]:
        held = self._held
        for index, piece in enumerate(pieces):
            for steps in zip_longest(*self._add(index, piece), fillvalue=0.0):
                while self.direction and self._source + max(steps) - (self._first - 0.5) > _LAG * self._height:
                    if (ready := math.floor(min(own.passed for own in held) - _AHEAD)) - self._first < self._height:
                        break
                    yield self._slab(ready)
        if held:
            deque(chain(*self._hold(index, [[] for _ in held], last=True)), 0)
        if held and not self.direction:
            raise InputError("the belt never moved: all views lie at one place in z. Use reconstruct for such a scan")
        end = max((math.ceil(own.source + _BEYOND * own.height + 0.5) for own in held), default=0)
        while held and self._first < end:
            yield self._slab(end)

    def _add(self, index: int, piece: Piece) -> list[Iterator[float]]:
        scans: Sequence[Any] = piece if isinstance(piece, list | tuple) and piece else [piece]
        if not self._held:
            scans = [checks.instance(f"piece {index}", scan, ScanData) for scan in scans]
            self._each, self.watcher.cuda_index = for_each_scan(self._arguments, len(scans)), scans[0]._cuda_index
            self._energies = Energies.of(scans, Options(**self._each[0])) if scans[1:] else None
            self._held += [HeldViews(self._grid) for _ in scans]
            self._calibrating = Calibrating(self._grid, self._each)
        if len(scans) != len(self._held):
            raise InputError(f"piece {index} has {len(scans)} scans, and the first had {len(self._held)}")
        given = [
            None if scan is None and scans[1:] else checks.instance(f"piece {index}", scan, ScanData) for scan in scans
        ]
        return self._hold(index, [[] if scan is None else [Views(scan, scan.geometry.views)] for scan in given])

    def _hold(self, index: int, arrived: list[list[Views]], *, last: bool = False) -> list[Iterator[float]]:
        assert self._calibrating is not None
        return [
            chain.from_iterable([held.add(index, views.scan) for views in own if views.scan is not None])
            for held, own in zip(self._held, self._calibrating.add(arrived, last=last), strict=True)
        ]

    @property
    def calibrations(self) -> list[CalibrationData | None]:
        applied = self._calibrating.applied if self._calibrating else None
        return [own.calibration if own else None for own in applied or ()]

    @property
    def direction(self) -> int:
        if {1, -1} <= (directions := {held.direction for held in self._held}):
            raise InputError("the scans move in opposite directions along z; expected views of one belt")
        return min(directions, key=abs)

    @property
    def _source(self) -> float:
        return min(held.source for held in self._held)

    @property
    def _height(self) -> float:
        return max(held.height for held in self._held)

    @property
    def _first(self) -> int:
        if self._next is None:
            return min(math.floor(held.start - _BEYOND * held.height + 0.5) for held in self._held)
        return self._next

    def _between(self, first: int, stop: int) -> Grid:
        return self._grid.slices(first, stop) if self.direction > 0 else self._grid.slices(1 - stop, 1 - first)

    def _slab(self, ready: int) -> Work:
        first = self._first
        work, self._next = self._cut(first, min(ready, first + math.ceil(_LAG * self._height)))
        self._lost.append([ends for held in self._held for ends in held.lost_between(first, self._next)])
        for held in self._held:
            held.forget_before(self._next - 1 - GUARD)
        return work

    def _cut(self, first: int, stop: int) -> tuple[Work, int]:
        """And where it stops: air before an object is given alone, without solving."""
        kept, held = self._between(first, stop), [own.touching(first - 1 - GUARD, stop + GUARD) for own in self._held]
        if len(scans := [scan for scan in held if scan is not None]) < len(held):
            seen = any(self._shows_something(Rays(scan, None), None) for scan in scans)
            return self._empty(kept, unmatched=seen), stop
        at_once = list(map(without_search, self._each))
        plan = self._plan or make_plan(scans, kept, at_once, self._recorded)
        channels = zip(scans, plan.channels, strict=True)
        shown = (self._shows_something(Rays(scan, own.gains), own.ray_model.photon) for scan, own in channels)
        if self._asked.skip_air is not False and not any(shown):
            return self._empty(kept), stop
        margin = math.ceil(3 * max(own.reach for own in self._held)) + GUARD + 1  # more than any ray crosses
        cutter = Cutter(whole_part(plan, scans, self._between(first - margin, stop + margin), self._each))
        slices = range(margin - cutter.shift, margin - cutter.shift + stop - first)
        cut = cutter.cut(slices)
        air = next((n for n, at in enumerate(slices[:: self.direction]) if at in cutter.solved), len(slices))
        if air or len(cut.chosen) < len(scans):
            return self._empty(self._between(first, first + (air or len(slices)))), first + (air or len(slices))
        if self._plan is None and list(map(len, at_once)) != list(map(len, self._each)):  # worth it only for an object
            plan = make_plan(scans, kept, with_smoothing(scans, kept, self._each, self._recorded), self._recorded)
        slab, self._plan = Slab(plan, cutter.part(cut), self.watcher, announce=self._plan is None), plan
        return slab, stop

    @staticmethod
    def _shows_something(rays: Rays, photon: float | None) -> bool:
        return bool(len(find_silhouettes(rays.data, rays.scan.geometry, photon or photon_in(rays.data)).views))

    def _empty(self, grid: Grid, *, unmatched: bool = False) -> Work:
        each = [{"algorithm": self._asked.algorithm, "device": self._asked.device}] * len(self._held)
        if self._plan:
            each = [channel.options.settings(Kept.IN_CHECKPOINT, Kept.IN_RESULT) for channel in self._plan.channels]
        unsolved = Extent(grid).settings() | {"passes": 0, "slabs": 1, "skip_air": self._asked.skip_air}
        accounts = tuple(Account([], own | unsolved, {}) for own in each)
        return _Air(Solution(grid, (), accounts, self._energies, unmatched=(stretch_of(grid),) * unmatched))


class _Air(Work):
    def __init__(self, solution: Solution) -> None:
        super().__init__("empty belt")
        self._solution = solution

    def run(self, device: str, following: Any) -> Solution:
        air = self._solution
        return replace(air, volumes=tuple(np.zeros(air.grid.shape, np.float32) for _ in air.accounts))
