"""The beam's level in each frame, as files record it."""

import h5py
import numpy as np
import pytest

from jsct_gpu import JsctWarning, load_scan
from tests.scanning import BLANK, COUNTS, DARK, write_exchange, write_nexus

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
CURRENT = np.array([1, 1, *(0.98 - 0.02 * (np.arange(24) % 15)), 0.8])  # a dark, a flat, the views and a flat
EXPOSURE = np.array([1, 0.5, *np.tile([1, 0.7], 12), 0.5])
MONITOR, SOURCE, TIME = "control/data", "instrument/source/current", "instrument/detector/count_time"


def recorded(path, levels, datasets, unit=None):
    signal = np.concatenate([[0 * BLANK, BLANK], COUNTS, [BLANK]]) * levels[:, None, None]
    with h5py.File(write_nexus(path, frames=np.float32(DARK + signal)), "a") as file:
        for name, values in datasets.items():
            file[f"entry/{name}"] = values
        if unit:
            file[f"entry/{MONITOR}"].attrs["units"] = unit
    return path


def assert_steady(scan, views=slice(None)):
    np.testing.assert_allclose(scan.counts / scan.blank, (COUNTS / BLANK)[views], rtol=1e-4)


@pytest.mark.parametrize(
    ("levels", "datasets", "unit"),
    [
        (CURRENT, {MONITOR: 5e6 * CURRENT}, None),
        (EXPOSURE, {TIME: EXPOSURE, MONITOR: np.zeros(27)}, None),
        (CURRENT * EXPOSURE, {SOURCE: 200 * CURRENT, TIME: EXPOSURE}, None),
        (CURRENT * EXPOSURE, {MONITOR: CURRENT * EXPOSURE, SOURCE: CURRENT, TIME: EXPOSURE}, "counts"),
        (CURRENT * EXPOSURE, {MONITOR: CURRENT, TIME: EXPOSURE}, "mA"),
    ],
)
def test_what_a_file_records_is_applied_once(tmp_path, levels, datasets, unit):
    path = recorded(tmp_path / "scan.nx", levels, datasets, unit)
    assert_steady(load_scan(path))
    assert_steady(load_scan(path, views="3:20:2"), slice(3, 20, 2))


def test_flats_of_another_exposure_need_no_blank_for_each_view(tmp_path):
    levels = np.array([1, 0.5, *[1] * 24, 0.5])
    with h5py.File(path := recorded(tmp_path / "scan.nx", levels, {TIME: levels}), "a") as file:
        file["entry/instrument/detector/image_key"][-1] = 3
    assert_steady(scan := load_scan(path))
    assert len(scan.blank) == 1


def test_gaps_take_their_neighbours_readings(tmp_path):
    levels = np.array([1, 1, *np.linspace(1, 0.7, 24), 0.7])
    readings = np.where(np.isin(np.arange(27), (1, 7, 26)), np.nan, levels)
    with pytest.warns(JsctWarning, match="control/data has no positive number for 1 projections"):
        assert_steady(load_scan(recorded(tmp_path / "scan.nx", levels, {MONITOR: readings})))


@pytest.mark.parametrize("readings", [np.arange(5.0), -np.arange(27.0), np.arange(27.0).reshape(3, 9), "none", 3.0])
def test_other_monitors_are_passed_over(tmp_path, readings):
    assert_steady(load_scan(recorded(tmp_path / "scan.nx", np.ones(27), {MONITOR: readings})))


def test_data_exchange_records_the_views_alone(tmp_path):
    levels = np.linspace(1, 0.6, 24)
    with h5py.File(path := write_exchange(tmp_path / "scan.h5"), "a") as file:
        del file["exchange/data"]
        file["exchange/data"] = np.float32(DARK + COUNTS * levels[:, None, None])
        file["measurement/instrument/detector/exposure_time"] = 0.1 * levels
    assert_steady(load_scan(path))
