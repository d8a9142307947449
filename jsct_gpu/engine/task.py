"""From a caller's arguments to the problem that is to be solved, with each one checked. No device is involved."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..coverage import check_sources_outside, default_grid
from ..devices.backend import Prior
from ..devices.rays import Measurements
from ..model.grid import Grid
from ..model.options import Options, resumed
from ..model.penalty import Penalty
from ..physics.gains import Gains, find_gains, with_gains
from ..physics.hardening import Basis, Ramp
from ..physics.model_error import RayModel
from ..preparation.scan import Scan
from ..support import checks
from ..support.errors import InputError, warn
from . import defaults
from .extent import Extent, air_to_trim, find_extent, find_gaps, padded_extent


@dataclass(frozen=True, eq=False)
class Task:
    """`options` has every value chosen but the subsets, the device and the projector."""

    scan: Scan
    options: Options
    open_ended: bool  # the caller gave no number of passes
    ray_model: RayModel
    prior: Prior
    extent: Extent
    cuda_index: int | None  # the GPU that holds the caller's arrays
    ramps: tuple[Ramp, ...] = ()  # that give the volume's heavy part
    own_share: float = math.nan  # for its Beam
    carried: tuple[np.ndarray, Grid] | None = None  # what an earlier slab found, to start from
    gains: Gains | None = None

    def data(self, also_left_out: np.ndarray | None = None) -> Measurements:
        return with_gains(Measurements.of(self.scan, also_left_out), self.gains)

    @property
    def most_passes(self) -> int:
        return self.options.passes or 0

    @property
    def may_converge(self) -> bool:
        return self.open_ended or self.options.tolerance is not None

    @property
    def basis(self) -> Basis | None:
        names, energy = self.options.materials, self.options.energy_kev
        return Basis(names, energy) if names and energy else None


def define(
    scan: Scan,
    grid: Grid | None,
    arguments: Mapping[str, Any],
    recorded: Mapping[str, Any] | None = None,
    *,
    announce: bool = True,
) -> Task:
    """`recorded` holds the settings of a checkpoint that is to be resumed."""
    task = on_plain_grid(scan, grid, arguments, recorded := recorded or {})
    if not isinstance(task.options.projector, str):
        return task
    geometry, data, extent, pad = scan.geometry, task.data(), task.extent, task.options.pad
    check_sources_outside(geometry, extent.wanted)
    for gap in find_gaps(data, geometry) if announce else ():
        warn(gap)
    if pad is not False:
        extent = find_extent(data, geometry, extent.wanted, on_doubt=bool(pad))
    if recorded and arguments.get("pad") is None and recorded["padding"] != extent.settings()["padding"]:
        extent = padded_extent(geometry, extent.wanted, recorded["padding"])
    return trimmed(replace(task, extent=extent), recorded.get("trim"))


def on_plain_grid(scan: Scan, grid: Grid | None, arguments: Mapping[str, Any], recorded: Mapping[str, Any]) -> Task:
    """With neither padding nor trim."""
    geometry, asked = checks.instance("scan", scan, Scan).geometry, Options(**arguments)
    defaults.warn_of_idle_smoothing(asked)
    options = defaults.with_model_error(Options(**resumed(arguments, recorded)))
    if grid is not None:
        wanted = checks.instance("grid", grid, Grid)
    else:
        wanted = Grid(*recorded["grid"]) if recorded else default_grid(geometry)
    open_ended, options = options.passes is None, defaults.with_start_and_end(options)
    initial = _checked_initial(options.initial, wanted)
    data = Measurements.of(scan)
    gains = find_gains(data) if options.rings else None  # first, or they would pass for noise
    model = defaults.ray_model(options, with_gains(data, gains), geometry, wanted)
    prior = defaults.choose_prior(options, model, geometry, wanted)
    if options.solver == "closed-form" and prior.strength > 0:
        raise InputError("solver is 'closed-form', which holds only with no penalty. Give a strength of 0")
    pad = defaults.choose_pad(asked, grid_given=grid is not None)
    options = replace(
        defaults.with_beam(options, scan, model), penalty=Penalty(**vars(prior)), initial=initial, pad=pad
    )
    index = checks.cuda_index(asked.initial) if scan._cuda_index is None else scan._cuda_index
    task = Task(scan, options, open_ended, model, prior, Extent(wanted), index, gains=gains)
    return replace(task, ramps=tuple(task.basis.ramps(scan.spectrum))) if task.basis and scan.spectrum else task


def trimmed(task: Task, trim: Any = None) -> Task:
    """Without the air that the shadows show, or that `trim` names."""
    if not task.options.skip_air:
        return task
    trim = trim or air_to_trim(task.data(), task.scan.geometry, task.extent, task.ray_model.photon)
    return replace(task, extent=replace(task.extent, trim=tuple((before, after) for before, after in trim)))


def _checked_initial(initial: Any, grid: Grid) -> Any:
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
