"""What the object's shadow shows by itself: that it runs off the detector, or that bright fringes line it."""

import numpy as np

from ...coverage.field import fan_sides
from ...devices.rays import Measurements
from ...model.detector import axis_column
from ...model.geometry import Geometry
from ...support.arrays import beside, on_host
from ...support.sampling import evenly
from .lines import Lines

_CUT_OFF = 0.1  # of the typical line integral, at a row's end. The padding makes up for less
_LEAST_CUT = 0.02  # of the rows
_FRINGE_COLUMNS = 12  # that a fringe and the air beyond it take
_LEAST_FRINGE = 0.05  # of the typical line integral, by which it is brighter than that air


def truncation(geometry: Geometry, lines: Lines, depth: float) -> dict[str, float]:
    """The percentage of the views."""
    integrals, used = lines.measured, lines.weights > 0
    if not used.any() or integrals.shape[2] < 8:
        return {}
    least, low, high = np.quantile(integrals[used], [0.02, 0.1, 0.98])
    air = low if low - least < 0.03 * (high - least) else 0.0  # a blank that is too bright dims the air, but evenly
    limit = air + _CUT_OFF * (depth - air) + 3 * np.median(1 / lines.weights[used])
    dark = np.stack([integrals[..., :2], integrals[..., -2:]]).min(axis=-1) > limit
    shorter, longer = fan_sides(geometry)
    if longer > 1.5 * shorter:  # the short side of a half fan is meant to cut the object
        dark = dark[[int(axis_column(geometry) < integrals.shape[2] / 2)]]
    cut = dark.any(axis=0)
    return {"truncation": 100 * float(cut.any(axis=1).mean())} if cut.mean() > _LEAST_CUT else {}


def truncation_in(data: Measurements, geometry: Geometry, depth: float) -> dict[str, float]:
    """Likewise from the counts alone, for a run that has no residuals."""
    index = np.ix_(evenly(geometry.views, 64), evenly(geometry.shape[1], 16))
    with beside(data.counts):
        counts, blank = on_host(data.counts[index]), np.broadcast_to(data.blank, geometry.shape)[index]
    lit = (counts > 0) & (blank > 0)
    integrals = np.log(np.divide(blank, counts, out=np.ones(lit.shape), where=lit))
    return truncation(geometry, Lines(integrals, integrals, np.sqrt(counts * lit), blank), depth)


def fringes(lines: Lines, depth: float) -> dict[str, float]:
    """The percentage by which they are brighter than the air."""
    width = lines.measured.shape[2]
    measured, predicted = (
        np.stack([own, own[..., ::-1]]).reshape(-1, width) for own in (lines.measured, lines.predicted)
    )
    edges = np.argmax(predicted > depth / 4, axis=1)
    in_air = edges >= _FRINGE_COLUMNS
    if np.count_nonzero(in_air) < 16:
        return {}
    profiles = np.take_along_axis(measured[in_air], edges[in_air, None] + np.arange(-_FRINGE_COLUMNS, 0), axis=1)
    # The predicted edge is less noisy than the measured one, but the fringe's place still varies by a column or so.
    air = np.median(measured[in_air][np.arange(width) < edges[in_air, None] - _FRINGE_COLUMNS + 2])
    excess = air - np.median(profiles, axis=0).min()
    noise = np.median(np.abs(np.diff(profiles[:, :2]))) / np.sqrt(len(profiles))
    return {"fringes": 100 * float(np.expm1(excess))} if excess > _LEAST_FRINGE * depth + 5 * noise else {}
