"""From sources that are still being written, one for each energy, to the bags on their belt."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from ...coverage import view_heights
from ...files.text import printable
from ...model.geometry import Geometry
from ...model.grid import Grid
from ...model.scan import ScanData
from ...preparation.following import Follower
from ...support.errors import InputError, warn
from ..parts.cutting import detector_height
from ..solution import Solution
from .bags import Bags
from .ledger import Ledger
from .streaming import Belt

_log = logging.getLogger("jsct_gpu")
_RUN_UP = 2.0  # detector heights before a bag's end, from where views are read again: no cone reaches further


class _Reader:
    def __init__(self, source: Follower) -> None:
        self.source, self._pieces, self._position = source, iter(source), source.position
        self.trail = deque[tuple[int | None, float]]()  # where each piece begins in the source, and its last z
        self.start = self.z = 0.0

    def next(self) -> ScanData | None:
        if (piece := next(self._pieces, None)) is not None:
            heights = view_heights(piece.geometry)
            self.start, self.z = self.start if self.trail else float(heights[0]), float(heights[-1])
            self.trail.append((self._position, self.z))
            self._position = self.source.position
        return piece

    def position_before(self, z: float, direction: int) -> int | None:
        while len(self.trail) > 1 and (z - self.trail[0][1]) * direction > 0:
            self.trail.popleft()
        return self.trail[0][0]


def _in_step(readers: list[_Reader]) -> Iterator[list[ScanData | None]]:
    """Always from the source that has come least far, since their pieces need not be equally long. Silence ends all."""
    running = list(readers)
    while running:
        behind = min(running, key=lambda reader: abs(reader.z - reader.start))
        if (piece := behind.next()) is None:
            running = [reader for reader in running if reader is not behind and behind.source.ended]
        else:
            yield [piece if reader is behind else None for reader in readers]


def finished_bags(
    sources: Sequence[Follower],
    ledger: Ledger,
    folder: Path,
    choose_grid: Callable[[Geometry], Grid],
    options: dict[str, Any],
    parting: tuple[float, float],
) -> Iterator[Any]:
    """A bag counts as finished once the next is asked for. `parting` is the gap and the threshold of `Bags`."""
    readers, first = list(map(_Reader, sources)), []
    for source, reader in zip(sources, readers, strict=True):
        if (piece := reader.next()) is None:
            if ledger.bags:
                return
            raise InputError(f"no views came from {printable(source.path)}. Check the path, or give a longer --wait")
        first.append(piece)
    grid, lead = choose_grid(first[0].geometry), readers[0]
    run_up = _RUN_UP * max(detector_height(piece.geometry, grid) for piece in first) * grid.voxel_size[0]
    bags = Bags(grid, *parting, ledger.after)

    def positions(z: float) -> list[int | None]:
        return [reader.position_before(z - run_up * bags.direction, bags.direction) for reader in readers]

    def end_of(solution: Solution) -> float:
        return float(solution.grid.coordinates()[0][:: bags.direction][-1])

    def finish(bag: Solution, last: int) -> Iterator[Any]:
        yield bag.presented()
        ledger.note_bag(bag, positions(end_of(bag)), last)
        ledger.save(folder)

    if ledger.calibrations:
        options = options | {"calibrate": ledger.calibrations if sources[1:] else ledger.calibrations[0]}
    belt = Belt(grid, options, ledger.chosen)
    for slab in belt.slabs(chain([first], _in_step(readers))):
        bags.direction = belt.direction
        if options.get("calibrate") is True and not ledger.calibrations and all(belt.calibrations):
            ledger.calibrations = [own and own.as_settings() for own in belt.calibrations]
            ledger.save(folder)
        for bag in bags.add(slab):
            yield from finish(*bag)
        lag, waiting = max((lead.z - end_of(slab)) * bags.direction, 0), f"{sources[0].waiting} {sources[0].unit}"
        _log.info("finished to z = %.0f mm; lag: %.0f mm, and %s unread", end_of(slab), lag, waiting)
        if not bags.is_open:
            positions(end_of(slab) - parting[0] * bags.direction)
    if bags.is_open and all(source.ended for source in sources):
        yield from finish(*bags.close())
    elif bags.is_open:
        warn("the source fell silent within a bag, which is not written. The same command goes on from there")
