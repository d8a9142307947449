"""When the next slab of a belt is due, where it ends, and with which settings it is solved."""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...devices.rays import Measurements
from ...execution import Work
from ...model.grid import Grid
from ...model.options import Kept, Options
from ...model.scan import ScanData
from ...physics.gains import find_gains
from ...physics.model_error import photon_in
from ...physics.silhouettes import find_silhouettes
from ...support.errors import InputError
from ..cross_validation import with_smoothing, without_search
from ..energies import Energies
from ..extent import Extent
from ..parts import Rays, whole_part
from ..parts.cutting import GUARD, Cutter
from ..plan import Plan, make_plan
from ..slabs import Slab, Watcher
from ..solution import Account, Solution, stretch_of
from .held_views import HeldViews
from .objects import Objects, Thing
from .views import LONGEST_WAIT_MM

_LAG = 4  # detector heights that a slice's far face may fall behind the source. Less would shorten the slabs
_AHEAD = 1  # slices of a slab's guard whose rays it waits for. One more shortens all slabs, for a tenth more work
_BEYOND = 0.25  # detector heights past the source's first and last place, to which slices have enough views


@dataclass(frozen=True)
class Finished:
    """What an earlier run has done with this belt, in places."""

    direction: int = 0
    first: int | None = None
    last: int | None = None
    settings: Sequence[Mapping[str, Any]] = field(default_factory=list)  # of each scan, if all bags are to have those


class Passage(NamedTuple):
    """A slab, and where it lies on its belt."""

    solution: Solution
    places: range
    direction: int
    first: int  # of all places that have been given
    seen: tuple[float, float]  # the places between these have the views that they need
    is_last: bool  # it was cut without waiting for all views


