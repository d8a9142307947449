"""The objective of any volume."""

from typing import Any

import numpy as np

from ..devices.discovery import open_backend
from ..devices.rays import Measurements
from ..model import checks
from ..model.errors import InputError
from ..model.grid import Grid
from ..model.penalty import Penalty
from ..model.scan import Scan
from ..projectors.choice import open_system
from .defaults import choose_prior, typical_values
from .memory import plan_job, require_room
from .problem import Problem


def objective(
    scan: Scan,
    grid: Grid,
    volume: Any,
    *,
    penalty: Penalty | None = None,
    smoothing: float = 1.0,
    device: str = "cpu",
    projector: Any = "auto",
) -> float:
    """`sum(counts * l + blank * exp(-l))` over the line integrals l of `volume`, plus the penalty, summed in float64.

    With no `penalty`, it is the one that `reconstruct` chooses.
    """
    geometry, data = checks.instance("scan", scan, Scan).geometry, Measurements.of(scan)
    values = checks.finite_array("volume", volume)
    if values.shape != checks.instance("grid", grid, Grid).shape:
        raise InputError(f"volume has shape {values.shape}; expected the grid's, {grid.shape}")
    prior = choose_prior(penalty, smoothing, typical_values(data, geometry), geometry, grid)
    backend = open_backend(device, grid, preferred_index=checks.cuda_index(volume))
    system = open_system(projector, geometry, backend, announce=False)
    plan = plan_job(system, data, [np.arange(geometry.views)], 1, False)
    require_room(plan, system, 1, False)
    with backend.active():
        x = backend.new_volume()
        backend.write_volume(values, x)
        return Problem(system, data, plan.layout, prior, with_table=False).objective(x)
