"""Reconstructions of exact projections, against the true object."""

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.simulate import Box, Cylinder, line_integrals, rasterize
from jsct_gpu.simulate.shapes import interior_mask
from tests.scanners import CONE, circle, distance, exact_scan, helix, phantom

FINE = jsct.Grid((32, 34, 42), 2.0)
DETECTOR = {"detector_shape": (8, 52), "pixel_size": 3.2}
HELIX = DETECTOR | {"views": 400, "views_per_turn": 64, "feed_per_turn": 13.0}
TALL = {"angles_deg": np.arange(72) * 5.0, "detector_shape": (42, 52), "pixel_size": 3.2}
SCANNERS = {
    "curved": helix(**HELIX),
    "flat": helix(**HELIX, curved=False),
    "feed reversed": helix(**HELIX | {"feed_per_turn": -13.0}),
    "rotation reversed": helix(**HELIX | {"views_per_turn": -64}),
    "both reversed, flat": helix(**HELIX | {"views_per_turn": -64, "feed_per_turn": -13.0}, curved=False),
    "stationary": jsct.Geometry.stationary(views=470, sources=47, feed_per_cycle=8.0, **DETECTOR, **CONE),
    "off centre and tilted": circle(**TALL, detector_offset=(0, 2.4), detector_tilt_deg=3.0),
    "half fan": circle(**TALL | {"detector_shape": (42, 32)}, detector_offset=(0, 11.0)),
}


def fast(scan, grid=None, **options):
    return jsct.reconstruct(scan, grid, **{"algorithm": "vr-js", "passes": 14, "device": "cpu"} | options)


def assert_true_means(volume, shapes, grid):
    for index, shape in enumerate(shapes):
        assert volume[interior_mask(shapes, index, grid)].mean() == pytest.approx(shape.attenuation, rel=0.015)


@pytest.mark.parametrize("geometry", SCANNERS.values(), ids=SCANNERS)
def test_objects_have_their_true_attenuation(geometry):
    assert_true_means(fast(exact_scan(phantom(), geometry), FINE).volume, phantom(), FINE)


def test_defaults_alone_give_the_true_attenuation():
    result = jsct.reconstruct(exact_scan(phantom(), SCANNERS["curved"]), device="cpu")
    assert result.status == "converged"
    assert_true_means(result.volume, phantom(), result.grid)


def test_voxels_need_not_be_cubes():
    grid = jsct.Grid((22, 42, 36), (3.0, 1.6, 2.3))
    assert_true_means(fast(exact_scan(phantom(), SCANNERS["curved"]), grid).volume, phantom(), grid)


@pytest.mark.parametrize("name", ["curved", "stationary", "off centre and tilted"])
def test_the_automatic_start_is_near_the_object(name):
    result = fast(exact_scan(phantom(), SCANNERS[name]), FINE, passes=1, initial="auto")
    assert distance(result.volume, rasterize(phantom(), FINE)) < 0.12


def test_a_long_cylinder_is_flat_along_z():
    volume = fast(
        exact_scan([Cylinder(0, (900, 56, 56), 0.02)], SCANNERS["curved"]), jsct.Grid((20, 34, 42), 2.0)
    ).volume
    np.testing.assert_allclose(volume[:, 10:24, 14:28].mean(axis=(1, 2)), 0.02, rtol=0.01)


def test_an_object_wider_than_the_grid_leaves_no_rim():
    result = fast(exact_scan([Cylinder(0, (40, 80, 80), 0.02)], SCANNERS["curved"]), jsct.Grid((12, 20, 20), 2.0))
    np.testing.assert_allclose(result.volume, 0.02, rtol=0.03)


def test_an_object_that_may_reach_past_a_stated_problem_is_warned_of():
    scan = exact_scan([Cylinder(0, (900, 56, 56), 0.02)], circle(**TALL | {"detector_shape": (12, 52)}))
    with pytest.warns(jsct.JsctWarning, match="bright rim"):
        fast(scan, jsct.Grid((12, 34, 42), 2.0), penalty=jsct.Penalty(1e5, 1e-3))


def disc(photons=1e4, scale=1.0, gain=1.0):
    """One noisy slice; `scale` stretches every length."""
    geometry = jsct.Geometry.parallel(angles_deg=np.arange(90) * 2.0, detector_shape=(1, 64), pixel_size=scale)
    shapes = [Cylinder(0, 56 * scale, 0.02 / scale), Box((0, 4 * scale, 0), 18 * scale, 0.024 / scale)]
    expected = photons * np.exp(-line_integrals(shapes, geometry).astype(np.float64))
    counts = expected if photons != 1e4 else np.random.default_rng(0).poisson(expected.round(2))
    return jsct.Scan(gain * counts, gain * photons, geometry)


@pytest.mark.parametrize("algorithm", ["sa-js", "vr-js"])
def test_the_default_image_does_not_depend_on_gain_or_units(algorithm):
    plain = fast(disc(), algorithm=algorithm).volume
    assert distance(fast(disc(gain=10), algorithm=algorithm).volume, plain) < 1e-4
    assert distance(fast(disc(gain=1e-4), algorithm=algorithm).volume, plain) < 1e-4
    assert distance(10 * fast(disc(scale=10), algorithm=algorithm).volume, plain) < 1e-4


def test_smoothing_blurs_alike_at_any_dose_and_voxel_size():
    def blur(scan, grid):
        sharp, smooth = (fast(scan, grid, smoothing=value, passes=60).volume for value in (10, 100))
        return distance(smooth, sharp)

    expected = blur(disc(1e5), jsct.Grid((1, 64, 64), 1.0))
    assert blur(disc(1e3), jsct.Grid((1, 64, 64), 1.0)) == pytest.approx(expected, rel=0.01)
    assert blur(disc(1e5), jsct.Grid((1, 96, 96), (1.0, 2 / 3, 2 / 3))) == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("algorithm", ["sa-js", "vr-js", "fast-js"])
def test_the_tolerance_bounds_the_distance_to_the_optimum(algorithm):
    optimum = fast(disc(), passes=100).volume
    result = fast(disc(), algorithm=algorithm, passes=400, tolerance=0.003, initial=0.0)
    assert result.status == "converged"
    assert distance(result.volume, optimum) < 0.003


@pytest.mark.parametrize("algorithm", ["sa-js", "vr-js"])
def test_the_default_run_ends_soon_and_truer_than_its_start(tiny_bag, algorithm):
    errors = []

    def watch(progress):
        errors.append(distance(progress.volume, tiny_bag.truth))

    result = jsct.reconstruct(tiny_bag.scan, tiny_bag.grid, algorithm=algorithm, device="cpu", callback=watch)
    assert result.status == "converged" and len(errors) <= 25
    assert errors[-1] < 0.9 * errors[0]
    assert errors[-1] < 1.01 * distance(fast(tiny_bag.scan, tiny_bag.grid, passes=24).volume, tiny_bag.truth)


def test_a_slow_algorithm_is_not_taken_to_have_settled():
    stop = {"callback": lambda progress: progress.record.passes == 30, "initial": 0.0, "device": "cpu"}
    assert jsct.reconstruct(disc(), algorithm="full-js", **stop).status == "stopped"
