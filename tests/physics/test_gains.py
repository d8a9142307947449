import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.simulate import Box, Cylinder, line_integrals, rasterize
from tests.scanners import distance, helix

PARALLEL = jsct.Geometry.parallel(angles_deg=np.arange(90) * 2.0, detector_shape=(1, 96), pixel_size=0.5)
HELIX = helix(views=300, views_per_turn=100, feed_per_turn=3.0, detector_shape=(6, 64), pixel_size=1.2)
CONE = jsct.Geometry.circular(
    angles_deg=np.arange(120) * 3.0,
    source_to_axis=200,
    source_to_detector=300,
    detector_shape=(10, 100),
    pixel_size=0.9,
)
BODY = [Cylinder((0, 3, -1), (99, 26, 38), 0.02), Box((0, -2, 8), (99, 8, 6), 0.04)]


def reconstructed(shapes, geometry, grid, spread, rings):
    gains = 1 + spread * np.random.default_rng(3).standard_normal(geometry.detector_shape)
    counts = np.random.default_rng(0).poisson(1e5 * gains * np.exp(-line_integrals(shapes, geometry)))
    return jsct.reconstruct(jsct.Scan(counts, 1e5, geometry), grid, algorithm="vr-js", rings=rings, device="cpu").volume


@pytest.mark.parametrize(
    ("geometry", "grid"),
    [
        (PARALLEL, jsct.Grid((1, 90, 90), 0.5)),
        (HELIX, jsct.Grid((6, 60, 60), 0.7)),
        (CONE, jsct.Grid((6, 80, 80), 0.6)),  # its outer rows are mostly left out
    ],
)
def test_most_of_what_gains_add_goes_and_a_clean_scan_stays(geometry, grid):
    clean, still_clean, ringed, mended = (
        distance(reconstructed(BODY, geometry, grid, spread, rings), rasterize(BODY, grid))
        for spread in (0, 0.01)
        for rings in (False, True)
    )
    assert still_clean < 1.02 * clean and mended - clean < 0.4 * (ringed - clean)


@pytest.mark.parametrize("tolerance", [None, 0.5])
@pytest.mark.parametrize("algorithm", ["sa-js", "vr-js"])
def test_no_run_ends_before_the_gains_have_reached_the_volume(algorithm, tolerance):
    gains = 1 + 0.01 * np.random.default_rng(3).standard_normal(PARALLEL.detector_shape)
    scan = jsct.Scan(1e5 * gains * np.exp(-line_integrals(BODY, PARALLEL)), 1e5, PARALLEL)
    options = {"algorithm": algorithm, "tolerance": tolerance, "device": "cpu"}
    result = jsct.reconstruct(scan, rings=True, **options)
    assert result.status == "converged" and len(result.history) > 15 and result.history[-1].change > 0
    assert tolerance is None or len(jsct.reconstruct(scan, **options).history) < 15


@pytest.mark.parametrize("spread", [0, 0.01])
def test_a_rod_and_a_tube_on_the_axis_stay(spread):
    grid = jsct.Grid((1, 90, 90), 0.5)
    shapes = [Cylinder(0, (99, width, width), mu) for width, mu in ((40, 0.02), (26, 0.03), (22, 0.02), (8, 0.03))]
    volume, radius = reconstructed(shapes, PARALLEL, grid, spread, True)[0], np.hypot(*np.ix_(*grid.coordinates()[1:]))
    rod, between, tube = (volume[np.abs(radius - at) < half].mean() for at, half in ((0, 3), (7.5, 2), (12, 0.5)))
    assert (rod - between, tube - between) == pytest.approx((0.01, 0.01), rel=0.25)
