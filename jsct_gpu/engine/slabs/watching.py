"""From a source that is still being written to a folder with a volume for each bag."""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from ...coverage import view_heights
from ...files.text import printable
from ...model.geometry import Geometry
from ...model.grid import Grid
from ...preparation.following import Follower
from ...preparation.scan import Scan
from ...results import Result
from ...support.errors import InputError, warn
from .bags import Bags
from .belt import stream
from .cuts import detector_height
from .ledger import Ledger

_log = logging.getLogger("jsct_gpu")
_RUN_UP = 2.0  # detector heights before a bag's end, from where the views are read again after a kill


def finished_bags(
    source: Follower,
    ledger: Ledger,
    folder: Path,
    choose_grid: Callable[[Geometry], Grid],
    options: dict[str, Any],
    parting: tuple[float, float],
) -> Iterator[Result]:
    """A bag counts as finished once the next is asked for. `parting` is the gap and the threshold of `Bags`."""
    trail = deque[tuple[int | None, float]]()  # where each piece begins in the source, and its last z

    def pieces() -> Iterator[Scan]:
        position = source.position
        for piece in source:
            trail.append((position, float(view_heights(piece.geometry)[-1])))
            position = source.position
            yield piece

    if (first := next(arriving := pieces(), None)) is None:
        if ledger.bags:
            return
        raise InputError(f"no views came from {printable(source.path)}. Check the path, or give a longer --wait")
    grid, start = choose_grid(first.geometry), float(view_heights(first.geometry)[0])
    bags, height = Bags(grid, *parting), detector_height(first.geometry, grid) * grid.voxel_size[0]

    def behind(z: float, direction: int) -> int | None:
        while len(trail) > 1 and (z - trail[0][1]) * direction > _RUN_UP * height:
            trail.popleft()
        return trail[0][0]

    def finish(bag: Result, direction: int) -> Iterator[Result]:
        yield bag
        end = float(bag.grid.coordinates()[0][::direction][-1])
        number = round((end - grid.origin[0]) / grid.voxel_size[0])
        ledger.note_bag(bag.settings, behind(end, direction), number * direction)
        ledger.save(folder)

    direction = 1
    for slab in stream(chain([first], arriving), grid, **options | ledger.options()):
        direction = 1 if trail[-1][1] > start else -1
        for bag in bags.add(slab, direction, ledger.after):
            yield from finish(bag, direction)
        done = float(slab.grid.coordinates()[0][::direction][-1])
        lag = max((trail[-1][1] - done) * direction, 0)
        _log.info("finished to z = %.0f mm; lag: %.0f mm, and %d %s unread", done, lag, source.waiting, source.unit)
        if not bags.is_open:
            behind(done - parting[0] * direction, direction)
    if bags.is_open and source.ended:
        yield from finish(bags.close(), direction)
    elif bags.is_open:
        warn("the source fell silent within a bag, which is not written. The same command goes on from there")
