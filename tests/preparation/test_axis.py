import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from jsct_gpu import Geometry, InputError, JsctWarning, Scan, load_scan
from jsct_gpu.model.detector import axis_column, tilt_deg
from tests import discs
from tests.scanning import ignoring_warnings, integrals

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
HALF, FULL = np.arange(0, 180, 2), np.arange(0, 360, 3)
CONE = {"source_to_axis": 40, "source_to_detector": 60, "pixel_size": 0.25}


def parallel(angles, offset, pixel_size=0.2):
    return Geometry.parallel(
        angles_deg=angles, detector_shape=(4, 161), pixel_size=pixel_size, detector_offset=(0, offset)
    )


def cone(angles, offset, rows=1, **more):
    return Geometry.circular(angles_deg=angles, detector_shape=(rows, 161), detector_offset=(0, offset), **CONE, **more)


def saved(path, true, assumed, spoil=lambda counts: None):
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-integrals(true))).astype(np.float32)
    spoil(counts)
    with ignoring_warnings():
        Scan(counts, 2e4, assumed).save(path / "scan.h5")
    return path / "scan.h5"


@pytest.mark.parametrize(
    ("make", "offset"),
    [
        (lambda offset: parallel(HALF, offset), 11.3),
        (lambda offset: parallel(77 - HALF, offset), -20.6),
        (lambda offset: parallel(np.linspace(0, 180, 91), offset), 0),
        (lambda offset: parallel(HALF, offset, pixel_size=0.08), 7.2),
        (lambda offset: parallel(np.arange(200) * 137.5, offset), 3.7),
        (lambda offset: parallel(FULL, offset), 65.4),
        (lambda offset: cone(FULL, offset), 6.8),
        (lambda offset: cone(-FULL, offset, curved=True), -9.1),
        (lambda offset: cone(np.arange(0, 220, 2), offset), -4.4),
        (lambda offset: cone(FULL, offset), -60.2),
        (lambda offset: cone(FULL, offset, rows=24, detector_tilt_deg=1), 5.3),
    ],
    ids=[
        "half turn",
        "descending",
        "both ends",
        "object too wide",
        "golden angle",
        "half beam",
        "fan",
        "curved",
        "short scan",
        "half fan",
        "tilted cone",
    ],
)
def test_the_axis_is_found(tmp_path, make, offset):
    scan = load_scan(saved(tmp_path, make(offset), make(0)), center="auto")
    assert axis_column(scan.geometry) == pytest.approx(80 - offset, abs=0.25)
    np.testing.assert_allclose(scan.geometry.vectors, make(offset).vectors, atol=0.07)


@pytest.mark.parametrize(("columns", "axis"), [(160, 4.2), (400, 389.6), (1000, 24.3), (1000, 11.0)])
def test_the_axis_of_a_half_fan_with_little_overlap_is_found(tmp_path, columns, axis):
    phantom = [(x * columns / 30, y * columns / 30, r * columns / 30, 30 * mu / columns) for x, y, r, mu in discs.DISCS]
    counts = discs.counts(discs=phantom, degrees=FULL, shape=(1, columns), axis=axis)
    scan = load_scan(discs.saved(tmp_path, counts), angles="0:360", blank=discs.I0, center="auto")
    assert axis_column(scan.geometry) == pytest.approx(axis, abs=0.5)


def test_the_axis_is_found_in_binned_data_with_bad_rays(tmp_path):
    def spoil(counts):
        counts[:, :, 70:72], counts[40] = np.nan, 0

    scan = load_scan(saved(tmp_path, parallel(FULL, 8.3), parallel(FULL, 0), spoil), center="auto", bin=2)
    assert 2 * axis_column(scan.geometry) + 0.5 == pytest.approx(80 - 8.3, abs=0.25)


def test_a_reversed_rotation_is_noticed(tmp_path):
    with pytest.warns(JsctWarning, match="reverse_rotation"):
        load_scan(saved(tmp_path, cone(FULL, 2), cone(-FULL, 0)), center="auto")


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        (parallel(np.arange(0, 120, 2), 0), "half a turn.*120 degrees"),
        (
            Geometry.helical(views=60, views_per_turn=30, feed_per_turn=2, detector_shape=(4, 161), **CONE),
            "half a turn",
        ),
        (parallel(HALF, 500), "no axis is found"),
    ],
)
def test_where_no_axis_can_be_found_it_is_asked_for(tmp_path, geometry, message):
    with pytest.raises(InputError, match=f"{message}.*--center"):
        load_scan(saved(tmp_path, geometry, geometry), center="auto")


def loaded(tmp_path, true, nominal):
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-integrals(true)))
    np.save(tmp_path / "frames.npy", counts)
    return load_scan(tmp_path / "frames.npy", geometry=nominal, blank=1e4, center="auto").geometry


@pytest.mark.parametrize("tilt", [0.0, -1.0, 3.0])
@pytest.mark.parametrize("cone", [False, True])
def test_the_tilt_is_found_with_the_axis(tmp_path, tilt, cone):
    sizes = {"angles_deg": np.arange(90) * 4.0, "detector_shape": (48, 64), "pixel_size": 0.6 if cone else 0.4}
    make = partial(Geometry.circular, source_to_axis=120, source_to_detector=180) if cone else Geometry.parallel
    true = make(**sizes, detector_offset=(0, 3.3), detector_tilt_deg=tilt)
    found = loaded(tmp_path, true, make(**sizes))
    assert tilt_deg(found) == pytest.approx(tilt, abs=0.25)
    assert axis_column(found) == pytest.approx(axis_column(true), abs=0.15)


@pytest.mark.parametrize(("feed", "curved"), [(3.0, True), (-4.5, False)])
def test_the_axis_of_a_helix_is_found(tmp_path, feed, curved):
    sizes = {"views": 450, "views_per_turn": 90, "detector_shape": (8, 64), "pixel_size": 0.6, "curved": curved}
    make = partial(Geometry.helical, source_to_axis=120, source_to_detector=180, feed_per_turn=feed, **sizes)
    found = loaded(tmp_path, make(detector_offset=(0, -4.4)), make())
    assert axis_column(found) == pytest.approx(35.9, abs=0.2)


def test_the_tilt_of_a_measured_cone_beam_is_found(measured, tmp_path):
    text = (Path(__file__).parents[2] / "examples" / "cylinder.toml").read_text()
    (tmp_path / "a.toml").write_text(re.sub(r"(?m)^detector_tilt_deg.*", "", text))
    scan = load_scan(measured / "cylinder", geometry=tmp_path / "a.toml", blank=52200, center="auto")
    assert tilt_deg(scan.geometry) == pytest.approx(-0.86, abs=0.15)
