"""A scan in a file to a volume: whole if it fits on the host, and otherwise piece by piece."""

import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...coverage import default_grid, view_heights
from ...model.geometry import Geometry
from ...model.grid import Grid
from ...preparation.loading import load_scan, scan_geometry
from ...results import Result
from ...support import checks
from ...support.errors import InputError, MemoryLimitError
from ..reconstruction import reconstruct
from ..verdict import joined_fit, worst_status
from .belt import stream
from .cuts import detector_height
from .split import joined_history

_log = logging.getLogger("jsct_gpu")
_SHORTEST_SCAN = 6  # detector heights; a shorter one is held whole by a stream as well


def reconstruct_file(
    path: Path,
    reading: dict[str, Any],
    choose_grid: Callable[[Geometry], Grid | None],
    options: dict[str, Any],
    solver: Callable[..., Result] | None = None,
) -> Result:
    """`reading` are the options of `load_scan`. A `solver` takes the place of `reconstruct`."""
    try:
        scan = load_scan(path, **reading)
    except MemoryLimitError as shortage:
        try:
            if solver is not None or options.get("checkpoint") or reading.get("center") == "auto":
                raise InputError("that works with neither --scheduler, --checkpoint nor --center auto")
            geometry, views = scan_geometry(path, **reading)
            grid = choose_grid(geometry) or default_grid(geometry)
            _check_length(geometry, grid)
        except (InputError, MemoryLimitError) as obstacle:
            reason = f" It cannot be read piece by piece, since {obstacle}" * isinstance(obstacle, InputError)
            raise MemoryLimitError(f"{shortage}{reason}") from None
        return _in_pieces(path, reading, geometry, views, grid, options)
    _log.info("read %d views of %d x %d; setting up (the first run also compiles the kernels)", *scan.geometry.shape)
    return (solver or reconstruct)(scan, choose_grid(scan.geometry), **options)


def _check_length(geometry: Geometry, grid: Grid) -> None:
    places = view_heights(geometry) / grid.voxel_size[0] / detector_height(geometry, grid)
    places *= np.sign(places[-1] - places[0])
    if np.ptp(places) < _SHORTEST_SCAN or np.max(np.maximum.accumulate(places) - places) > 0.25:
        raise InputError("it is no long scan whose views move steadily along z")


def _in_pieces(
    path: Path, reading: dict[str, Any], geometry: Geometry, views: np.ndarray, grid: Grid, options: dict[str, Any]
) -> Result:
    checks.require_host_memory("the volume", 4 * grid.size, "Use larger voxels, or jsct stream.")
    places, height = (view_heights(geometry) - grid.origin[0]) / grid.voxel_size[0], detector_height(geometry, grid)
    near = np.flatnonzero((places > -2 * height) & (places < grid.shape[0] + 2 * height))
    if len(near) < 2:
        raise InputError("no ray of the scan meets the grid. Check the grid's center and voxel_size, in millimetres")
    count, step = math.ceil(np.ptp(places[near]) / height), int(views[1] - views[0])
    parts = [part for part in np.array_split(views[near[0] : near[-1] + 1], count) if len(part)]
    _log.info("the scan does not fit in memory, so it is read in %d pieces", len(parts))
    others = {name: value for name, value in reading.items() if name != "views"}
    pieces = (load_scan(path, views=slice(part[0], part[-1] + 1, step), **others) for part in parts)
    volume, accounts = np.zeros(grid.shape, np.float32), []
    for slab in stream(pieces, grid, **options):
        here, there = grid.overlap(slab.grid)
        volume[here] = slab.volume[there]
        accounts.append((slab.history, slab.status, slab.fit, slab.settings))
    histories, statuses, fits, settings = zip(*accounts, strict=True)
    history = joined_history(list(histories))
    chosen = {"algorithm": options.get("algorithm", "sa-js"), "device": "cpu"} | settings[-1]
    chosen |= {
        "passes": len(history),
        "slabs": len(accounts),
        "lost": [gap for each in settings for gap in each["lost"]],
    }
    fit = joined_fit([(None, each) for each in fits])
    return Result(volume, grid, history=history, settings=chosen, status=worst_status(statuses), fit=fit)
