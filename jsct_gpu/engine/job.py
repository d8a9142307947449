"""From a caller's arguments to everything that a run needs, with each one checked and nothing yet allocated."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..algorithms.problem import Problem
from ..algorithms.subsets import split_views
from ..devices.discovery import open_backend
from ..devices.rays import Measurements
from ..model import checks
from ..model.coverage import check_sources_outside, default_grid
from ..model.errors import InputError, warn
from ..model.grid import Grid
from ..model.options import Kept, Options, resumed
from ..model.penalty import Penalty
from ..model.scan import Scan
from ..projectors.base import System
from ..projectors.choice import open_system
from . import defaults
from .extent import Extent
from .memory import MemoryPlan, plan_job, require_room
from .padding import find_extent, find_gaps, padded_extent
from .run import Run, volume_count
from .trimming import air_to_trim


class Job:
    """`options` has every value chosen. `recorded` holds the settings of a checkpoint that is to be resumed."""

    def __init__(
        self,
        scan: Scan,
        grid: Grid | None,
        arguments: Mapping[str, Any],
        recorded: Mapping[str, Any] | None = None,
        *,
        announce: bool = True,
    ) -> None:
        self.scan, geometry, recorded = scan, checks.instance("scan", scan, Scan).geometry, recorded or {}
        asked = Options(**arguments)
        defaults.warn_of_idle_smoothing(asked)
        options = defaults.with_model_error(Options(**resumed(arguments, recorded)))
        if grid is not None:
            wanted = checks.instance("grid", grid, Grid)
        else:
            wanted = Grid(*recorded["grid"]) if recorded else default_grid(geometry)
        self.open_ended = options.passes is None
        options = defaults.with_start_and_end(options)
        self.most_passes, self.may_converge = options.passes or 0, self.open_ended or options.tolerance is not None
        initial = _checked_initial(options.initial, wanted)
        count = defaults.subset_count(options, geometry) if options.subsets is None else options.subsets
        self.subsets = split_views(geometry, count) if options.recipe.uses_subsets else [np.arange(geometry.views)]

        data = Measurements.of(scan)
        self.ray_model = defaults.ray_model(options, data, geometry, wanted)
        self.prior = defaults.choose_prior(options, self.ray_model, geometry, wanted)
        if options.solver == "closed-form" and self.prior.strength > 0:
            raise InputError("solver is 'closed-form', which holds only with no penalty. Give a strength of 0")

        self.extent, pad = Extent(wanted), defaults.choose_pad(asked, grid_given=grid is not None)
        if isinstance(options.projector, str):
            check_sources_outside(geometry, wanted)
            for gap in find_gaps(data, geometry) if announce else ():
                warn(gap)
            if pad is not False:
                self.extent = find_extent(data, geometry, wanted, on_doubt=bool(pad))
            if recorded and asked.pad is None and recorded["padding"] != self.extent.settings()["padding"]:
                self.extent = padded_extent(geometry, wanted, recorded["padding"])
            if options.skip_air:
                trim = recorded.get("trim") or air_to_trim(data, geometry, self.extent, self.ray_model.photon)
                self.extent = replace(self.extent, trim=tuple((before, after) for before, after in trim))
        self.data = Measurements.of(scan, self.extent.left_out)

        self.cuda_index = scan._cuda_index if scan._cuda_index is not None else checks.cuda_index(options.initial)
        backend = open_backend(options.device, self.extent.grid, preferred_index=self.cuda_index, announce=announce)
        self.system: System = open_system(
            options.projector, geometry, backend, algorithm=options.algorithm, announce=announce
        )
        self.options = replace(
            options,
            subsets=len(self.subsets),
            penalty=Penalty(**vars(self.prior)),
            initial=initial,
            pad=pad,
            device=backend.name,
            projector=self.system.name,
        )
        self._volumes = volume_count(self.options, backend.volume_size)
        self._with_table = options.recipe.memory != "none"
        self.plan: MemoryPlan = plan_job(self.system, self.data, self.subsets, self._volumes, self._with_table)

    def require_room(self) -> None:
        require_room(self.plan, self.system, self._volumes, self.extent.is_padded)

    def start(self) -> Run:
        """Allocates, and does the paper's precomputation."""
        problem = Problem(self.system, self.data, self.plan.layout, self.prior, self.ray_model, self._with_table)
        run = Run(problem, self.options, self.extent)
        run.start_from(self.first_volume())
        return run

    def first_volume(self) -> float | np.ndarray:
        initial = self.options.initial
        if isinstance(initial, np.ndarray):
            return self.extent.on_working_grid(initial)
        return 0.0 if self.options.analytic_start else initial

    def settings(self, *kept: Kept) -> dict[str, Any]:
        return self.options.settings(*kept) | self.extent.settings()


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
