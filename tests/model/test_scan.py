import numpy as np
import pytest

from jsct_gpu import InputError, JsctWarning, Scan
from tests.scanning import BLANK, COUNTS, GEOMETRY, integrals

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
INTEGRALS = integrals(GEOMETRY)


@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        np.float64,
        np.float32,
        np.copy,
        lambda a: a.astype(">f4"),
        lambda a: np.repeat(a, 2, -1)[..., ::2],
    ],
)
def test_any_layout_gives_the_same_scan_and_is_not_changed(form):
    counts, blank = form(COUNTS), form(BLANK)
    counts.flags.writeable = blank.flags.writeable = False
    scan = Scan(counts, blank, GEOMETRY)
    np.testing.assert_array_equal(scan.counts, COUNTS.astype(np.float32), strict=True)
    np.testing.assert_array_equal(scan.blank, BLANK[None].astype(np.float32), strict=True)
    assert scan.counts.flags.c_contiguous and not np.shares_memory(scan.counts, counts)


def test_zero_and_negative_counts_are_data_and_the_input_keeps_them():
    counts = COUNTS.astype(np.float32)
    counts[0, 0, :2] = 0, -3
    scan = Scan(counts, BLANK, GEOMETRY)
    assert (scan.counts[0, 0, :2].tolist(), scan.mask, counts[0, 0, 1]) == ([0, 0], None, -3)


def test_frames_that_are_empty_by_chance_are_data():
    counts = np.random.default_rng(0).poisson(0.004, GEOMETRY.shape)
    assert not counts.any(axis=(1, 2)).all()
    assert Scan(counts, 0.004, GEOMETRY).mask is None


def test_bad_rays_join_the_mask_and_only_they_are_counted():
    counts, blank, mask = COUNTS.astype(float), BLANK.astype(float), np.zeros(GEOMETRY.shape, bool)
    counts[0, 0, 0], counts[1, 0, 0], counts[2], blank[5, 5], mask[0, 0, :2] = np.nan, 1e300, 0, 0, True
    with pytest.warns(JsctWarning, match="234 of 5040"):
        scan = Scan(counts, blank, GEOMETRY, mask=mask)
    assert scan.mask.sum() == 236 and np.isfinite(scan.counts).all()


@pytest.mark.parametrize(
    ("counts", "blank", "message"),
    [
        (COUNTS.transpose(1, 0, 2), 1e4, r"\(view, row, column\). Transpose"),
        (COUNTS[1:], 1e4, "23 frames and 24 angles"),
        (COUNTS, BLANK.T, "blank has shape"),
        (COUNTS, -1.0 * BLANK, "no finite value above 0"),
        (COUNTS * np.nan, BLANK, "no ray is left"),
        (COUNTS * 1j, BLANK, "real numbers"),
        (INTEGRALS, 1e5, "from_line_integrals"),
        (INTEGRALS, 1, "from_line_integrals"),
    ],
)
def test_faults_are_named(counts, blank, message):
    with pytest.raises(InputError, match=message):
        Scan(counts, blank, GEOMETRY)


def test_a_blank_far_below_the_counts_is_questioned():
    with pytest.warns(JsctWarning, match="far above the blank of 1;"):
        Scan(COUNTS, 1, GEOMETRY)


def test_line_integrals():
    scan = Scan.from_line_integrals(INTEGRALS, GEOMETRY, blank=BLANK)
    np.testing.assert_allclose(scan.counts, COUNTS, atol=0.51)
    with pytest.raises(InputError, match="give them as counts"):
        Scan.from_line_integrals(COUNTS, GEOMETRY)
