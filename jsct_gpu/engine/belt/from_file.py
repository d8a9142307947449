"""Scans in files to a volume or maps: whole if they fit on the host, and otherwise piece by piece, as a belt."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from ...algorithms.steps import NO_RAYS
from ...coverage import default_grid, view_heights
from ...model.geometry import Geometry
from ...model.grid import Grid
from ...model.scan import ScanData
from ...preparation.loading import load_scan, scan_geometry
from ...support.errors import InputError, MemoryLimitError
from ..parts.cutting import detector_height
from ..parts.merging import Merger
from ..reconstruction import solve
from .streaming import Belt, Manner

_log = logging.getLogger("jsct_gpu")
_SHORTEST_SCAN = 6  # detector heights; a shorter one is held whole by a stream as well


def solve_files(
    files: Sequence[tuple[Path, dict[str, Any]]],
    choose_grid: Callable[[Geometry], Grid | None],
    options: dict[str, Any],
) -> Any:
    """`files` has a path for each energy, with the options of `load_scan`."""
    try:
        scans = [load_scan(path, **reading) for path, reading in files]
    except MemoryLimitError as shortage:
        try:
            if options.get("checkpoint") or any(reading.get("center") == "auto" for _, reading in files):
                raise InputError("that works with neither --checkpoint nor --center auto")
            found = [scan_geometry(path, **reading) for path, reading in files]
            grid = choose_grid(found[0][0]) or default_grid(found[0][0])
            pieces = [_pieces(*file, *each, grid) for file, each in zip(files, found, strict=True)]
        except (InputError, MemoryLimitError) as obstacle:
            reason = f" It cannot be read piece by piece, since {obstacle}" * isinstance(obstacle, InputError)
            raise MemoryLimitError(f"{shortage}{reason}") from None
    else:
        _log.info("read %d views of %d x %d; setting up (the first run compiles the kernels)", *scans[0].geometry.shape)
        return solve(scans, choose_grid(scans[0].geometry), options)
    _log.info("the scan does not fit in memory, so it is read in pieces")
    merger = Merger(grid, len(files))
    for slab in Belt(grid, options, Manner(is_one_scan=True)).slabs(zip_longest(*pieces)):
        merger.add(slab.solution)
    return merger.solution().presented()


def _pieces(
    path: Path, reading: dict[str, Any], geometry: Geometry, views: np.ndarray, grid: Grid
) -> Iterator[ScanData]:
    """Of a detector's height each."""
    places, height = (view_heights(geometry) - grid.origin[0]) / grid.voxel_size[0], detector_height(geometry, grid)
    onward = places / height * np.sign(places[-1] - places[0])
    if np.ptp(onward) < _SHORTEST_SCAN or np.max(np.maximum.accumulate(onward) - onward) > 0.25:
        raise InputError("it is no long scan whose views move steadily along z")
    if len(near := np.flatnonzero((places > -2 * height) & (places < grid.shape[0] + 2 * height))) < 2:
        raise InputError(NO_RAYS)
    runs = filter(len, np.array_split(views[near[0] : near[-1] + 1], math.ceil(np.ptp(places[near]) / height)))
    others, step = {name: reading[name] for name in reading.keys() - {"views"}}, int(views[1] - views[0])
    return (load_scan(path, views=slice(run[0], run[-1] + 1, step), **others) for run in runs)
