"""Scans that stay on disk, and volumes that are written part by part."""

import logging

import h5py
import numpy as np
import pytest
import tifffile

import jsct_gpu as jsct
from jsct_gpu.engine.driver import Driver
from jsct_gpu.model.window import Window
from jsct_gpu.readers.frames import RawArray
from tests import laboratory as lab
from tests.belts import GRID as BELT_GRID
from tests.belts import STATED, bag, scanned, scanner
from tests.cli.running import jsct as command
from tests.laboratory import FAST, GRID, hu

FLAGS = ["--algorithm", "vr-js", "--device", "cpu", "--shape", lab.SIZE, "--voxel-size", 100 / lab.SIZE]


@pytest.fixture
def files(tmp_path):
    return lab.write_folder(tmp_path / "scan")


def words(files, *more):
    return ["reconstruct", files["path"], "--geometry", files["geometry"], *FLAGS, *more]


@pytest.mark.parametrize(
    ("storage", "more", "options"),
    [
        ({}, "", {}),
        ({"compression": "zlib", "rowsperstrip": 5}, "flip_rows = true\nflip_columns = true\n", {"bin": 2}),
        ({"byteorder": ">"}, "transpose = true\n", {"rows": "3:40", "views": "2:60:3", "background": 20}),
    ],
)
def test_a_window_holds_what_the_whole_scan_has_there(tmp_path, storage, more, options):
    files = lab.write_folder(tmp_path / "scan", more=more, **storage) | options
    whole, stored = (jsct.load_scan(**files, lazy=lazy) for lazy in (False, True))
    corners = np.random.default_rng(0).integers(0, 12, (9, 2))
    for window in (Window(np.arange(3, 12), corners, (7, 11)), Window(np.array([0, 5, 6]), corners[:1], (9, 4))):
        found, expected = stored.reader(window)(), window.of(whole)
        np.testing.assert_array_equal(found.counts, expected.counts)
        np.testing.assert_allclose(*np.broadcast_arrays(found.blank, expected.blank))
        assert found.geometry == expected.geometry and (found.background is None) == (expected.background is None)
    np.testing.assert_array_equal(stored.counts, whole.counts)


@pytest.mark.filterwarnings("ignore::jsct_gpu.JsctWarning")
def test_what_the_overview_finds_holds_for_each_part(tmp_path):
    counts = lab.counts_of(lab.cone(detector_offset=(0, 2.3))) * np.linspace(1, 0.8, lab.VIEWS)[:, None, None]
    counts[11], counts[:, 20, 30], counts[40, 25, 9] = 0, 0, 65000
    stored = jsct.load_scan(**lab.write_folder(tmp_path / "scan", np.uint16(counts)), center="auto", lazy=True)
    result = jsct.reconstruct(stored, GRID, memory_limit=8e6, rings=True, **FAST)
    assert result.settings["slabs"] > 1 and "_whole" not in vars(stored)
    assert hu(result.volume, lab.truth()) < 1.3 * hu(lab.whole(), lab.truth())


def test_a_scan_on_disk_calibrates(tmp_path):
    files = lab.write_folder(tmp_path / "scan", lab.counts_of(lab.cone(detector_offset=(0, 1.5))))
    stored = jsct.load_scan(**files, lazy=True)
    calibration = jsct.calibrate(stored, fit=["geometry"], device="cpu")
    result = jsct.reconstruct(stored, GRID, memory_limit=8e6, calibrate=calibration, **FAST)
    assert hu(result.volume, lab.truth()) < 1.3 * hu(lab.whole(), lab.truth()) and "_whole" not in vars(stored)


def test_a_long_helix_is_read_slab_by_slab(tmp_path):
    (scan := scanned(bag(), scanner())).save(tmp_path / "scan.h5")
    options = STATED | {"device": "cpu"}
    result = jsct.reconstruct(jsct.load_scan(tmp_path / "scan.h5", lazy=True), BELT_GRID, memory_limit=3e6, **options)
    assert result.settings["slabs"] > 1
    assert hu(result.volume, jsct.reconstruct(scan, BELT_GRID, slabs=result.settings["slabs"], **options).volume) < 0.1


