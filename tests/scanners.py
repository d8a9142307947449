"""Small geometries of every kind, and a phantom with no symmetry."""

import numpy as np
from scipy.spatial.transform import Rotation

import jsct_gpu as jsct
from jsct_gpu.simulate import Box, Cylinder, Ellipsoid, line_integrals

GRID = jsct.Grid((11, 18, 21), 4.0)
CONE = {"source_to_axis": 150.0, "source_to_detector": 260.0}
ANGLES = np.arange(24) * 15.0


def helix(views=64, views_per_turn=24, feed_per_turn=18.0, curved=True, **changes):
    settings = CONE | {"detector_shape": (5, 35), "pixel_size": (6.5, 6.0)} | changes
    return jsct.Geometry.helical(
        views=views, views_per_turn=views_per_turn, feed_per_turn=feed_per_turn, curved=curved, **settings
    )


def circle(**changes):
    settings = CONE | {"angles_deg": ANGLES, "detector_shape": (13, 35), "pixel_size": 6.0} | changes
    return jsct.Geometry.circular(**settings)


def tumbled(geometry, seed=0):
    """Every view turned at random, so that rays run along all three axes."""
    turns = Rotation.random(geometry.views, random_state=seed).as_matrix()
    vectors = np.einsum("vij,vkj->vki", turns, geometry.vectors.reshape(-1, 4, 3)).reshape(-1, 12)
    return jsct.Geometry.from_vectors(vectors, geometry.detector_shape, geometry.detector_radius, geometry.beam)


_parallel = jsct.Geometry.parallel(angles_deg=ANGLES / 2, detector_shape=(9, 33), pixel_size=3.7)
GEOMETRIES = {
    "curved helix": helix(),
    "flat helix, reversed": helix(views_per_turn=-24, feed_per_turn=-18.0, curved=False),
    "helix past the grid": helix(feed_per_turn=60.0),
    "stationary": jsct.Geometry.stationary(
        views=51, sources=17, feed_per_cycle=14.0, detector_shape=(4, 35), pixel_size=6.0, **CONE
    ),
    "half fan": circle(detector_offset=(0.7, 12.3)),
    "curved, offset and tilted": circle(curved=True, detector_offset=(1.0, -4.5), detector_tilt_deg=7.0),
    "arc not about the source": jsct.Geometry.from_vectors(circle(detector_offset=2.0).vectors, (13, 35), 140.0),
    "mirrored, rows downward": jsct.Geometry.from_vectors(helix().vectors * np.repeat([1, -1], 6), (5, 35), 260.0),
    "fan of one row": circle(detector_shape=(1, 35)),
    "fine pixels": circle(angles_deg=ANGLES[:5] * 3, detector_shape=(30, 90), pixel_size=1.5),
    "source beside the grid": circle(source_to_axis=56.0, source_to_detector=120.0, curved=True),
    "parallel": _parallel,
    "tumbled cone": tumbled(circle()),
    "tumbled arc": tumbled(circle(curved=True)),
    "tumbled parallel": tumbled(_parallel),
}


def phantom(scale=1.0):
    """Within GRID, scaled. Later shapes lie inside the first."""
    parts = [
        (Ellipsoid, (0, 0, 0), (60, 62, 76), 0.01),
        (Box, (5, -10, 13), (17, 17, 20), 0.03),
        (Cylinder, (-4, 9, -14), (22, 20, 20), 0.02),
    ]
    return [kind(np.multiply(at, scale), np.multiply(size, scale), mu / scale) for kind, at, size, mu in parts]


def exact_scan(shapes, geometry, photons=1e5):
    return jsct.Scan(photons * np.exp(-line_integrals(shapes, geometry).astype(np.float64)), photons, geometry)


def distance(found, expected):
    """Relative, in the RMS."""
    return np.linalg.norm(np.subtract(found, expected, dtype=np.float64)) / np.linalg.norm(expected)
