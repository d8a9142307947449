"""What a plain run says is wrong. Each flaw is built here, on exact chords, and must be named alone."""

import re

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import jsct_gpu as jsct
from jsct_gpu.physics.planes import inconsistent, telling_planes
from jsct_gpu.simulate import Box, Cylinder, Ellipsoid, line_integrals, rasterize, simulate_bag
from tests.engine.test_calibration import FAST, GRID, SHAPES, VIEWS, fan, moved, scanned, through_matter

WORDS = {"axis": "axis", "column_drift": "drift", "column_shifts": "jitter", "rotation": "range", "sense": "sense"}
WORDS |= {"tilt": "tilt", "beam": "I0", "hardening": "hardening", "lag": "lags", "truncation": "truncat"}
WORDS |= {"fringes": "fringes", "feed": "feed", "scatter": "scatter makes"}
BALLS = [Ellipsoid((z, 14 * np.cos(z), 14 * np.sin(z)), (9, 9, 9), 0.05) for z in (-6, -3, 0, 2, 4, 7)]
NOISE = np.random.default_rng(1).standard_normal(VIEWS)


def lagging(integrals):
    passed = np.exp(-integrals)
    return 0.92 * passed + 0.08 * (passed[0] + lfilter([0, 0.2], [1, -0.8], passed - passed[0], axis=0))


def fringed(integrals):
    return np.exp(-integrals) * (1 + 8 * gaussian_filter1d(np.diff(integrals, 2, prepend=0, append=0), 0.6))


def scattered():
    scan = through_matter(tube := jsct.Spectrum.tube(80), tube)
    stray = 0.15 * (scan.blank - scan.counts).mean(axis=2, keepdims=True)
    return jsct.Scan(scan.counts + stray, scan.blank, scan.geometry, spectrum=tube)


def half_turn(offset):
    own = {"detector_shape": (1, 64), "pixel_size": 1.0, "detector_offset": (0, offset)}
    return jsct.Geometry.parallel(angles_deg=np.arange(VIEWS) * 180 / VIEWS, **own)


def lying(scan):
    """About x, with the rows across the axis."""
    vectors = scan.geometry.vectors.reshape(-1, 4, 3)[:, [0, 1, 3, 2]][..., [2, 0, 1]].reshape(-1, 12)
    return jsct.Scan(scan.counts.swapaxes(1, 2), 1e5, jsct.Geometry.from_vectors(vectors, (64, 8)))


def hardened(rows=1):
    return scanned(
        fan(rows=rows),
        stated=fan(rows=rows),
        seen=lambda integrals: (np.exp(-0.6 * integrals) + np.exp(-1.8 * integrals)) / 2,
    )


FLAWS = {
    "axis": ("axis", 0.7, lambda: scanned(moved(0.7))),
    "axis, far off": ("axis", 4, lambda: scanned(moved(4.0))),
    "axis, over half a turn": ("axis", 2, lambda: scanned(half_turn(-2), stated=half_turn(0))),
    "axis, lying": ("axis", 0.7, lambda: lying(scanned(fan(rows=8, detector_offset=(0, -0.7)), stated=fan(rows=8)))),
    "drift": ("column_drift", 3, lambda: scanned(moved(np.linspace(-1.5, 1.5, VIEWS)))),
    "jitter": ("column_shifts", 0.5, lambda: scanned(moved(0.5 * NOISE))),
    "range": ("rotation", -2.5, lambda: scanned(fan(348))),
    "sense": ("sense", None, lambda: scanned(fan(-360))),
    "tilt": ("tilt", 2, lambda: scanned(fan(rows=24, detector_tilt_deg=2.0), stated=fan(rows=24), shapes=BALLS)),
    "flicker": ("beam", 2, lambda: scanned(seen=lambda p: np.exp(-p) * (1 + 0.02 * NOISE[:, None, None]))),
    "hardening": ("hardening", None, hardened),
    "hardening, lying": ("hardening", None, lambda: lying(hardened(8))),
    "scatter": ("scatter", None, scattered),
    "lag": ("lag", None, lambda: scanned(shapes=[Box((0, 0, 2), (99, 18, 50), 0.1)], seen=lagging)),
    "fringes": ("fringes", None, lambda: scanned(shapes=[Cylinder((0, 2, 3), (99, 30, 30), 0.004)], seen=fringed)),
    "a holder": ("truncation", None, lambda: scanned(shapes=[*SHAPES, Cylinder((0, 9, 42), (99, 14, 14), 0.1)])),
    "an interior scan": ("truncation", 100, lambda: scanned(shapes=[Cylinder((0, 0, 0), (99, 110, 110), 0.01)])),
}


