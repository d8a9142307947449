"""Rays that cannot be data are left out, exactly those, and sound scans are left alone."""

import tracemalloc

import numpy as np
import pytest

from jsct_gpu import JsctWarning, Scan, load_scan
from jsct_gpu.cli.flags.scan_options import scan_options
from jsct_gpu.cli.main import build_parser
from tests import discs
from tests.discs import DISCS, I0, SHAPE

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
GEOMETRY, PASSED = discs.geometry(), np.exp(-discs.integrals())
HITS = np.unravel_index(np.random.default_rng(1).choice(np.prod(SHAPE), 40, replace=False), SHAPE)
# Where, what the frames read there, and what the flat does if it is affected. A pair is a mean and its noise.
FAULTS = {
    "direct hits": (HITS, 65535, None),
    "weak direct hits": (HITS, 2.2 * I0, None),
    "rays marked with a negative number": (HITS, -32768, None),
    "a hot pixel": (np.s_[:, 2, 0], (3 * I0, 200), None),
    "a gap marked in 16 bits": (np.s_[:, :, 40:43], 65535, 65535),
    "a gap marked in 32 bits": (np.s_[:, :, 30:34], 2**32 - 1, 2**32 - 1),
    "a marked border": (np.s_[:, :, :2], 65535, 65535),
    "a marked row": (np.s_[:, 1], 2**31 - 1, 2**31 - 1),
    "a gap marked with -1": (np.s_[:, :, 28:36], -1, None),
    "a dead pixel": (np.s_[:, 1, 20], 0, None),
    "a dead pixel on the axis": (np.s_[:, 1, 31], (100, 3), None),
    "dead columns on the axis": (np.s_[:, :, 31:33], 0, None),
    "dead columns that read the dark": (np.s_[:, :, 12:19], (100, 3), None),
    "dead columns in the flat too": (np.s_[:, :, 33:37], (100, 3), 100),
    "a dead border": (np.s_[:, :, -3:], 0, None),
    "a dead row": (np.s_[:, 2], (100, 3), None),
    "a stuck pixel": (np.s_[:, 3, 25], 9000, None),
    "a stuck row": (np.s_[:, 2], 9000, 9000),
    "blocked views": (np.s_[30:37], (0.02 * I0, 17), None),
    "blocked views at the start": (np.s_[:5], (0.1 * I0, 40), None),
    "a scan cut short": (np.s_[20:], 0, None),
    "a view that holds one number": (np.s_[9], 65535, None),
}


def spoiled(kind):
    where, value, of_flat = FAULTS[kind]
    counts, flat, bad = discs.counts(), np.full(SHAPE[1:], I0), np.zeros(SHAPE, bool)
    bad[where] = True
    counts[bad] = np.random.default_rng(2).normal(*value, bad.sum()).round() if isinstance(value, tuple) else value
    if of_flat is not None:
        flat[bad[0]] = of_flat
    return counts, flat, bad


def left_out(scan):
    return np.broadcast_to(False if scan.mask is None else scan.mask, scan.counts.shape)


@pytest.mark.parametrize("way", ["arrays", "flats and darks", "no flats"])
@pytest.mark.parametrize("kind", FAULTS)
def test_exactly_the_bad_rays_are_left_out_and_counted(tmp_path, kind, way):
    counts, flat, bad = spoiled(kind)
    with pytest.warns(JsctWarning, match=f"^{bad.sum()} of {bad.size} rays are left out"):
        if way == "arrays":
            scan = Scan(counts, flat, GEOMETRY)
        else:
            given = {"blank": "air"} if way == "no flats" else {"flats": flat, "darks": 20}
            scan = load_scan(discs.saved(tmp_path, counts), angles="0:180", **given)
    np.testing.assert_array_equal(left_out(scan), bad)
    np.testing.assert_allclose((scan.counts / scan.blank.clip(1))[~bad], PASSED[~bad], atol=0.04)


@pytest.mark.parametrize("kind", ["direct hits", "a gap marked in 16 bits", "a dead pixel", "a stuck pixel"])
def test_bad_rays_do_not_spoil_their_bins(tmp_path, kind):
    counts, flat, _ = spoiled(kind)
    with pytest.warns(JsctWarning, match="left out"):
        scan = load_scan(discs.saved(tmp_path, counts), angles="0:180", flats=flat, bin=(4, 1))
    used = ~left_out(scan)
    assert used.mean() > 0.95
    np.testing.assert_allclose((scan.counts / scan.blank.clip(1))[used], PASSED[:, :1][used], atol=0.025)


def test_a_weak_pixel_is_found_behind_a_thick_object():
    counts = discs.counts(discs=[(0, 12, 16, 0.08)], degrees=2 * discs.DEGREES)
    counts[:, 2, 40] //= 8
    with pytest.warns(JsctWarning, match="^72 of .*rows 2 and columns 40"):
        Scan(counts, I0, discs.geometry(2 * discs.DEGREES))


