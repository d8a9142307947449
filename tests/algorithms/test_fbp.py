"""Filtered backprojection, against the phantom whose exact line integrals it is given."""

import numpy as np
import pytest
from scipy.ndimage import maximum_filter, minimum_filter

import jsct_gpu as jsct
from jsct_gpu.simulate import Ellipsoid, rasterize
from tests import beams
from tests.scanners import distance, exact_scan

SHAPES = [Ellipsoid(0, (200, 80, 88), 0.02), Ellipsoid((4, 8, -12), 18, 0.04), Ellipsoid((-3, -18, 14), 16, 0.0)]
GRID = jsct.Grid((12, 52, 56), 1.8)
TRUTH = rasterize(SHAPES, GRID)
EVEN = (maximum_filter(TRUTH, 5) == minimum_filter(TRUTH, 5)) & (TRUTH > 0)
CONE = {"source_to_axis": 200.0, "source_to_detector": 400.0, "pixel_size": 3.0}
TURN = np.arange(120) * 3.0


def circle(angles=TURN, **changes):
    return jsct.Geometry.circular(angles_deg=angles, **CONE | {"detector_shape": (22, 72)} | changes)


def helix(feed, **changes):
    sizes = {"views": int(120 * 60 / abs(feed)), "views_per_turn": 120, "detector_shape": (16, 72)}
    return jsct.Geometry.helical(feed_per_turn=feed, **CONE | sizes | changes)


GEOMETRIES = {
    "a cone": circle(),
    "a short scan": circle(TURN[:76] + 40),
    "a short scan backward, curved": circle(-TURN[:76], curved=True),
    "a half fan": circle(detector_shape=(22, 48), detector_offset=(0, 13.0)),
    "a tilted detector": circle(detector_shape=(26, 72), detector_tilt_deg=3.0),
    "a mirrored detector": jsct.Geometry.from_vectors(circle().vectors * np.repeat([1, -1], 6), (22, 72)),
    "uneven angles": circle(np.sort(np.random.default_rng(0).uniform(0, 360, 300))),
    "parallel": jsct.Geometry.parallel(angles_deg=TURN / 2, detector_shape=(16, 72), pixel_size=1.5),
    "parallel, 0 to 360": jsct.Geometry.parallel(angles_deg=[*TURN, 360], detector_shape=(16, 72), pixel_size=1.5),
    "a curved helix": helix(24.0, curved=True),
    "a flat helix, backward": helix(-16.0, curved=False),
}


def fbp(scan, grid=GRID, **options):
    return jsct.reconstruct(scan, grid, **{"algorithm": "fbp", "device": "cpu"} | options)


@pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
@pytest.mark.parametrize("name", GEOMETRIES)
def test_it_finds_the_phantom(name):
    errors = (fbp(exact_scan(SHAPES, GEOMETRIES[name])).volume - TRUTH) / 2e-5
    assert abs(errors[EVEN].mean()) < 3
    assert errors[EVEN].std() < 18
    assert errors.std() < 40


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["a tilted detector", "a curved helix", "parallel"])
def test_a_gpu_gives_the_same(name):
    scan = exact_scan(SHAPES, GEOMETRIES[name])
    assert distance(fbp(scan, device="cuda").volume, fbp(scan).volume) < 1e-4


@pytest.mark.parametrize(("name", "most"), [("a half fan", 1e-3), ("a curved helix", 1e-2)])
def test_slabs_and_regions_are_parts_of_the_whole(name, most):
    """On a helix, the whole also takes a little from views that just miss a voxel."""
    scan = exact_scan(SHAPES, GEOMETRIES[name])
    whole, slabs = fbp(scan).volume, fbp(scan, slabs=3)
    assert slabs.settings["slabs"] == 3
    assert distance(slabs.volume, whole) < most
    assert distance(fbp(scan, GRID.box((2, 8, 30), (7, 30, 50))).volume, whole[2:7, 8:30, 30:50]) < 1e-3


def test_softer_filters_leave_less_noise():
    exact = exact_scan(SHAPES, circle(), 3e3)
    scan = jsct.Scan(np.random.default_rng(0).poisson(exact.counts), 3e3, circle())
    volumes = [fbp(scan, filter=name).volume for name in ("ramp", "shepp-logan", "cosine", "hamming", "hann")]
    assert np.all(np.diff([(volume - TRUTH)[EVEN].std() for volume in volumes]) < 0)
    assert max(abs((volume - TRUTH)[EVEN].mean()) for volume in volumes) < 1e-4


def test_masked_rays_are_filled_in():
    exact, mask = exact_scan(SHAPES, circle()), np.zeros((22, 72), bool)
    mask[:, 30] = True
    damaged = jsct.Scan(exact.counts * ~mask, 1e5, circle(), mask=mask)
    assert distance(fbp(damaged).volume, fbp(exact).volume) < 0.02


def test_a_spectrum_takes_out_the_cupping():
    scan = beams.tube_scan(140)
    assert abs(beams.hu(fbp(scan, beams.GRID, energy_kev=70).volume, "water")) < 15
    assert beams.hu(fbp(jsct.Scan(scan.counts, scan.blank, scan.geometry), beams.GRID).volume, "water") > 30


def test_two_energies_give_maps():
    maps = jsct.decompose([beams.tube_scan(140), beams.tube_scan(80)], beams.GRID, algorithm="fbp", device="cpu")
    assert maps.electron_density[beams.inside("polyethylene")].mean() == pytest.approx(0.966, rel=0.04)


def test_it_warns_of_an_object_that_is_wider_than_the_field():
    with pytest.warns(jsct.JsctWarning, match="100% of the views are truncated"):
        fbp(exact_scan(SHAPES, circle(detector_shape=(22, 40))))


def test_it_warns_of_a_pitch_that_it_cannot_take():
    with pytest.warns(jsct.JsctWarning, match="the pitch is 1.5"):
        fbp(exact_scan(SHAPES, helix(36.0)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"passes": 3}, "does not iterate"),
        ({"smoothing": 2}, "does not iterate"),
        ({"filter": "box"}, "shepp-logan"),
        ({"filter": "hann", "algorithm": "vr-js"}, "Use fbp"),
    ],
)
def test_options_that_would_do_nothing_are_refused(options, words):
    with pytest.raises(jsct.InputError, match=words):
        fbp(exact_scan(SHAPES, circle()), **options)
