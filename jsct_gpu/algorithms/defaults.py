"""Settings chosen from the data. docs/method.md derives the scalings."""

import math
from dataclasses import dataclass

import numpy as np

from ..devices.backend import Prior
from ..devices.rays import Measurements
from ..model import checks
from ..model.coverage import resolution, views_of_a_voxel
from ..model.errors import warn
from ..model.geometry import Geometry
from ..model.grid import Grid
from ..model.penalty import Penalty
from .catalog import Recipe

_STRENGTH = 5.0  # in units of a typical voxel's backprojected counts times the detector's resolution
_DELTA = 0.1  # of the typical attenuation, over one step of the detector's resolution
_SAMPLED_RAYS = 1 << 21
_DARKEST = 1e-5  # transmission; keeps the logarithm of a starved ray finite, at any dose


@dataclass(frozen=True)
class Typical:
    """The object as a whole."""

    counts: float  # of a ray through it
    attenuation: float  # in 1/mm


def line_integrals(counts: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """-log(counts / blank), and 0 on rays that are left out."""
    transmission = np.divide(counts, blank, out=np.ones(counts.shape, np.float32), where=blank > 0)
    return -np.log(np.maximum(transmission, _DARKEST, out=transmission))


def spread(count: int, most: int) -> np.ndarray:
    """At most that many of `count` indices, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.int64))


def typical_values(data: Measurements, geometry: Geometry) -> Typical:
    views = spread(geometry.views, max(_SAMPLED_RAYS // math.prod(geometry.detector_shape), 8))
    counts, blank = data.read(views)
    p = line_integrals(counts, blank).astype(np.float64)
    # Products of neighbours, in place of squares, keep the noise out.
    areas, squares = p.sum(axis=2), (p[..., 1:] * p[..., :-1]).sum(axis=2)
    width, incident = resolution(geometry)[1], float(blank[blank > 0].mean() if blank.any() else data.blank.max())
    if areas.sum() <= 0 or squares.sum() <= 0:
        return Typical(incident, 1e-3 / (width * geometry.detector_shape[1]))  # air
    depth = min(squares.sum() / areas.sum(), -math.log(_DARKEST))  # the mean line integral through the object's mass
    breadth = max(width * float(np.sum(areas**2) / areas.sum()) / depth, width)
    return Typical(incident * math.exp(-depth), float(depth / breadth))


def choose_prior(penalty: Penalty | None, smoothing: float, typical: Typical, geometry: Geometry, grid: Grid) -> Prior:
    """Fills in what `penalty` leaves open, so that the smoothing acts over a fixed number of detector pixels."""
    penalty = Penalty() if penalty is None else checks.instance("penalty", penalty, Penalty)
    smoothing = checks.non_negative("smoothing", smoothing)
    if penalty.strength is not None and smoothing != 1:
        warn("smoothing has no effect, since the penalty's strength is given. Give one of the two")
    (row_step, column_step), (height, *edges) = resolution(geometry), grid.voxel_size
    edge = math.sqrt(math.prod(edges))
    rows = min(height / row_step, geometry.detector_shape[0])
    rays = views_of_a_voxel(geometry) * (max(rows, 1) if grid.shape[0] == 1 else rows) * edge / column_step
    backprojected_counts = typical.counts * rays * edge
    strength = smoothing * _STRENGTH * backprojected_counts * column_step**3 / (edge * min(grid.voxel_size))
    return Prior(
        strength if penalty.strength is None else penalty.strength,
        _DELTA * typical.attenuation * edge / column_step if penalty.delta is None else penalty.delta,
        penalty.neighbors,
    )


def subset_count(recipe: Recipe, geometry: Geometry) -> int:
    """As many as leave each subset enough views of every voxel."""
    views = views_of_a_voxel(geometry)
    if recipe.memory == "snapshot":
        count = 32 if views >= 384 else min(round(math.sqrt(2 * views)), 16)
    elif recipe.memory == "average":
        count = min(int(views / 4), 64 if recipe.order == "random" else 8)
    else:
        count = min(int(views / 16), 32)
    return int(np.clip(count, 1, geometry.views))
