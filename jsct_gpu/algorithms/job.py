"""From a caller's arguments to everything that a run needs, with each one checked and nothing yet allocated."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..devices.backend import Prior, Solver
from ..devices.discovery import open_backend
from ..devices.rays import Measurements
from ..model import checks
from ..model.coverage import axial_gaps, check_sources_outside, default_grid
from ..model.errors import InputError, warn
from ..model.grid import Grid
from ..model.penalty import Penalty
from ..model.scan import Scan
from ..projectors.base import System
from ..projectors.choice import open_system
from . import defaults
from .catalog import ALGORITHMS
from .extent import Extent, find_extent
from .memory import MemoryPlan, plan_job, require_room
from .optimizer import Options
from .problem import Problem
from .run import Run, volume_count
from .subsets import split_views

_SOLVERS = {
    "fixed-trust-region": Solver.FIXED_TRUST_REGION,
    "trust-region": Solver.TRUST_REGION,
    "closed-form": Solver.CLOSED_FORM,
}


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `reconstruct` that shape the iterates."""

    algorithm: str
    subsets: Any
    device: str
    projector: Any
    penalty: Penalty | None = None
    smoothing: float = 1.0
    initial: Any = 0.0
    seed: int = 0
    solver: str = "fixed-trust-region"
    table: str = "data"
    lipschitz: str = "power"
    pad: bool | None = None


class Job:
    def __init__(self, scan: Scan, grid: Grid | None, request: Request, *, announce: bool = True) -> None:
        geometry, self.request = checks.instance("scan", scan, Scan).geometry, request
        recipe = ALGORITHMS[checks.one_of("algorithm", request.algorithm, ALGORITHMS)]
        wanted = default_grid(geometry) if grid is None else checks.instance("grid", grid, Grid)
        self.initial = _checked_initial(request.initial, wanted)
        count = defaults.subset_count(recipe, geometry) if request.subsets is None else request.subsets
        self.subsets = split_views(geometry, count) if recipe.uses_subsets else [np.arange(geometry.views)]

        data = Measurements.of(scan)
        self.scan_masks = data.masks
        typical = defaults.typical_values(data, geometry)
        self.prior = defaults.choose_prior(request.penalty, request.smoothing, typical, geometry, wanted)
        self.options = Options(
            recipe,
            checks.whole("seed", request.seed, 0),
            _solver(request.solver, self.prior),
            fill_table=checks.one_of("table", request.table, ("data", "initial")) == "initial",
            lipschitz=checks.one_of("lipschitz", request.lipschitz, ("power", "scaled")),
            analytic_start=isinstance(self.initial, str),
            typical_attenuation=typical.attenuation,
        )

        self.extent = Extent(wanted)
        if isinstance(request.projector, str):
            check_sources_outside(geometry, wanted)
            if announce and (gaps := axial_gaps(geometry)):
                warn(gaps)
            if request.pad is None or checks.flag("pad", request.pad):
                # With both the grid and the strength given, the caller has stated a problem: only proof changes it.
                stated = grid is not None and request.penalty is not None and request.penalty.strength is not None
                self.extent = find_extent(data, geometry, wanted, on_doubt=bool(request.pad) or not stated)
        self.data = Measurements.of(scan, self.extent.left_out)

        held_on = checks.cuda_index(request.initial)
        self.cuda_index = scan._cuda_index if scan._cuda_index is not None else held_on
        backend = open_backend(request.device, self.extent.grid, preferred_index=self.cuda_index, announce=announce)
        self.system: System = open_system(request.projector, geometry, backend, announce=announce)
        self._volumes = volume_count(self.options, len(self.subsets), backend.volume_size)
        self._with_table = recipe.memory != "none"
        self.plan: MemoryPlan = plan_job(self.system, self.data, self.subsets, self._volumes, self._with_table)

    def require_room(self) -> None:
        require_room(self.plan, self.system, self._volumes, self.extent.grid != self.extent.wanted)

    def start(self, track_objective: bool) -> Run:
        """Allocates, and does the paper's precomputation."""
        problem = Problem(self.system, self.data, self.plan.layout, self.prior, with_table=self._with_table)
        run = Run(problem, self.options, self.extent, track_objective)
        run.start_from(self.first_volume())
        return run

    def first_volume(self) -> float | np.ndarray:
        if isinstance(self.initial, np.ndarray):
            return np.pad(self.initial, self.extent.padding, mode="edge")
        return 0.0 if isinstance(self.initial, str) else self.initial

    def settings(self) -> dict[str, Any]:
        request = self.request
        return {
            "algorithm": request.algorithm,
            "subsets": len(self.subsets),
            "strength": self.prior.strength,
            "delta": self.prior.delta,
            "neighbors": self.prior.neighbors,
            "smoothing": float(request.smoothing),
            "initial": "volume" if isinstance(self.initial, np.ndarray) else self.initial,
            "seed": self.options.seed,
            "solver": request.solver,
            "table": request.table,
            "lipschitz": request.lipschitz,
            "padding": [list(pair) for pair in self.extent.padding],
            "device": self.system.backend.name,
            "projector": self.system.name,
        }


def _checked_initial(initial: Any, grid: Grid) -> str | float | np.ndarray:
    if isinstance(initial, str):
        if initial != "auto":
            raise InputError(f"initial is {initial!r}; expected 'auto', a number or a volume")
        return initial
    values = checks.finite_array("initial", initial)
    if values.ndim and values.shape != grid.shape:
        raise InputError(f"initial has shape {values.shape}; expected one number, or the grid's shape, {grid.shape}")
    if not values.ndim:
        return checks.non_negative("initial", values)
    # Filtered backprojections, the usual source of a start, dip below zero.
    return np.maximum(values, 0, dtype=np.float32)


def _solver(name: str, prior: Prior) -> Solver:
    solver = _SOLVERS[checks.one_of("solver", name, _SOLVERS)]
    if solver is Solver.CLOSED_FORM and prior.strength > 0:
        raise InputError("solver is 'closed-form', which holds only with no penalty. Give a strength of 0")
    # With no penalty the fixed trust region's first bound is the closed form.
    return Solver.CLOSED_FORM if solver is Solver.FIXED_TRUST_REGION and prior.strength == 0 else solver
