"""SA-JS from FBP under a model error, whose steps follow the image."""

from functools import cache

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.simulate import Cylinder, line_integrals
from tests.scanners import distance

GRID = jsct.Grid((1, 64, 64), 2.0)
RODS = [
    Cylinder(0, (99, 120, 120), 0.003),
    Cylinder((0, 20, 9), (99, 30, 30), 0.02),
    Cylinder((0, -25, -9), (99, 7, 7), 0.2),
]


@cache
def scan_of(views):
    geometry = jsct.Geometry.parallel(angles_deg=np.arange(views) * 180 / views, detector_shape=(1, 72), pixel_size=2.0)
    return jsct.Scan(np.random.default_rng(0).poisson(1e5 * np.exp(-line_integrals(RODS, geometry))), 1e5, geometry)


@cache
def optimum(views, smoothing=1.0):
    return jsct.reconstruct(
        scan_of(views),
        GRID,
        algorithm="vr-js",
        passes=150,
        smoothing=smoothing,
        edge_above=None if smoothing == 1 else 0,
        device="cpu",
    ).volume


def test_they_near_the_optimum_sooner_than_the_papers_from_the_same_start(device):
    start = jsct.reconstruct(scan_of(128), GRID, initial="auto", passes=1, device="cpu").volume
    fitted = jsct.reconstruct(scan_of(128), GRID, initial="auto", passes=11, device=device).volume
    plain = jsct.reconstruct(scan_of(128), GRID, initial=start, passes=10, device="cpu").volume
    assert distance(fitted, optimum(128)) < 0.3 * distance(plain, optimum(128))


@pytest.mark.parametrize(("views", "subsets"), [(16, None), (32, None), (64, None), (128, 1), (128, 4), (128, 128)])
def test_they_stay_stable_with_little_smoothing_and_any_subsets(views, subsets):
    options = {"initial": "auto", "smoothing": 0.03, "edge_above": 0, "subsets": subsets, "device": "cpu"}
    early, late = (jsct.reconstruct(scan_of(views), GRID, passes=passes, **options).volume for passes in (6, 30))
    assert distance(late, optimum(views, 0.03)) < 0.8 * distance(early, optimum(views, 0.03))


@pytest.mark.parametrize("metal_above", ["auto", 0])
def test_they_resume_bit_for_bit(tmp_path, metal_above):
    options = {"metal_above": metal_above, "device": "cpu"}
    saving = options | {"checkpoint": tmp_path / "run"}
    stopped = jsct.reconstruct(scan_of(64), GRID, callback=lambda at: at.record.passes == 4, **saving)
    resumed, whole = (jsct.reconstruct(scan_of(64), GRID, **each) for each in (saving, options))
    assert stopped.status == "stopped"
    np.testing.assert_array_equal(resumed.volume, whole.volume)
