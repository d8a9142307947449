"""Line integrals from counts, and what a sample of them says about the object as a whole."""

import math
from dataclasses import dataclass

import numpy as np

from ..devices.rays import Measurements
from ..model.coverage import resolution
from ..model.geometry import Geometry
from ..model.sampling import evenly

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


def typical_values(data: Measurements, geometry: Geometry) -> Typical:
    views = evenly(geometry.views, max(_SAMPLED_RAYS // math.prod(geometry.detector_shape), 8))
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
