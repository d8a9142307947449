"""`stream`: finished slabs from views that are still arriving."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, Unpack

import numpy as np

from ...execution import Work, open_executor
from ...model.calibration import CalibrationData
from ...model.grid import Grid
from ...model.keywords import StreamKeywords
from ...model.options import DECLARED, Options, takes_options
from ...model.scan import ScanData
from ...support import checks
from ...support.errors import InputError, warn, warnings_into
from ..energies import Energies
from ..settings import for_each_scan
from ..slabs import Watcher
from ..solution import Solution
from .calibrating import Calibrating
from .empty_belt import EmptyBelt, conveyor_in
from .encoder import Encoder
from .lanes import Lane
from .slicing import Finished, Passage, Slicer
from .views import Views

GAP_MM = 20.0
_SINGLE = ("projector", "initial", "subsets")
Piece = ScanData | Sequence[ScanData | Views | None]


@takes_options([name for name in DECLARED if name in StreamKeywords.__annotations__])
def stream(
    pieces: Iterable[ScanData | Sequence[ScanData | None]],
    grid: Grid,
    *,
    whole_bags: bool = False,
    empty_belt: ScanData | Sequence[ScanData] | None = None,
    **options: Unpack[StreamKeywords],
) -> Iterator[Any]:
    """Yields the finished slabs of a belt, in the order in which it passes. `pieces` are Scans of successive views.

    With a tuple of a Scan for each energy in every piece, the slabs are Maps. After the first piece, None stands for
    an energy that has no new views.

    `grid` gives the cross section, and the lattice of slices, which has no end. Options are those of `reconstruct`,
    and hold for each slab. What they leave open is chosen for each bag from its first slab; or with `whole_bags` from
    all of it, for which its slabs wait. The conveyor is learnt, unless `empty_belt` is a scan of it for each energy.
    """
    if isinstance(pieces, ScanData) or not isinstance(pieces, Iterable):
        raise InputError(f"pieces is a {type(pieces).__name__}; expected a list or an iterator of Scans")
    prompt = not checks.flag("whole_bags", whole_bags)
    given = [] if empty_belt is None else empty_belt if isinstance(empty_belt, list | tuple) else [empty_belt]
    conveyors = [conveyor_in(checks.instance("empty_belt", scan, ScanData)) for scan in given]
    lanes = [Lane(EmptyBelt(own, prompt=prompt), Encoder()) for own in conveyors]
    belt = Belt(checks.instance("grid", grid, Grid), options, Manner(whole_bags=whole_bags, lanes=lanes))
    return (belt.presented(slab.solution) for slab in belt.slabs(pieces))


def _warn_of_losses(scan: int, views: Views) -> None:
    for loss in views.losses:
        warn(f"{loss}, so the slices near there are incomplete" if loss.z else str(loss))


@dataclass(frozen=True, kw_only=True)
class Manner:
    """How a belt is followed."""

    whole_bags: bool = False
    gap: float = GAP_MM
    lanes: Sequence[Lane] = ()  # for each scan, if something is known of them
    finished: Finished = field(default_factory=Finished)
    note: Callable[[int, Views], None] = _warn_of_losses  # hears of all views of each scan, once their place is known
    has_ended: Callable[[], bool] = lambda: True  # asked when no more pieces come


class Belt:
    def __init__(self, grid: Grid, arguments: Mapping[str, Any], manner: Manner) -> None:
        single = {name: value for name, value in arguments.items() if not isinstance(value, list | tuple)}
        self._asked = asked = Options(**{name: single[name] for name in single.keys() & DECLARED.keys()})
        if not all(np.isscalar(arguments.get(name, 0)) or arguments[name] is None for name in _SINGLE):
            raise InputError(
                "a projector of your own, an initial volume and lists of subsets do not fit an endless belt"
            )
        self._arguments = {**arguments, "pad": asked.pad is not False}  # a grid without end states no problem
        self._grid, self._manner, self._watcher = grid, manner, Watcher(asked.callback, None)
        self._lanes: list[Lane] = []
        self._told: set[str] = set()  # the causes of a poor fit

    @property
    def calibrations(self) -> list[CalibrationData | None]:
        return [own.calibration if own else None for own in self._calibrating.applied or ()]

    def slabs(self, pieces: Iterable[Piece]) -> Generator[Passage, None, None]:
        with (
            open_executor(self._asked.device, self._asked.scheduler) as executor,
            closing(self._watcher.solutions(executor, self._work(pieces))) as solutions,
        ):
            for solution in solutions:
                if solution.status == "diverged":
                    solution.presented(self._watcher.cuda_index)  # which raises
                yield self._slicer.passage(solution.with_calibrations(self.calibrations))
                if solution.status == "stopped":
                    return

    def presented(self, solution: Solution) -> Any:
        """A fault of the scanner shows in every slab. Each `fit` keeps it, but it is told once."""
        notes: list[str] = []
        with warnings_into(notes):
            made = solution.presented(self._watcher.cuda_index)
        causes = {own.fit.get("warning"): set(own.fit.get("causes", ())) for own in solution.accounts}
        for note in notes:
            if not (named := causes.get(note)) or named - self._told:
                self._told |= named or set()
                warn(note)
        return made

    def _work(self, pieces: Iterable[Piece]) -> Iterator[Work]:
        for index, piece in enumerate(pieces):
            parts: Sequence[Any] = piece if isinstance(piece, list | tuple) and piece else [piece]
            if self._lanes and len(parts) != len(self._lanes):
                raise InputError(f"piece {index} has {len(parts)} scans, and the first had {len(self._lanes)}")
            arrived = [None if own is None and self._lanes[1:] else _as_views(index, own) for own in parts]
            if not self._lanes:
                self._begin([views.scan for views in arrived if views and views.scan])
            yield from self._taken([lane.add(index, own) for lane, own in zip(self._lanes, arrived, strict=True)])
        if self._lanes:
            yield from self._taken([lane.add(0, None, last=True) for lane in self._lanes], last=True)
            yield from self._slicer.rest(ended=self._manner.has_ended())

    def _begin(self, scans: list[ScanData]) -> None:
        manner, each = self._manner, for_each_scan(self._arguments, len(scans))
        if len(manner.lanes) not in (0, len(scans)):
            raise InputError(
                f"there are {len(manner.lanes)} scans of empty belt; expected one for each of {len(scans)}"
            )
        self._watcher.cuda_index = scans[0]._cuda_index
        energies = Energies.of(scans, Options(**each[0])) if scans[1:] else None
        self._calibrating = Calibrating(self._grid, each)
        self._slicer = Slicer(
            self._grid, each, energies, self._watcher, manner.finished, manner.gap, whole_bags=manner.whole_bags
        )
        self._lanes = list(manner.lanes) or [
            Lane(EmptyBelt(None, prompt=not manner.whole_bags), Encoder()) for _ in scans
        ]

    def _taken(self, placed: list[list[Views]], *, last: bool = False) -> Iterator[Work]:
        each = (self._held(scan, own) for scan, own in enumerate(self._calibrating.add(placed, last=last)))
        for steps in zip_longest(*each, fillvalue=0.0):
            yield from self._slicer.due(max(steps))

    def _held(self, scan: int, arrived: list[Views]) -> Iterator[float]:
        held = self._slicer.held[scan]
        for views in arrived:
            self._manner.note(scan, views)
            for loss in views.losses:
                if loss.z:
                    held.lose(loss.z)
            if views.scan is not None:
                self._slicer.objects.add(views)
                yield from held.add(views.scan)


def _as_views(index: int, part: Any) -> Views:
    if isinstance(part, Views):
        return part
    return Views(checks.instance(f"piece {index}", part, ScanData), part.geometry.views)
