"""Our scan and result files. Those built by hand here stand for files already on users' disks."""

import h5py
import numpy as np
import pytest

from jsct_gpu import Geometry, Grid, InputError, Result, Scan, __version__, load_result, load_scan
from jsct_gpu.model.result import PassRecord
from tests.scanning import ANGLES, BLANK, COUNTS, GEOMETRY, assert_clean

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
HELIX = Geometry.helical(
    views=24, views_per_turn=9, feed_per_turn=-3, source_to_axis=90, source_to_detector=150,
    detector_shape=(6, 35), pixel_size=(2, 1), curved=True, detector_offset=0.25,
)  # fmt: skip
VOLUME = np.arange(24, dtype=np.float32).reshape(2, 3, 4)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.h5"


def scan_of_version(path, version):
    with h5py.File(path, "w") as file:
        file.attrs.update(format="jsct-gpu scan", format_version=version)
        file["exchange/data"] = np.array([[[5, 6]], [[7, 8]]], np.float32)
        file["geometry/vectors"] = [[0, -90, 0, 0, 60, 0, 1, 0, 0, 0, 0, 2], [90, 0, 1, -60, 0, 1, 0, 1, 0, 0, 0, 2]]
        file["geometry"].attrs.update(beam="cone", detector_radius_mm=150.0)
        file["rays/blank"] = [[[9.0, 10.0]]]
        file["rays/mask"] = np.array([[[0]], [[1]]], np.uint8)
    return path


def result_of_version(path, version):
    with h5py.File(path, "w") as file:
        file.attrs.update(format="jsct-gpu result", format_version=version, status="converged")
        file["volume"] = VOLUME
        file["volume"].attrs.update(voxel_size_mm=[3, 2, 1], center_mm=[5, 0, -1])
        file.update({"settings": '{"seed": 4}', "versions": '{"jsct_gpu": "0.1.0"}'})
        file.update({"history/passes": [1, 2], "history/seconds": [0.5, 1.0], "history/change": [0.2, 0.1]})
        file["history/objective"] = [np.nan, -7.0]
    return path


def test_a_scan_of_version_1(path):
    scan = load_scan(scan_of_version(path, 1))
    assert (scan.counts.tolist(), scan.blank.tolist()) == ([[[5, 6]], [[7, 8]]], [[[9, 10]]])
    assert scan.mask.tolist() == [[[False]], [[True]]]
    assert (scan.geometry.detector_radius, scan.geometry.vectors[1, :3].tolist()) == (150, [90, 0, 1])


def test_a_result_of_version_1(path):
    result = load_result(result_of_version(path, 1))
    np.testing.assert_array_equal(result.volume, VOLUME)
    assert result.grid == Grid((2, 3, 4), (3, 2, 1), (5, 0, -1))
    assert result.history == [PassRecord(1, 0.5, 0.2), PassRecord(2, 1.0, 0.1, objective=-7)]
    assert (result.status, result.settings, result.versions) == ("converged", {"seed": 4}, {"jsct_gpu": "0.1.0"})


@pytest.mark.parametrize(("write", "load"), [(scan_of_version, load_scan), (result_of_version, load_result)])
def test_a_newer_version_is_refused(path, write, load):
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        load(write(path, 99))


def test_one_kind_is_not_read_as_the_other(path):
    with pytest.raises(InputError, match="is a result"):
        load_scan(result_of_version(path, 1))
    with pytest.raises(InputError, match="It is a scan"):
        load_result(scan_of_version(path, 1))


@pytest.mark.parametrize("shape", [(), (6, 35), (24, 1, 1), (24, 6, 35)])
def test_a_scan_comes_back_exactly(path, shape):
    random = np.random.default_rng(0)
    blank = random.uniform(2e4, 3e4, shape)
    scan = Scan(COUNTS / BLANK * blank, blank, HELIX, mask=random.random(shape) < 0.2 if shape else None)
    scan.save(path)
    loaded = load_scan(path)
    assert loaded.geometry == HELIX
    for name in ("counts", "blank", "mask"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(scan, name), strict=True)


def test_a_scan_is_plain_data_exchange_to_other_programs(path):
    Scan(COUNTS, BLANK, GEOMETRY).save(path)
    with h5py.File(path, "a") as file:
        np.testing.assert_allclose(file["exchange/theta"], ANGLES, atol=1e-9)
        del file["geometry"], file["rays"], file.attrs["format"]
    assert_clean(load_scan(path))


def test_options_that_our_geometry_overrules_are_refused(path):
    with pytest.raises(InputError, match="pixel_size is given, but the geometry"):
        load_scan(scan_of_version(path, 1), pixel_size=2)


@pytest.mark.parametrize("history", [[], [PassRecord(1, 0.1, 0.5), PassRecord(2, 0.2, 0.25, 3.5, 0.01)]])
def test_a_result_comes_back_exactly(path, history):
    settings = {"seed": 2**63 + 1, "note": "Koffer \u00fc\n'\"", "padding": [[1, 2]], "tolerance": None}
    result = Result(VOLUME, Grid((2, 3, 4), (0.1, 0.2, 0.3), (1, 2, 3)), history=history, settings=settings)
    result.save(path)
    loaded = load_result(path)
    np.testing.assert_array_equal(loaded.volume, VOLUME, strict=True)
    assert (loaded.grid, loaded.history, loaded.settings) == (result.grid, history, settings)
    assert loaded.versions["jsct_gpu"] == __version__
    with h5py.File(path) as file:
        assert (file.attrs["format_version"], file["volume"].attrs["units"]) == (1, b"1/mm")
