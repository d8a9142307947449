"""Settings chosen from the data. docs/method.md derives the scalings."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..algorithms.fbp.orbit import check_orbit
from ..coverage import resolution, views_of_a_voxel
from ..model.catalog import FBP
from ..model.geometry import Geometry
from ..model.grid import Grid
from ..model.options import Options
from ..model.penalty import Penalty
from ..model.scan import ScanData
from ..physics.model_error import RayModel
from ..support.errors import InputError, warn

_TOLERANCE = 0.02  # without a model error: about the noise of a typical image
_MOST_PASSES = 100  # a run that is still on its way by then says so
_STRENGTH = 5.0  # in units of a typical voxel's backprojected counts times the detector's resolution
_DELTA = 0.1  # of the typical attenuation, over one step of the detector's resolution
ENERGY_KEV, MATERIALS = 70.0, ("water", "aluminium", "iron")
_METAL = 12.0  # times the typical attenuation: beyond aluminium in a bag
_NOISE_DELTA = 0.09  # with a model error: of the noise that rays with the typical error would leave in a voxel
_SIGMA = 4.0  # deltas
_EDGE = 4.0  # deltas, and so about a third of that noise: what the penalty leaves of noise stays well below
_FINEST = 1.5  # voxels to a column. One that is finer slips between the rays, and if left free fits one ray's error


def with_model_error(options: Options) -> Options:
    """A call that gives the strength states the paper's problem."""
    error = options.model_error
    error = (0.0 if options.states_strength else "auto") if error is None else error
    skip_air = bool(error) if options.skip_air is None else options.skip_air
    return replace(options, model_error=error, skip_air=skip_air)


def for_one_pass(options: Options, geometry: Geometry) -> Options:
    """Filtered backprojection fits nothing, so it needs no model of the errors and no more than the grid."""
    if options.algorithm != FBP:
        if options.filter is not None:
            raise InputError(f"filter is given, and the algorithm is {options.algorithm}. Use fbp, or leave it out")
        return options
    given = {"prior": options.prior, "tolerance": options.tolerance, "passes": (options.passes or 1) > 1}
    given |= {"smoothing": options.smoothing != 1, "projector": not isinstance(options.projector, str)}
    if unused := [name for name, value in given.items() if value]:
        raise InputError(f"{unused[0]} is given, and fbp does not iterate. Leave it out; the filter sets the sharpness")
    check_orbit(geometry)
    unfitted: dict[str, Any] = dict.fromkeys(("model_error", "edge_above", "metal_above", "initial"), 0.0)
    return replace(options, **unfitted, filter=options.filter or "ramp", passes=1, subsets=1, skip_air=False)


def with_beam(options: Options, scan: ScanData, model: RayModel) -> Options:
    """The model's error as a number, and all that describes the beam."""
    energy, names, metal = options.energy_kev, options.materials, options.metal_above
    if scan.spectrum is not None:
        energy, names = energy or ENERGY_KEV, names or list(MATERIALS)
    elif energy is not None or names is not None:
        raise InputError(
            f"{'energy_kev' if names is None else 'materials'} is given, but the scan has no spectrum. Give it one "
            "(--kvp or --spectrum), or leave that out"
        )
    possible = bool(model.error) and isinstance(options.projector, str)
    if metal is None or metal == "auto":
        metal = _METAL * model.typical.attenuation * possible
    elif metal and not possible:
        raise InputError("metal_above is given, which needs a model error and a projector of ours. Leave it out")
    chosen = {"metal_above": metal, "energy_kev": energy, "materials": names, "rings": bool(options.rings)}
    return replace(options, model_error=model.error, **chosen)


def with_start_and_end(options: Options) -> Options:
    """Where the run starts, and its most passes. With a model error, the stopping rule needs no tolerance."""
    initial, passes, tolerance = options.initial, options.passes, options.tolerance
    if initial is None:
        analytic = isinstance(options.projector, str) and (
            passes is None or options.algorithm == "vr-js" or options.prior
        )
        initial = "auto" if analytic else 0.0
    if passes is None:
        passes, tolerance = _MOST_PASSES, tolerance or (None if options.model_error else _TOLERANCE)
    return replace(options, initial=initial, passes=passes, tolerance=tolerance)


def choose_pad(asked: Options, *, grid_given: bool) -> bool | None:
    """With both the grid and the strength given, the caller has stated a problem: None lets only proof change it."""
    if asked.algorithm == FBP:
        return False
    if asked.pad is not None:
        return asked.pad
    return None if grid_given and asked.states_strength and not asked.model_error else True


def with_penalty(asked: Options, options: Options, model: RayModel, geometry: Geometry, grid: Grid) -> Options:
    """Fills in what the penalty leaves open, so that the smoothing acts over a fixed number of detector pixels."""
    penalty, smoothing, edge_above = options.penalty or Penalty(), options.smoothing, options.edge_above
    (row_step, column_step), (height, *edges) = resolution(geometry), grid.voxel_size
    edge = math.sqrt(math.prod(edges))
    rows = min(height / row_step, geometry.detector_shape[0])
    views = views_of_a_voxel(geometry)
    rays = views * (max(rows, 1) if grid.shape[0] == 1 else rows) * edge / column_step
    backprojected_counts = model.typical_weight * rays * edge
    usual = _STRENGTH * backprojected_counts * column_step**3 / (edge * min(grid.voxel_size))
    contrast = _DELTA * model.typical.attenuation
    if model.error:
        contrast = _NOISE_DELTA * model.error / (column_step * math.sqrt(views))
    strength = smoothing * usual if penalty.strength is None else penalty.strength
    delta = contrast * edge / column_step if penalty.delta is None else penalty.delta
    if asked.states_strength and smoothing != 1 and not math.isclose(smoothing * usual, strength):
        warn("smoothing has no effect, since the penalty's strength is given. Give one of the two")
    if edge_above in (None, "auto"):
        # Above the noise, and above what the penalty takes off a step, or that would be all or nothing.
        relieved = model.error and strength and not options.prior and column_step < _FINEST * edge
        edge_above = _EDGE * delta * max(strength / usual, 1) if relieved else 0.0
    elif edge_above and not model.error:
        raise InputError("edge_above is given, which needs a model error to tell edges from streaks. Leave it out")
    return replace(options, penalty=Penalty(strength, delta, penalty.neighbors), edge_above=edge_above)


def denoising(options: Options) -> tuple[float, float]:
    """A denoiser's sigma, and the weight with which total variation at that sigma would be about our own penalty."""
    penalty = options.penalty or Penalty()
    if not (penalty.strength and penalty.delta):
        raise InputError(
            "prior is given with a strength or a smoothing of 0, which turns it off. Leave one of them out"
        )
    sigma = _SIGMA * penalty.delta * options.smoothing
    return sigma, penalty.strength * penalty.delta / sigma


def subset_count(options: Options, geometry: Geometry) -> int:
    """As many as leave each subset enough views of every voxel."""
    views, recipe = views_of_a_voxel(geometry), options.recipe
    if recipe.memory == "snapshot":
        count = 32 if views >= 384 else min(round(math.sqrt(2 * views)), 16)
    elif recipe.order == "random" and options.model_error:  # even weights let an average bear smaller subsets
        count = min(int(views), 64)
    elif recipe.memory == "average":
        count = min(int(views / 4), 64 if recipe.order == "random" else 8)
    else:
        count = min(int(views / 16), 32)
    return int(np.clip(count, 1, geometry.views))
