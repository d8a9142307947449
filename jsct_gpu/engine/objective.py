"""The objective of any volume."""

from typing import Any

import numpy as np

from ..algorithms.optimizer import Optimizer
from ..algorithms.problem import Problem
from ..model.grid import Grid
from ..model.options import Options, takes_options
from ..model.scan import ScanData
from ..support import checks
from ..support.errors import InputError
from .driver import Driver
from .extent import Extent
from .parts import Part, Rays
from .plan import Plan, make_plan
from .settings import for_each_scan

_OPTIONS = (
    "penalty",
    "smoothing",
    "edge_above",
    "model_error",
    "metal_above",
    "energy_kev",
    "materials",
    "device",
    "projector",
)


class _Still(Optimizer):
    chosen: Any = None

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self.x, self.fresh = self.backend.new_volume(), self.backend.new_volume()

    def run_pass(self, index: int) -> bool:
        return False

    @staticmethod
    def volume_count(options: Options, volume_size: int) -> int:
        return 2


@takes_options(_OPTIONS, device="cpu")
def objective(scan: ScanData, grid: Grid, volume: Any, **options: Any) -> float:
    """What `reconstruct` minimizes for the same arguments: the negative log-likelihood plus the penalty, in float64.

    With a `model_error` of 0 the first is `sum(counts * l + blank * exp(-l))` over the line integrals l of `volume`.
    """
    values = checks.finite_array("volume", volume)
    if values.shape != checks.instance("grid", grid, Grid).shape:
        raise InputError(f"volume has shape {values.shape}; expected the grid's, {grid.shape}")
    plan = make_plan([checks.instance("scan", scan, ScanData)], grid, for_each_scan(options | {"initial": 0}, 1))
    part = Part(Extent(grid), (Rays(scan, plan.channels[0].gains),))
    return objectives(plan, part, values, checks.cuda_index(volume))[0]


def objectives(plan: Plan, part: Part, volume: np.ndarray, cuda_index: int | None = None) -> tuple[float, ...]:
    """For each scan, if all have that volume."""
    plan = plan.with_options(algorithm="full-js", subsets=1, initial=0.0)  # which holds no table
    driver = Driver(plan, part, plan.options.device, cuda_index=cuda_index, optimizer=_Still)
    driver.require_room()
    with driver.backend.active():
        for run in driver.start():
            driver.backend.write_volume(volume, run.optimizer.x)
        return tuple(run.objective(driver.xs) for run in driver.runs)
