"""Air that is not what the blank says, and values of another form than they are given as."""

import numpy as np
import pytest

from jsct_gpu import InputError, JsctWarning, Scan, load_scan
from tests import discs
from tests.discs import I0, SHAPE

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
GEOMETRY, INTEGRALS, FLAT = discs.geometry(), discs.integrals(), np.full(SHAPE[1:], I0)
BEAMS = {
    "decay": np.linspace(1, 0.7, 72),
    "slight decay": np.linspace(1, 0.93, 72),
    "flicker": np.random.default_rng(0).uniform(0.85, 1.1, 72),
    "a top-up": 1 - 0.004 * (np.arange(72) % 40),
    "one dim view": np.where(np.arange(72) == 17, 0.6, 1),
    "one bright view": np.where(np.arange(72) == 17, 1.9, 1),
}


@pytest.fixture
def load(tmp_path):
    return lambda values, **options: load_scan(discs.saved(tmp_path, values), angles="0:180", **options)


def integrals_of(scan):
    return np.log(scan.blank / scan.counts.astype(np.float64))


@pytest.mark.parametrize("kind", BEAMS)
def test_the_blank_follows_the_air_in_each_view(load, kind):
    beam = I0 * BEAMS[kind][:, None, None]
    counts = discs.counts(beam)
    with pytest.warns(JsctWarning, match="beam changes.*I0 follows"):
        scans = [load(counts, flats=FLAT)]
    scans += [load(counts, flats=FLAT, blank="air"), load(counts, blank="air"), Scan(counts, "air", GEOMETRY)]
    for scan in scans:
        assert scan.mask is None
        np.testing.assert_allclose(scan.blank / beam, 1, atol=0.01)


@pytest.mark.parametrize("kind", BEAMS)
def test_a_stated_blank_is_kept_and_questioned(kind):
    counts = discs.counts(I0 * BEAMS[kind][:, None, None])
    with pytest.warns(JsctWarning, match="beam changes.*blank='air'"):
        assert Scan(counts, I0, GEOMETRY).blank.item() == I0
    with pytest.warns(JsctWarning, match="beam changes.*as line integrals"):
        Scan.from_line_integrals(np.log(I0 / counts), GEOMETRY)


def test_flicker_is_reported_where_no_air_shows():
    counts = discs.counts(I0 * BEAMS["flicker"][:, None, None], discs=[(2, 1, 45, 0.015)])
    with pytest.warns(JsctWarning, match="show no air.*flickers"):
        Scan(counts, I0, GEOMETRY)


@pytest.mark.parametrize("attenuation", [0.002, 0.03])
def test_an_object_that_covers_the_detector_in_some_views_is_no_change_of_the_beam(attenuation):
    wide = [(-17, 0, 22, attenuation), (17, 0, 22, attenuation)]
    assert Scan(discs.counts(discs=wide), I0, GEOMETRY).blank.item() == I0


@pytest.mark.parametrize("offset", [0.2, -0.2])
def test_line_integrals_whose_air_is_not_0(offset):
    with pytest.warns(JsctWarning, match=f"read {offset} as line integrals.*blank='air'"):
        Scan.from_line_integrals(INTEGRALS + offset, GEOMETRY)
    scan = Scan.from_line_integrals(INTEGRALS + offset, GEOMETRY, blank="air")
    np.testing.assert_allclose(integrals_of(scan), INTEGRALS, atol=1e-5)