def test_a_killed_run_goes_on_from_its_finished_parts(files, tmp_path, monkeypatch, capsys):
    solve, calls = Driver.solve, []

    def fail_once(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(Driver, "solve", fail_once)
    line = words(files, "--memory-limit", "5MB", "-o", tmp_path / "a.h5", "-o", tmp_path / "a.zarr")
    with pytest.raises(KeyboardInterrupt):
        command(*line)
    assert not list(tmp_path.glob("a.*")) and "the same command resumes" in capsys.readouterr().err
    assert command(*line) == 0 and "going on from 2 finished parts" in capsys.readouterr().err
    result = jsct.load_result(tmp_path / "a.h5")
    assert len(calls) == result.settings["slabs"] + 1 and hu(result.volume, lab.whole()) < 12
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.h5", "a.zarr", "scan"]


def test_parts_of_other_data_are_not_taken(files, tmp_path):
    options = FAST | {"memory_limit": 8e6, "scratch": tmp_path / "parts", "passes": 2}
    first = jsct.reconstruct(jsct.load_scan(**files, lazy=True), GRID, **options)
    before = np.asarray(first.volume)
    for path in files["path"].glob("view_*"):
        tifffile.imwrite(path, tifffile.imread(path)[::-1])
    second = jsct.reconstruct(jsct.load_scan(**files, lazy=True), GRID, **options)
    assert hu(second.volume[::-1], before) < 30 < hu(second.volume, before)
    np.testing.assert_array_equal(first.volume[5:40:3, 7], before[5:40:3, 7])


def test_maps_stay_on_disk_too(tmp_path):
    from tests.belts import two_tubes

    scans, options = two_tubes(bag(), scanner()), FAST | {"passes": 3, "slabs": 3}
    held, kept = (jsct.decompose(scans, BELT_GRID, scratch=where, **options) for where in (None, tmp_path / "parts"))
    for name in ("maps.h5", "maps.png", "maps.nii"):
        kept.save(tmp_path / name)
    for maps in (kept, jsct.load_maps(tmp_path / "maps.h5")):
        np.testing.assert_array_equal(maps.z_effective, held.z_effective)
        np.testing.assert_array_equal(maps.reliable, held.reliable)


@pytest.mark.parametrize("lazy", [[], ["--memory-limit", "1GB"]])
def test_one_slice_far_from_the_sources_plane_is_as_in_the_whole(files, tmp_path, lazy):
    assert command(*words(files, "--slice", z := GRID.coordinates()[0][34], "-o", tmp_path / "a.h5", *lazy)) == 0
    result = jsct.load_result(tmp_path / "a.h5")
    assert result.grid.origin[0] == pytest.approx(z) and len(result.volume) == 1
    assert hu(result.volume, lab.truth()[34]) < 1.25 * hu(lab.whole()[34], lab.truth()[34])


def test_a_few_rows_far_from_the_sources_plane_are_named(files):
    with pytest.warns(jsct.JsctWarning, match="source's plane.*--slice"):
        jsct.reconstruct(jsct.load_scan(**files, rows="36:40"), passes=1, **FAST)


def test_info_and_the_plan_read_no_frame(files, monkeypatch, capsys):
    monkeypatch.setattr("jsct_gpu.preparation.loading._LARGEST", 0)
    monkeypatch.setattr(RawArray, "__getitem__", None)
    assert command("info", files["path"], "--geometry", files["geometry"], "--center", "auto") == 0
    assert "only the headers" in capsys.readouterr().out
    assert jsct.plan_memory(jsct.load_scan(**files), memory_limit=8e6, **FAST).parts > 1


def test_workers_read_and_write_their_own_parts(files, tmp_path, monkeypatch, capsys):
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet)
    with cluster, monkeypatch.context() as patch:  # of the client alone
        patch.setattr(RawArray, "__getitem__", None)
        patch.setattr(h5py.Dataset, "__setitem__", None)
        assert command(*words(files, "--scheduler", cluster.scheduler_address, "-o", tmp_path / "a.h5")) == 0
    result = jsct.load_result(tmp_path / "a.h5")
    assert result.settings["slabs"] == 2 and hu(result.volume, lab.whole()) < 5
    assert "reconstructing 2 parts" in capsys.readouterr().err


def test_a_scan_that_does_not_fit_is_binned_to_the_voxels(files, caplog):
    grid = jsct.Grid(lab.SIZE // 2, 200 / lab.SIZE)
    with caplog.at_level(logging.INFO, "jsct_gpu"):
        found = jsct.reconstruct(jsct.load_scan(**files, lazy=True), grid, memory_limit=3e6, **FAST).volume
    assert "binning 2 x 2" in caplog.text
    assert hu(found, lab.truth(grid)) < 1.5 * hu(jsct.reconstruct(lab.scan(), grid, **FAST).volume, lab.truth(grid))
