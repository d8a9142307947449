"""Fitting each view's shift and I0."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter

from ...coverage import stays_in_place, view_angles, views_of_a_voxel
from ...physics.evidence import LEAST_GAIN
from ...physics.view_errors import FEWEST_VIEWS, view_errors
from .calibration import Calibration
from .trials import Trials

_MOST_ROUNDS = 4
_AIR = 0.02  # a line integral


def refine_views(trials: Trials, calibration: Calibration) -> Calibration:
    """The volume takes up a part of each error, so a round mends only the rest. Most views must gain by it."""
    geometry, bins = trials.copies[0].scan.geometry, trials.copies[0].bins
    angles, times = view_angles(geometry), np.linspace(-1, 1, geometry.views)
    # On a belt, a thin wall that passes through the rows looks like their moving, and like a dimmer beam.
    in_place = stays_in_place(geometry)
    for _ in range(_MOST_ROUNDS * (views_of_a_voxel(geometry) >= FEWEST_VIEWS)):
        (trial,) = trials([calibration])
        slopes = {"beam": np.float32(-0.01) * (in_place | (maximum_filter(trial.predicted, 3) < _AIR))}
        for name, axis in (("row_shifts", 1), ("column_shifts", 2))[not in_place :]:
            if geometry.shape[axis] > 2:
                slopes[name] = -np.gradient(trial.predicted, axis=axis) / bins[axis - 1]
        found = view_errors(slopes, trial.residuals, trial.weights, angles, times)
        changed = {
            name: calibration.of_views.get(name, 0) + own.values
            for name, own in found.items()
            if own.is_clear and (name in calibration.of_views or own.gain > LEAST_GAIN)
        }
        errors = {**calibration.errors, **{name: own.error for name, own in found.items()}}
        calibration = replace(calibration, of_views={**calibration.of_views, **changed}, errors=errors)
        if not any(found[name].gain > LEAST_GAIN for name in changed):
            break
    return calibration
