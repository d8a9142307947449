"""The objective of any volume."""

from typing import Any

import numpy as np

from ..algorithms.problem import Problem
from ..devices.discovery import open_backend
from ..devices.rays import Measurements
from ..model import checks
from ..model.errors import InputError
from ..model.grid import Grid
from ..model.options import Options, takes_options
from ..model.scan import Scan
from ..physics.attenuation import typical_values
from ..projectors.choice import open_system
from .defaults import choose_prior, warn_of_idle_smoothing
from .memory import plan_job, require_room


@takes_options(("penalty", "smoothing", "device", "projector"), device="cpu")
def objective(scan: Scan, grid: Grid, volume: Any, **options: Any) -> float:
    """`sum(counts * l + blank * exp(-l))` over the line integrals l of `volume`, plus the penalty, summed in float64.

    With no `penalty`, it is the one that `reconstruct` chooses.
    """
    geometry, data = checks.instance("scan", scan, Scan).geometry, Measurements.of(scan)
    values = checks.finite_array("volume", volume)
    if values.shape != checks.instance("grid", grid, Grid).shape:
        raise InputError(f"volume has shape {values.shape}; expected the grid's, {grid.shape}")
    asked, typical = Options(**options), typical_values(data, geometry)
    warn_of_idle_smoothing(asked)
    prior = choose_prior(asked, typical, geometry, grid)
    backend = open_backend(asked.device, grid, preferred_index=checks.cuda_index(volume))
    system = open_system(asked.projector, geometry, backend, announce=False)
    plan = plan_job(system, data, [np.arange(geometry.views)], 1, False)
    require_room(plan, system, 1, False)
    with backend.active():
        x = backend.new_volume()
        backend.write_volume(values, x)
        return Problem(system, data, plan.layout, prior, typical, with_table=False).objective(x)
