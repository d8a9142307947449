"""A small scanner over a long belt, with metal that crosses every seam."""

import numpy as np

import jsct_gpu as jsct
from jsct_gpu.simulate import Box, Cylinder, Ellipsoid, line_integrals
from tests.beams import mu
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
CONVEX = STATED | {"edge_above": 0}  # with the relief, the ellipsoid's tips are still sharpening after those passes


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


def two_tubes(shapes, geometry):
    """At 140 and 80 kV, from sources a quarter turn apart. What is denser than 0.1 is iron, and the rest is water."""
    scans = []
    for kvp in (140, 80):
        spectrum, depths = jsct.Spectrum(np.linspace(40, kvp - 10, 6), [2, 5, 5, 4, 3, 1]), 0
        for name, dense in (("water", False), ("iron", True)):
            own = [type(s)(s.center, s.size, s.attenuation * ((s.attenuation > 0.1) == dense)) for s in shapes]
            curve = [mu(name, energy) / mu(name, 70) for energy in spectrum.energies_kev]
            depths = depths + line_integrals(own, geometry)[..., None] * curve
        counts = np.random.default_rng(kvp).poisson(1e5 * np.exp(-depths) @ spectrum.weights)
        scans.append(jsct.Scan(counts, 1e5, geometry, spectrum=spectrum))
        turned = geometry.vectors.reshape(-1, 3)[:, [1, 0, 2]] * (-1, 1, 1)
        geometry = jsct.Geometry.from_vectors(turned.reshape(-1, 12), geometry.detector_shape, geometry.detector_radius)
    return scans


def pieces(scan, lengths):
    for views in np.split(np.arange(scan.geometry.views), lengths):
        form = scan.geometry.detector_shape, scan.geometry.detector_radius
        geometry = jsct.Geometry.from_vectors(scan.geometry.vectors[views], *form)
        beam = {"spectrum": scan.spectrum, "background": scan.background}
        yield jsct.Scan(scan.counts[views], scan.blank, geometry, find_bad_rays=False, **beam)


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
