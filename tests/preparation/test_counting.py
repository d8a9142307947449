import tracemalloc

import h5py
import numpy as np
import pytest
import tifffile

from jsct_gpu import Geometry, InputError, JsctWarning, load_scan
from jsct_gpu.model.geometry import pixel_rays
from tests.scanning import (
    BLANK,
    COUNTS,
    DARK,
    FLAT,
    FRAMES,
    GEOMETRY,
    assert_clean,
    integrals,
    write_exchange,
    write_folder,
    write_nexus,
)

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
PASSED = np.exp(-integrals(GEOMETRY))
BARE = {"data_white": None, "data_dark": None}
SPOILED = {
    "shutter closed": DARK,
    "object in the beam": FRAMES[0],
    "saturated": np.full_like(FLAT, 65535),
    "unreadable": np.full(FLAT.shape, np.nan),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.h5"


def test_zero_is_data_and_below_the_dark_is_zero(path):
    frames = FRAMES.copy()
    frames[3, 2, 17:20] = 0, DARK[2, 18] - 1, DARK[2, 19]
    scan = load_scan(write_exchange(path, data=frames))
    assert scan.counts[3, 2, 17:20].tolist() == [0, 0, 0]
    assert scan.mask is None


def test_bad_rays_are_left_out_and_counted(path):
    frames, flat = FRAMES.astype(np.float32), FLAT.copy()
    frames[1, 1, 1], frames[2, 2, 2], frames[5], frames[6], frames[7] = np.nan, np.inf, np.nan, 0, DARK + 1
    flat[0, 4], flat[3, 9] = DARK[0, 4], 0
    expected = np.zeros(frames.shape, bool)
    expected[1, 1, 1] = expected[2, 2, 2] = expected[5:8] = expected[:, 0, 4] = expected[:, 3, 9] = True
    with pytest.warns(JsctWarning, match=f"{expected.sum()} of 5040 rays"):
        scan = load_scan(write_exchange(path, data=frames, data_white=flat))
    np.testing.assert_array_equal(scan.mask, expected)
    np.testing.assert_array_equal(scan.counts[~expected], COUNTS[~expected])
    assert np.isfinite(scan.counts).all() and np.isfinite(scan.blank).all()


@pytest.mark.parametrize("flats", [FLAT, FLAT[None], [FLAT - 40, FLAT + 40], [FLAT - 20, FLAT - 10, FLAT + 30] * 5])
def test_one_flat_or_many(path, flats):
    assert_clean(load_scan(write_exchange(path, data_white=flats, data_dark=[DARK - 1, DARK + 1])))


def test_no_dark(path):
    assert_clean(load_scan(write_exchange(path, data=COUNTS, data_white=BLANK, data_dark=None)))


@pytest.mark.parametrize("kind", SPOILED)
@pytest.mark.parametrize("sound", [1, 2, 9])
def test_a_spoiled_flat_is_left_out(path, kind, sound):
    with pytest.warns(JsctWarning, match=f"1 of {sound + 1} flats is spoiled"):
        assert_clean(load_scan(write_exchange(path, data_white=[SPOILED[kind], *[FLAT] * sound])))


@pytest.mark.parametrize("kind", SPOILED)
def test_a_spoiled_flat_after_the_scan_is_not_taken_for_drift(path, kind):
    with pytest.warns(JsctWarning, match="1 of 2 flats is spoiled"):
        assert_clean(load_scan(write_nexus(path, frames=np.concatenate([[DARK, FLAT], FRAMES, [SPOILED[kind]]]))))


def test_stray_hits_in_flats_and_darks_are_left_out(path):
    flats, darks = np.array([FLAT] * 5), np.array([DARK] * 5)
    flats[1, 2, 3] += 3000
    darks[4, 0, 0] += 3000
    assert_clean(load_scan(write_exchange(path, data_white=flats, data_dark=darks)))


def test_noisy_flats_are_all_averaged(path):
    flats = np.random.default_rng(1).poisson(20, (40, 6, 35))
    scan = load_scan(write_exchange(path, data=20 * PASSED, data_white=flats, data_dark=None))
    np.testing.assert_allclose(scan.blank[0], flats.mean(axis=0), atol=1e-4)


@pytest.mark.parametrize("form", ["nexus", "names", "option"])
def test_drift_between_flats_is_followed(path, tmp_path, form):
    beam = BLANK * (1 - 0.2 * (np.arange(24) + 0.5) / 24)[:, None, None]
    frames, late = (beam * PASSED + DARK).astype(np.float32), (0.8 * BLANK + DARK).astype(np.float32)
    if form == "nexus":
        scan = load_scan(write_nexus(path, frames=np.concatenate([[DARK, FLAT], frames, [late]])))
    elif form == "names":
        tifffile.imwrite(write_folder(tmp_path / "scan", frames=frames) / "flat_after.tif", late)
        scan = load_scan(tmp_path / "scan", angles="0:180")
    else:
        np.save(tmp_path / "before.npy", FLAT)
        np.save(tmp_path / "after.npy", late)
        scan = load_scan(write_exchange(path, data=frames), flats=[tmp_path / "before.npy", tmp_path / "after.npy"])
    np.testing.assert_allclose(scan.counts / scan.blank, PASSED, rtol=1e-5)


def test_with_no_flat_the_blank_is_an_option(path):
    scan = load_scan(
        write_exchange(path, data=5000 * PASSED + 100, data_white=None, data_dark=np.full((6, 35), 100)), blank=5100
    )
    np.testing.assert_allclose(scan.counts / scan.blank, PASSED, rtol=1e-5)


@pytest.mark.parametrize("dose", [100, 50000])
def test_with_no_flat_the_air_gives_the_blank(path, dose):
    write_exchange(path, data=np.random.default_rng(2).poisson(dose * PASSED), **BARE)
    with pytest.warns(JsctWarning, match="no flats.*air"):
        assert load_scan(path).blank.item() == pytest.approx(dose, rel=0.015)
    assert load_scan(path, blank="air").blank.item() == pytest.approx(dose, rel=0.015)


def test_with_no_flat_and_no_air_the_blank_is_asked_for(path):
    filled = Geometry.parallel(angles_deg=np.arange(24) * 7.5, detector_shape=(6, 100), pixel_size=0.12)
    with pytest.raises(InputError, match=r"no air.*--blank"):
        load_scan(write_exchange(path, data=5000 * np.exp(-integrals(filled)), **BARE))


@pytest.mark.parametrize("factor", [0.7, 1.3])
def test_air_that_does_not_match_the_flat(path, factor):
    write_exchange(path, data=factor * BLANK * PASSED + DARK)
    with pytest.warns(JsctWarning, match=f"pass {factor} of the blank.*--blank air"):
        load_scan(path)
    scan = load_scan(path, blank="air")
    np.testing.assert_allclose(scan.counts / scan.blank, PASSED, rtol=1e-5)


@pytest.mark.parametrize(
    ("references", "options"),
    [(BARE, {}), (BARE, {"blank": 1e5}), ({"data_white": np.ones((6, 35)), "data_dark": None}, {})],
)
def test_line_integrals_given_as_counts(path, references, options):
    with pytest.raises(InputError, match="--line-integrals"):
        load_scan(write_exchange(path, data=integrals(GEOMETRY) + 0.013, **references), **options)


def test_line_integrals_have_their_own_way_in(path):
    write_exchange(path, data=integrals(GEOMETRY) + 0.013, **BARE)
    scan = load_scan(path, line_integrals=True, blank=2000)
    np.testing.assert_allclose(scan.counts, 2000 * PASSED * np.exp(-0.013), rtol=1e-5)
    scan = load_scan(path, line_integrals=True, blank="air")
    np.testing.assert_allclose(scan.counts / scan.blank, PASSED, rtol=1e-5)
    with pytest.raises(InputError, match="If these are counts"):
        load_scan(write_exchange(path), line_integrals=True)


def test_transmissions_are_not_taken_for_line_integrals(path):
    np.testing.assert_allclose(load_scan(write_exchange(path, data=PASSED, **BARE), blank=1).counts, PASSED, rtol=1e-6)


def test_flat_and_dark_swapped(path):
    with pytest.raises(InputError, match="swapped"):
        load_scan(write_exchange(path, data_white=DARK, data_dark=FLAT))


@pytest.mark.parametrize("shape", [(6, 35), (24, 6, 35)])
def test_a_mask_of_pixels_or_rays(path, tmp_path, shape):
    mask = np.random.default_rng(3).random(shape) < 0.1
    tifffile.imwrite(tmp_path / "mask.tif", mask.astype(np.uint8) * 255)
    scan = load_scan(write_exchange(path), mask=tmp_path / "mask.tif", views=slice(2, 20), rows="1:")
    np.testing.assert_array_equal(
        np.broadcast_to(scan.mask, (18, 5, 35)), np.broadcast_to(mask, COUNTS.shape)[2:20, 1:]
    )


@pytest.mark.parametrize("curved", [False, True])
def test_binning_and_ranges_sum_the_counts_and_keep_the_rays_in_place(path, curved):
    whole = Geometry.helical(
        views=24, views_per_turn=12, feed_per_turn=3, source_to_axis=100, source_to_detector=150, curved=curved,
        detector_shape=(6, 35), pixel_size=(2, 1.5), detector_offset=(1, 2.5), detector_tilt_deg=2,
    )  # fmt: skip
    scan = load_scan(write_exchange(path), geometry=whole, views="3:20:4", rows="1:6", bin=(2, 3))
    np.testing.assert_array_equal(scan.counts, COUNTS[3:20:4, 1:5, :33].reshape(5, 2, 2, 11, 3).sum(axis=(2, 4)))
    np.testing.assert_array_equal(scan.blank[0], BLANK[1:5, :33].reshape(2, 2, 11, 3).sum(axis=(1, 3)))
    expected = pixel_rays(whole, [1.5, 3.5], np.arange(1, 33, 3))
    np.testing.assert_allclose(
        pixel_rays(scan.geometry, [0, 1], np.arange(11)), np.array(expected)[:, 3:20:4], atol=1e-9
    )


def test_a_bad_pixel_does_not_darken_its_bin(path):
    frames, flat, mask = FRAMES.astype(np.float32), FLAT.copy(), np.zeros((6, 35), bool)
    frames[4, 0, 0], flat[2, 1], frames[:, 5, 0], mask[5, 0], mask[:2, 2:4] = np.nan, 0, 60000, True, True
    scan = load_scan(write_exchange(path, data=frames, data_white=flat), mask=mask, bin=2)
    np.testing.assert_allclose((scan.counts / scan.blank)[:, :, 0], 1, rtol=1e-6)
    assert np.argwhere(scan.mask.any(axis=0)).tolist() == [[0, 1]]


@pytest.mark.parametrize("options", [{"bin": 8}, {"rows": "10:14"}, {"views": "::50"}])
def test_a_part_is_read_without_holding_the_whole(path, options, monkeypatch):
    monkeypatch.setattr("jsct_gpu.preparation.counting._RAYS_AT_ONCE", 1 << 16)
    shape = (500, 64, 128)
    with h5py.File(path, "w") as file:
        file["data"] = np.full(shape, 900, np.uint16)
    tracemalloc.start()
    try:
        scan = load_scan(path, angles="0:180", blank=900, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(scan.counts / scan.blank, 1)
    assert peak < 4 * np.prod(shape) / 3


@pytest.mark.parametrize(
    "options",
    [
        {"views": "5"},
        {"views": "0:99"},
        {"views": "::-1"},
        {"rows": "4:2"},
        {"rows": "::2"},
        {"bin": 0},
        {"bin": "2,99"},
        {"blank": "sky"},
        {"blank": -1},
        {"blank": 50},
        {"center": 400},
        {"center": "middle"},
        {"pixel_size": "1,2,3"},
        {"flats": FLAT[:5]},
        {"mask": np.zeros((3, 6, 35))},
        {"axes": "a,b,c"},
        {"angle_unit": "turns"},
        {"data": 3},
    ],
    ids=str,
)
def test_a_bad_option_is_named(path, options):
    with pytest.raises(InputError, match=next(iter(options))):
        load_scan(write_exchange(path), **options)
