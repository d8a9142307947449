"""A result's settings, given back as arguments, repeat it."""

import json
import logging

import numpy as np
import pytest

import jsct_gpu as jsct
from tests.belts import GRID, bag, scanned, scanner, two_tubes

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
SHAPES, GEOMETRY = bag(-40, 110)[:2] + bag(40, 60), scanner(12)
SCAN = scanned(SHAPES, GEOMETRY)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"algorithm": "vr-js", "smoothing": 2.0, "rings": True},
        {"algorithm": "vr-js", "slabs": 3},
        {"algorithm": "vr-js", "model_error": 0, "tolerance": 0.05},
        {"algorithm": "full-gd", "penalty": jsct.Penalty(1e6, None, 26), "passes": 3},
        {"subsets": np.array_split(np.random.default_rng(0).permutation(480), 5), "passes": 2},
    ],
    ids=lambda options: "-".join(options) or "defaults",
)
def test_a_volume_is_repeated(options):
    first = jsct.reconstruct(SCAN, GRID, device="cpu", **options)
    again = jsct.reconstruct(SCAN, GRID, **json.loads(json.dumps(first.settings)))
    np.testing.assert_array_equal(again.volume, first.volume)
    assert again.settings == first.settings
    assert "slabs" not in options or len(set(first.settings["slab_passes"])) > 1


@pytest.mark.filterwarnings("ignore:the volume explains")
@pytest.mark.parametrize("slabs", [1, 2])
def test_maps_are_repeated(slabs):
    scans = two_tubes(SHAPES, GEOMETRY)
    first = jsct.decompose(scans, GRID, algorithm="vr-js", energy_kev=60, smoothing=[1, 3], slabs=slabs, device="cpu")
    again = jsct.decompose(scans, GRID, **first.settings)
    np.testing.assert_array_equal(again.heavy, first.heavy)
    assert again.settings == first.settings and [own["smoothing"] for own in first.settings["scans"]] == [1, 3]
    with pytest.raises(jsct.InputError, match="those of 2 scans"):
        jsct.reconstruct(scans[0], GRID, **first.settings)


def test_the_air_of_one_scan_is_not_cut_from_another():
    short = jsct.reconstruct(scanned(bag(0, 30), GEOMETRY), GRID, passes=3, algorithm="vr-js", device="cpu")
    long = jsct.reconstruct(SCAN, GRID, **short.settings)
    assert np.sum(long.settings["trim"][0]) < np.sum(short.settings["trim"][0]) - 20


def test_what_settings_cannot_hold_is_asked_for():
    start = np.full(GRID.shape, 0.01)
    first = jsct.reconstruct(SCAN, GRID, passes=1, initial=start, device="cpu")
    with pytest.raises(jsct.InputError, match="Give that volume as initial again"):
        jsct.reconstruct(SCAN, GRID, **first.settings)
    np.testing.assert_array_equal(
        jsct.reconstruct(SCAN, GRID, **first.settings | {"initial": start}).volume, first.volume
    )


def test_what_a_run_reports_is_no_option_by_itself():
    with pytest.raises(TypeError, match="momentum"):
        jsct.reconstruct(SCAN, GRID, momentum=0.5)


def test_a_strength_alone_says_that_it_turns_the_model_error_off(caplog):
    with caplog.at_level(logging.INFO, "jsct_gpu"):
        jsct.reconstruct(SCAN, GRID, passes=0, device="cpu", penalty=jsct.Penalty(1e6), model_error=0)
        assert "model error" not in caplog.text
        jsct.reconstruct(SCAN, GRID, passes=0, device="cpu", penalty=jsct.Penalty(1e6))
    assert "the model error is 0" in caplog.text