COUNTS = discs.counts()
AS_INTEGRALS = {"line_integrals": True}
# The values, how they are given, what the message says, and the options that it leads to.
FORMS = {
    "negated": (np.log(COUNTS / I0), AS_INTEGRALS, "negated.*--scale=-1", AS_INTEGRALS | {"scale": -1}),
    "no I0": (-np.log(COUNTS), AS_INTEGRALS, "without I0.*--blank air", AS_INTEGRALS | {"blank": "air"}),
    "neither": (np.log(COUNTS), AS_INTEGRALS, "neither.*air", AS_INTEGRALS | {"scale": -1, "blank": "air"}),
    "transmissions": (COUNTS / I0, AS_INTEGRALS, "transmissions.*--blank 1", {"blank": 1}),
    "counts": (COUNTS, AS_INTEGRALS, "give them as counts", {"blank": I0}),
    "images as counts": (np.uint16(3e4 * INTEGRALS), {}, "attenuation.*--scale", AS_INTEGRALS | {"scale": 1 / 3e4}),
    "8-bit images": (np.uint8(190 * INTEGRALS), {"blank": 255}, "attenuation", AS_INTEGRALS | {"scale": 1 / 190}),
    "images, unscaled": (np.uint16(3e4 * INTEGRALS), AS_INTEGRALS, "--scale", AS_INTEGRALS | {"scale": 1 / 3e4}),
    "grey air": (np.uint16(3e4 * INTEGRALS + 9e3), {}, "--scale", AS_INTEGRALS | {"scale": 1 / 3e4, "blank": "air"}),
    "signed": (np.int16(COUNTS - 32768), {}, "offset.*--darks", {"darks": "-32768", "blank": "air"}),
    "signed, bright": (np.int16(2.5 * COUNTS - 32768), {}, "offset.*--darks", {"darks": -32768, "blank": "air"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_wrong_form_is_named_with_the_options_that_read_it(load, form):
    values, given, message, right = FORMS[form]
    with pytest.raises(InputError, match=message):
        load(values, **given)
    np.testing.assert_allclose(integrals_of(load(values, **right)), INTEGRALS, atol=0.06)


@pytest.mark.parametrize("form", ["negated", "no I0", "transmissions", "images as counts"])
def test_arrays_of_a_wrong_form_are_refused_too(form):
    values, given, message, _ = FORMS[form]
    with pytest.raises(InputError, match=message):
        Scan.from_line_integrals(values, GEOMETRY) if given else Scan(values, 65535, GEOMETRY)


@pytest.mark.parametrize("peak", [30, 60, 95])
@pytest.mark.parametrize("noise", [0, 0.003])
def test_large_line_integrals_are_carried_whole(load, peak, noise):
    values = peak * (INTEGRALS / INTEGRALS.max() + np.random.default_rng(0).normal(0, noise, SHAPE))
    for scan in (Scan.from_line_integrals(values, GEOMETRY), load(values, line_integrals=True)):
        assert scan.mask is None
        np.testing.assert_allclose(integrals_of(scan), values, atol=1e-4)


def test_darks_that_are_too_bright_are_reported(load):
    with pytest.warns(JsctWarning, match="of the counts are negative.*darks may be too bright"):
        load(COUNTS, flats=FLAT, darks=0.5 * I0)


@pytest.mark.parametrize("scale", [1, 0.6])
@pytest.mark.parametrize(("air", "top"), [(8e4, 65535), (66000, 65535), (5000, 4095), (2e4, 16383)])
def test_a_saturated_detector_is_named(load, air, top, scale):
    phantom = [(scale * x, scale * y, scale * r, mu / scale) for x, y, r, mu in discs.DISCS]
    frames = np.minimum(discs.counts(air, discs=phantom), top).astype(np.uint16)
    flat = np.full(SHAPE[1:], top, np.uint16)
    for make in (lambda: load(frames, flats=flat, darks=50), lambda: load(frames, blank="air", bin=2)):
        with pytest.warns(JsctWarning, match=f"saturated.*read {top}"):
            assert make().mask is None
    with pytest.warns(JsctWarning, match="saturated"):
        Scan(frames, flat, GEOMETRY)


def test_a_simulation_that_fills_its_range_is_not_saturated():
    assert Scan(np.rint(65535 * np.exp(-INTEGRALS)), 65535, GEOMETRY).mask is None
