"""No work on air, and no loss of anything that is not air."""

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.engine.job import plan_whole
from jsct_gpu.simulate import Box, Cylinder, Ellipsoid, rasterize
from tests.scanners import distance, exact_scan

GRID = jsct.Grid((40, 64, 64), 2.0)
CONE = {"source_to_axis": 300.0, "source_to_detector": 450.0, "pixel_size": 3.0}
HELIX = CONE | {"detector_shape": (8, 92), "views": 540}
ANGLES = np.arange(120) * 3.0
SCANNERS = {
    "helical": jsct.Geometry.helical(views_per_turn=90, feed_per_turn=-16.0, curved=True, **HELIX),
    "stationary": jsct.Geometry.stationary(source_angles_deg=np.arange(90) * 148.0, feed_per_cycle=16.0, **HELIX),
    "tilted": jsct.Geometry.circular(angles_deg=ANGLES, detector_shape=(40, 92), detector_tilt_deg=2.0, **CONE),
    "half fan": jsct.Geometry.circular(angles_deg=ANGLES, detector_shape=(40, 52), detector_offset=(0, 20), **CONE),
    "parallel": jsct.Geometry.parallel(angles_deg=ANGLES / 2, detector_shape=(40, 92), pixel_size=2.0),
    "limited angle": jsct.Geometry.parallel(angles_deg=ANGLES / 4 + 20, detector_shape=(40, 92), pixel_size=2.0),
}
BODY = Box((-8, -14, 10), (24, 30, 40), 0.02)
FAR = {
    "a wire that most rays miss": Cylinder((0, 50, -52), (60, 0.3, 0.3), 0.3),
    "a bead": Ellipsoid((30, 48, -50), 3.0, 0.1),
    "a cloud under the noise": Ellipsoid((20, 40, -40), 30, 1.5e-4),
}


def noisy(shapes, geometry, photons=1e4):
    return jsct.Scan(np.random.default_rng(0).poisson(exact_scan(shapes, geometry, photons).counts), photons, geometry)


def solved(scan):
    """The voxels of the grid that a run would work on."""
    extent = plan_whole([scan], GRID, {})[1].extent
    return extent.on_wanted_grid(np.ones(extent.grid.shape)) > 0


@pytest.mark.parametrize("name", SCANNERS)
def test_air_is_left_out_and_every_object_is_kept(name):
    assert solved(noisy([BODY], SCANNERS[name])).mean() < (0.6 if name == "limited angle" else 0.2)
    for kind, shape in FAR.items():
        kept = solved(noisy([BODY, shape], SCANNERS[name]))
        assert kept[rasterize([BODY, shape], GRID, samples=8) > 0].all(), kind


def test_random_objects_are_never_cut():
    random = np.random.default_rng(0)
    for geometry in 2 * list(SCANNERS.values()):
        shapes = [Ellipsoid(random.uniform(-1, 1, 3) * (24, 50, 50), random.uniform(4, 30, 3), 0.02) for _ in range(2)]
        assert solved(noisy(shapes, geometry))[rasterize(shapes, GRID) > 0].all()


def test_an_object_that_fills_the_field_and_an_empty_scan_are_not_trimmed():
    for shapes in ([Cylinder(0, (900, 220, 220), 0.002)], []):
        assert solved(noisy(shapes, SCANNERS["parallel"])).all()


def test_the_volume_is_the_untrimmed_one_with_zeros_around_it():
    scan, start = noisy([BODY], SCANNERS["helical"], 1e5), rasterize([BODY], GRID)
    options = {"algorithm": "vr-js", "passes": 12, "initial": start, "device": "cpu"}
    trimmed, whole = (jsct.reconstruct(scan, GRID, skip_air=choice, **options) for choice in (None, False))
    assert trimmed.grid == GRID and not trimmed.volume[~solved(scan)].any()
    assert np.any(trimmed.settings["trim"]) and not np.any(whole.settings["trim"])
    assert distance(trimmed.volume, whole.volume) < 0.01


def test_a_wide_grid_keeps_its_projector_and_so_its_objective():
    scan, grid = noisy([BODY], SCANNERS["helical"], 1e5), jsct.Grid((20, 100, 100), (4.0, 1.3, 1.3))
    result = jsct.reconstruct(scan, grid, algorithm="vr-js", passes=3, track_objective=True, device="cpu")
    assert np.any(result.settings["trim"][1:])
    assert jsct.objective(scan, grid, result.volume) == pytest.approx(result.history[-1].objective, rel=2e-7)
