"""A small scanner over a long belt, with metal that crosses every seam."""

import numpy as np

import jsct_gpu as jsct
from jsct_gpu.simulate import Box, Cylinder, Ellipsoid, line_integrals
from tests.scanners import CONE, helix

HEIGHT = 16.0  # of the detector at the axis
GRID = jsct.Grid((72, 16, 18), 4.0)
DETECTOR = {"detector_shape": (4, 30), "pixel_size": (HEIGHT / 4 * 260 / 150, 6.0)}
STATED = {
    "penalty": jsct.Penalty(3e5, 9e-4),
    "model_error": 0.1,
    "metal_above": 0.1,
    "algorithm": "vr-js",
    "passes": 16,
}


def bag(z=0.0, length=250):
    rod = Cylinder((z, 8, -10), (0.8 * length, 7, 7), 0.2)
    return [Box((z, 0, 0), (length, 44, 52), 0.008), Ellipsoid((z + 9, -7, 9), (0.7 * length, 22, 26), 0.02), rod]


def scanner(turns=18, direction=1, kind="helical"):
    if kind == "stationary":
        ring = np.arange(20) * 7 % 20 * 18.0
        return jsct.Geometry.stationary(
            views=40 * turns, source_angles_deg=ring, feed_per_cycle=direction * HEIGHT / 2, **CONE | DETECTOR
        )
    return helix(views=40 * turns, views_per_turn=40, feed_per_turn=direction * HEIGHT, **DETECTOR)


def scanned(shapes, geometry):
    return jsct.Scan(np.random.default_rng(0).poisson(1e5 * np.exp(-line_integrals(shapes, geometry))), 1e5, geometry)


def pieces(scan, lengths):
    for views in np.split(np.arange(scan.geometry.views), lengths):
        form = scan.geometry.detector_shape, scan.geometry.detector_radius
        geometry = jsct.Geometry.from_vectors(scan.geometry.vectors[views], *form)
        yield jsct.Scan(scan.counts[views], scan.blank, geometry, spectrum=scan.spectrum, find_bad_rays=False)


def assembled(slabs, grid=GRID):
    volume = np.full(grid.shape, np.nan, np.float32)
    for slab in slabs:
        for z, plane in zip(slab.grid.coordinates()[0], slab.volume, strict=True):
            index = np.flatnonzero(np.isclose(grid.coordinates()[0], z))
            assert np.isnan(volume[index]).all(), "a slice came twice"
            volume[index] = plane
    return volume


def assert_no_seam(volume, whole):
    soft = (whole > 0.004) & (whole < 0.05)
    squares, counts = (((volume - whole) / 2e-5) ** 2 * soft).sum(axis=(1, 2)), soft.sum(axis=(1, 2))
    overall, by_slice = np.sqrt(squares.sum() / counts.sum()), np.sqrt(squares / np.maximum(counts, 1))
    assert overall < 5 and by_slice.max() < 10, (overall, by_slice.round())