def test_the_views_in_which_a_post_comes_and_goes_are_left_out_too():
    post = np.abs(np.arange(64) - 32 - 16 * (np.arange(72)[:, None, None] - 40)) < 50
    with pytest.warns(JsctWarning, match="blocked views"):
        scan = Scan(discs.counts(I0 * np.where(post, 0.02, 1)), I0, GEOMETRY)
    assert not np.any((post.mean(axis=2) > 0.1) & ~scan.mask[..., 0]) and not np.any(scan.mask[~post.any(axis=2)])


def test_line_integrals_are_searched_too():
    integrals, bad = discs.integrals(), np.zeros(SHAPE, bool)
    integrals[HITS], integrals[50:53], bad[HITS], bad[50:53] = -3, 6, True, True
    with pytest.warns(JsctWarning, match=r"blocked views \(50 to 52\)"):
        np.testing.assert_array_equal(Scan.from_line_integrals(integrals, GEOMETRY).mask, bad)
    with pytest.warns(JsctWarning, match="beam changes"):
        assert Scan.from_line_integrals(integrals, GEOMETRY, find_bad_rays=False).mask is None


def test_the_search_can_be_turned_off(tmp_path):
    counts, flat, _ = spoiled("direct hits")
    counts[:, 1, 20] = 0
    assert Scan(counts, flat, GEOMETRY, find_bad_rays=False).mask is None
    flags = scan_options(build_parser().parse_args(["info", "scan", "--no-find-bad-rays", "--angles", "0:180"]))
    assert load_scan(discs.saved(tmp_path, counts), flats=flat, **flags).mask is None


def test_a_saved_scan_opens_as_it_was_saved_and_names_its_bad_rays(tmp_path):
    counts, flat, bad = spoiled("direct hits")
    Scan(counts, flat, GEOMETRY, find_bad_rays=False).save(tmp_path / "scan.h5")
    with pytest.warns(JsctWarning, match="as it was saved.*: 40 far brighter.*--find-bad-rays"):
        scan = load_scan(tmp_path / "scan.h5")
    assert scan.mask is None and np.array_equal(scan.counts, counts)
    with pytest.warns(JsctWarning, match="left out"):
        np.testing.assert_array_equal(load_scan(tmp_path / "scan.h5", find_bad_rays=True).mask, bad)


METAL = {
    "a rod on the axis": [(0, 0, 5, 3.0)],
    "a wire on the axis": [(0, 0, 1, 1.5)],
    "a tube about the axis": [(0, 0, 25, 1.0), (0, 0, 24, -1.0)],
    "a block beside the axis": [(0, 9, 8, 2.0)],
    "screws": [(-12, 3, 2, 4.0), (10, 10, 1, 9.0), (3, -14, 3, 2.0)],
}


@pytest.mark.parametrize("blank", [3, 150, I0, None])
@pytest.mark.parametrize("metal", METAL)
def test_rays_starved_by_metal_are_data(metal, blank):
    phantom = {"discs": DISCS + METAL[metal]}
    if blank is None:
        assert Scan.from_line_integrals(discs.integrals(**phantom), GEOMETRY).mask is None
    else:
        assert Scan(discs.counts(blank, **phantom), blank, GEOMETRY).mask is None


@pytest.mark.parametrize("seed", range(60))
def test_sound_scans_are_quiet_and_whole(seed):
    random = np.random.default_rng(seed)
    shape, views = (random.integers(1, 6), random.integers(24, 140)), random.choice([1, 5, 12, 40, 150])
    degrees = np.arange(views) * random.choice([180 / views, 360 / views, 111.246, 60 / views])
    sizes = shape[1] * random.uniform([-0.2, -0.2, 0.02], [0.2, 0.2, 0.25], (random.integers(1, 6), 3))
    phantom = [(x, y, r, 10 ** random.uniform(-1.5, 0.8) / r) for x, y, r in sizes]
    blank = 10 ** random.uniform(0, 6) * random.uniform(0.9, 1.1, shape) * np.hanning(shape[1] + 30)[15:-15]
    counts = blank * np.exp(-discs.integrals(phantom, degrees, shape))
    if seed % 3:
        counts = random.poisson(counts) + (seed % 3 == 2) * random.normal(0, 0.5, counts.shape) * (blank.max() > 50)
    scan = Scan(counts, blank, discs.geometry(degrees, shape))
    assert scan.mask is None
    np.testing.assert_array_equal(scan.counts, np.maximum(counts, 0).astype(np.float32))


def test_the_checks_hold_no_second_copy_of_the_scan():
    degrees = np.arange(1000) * 0.36
    counts = np.repeat(discs.counts(degrees=degrees, shape=(1, 64)).astype(np.float32), 128, axis=1)
    geometry = discs.geometry(degrees, (128, 64))
    tracemalloc.start()
    try:
        Scan(counts, I0, geometry)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.2 * counts.nbytes