class Slicer:
    """A place is a slice's number times `direction`, in which the source moves along the belt.

    Each object has its own settings: from all its views if `whole_bags`, and otherwise from its first slab. Objects are
    `gap` millimetres apart. `arguments` are for each scan.
    """

    def __init__(
        self,
        grid: Grid,
        arguments: list[dict[str, Any]],
        energies: Energies | None,
        watcher: Watcher,
        finished: Finished,
        gap: float,
        *,
        whole_bags: bool,
    ) -> None:
        self._grid, self._each, self._energies, self._watcher = grid, arguments, energies, watcher
        self._asked, self._recorded, self._whole_bags = Options(**arguments[0]), finished.settings, whole_bags
        self._gap = math.ceil(gap / grid.voxel_size[0])
        self.held, self.objects = [HeldViews(grid) for _ in arguments], Objects(grid)
        self._finished, self.direction = finished, 0
        self._back = self._next = 0  # the places from the first up to the second have been given
        self._seam = -math.inf  # where the slices that follow a turn of the belt join those before it
        self._plan: Plan | None = None  # of the present object
        self._latest_plan: Plan | None = None
        self._begun: int | None = None  # the last place of that object that has been given
        self._under_way = deque[tuple[list[list[float]], tuple[Any, ...]]]()

    def due(self, step: float) -> Iterator[Work]:
        """`step` is how far the belt will probably have gone when it is next asked."""
        if not self.direction and (self._finished.direction or all(own.heading for own in self.held)):
            self._set_out()
        if self.direction and max(own.latest for own in self.held) < self._back - self._height:
            yield from self._to_the_front(ended=True)
            self._turn()
        if self.direction:
            yield from self._up_to(math.floor(min(own.passed for own in self.held) - _AHEAD), step, None)

    def rest(self, *, ended: bool) -> Iterator[Work]:
        """When no more views come. If the belt has not `ended`, they may come to a later run."""
        if not any(math.isfinite(own.latest) for own in self.held):
            return
        if not self.direction:
            for own in self.held:
                own.find_heading()
            if not (self._finished.direction or any(own.heading for own in self.held)):
                raise InputError(
                    "the belt never moved: all views lie at one place in z. Use reconstruct for such a scan"
                )
            self._set_out(partly=True)
        yield from self._to_the_front(ended=ended)
        if min(own.rear for own in self.held) < self._back - 1 and ended:
            self._turn()
            yield from self._to_the_front(ended=ended)

    def passage(self, solution: Solution) -> Passage:
        """Of the slabs in the order in which they were due."""
        lost, place = self._under_way.popleft()
        return Passage(replace(solution, lost=[*lost, *map(list, solution.unmatched)]), *place)

    def _set_out(self, *, partly: bool = False) -> None:
        if not partly and not all(math.isfinite(own.latest) for own in self.held):
            return
        headings, finished = {own.heading for own in self.held}, self._finished
        if {1, -1} <= headings:
            raise InputError("the scans move in opposite directions along z; expected views of one belt")
        self.direction = finished.direction or max(headings, key=abs)
        for own in self.held:
            own.direction = self.direction
        first = math.floor(min(own.rear - _BEYOND * own.height for own in self.held) + 0.5)
        self._back = first if finished.first is None else finished.first
        self._next = first if finished.last is None else finished.last + 1

    def _turn(self) -> None:
        """The belt has come back past its start, and what it brings now is new."""
        self.direction, self._back, self._next = -self.direction, 1 - self._next, 1 - self._back
        self._seam, self._plan, self._begun = self._next, None, None
        for own in self.held:
            own.direction = self.direction

    @property
    def _height(self) -> float:
        return max(own.height for own in self.held)

    def _to_the_front(self, *, ended: bool) -> Iterator[Work]:
        end = math.ceil(max(own.front + _BEYOND * own.height for own in self.held) + 0.5)
        seen_to = max(own.front for own in self.held) if ended else min(own.passed for own in self.held)
        return self._up_to(end, 0.0, seen_to)

    def _up_to(self, ready: int, step: float, seen_to: float | None) -> Iterator[Work]:
        """`seen_to` is given if no more views are awaited."""
        while (first := self._next) < ready:
            lead = max(math.ceil(max(own.reach for own in self.held)) + GUARD, self._gap) + 1  # air that goes with it
            thing = self.objects.next(first, ready, self.direction, self._gap // 2, self._begun)
            stop, is_due = ready, seen_to is not None
            if thing is None:
                stop -= lead * (self._whole_bags and not is_due)
            elif (border := _border(thing, lead)) <= first:
                self._plan = self._begun = None
                continue
            elif self._whole_bags and self._plan is None and thing.first - lead > first:
                stop, is_due, thing = thing.first - lead, True, None
            else:
                stop, is_due = min(border, ready), is_due or border <= ready
                if self._whole_bags and self._plan is None and self._begun is None:
                    if not is_due and (ready - thing.first) * self._grid.voxel_size[0] < LONGEST_WAIT_MM:
                        return
                    self._plan = self._of_the_whole(thing)
            lags = min(own.front for own in self.held) + step - (first - 0.5) > _LAG * self._height
            if not (is_due or (lags and stop - first >= self._height)):
                return
            longest = math.ceil(_LAG * self._height)
            length = math.ceil((stop - first) / math.ceil((stop - first) / longest)) if is_due else longest
            yield self._slab(min(stop, first + length), thing, seen_to)

    def _of_the_whole(self, thing: Thing) -> Plan | None:
        """From its own views alone. But the pixels' gains are the scanner's, and show best in the air around it."""
        more = max(self._height - (thing.last - thing.first), 1) / 2  # a short one is seen from all sides too
        held = [own.taken_within(thing.first - more, thing.last + more) for own in self.held]
        if len(scans := [scan for scan in held if scan is not None]) < len(held):
            return None
        plan, channels = self._planned(scans, self._between(thing.first, thing.last + 1)), []
        for channel, own in zip(plan.channels, self.held, strict=True):
            around = own.taken_within(self._next, thing.last + 2 * self._height) if channel.gains else None
            channels.append(replace(channel, gains=find_gains(Measurements.of(around))) if around else channel)
        return replace(plan, channels=tuple(channels))

    def _planned(self, scans: list[ScanData], grid: Grid) -> Plan:
        return make_plan(scans, grid, with_smoothing(scans, grid, self._each, self._recorded), self._recorded)

    def _between(self, first: int, stop: int) -> Grid:
        return self._grid.slices(first, stop) if self.direction > 0 else self._grid.slices(1 - stop, 1 - first)

    def _slab(self, stop: int, thing: Thing | None, seen_to: float | None) -> Work:
        first = self._next
        work, self._next, plan = self._cut(first, stop)
        if thing and thing.first < self._next:
            self._plan, self._begun = plan or self._plan, min(thing.last, self._next - 1)
        seen = max(min(own.rear for own in self.held), self._seam), math.inf if seen_to is None else seen_to
        lost = [ends for own in self.held for ends in own.lost_between(first, self._next)]
        self._under_way.append(
            (lost, (range(first, self._next), self.direction, self._back, seen, seen_to is not None))
        )
        for own in self.held:
            own.forget_between(self._back + GUARD, self._next - 1 - GUARD)
        self.objects.forget(range(self._back * self.direction, self._next * self.direction, self.direction))
        return work

    def _cut(self, first: int, stop: int) -> tuple[Work, int, Plan | None]:
        """And where it stops, and its plan: air before an object is given alone, without solving."""
        kept, held = self._between(first, stop), [own.touching(first - 1 - GUARD, stop + GUARD) for own in self.held]
        if len(scans := [scan for scan in held if scan is not None]) < len(held):
            seen = any(self._shows_something(Rays(scan, None), None) for scan in scans)
            return self._empty(kept, unmatched=seen), stop, None
        at_once = list(map(without_search, self._each))
        plan = self._plan or make_plan(scans, kept, at_once, self._recorded)
        channels = zip(scans, plan.channels, strict=True)
        shown = (self._shows_something(Rays(scan, own.gains), own.ray_model.photon) for scan, own in channels)
        if self._asked.skip_air is not False and not any(shown):
            return self._empty(kept), stop, None
        margin = math.ceil(3 * max(own.reach for own in self.held)) + GUARD + 1  # more than any ray crosses
        cutter = Cutter(whole_part(plan, scans, self._between(first - margin, stop + margin), self._each))
        slices = range(margin - cutter.shift, margin - cutter.shift + stop - first)
        cut = cutter.cut(slices)
        air = next((n for n, at in enumerate(slices[:: self.direction]) if at in cutter.solved), len(slices))
        if air or len(cut.chosen) < len(scans):
            return self._empty(self._between(first, first + (air or len(slices)))), first + (air or len(slices)), None
        if self._plan is None and list(map(len, at_once)) != list(map(len, self._each)):  # worth it only for an object
            plan = self._planned(scans, kept)
        announce, self._latest_plan = self._latest_plan is None, plan
        return Slab(plan, cutter.part(cut).detached(), self._watcher, announce=announce), stop, plan

    @staticmethod
    def _shows_something(rays: Rays, photon: float | None) -> bool:
        return bool(len(find_silhouettes(rays.data, rays.scan.geometry, photon or photon_in(rays.data)).views))

    def _empty(self, grid: Grid, *, unmatched: bool = False) -> Work:
        each = [{"algorithm": self._asked.algorithm, "device": self._asked.device}] * len(self.held)
        if plan := self._latest_plan:
            each = [channel.options.settings(Kept.IN_CHECKPOINT, Kept.IN_RESULT) for channel in plan.channels]
        unsolved = Extent(grid).settings() | {"passes": 0, "slabs": 1, "skip_air": self._asked.skip_air}
        accounts = tuple(Account([], own | unsolved, {}) for own in each)
        return _Air(Solution(grid, (), accounts, self._energies, unmatched=(stretch_of(grid),) * unmatched))


def _border(thing: Thing, lead: int) -> int:
    """The first place that is no longer solved with its settings."""
    if thing.following is None:
        return thing.last + 1 + lead
    return min(thing.last + 1 + lead, (thing.last + 1 + thing.following) // 2)


class _Air(Work):
    def __init__(self, solution: Solution) -> None:
        super().__init__("empty belt")
        self._solution = solution

    def run(self, device: str, following: Any) -> Solution:
        air = self._solution
        return replace(air, volumes=tuple(np.zeros(air.grid.shape, np.float32) for _ in air.accounts))
