"""The objective of any volume."""

from dataclasses import replace
from typing import Any

from ..algorithms.analytic import filtered_backprojection
from ..model.grid import Grid
from ..model.options import takes_options
from ..preparation.scan import Scan
from ..support import checks
from ..support.errors import InputError
from .job import Job
from .task import on_plain_grid

_OPTIONS = ("penalty", "smoothing", "model_error", "metal_above", "energy_kev", "materials", "device", "projector")


@takes_options(_OPTIONS, device="cpu")
def objective(scan: Scan, grid: Grid, volume: Any, **options: Any) -> float:
    """What `reconstruct` minimizes for the same arguments: the negative log-likelihood plus the penalty, in float64.

    With a `model_error` of 0 the first is `sum(counts * l + blank * exp(-l))` over the line integrals l of `volume`.
    """
    values = checks.finite_array("volume", volume)
    if values.shape != checks.instance("grid", grid, Grid).shape:
        raise InputError(f"volume has shape {values.shape}; expected the grid's, {grid.shape}")
    task = on_plain_grid(scan, grid, options | {"algorithm": "full-gd"}, {})  # the one that holds the least
    job = Job(replace(task, cuda_index=checks.cuda_index(volume)), announce=False)
    job.require_room()
    backend = job.system.backend
    with backend.active():
        corrections, x, spare = job.load(), backend.new_volume(), backend.new_volume()
        if corrections.follows_image:
            filtered_backprojection(corrections.problem, x, spare)
        corrections.prepare(x, spare)
        backend.write_volume(values, x)
        return corrections.objective([x], 0, spare)