@pytest.mark.filterwarnings("ignore::jsct_gpu.JsctWarning")
@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_is_named_alone_with_its_size(flaw):
    cause, size, make = FLAWS[flaw]
    fit = jsct.reconstruct(make(), **FAST).fit
    assert list(fit["causes"]) == [cause] and (size is None or fit["causes"][cause] == pytest.approx(size, rel=0.4))
    assert [name for name, word in WORDS.items() if word in fit["warning"]] == [cause]
    assert ("--calibrate" in fit["warning"]) == (cause not in ("lag", "fringes", "truncation"))


def test_fringes_are_not_blamed_on_the_blank():
    with pytest.warns(jsct.JsctWarning) as said:
        jsct.reconstruct(FLAWS["fringes"][2](), **FAST)
    assert len(said) == 1 and not re.search("blank|axis", str(said[0].message))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
def test_sound_scans_are_quiet(seed):
    random = np.random.default_rng(seed)
    shapes = [SHAPES[0], *(Box((0, *random.uniform(-12, 12, 2)), (99, *random.uniform(2, 14, 2)), 0.15) for _ in "abc")]
    geometry = (fan(), half_turn(0), fan(detector_offset=(0, 24)), fan(220), fan(curved=True), fan(rows=4))[seed]
    photons = 10 ** random.uniform(3.5, 6)
    scan = jsct.Scan(random.poisson(photons * np.exp(-line_integrals(shapes, geometry))), photons, geometry)
    assert "causes" not in jsct.reconstruct(scan, device="cpu").fit


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("more", [{}, {"scanner": "stationary"}, {"spectrum": 140, "bowtie": 20}])
def test_sound_bags_are_quiet_whole_and_in_slabs(more):
    bag = simulate_bag("tiny", seed=7, aperture=2, **more)
    for slabs in (1, 3):
        assert "causes" not in jsct.reconstruct(bag.scan, bag.grid, slabs=slabs, **FAST).fit


def test_the_diagnosis_is_the_same_on_each_device_and_is_saved(device, tmp_path):
    with pytest.warns(jsct.JsctWarning, match="hardening"):
        result, on_cpu = (jsct.reconstruct(hardened(), GRID, algorithm="vr-js", device=own) for own in (device, "cpu"))
    result.save(tmp_path / "a.h5")
    assert jsct.load_result(tmp_path / "a.h5").fit["causes"] == pytest.approx(on_cpu.fit["causes"], rel=0.02)


def test_what_a_calibration_leaves_does_not_point_to_it():
    nothing = jsct.Calibration(pixel_size=(2.0, 2.0), depth=1.0, scan="another")
    with pytest.warns(jsct.JsctWarning, match="axis.*has not mended"):
        jsct.reconstruct(scanned(moved(1.0)), GRID, calibrate=nothing, **FAST)


@pytest.mark.parametrize("geometry", [fan(), fan(215), fan(-360, detector_offset=(0, 20)), half_turn(0)])
def test_a_plane_gives_its_object_back_and_only_a_bent_beam_disagrees(geometry):
    shapes = [Ellipsoid((0, 3, -4), (999, 24, 44), 0.05)]
    (plane,) = telling_planes(geometry, np.zeros(1), rasterize(shapes, GRID), slice(None)).values()
    parallel = plane.parallel(plane.binned(line_integrals(shapes, geometry)[plane.views, plane.rows]))
    found = plane.filtered_backprojection(parallel, np.array([-4 + 3j, -18 + 3j, -4 + 22j, 24 + 3j]))
    np.testing.assert_allclose(found, [0.05, 0.05, 0, 0], atol=0.002)
    assert np.linalg.norm(inconsistent(parallel)) < 0.03 * np.linalg.norm(inconsistent(parallel**2))
