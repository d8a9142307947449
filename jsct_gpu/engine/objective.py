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
from ..projectors.choice import open_system
from .defaults import choose_prior, ray_model, warn_of_idle_smoothing, with_model_error
from .memory import plan_job, require_room


@takes_options(("penalty", "smoothing", "model_error", "device", "projector"), device="cpu")
def objective(scan: Scan, grid: Grid, volume: Any, **options: Any) -> float:
    """What `reconstruct` minimizes for the same arguments: the negative log-likelihood plus the penalty, in float64.

    With a `model_error` of 0 the first is `sum(counts * l + blank * exp(-l))` over the line integrals l of `volume`.
    """
    geometry, data = checks.instance("scan", scan, Scan).geometry, Measurements.of(scan)
    values = checks.finite_array("volume", volume)
    if values.shape != checks.instance("grid", grid, Grid).shape:
        raise InputError(f"volume has shape {values.shape}; expected the grid's, {grid.shape}")
    asked = with_model_error(Options(**options))
    model = ray_model(asked, data, geometry, grid)
    warn_of_idle_smoothing(asked)
    prior = choose_prior(asked, model, geometry, grid)
    backend = open_backend(asked.device, grid, preferred_index=checks.cuda_index(volume))
    system = open_system(asked.projector, geometry, backend, announce=False)
    plan = plan_job(system, data, [np.arange(geometry.views)], 1, False)
    require_room(plan, system, 1, False)
    with backend.active():
        x = backend.new_volume()
        backend.write_volume(values, x)
        return Problem(system, data, plan.layout, prior, model, with_table=False).objective(x)
