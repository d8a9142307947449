"""What a sample of the rays says about the object as a whole."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..coverage import resolution
from ..model.geometry import Geometry
from ..support.arrays import module_of
from ..support.sampling import evenly

DARKEST = 1e-5  # transmission; keeps the logarithm of a starved ray finite, at any dose


@dataclass(frozen=True)
class Typical:
    """The object as a whole."""

    incident: float  # the mean blank
    depth: float  # the mean line integral through its mass
    attenuation: float  # in 1/mm
    darkest: float  # the least transmission that was believed

    def counts(self, temper: float) -> float:
        """Of a ray through it."""
        return self.incident * math.exp(-temper * self.depth)


def sampled_views(shape: tuple[int, ...], rays: int = 1 << 21) -> np.ndarray:
    return evenly(shape[0], max(rays // math.prod(shape[1:]), 8))


def typical_values(counts: Any, blank: np.ndarray, geometry: Geometry, darkest: float) -> Typical:
    """From a sample of views, whose transmissions count as no less than `darkest`."""
    xp = module_of(counts)
    passed = xp.where(xp.asarray(blank > 0), counts.astype(np.float32) / xp.asarray(np.where(blank > 0, blank, 1)), 1)
    p = -xp.log(xp.maximum(passed, darkest)).astype(np.float64)
    # Products of neighbours, in place of squares, keep the noise out.
    areas, squares = p.sum(axis=2), float((p[..., 1:] * p[..., :-1]).sum())
    area = float(areas.sum())
    width, incident = resolution(geometry)[1], float(blank[blank > 0].mean())
    if area <= 0 or squares <= 0:
        return Typical(incident, 0.0, 1e-3 / (width * geometry.detector_shape[1]), darkest)  # air
    depth = min(squares / area, -math.log(darkest))
    breadth = max(width * float((areas**2).sum()) / area / depth, width)
    return Typical(incident, depth, depth / breadth, darkest)
