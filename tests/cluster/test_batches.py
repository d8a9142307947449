"""Batches on real Dask clusters, which listen on the loopback address only."""

import os
import re
import signal
import threading
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import psutil
import pytest

from jsct_gpu import (
    DeviceError,
    Grid,
    InputError,
    JsctError,
    Result,
    Scan,
    __version__,
    batch,
    decompose,
    load_maps,
    load_result,
    load_scan,
    reconstruct,
)
from jsct_gpu.cluster import worker
from jsct_gpu.cluster.batches import find_scans
from jsct_gpu.engine.reconstruction import Prepared
from jsct_gpu.simulate import simulate_bag
from tests.cli.running import PATIENCE, jsct, started, wait_until

distributed = pytest.importorskip("distributed", reason="the cluster extra is not installed")

GRID = Grid((10, 18, 30), 32.0)
SETTINGS = {"passes": 2, "subsets": 4}
FLAGS = ["--shape", 10, 18, 30, "--voxel-size", 32, "--subsets", 4, "--passes", 2]
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


@pytest.fixture(scope="module")
def bags():
    return [simulate_bag("tiny", seed=seed, view_fraction=0.25) for seed in range(5)]


@pytest.fixture
def scans(bags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scans").mkdir()
    paths = [Path(f"scans/bag{seed}.h5") for seed in range(5)]
    for bag, path in zip(bags, paths, strict=True):
        bag.scan.save(path)
    return paths


@pytest.fixture
def cluster():
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, processes=False, protocol="tcp", **LOOPBACK
    ) as running:
        yield running


def assert_reconstructed(scans, tolerance=0.0):
    for path in scans:
        expected = reconstruct(load_scan(path), GRID, device="cpu", **SETTINGS).volume
        difference = load_result(Path("out") / path.name).volume - expected
        assert np.linalg.norm(difference) <= tolerance * np.linalg.norm(expected), path


def test_a_worker_killed_in_mid_batch_costs_no_bag(scans, caplog):
    hosts = set()

    def grid_after_a_pause(geometry):
        """Runs on the workers. The second bag to get here waits to be killed."""
        for name in ("first", "victim"):
            try:
                os.symlink(str(os.getpid()), folder / name)
            except FileExistsError:
                continue
            if name == "victim":
                threading.Event().wait(patience)
            break
        return grid

    def kill_the_victim(outcome):
        if not hosts:
            wait_until((folder / "victim").is_symlink)
            family = [psutil.Process(), *psutil.Process().children(recursive=True)]
            sockets = [socket for process in family for socket in process.net_connections()]
            hosts.update(socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN)
            os.kill(int(os.readlink(folder / "victim")), signal.SIGKILL)

    folder, grid, patience = Path.cwd(), GRID, PATIENCE
    summary = batch(
        scans, "out", grid=grid_after_a_pause, workers=2, device="cpu", callback=kill_the_victim, **SETTINGS
    )
    assert [outcome.status for outcome in summary.outcomes] == ["done"] * 5
    assert "a worker died" in caplog.text
    assert hosts == {"127.0.0.1"}
    assert_reconstructed(scans)


def test_a_bag_that_kills_every_worker_fails_alone(scans):
    def grid_or_death(geometry):
        if geometry.views != views:
            os.kill(os.getpid(), signal.SIGKILL)
        return grid

    grid, views = GRID, load_scan(scans[0]).geometry.views
    simulate_bag("tiny", view_fraction=0.1).scan.save("poison.h5")
    summary = batch(["poison.h5", *scans[:2]], "out", grid=grid_or_death, workers=2, device="cpu", **SETTINGS)
    assert [outcome.status for outcome in summary.outcomes] == ["failed", "done", "done"]
    assert "worker died" in summary.failed[0].error
    assert_reconstructed(scans[:2])


def test_the_command_names_a_bad_scan_and_a_rerun_does_only_what_is_left(scans, cluster, capsys):
    whole = scans[1].read_bytes()
    scans[1].write_bytes(whole[: len(whole) // 2])
    command = ["batch", "scans", "-o", "out", "--scheduler", cluster.scheduler_address, "--device", "cpu", *FLAGS]
    assert jsct(*command) == 1
    shown = capsys.readouterr().out
    assert f"failed: {scans[1].resolve()}" in shown and "4 done, 0 skipped, 1 failed" in shown
    assert "bags an hour" in shown

    written = {path: path.stat().st_mtime_ns for path in Path("out").iterdir()}
    scans[1].write_bytes(whole)
    assert jsct(*command) == 0
    assert "1 done, 4 skipped, 0 failed" in capsys.readouterr().out
    assert written == {path: path.stat().st_mtime_ns for path in written}
    assert_reconstructed(scans)


def test_each_scan_is_read_once_and_while_the_one_before_is_computed(scans, cluster, monkeypatch):
    read, overlaps, progress, solve = [], [], threading.Condition(), Prepared.solve

    def watched_load(path, **options):
        with progress:
            read.append(path.name)
            progress.notify_all()
        return load_scan(path, **options)

    def patient_reconstruct(*arguments, **options):
        with progress:
            overlaps.append(progress.wait_for(lambda: len(read) >= min(len(overlaps) + 2, len(scans)), timeout=10))
        return solve(*arguments, **options)

    monkeypatch.setattr(worker, "load_scan", watched_load)
    monkeypatch.setattr(Prepared, "solve", patient_reconstruct)
    summary = batch(scans, "out", grid=GRID, format="nii.gz", scheduler=cluster, device="cpu", **SETTINGS)
    assert overlaps == [True] * 5
    assert read == [path.name for path in scans]
    assert sorted(os.listdir("out")) == [f"bag{seed}.nii.gz" for seed in range(5)]
    assert summary.bags_per_hour == pytest.approx(5 * 3600 / summary.seconds)


def test_each_volume_is_written_while_the_next_is_computed(scans, monkeypatch):
    begun, overlaps, progress, save = [], [], threading.Condition(), Result.save
    solve = Prepared.solve

    def watched_reconstruct(*arguments, **options):
        with progress:
            begun.append(None)
            progress.notify_all()
        return solve(*arguments, **options)

    def patient_save(result, path, **options):
        with progress:
            overlaps.append(progress.wait_for(lambda: len(begun) >= min(int(path.stem[-1]) + 2, len(scans)), 10))
        save(result, path, **options)

    monkeypatch.setattr(Prepared, "solve", watched_reconstruct)
    monkeypatch.setattr(Result, "save", patient_save)
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **LOOPBACK
    ) as one:
        batch(scans, "out", grid=GRID, scheduler=one, device="cpu", **SETTINGS)
    assert overlaps == [True] * 5
    assert_reconstructed(scans)


def test_folders_of_two_energies_are_paired_by_name_and_each_has_its_tube(tmp_path, monkeypatch, cluster, capsys):
    monkeypatch.chdir(tmp_path)
    for name, metal in (("a.h5", 0), ("b.h5", 1)):
        bag = simulate_bag("tiny", view_fraction=0.25, metal=metal, spectrum=140, second_spectrum=80)
        for folder, scan in (("high", bag.scan), ("low", bag.second_scan)):
            Path(folder).mkdir(exist_ok=True)
            Scan(scan.counts, scan.blank, scan.geometry).save(f"{folder}/{name}")
    flags = ["--kvp", 140, "--kvp", 80, "--scheduler", cluster.scheduler_address, "--device", "cpu", *FLAGS]
    assert jsct("batch", "high", "--second", "low", "-o", "out", *flags) == 0
    expected = decompose(
        [load_scan("high/b.h5", kvp=140), load_scan("low/b.h5", kvp=80)], GRID, device="cpu", **SETTINGS
    )
    np.testing.assert_array_equal(load_maps("out/b.h5").heavy, expected.heavy)
    Path("low/a.h5").rename("low/c.h5")
    assert jsct("batch", "high", "--second", "low", "-o", "out", *flags) == 1
    assert "a.h5 is not in each of high and low" in capsys.readouterr().err


def test_a_warning_is_filed_under_its_own_bag(scans, cluster):
    with h5py.File(scans[1], "r+") as file:
        counts = file["exchange/data"][...].astype(np.float32)
        counts[3, 1, 5] = np.nan
        attributes = dict(file["exchange/data"].attrs)
        del file["exchange/data"]
        file.create_dataset("exchange/data", data=counts).attrs.update(attributes)
    summary = batch(scans[:3], "out", grid=GRID, scheduler=cluster, device="cpu", **SETTINGS)
    assert [any("left out" in text for text in bag.warnings) for bag in summary.done] == [False, True, False]


@pytest.fixture
def workers(monkeypatch):
    """Three, named 0 to 2, in this process. They take no time over a bag, unless they are told to fail."""

    def pretend(scans):
        name, (bag,) = distributed.get_worker().name, scans
        attempts.append((name, bag))
        if running.fails(name, bag):
            raise DeviceError(f"worker {name} has no GPU")
        return Result(np.zeros(GRID.shape), GRID, settings={"device": "cpu"})

    attempts = []
    monkeypatch.setattr(worker, "load_scan", lambda path: path.stem)
    monkeypatch.setattr(
        worker, "Prepared", lambda scans, *_: SimpleNamespace(solve=partial(pretend, scans), remove_parts=list)
    )
    with distributed.LocalCluster(n_workers=3, processes=False, protocol="tcp", **LOOPBACK) as running:
        running.attempts, running.fails = attempts, lambda name, bag: False
        yield running


NAMES = [f"bag{index}" for index in range(12)]


@pytest.mark.parametrize(
    ("fails", "failed"),
    [
        (lambda name, bag: name == 1, []),
        (lambda name, bag: name != 2 or bag == "bag5", ["bag5"]),
        (lambda name, bag: bag in NAMES[:7], NAMES[:7]),
        (lambda name, bag: True, NAMES),
    ],
    ids=["one worker", "two workers and a bag", "bags", "all"],
)
def test_a_failing_worker_is_retired_and_costs_no_bag(workers, tmp_path, caplog, fails, failed):
    workers.fails = fails
    summary = batch([tmp_path / f"{name}.h5" for name in NAMES], tmp_path / "out", scheduler=workers)
    assert [outcome.input.stem for outcome in summary.failed] == failed
    assert all("has no GPU" in outcome.error for outcome in summary.failed)
    assert len(summary.done) == 12 - len(failed) and len(set(workers.attempts)) == len(workers.attempts)
    if not failed:
        assert sum(name == 1 for name, _ in workers.attempts) == 2
        assert "the worker 1 at" in caplog.text and "no more work" in caplog.text


@pytest.mark.parametrize("odd", [{0}, {0, 1, 2}, {"scheduler"}], ids=str)
def test_whoever_has_another_version_is_named(workers, tmp_path, caplog, monkeypatch, odd):
    from jsct_gpu.execution import dask_workers

    def find(dask_worker=None):
        return "0.0.1" if getattr(dask_worker, "name", "scheduler") in odd else __version__

    assert dask_workers._version_finder()() == __version__
    monkeypatch.setattr(dask_workers, "_version_finder", lambda: find)
    monkeypatch.setattr(dask_workers, "_WAIT_FOR_A_MATCH", 0)
    inputs = [tmp_path / f"{name}.h5" for name in NAMES[:4]]
    if odd == {0}:
        assert len(batch(inputs, tmp_path / "out", scheduler=workers).done) == 4
        assert re.search(r"the worker 0 at \S+ gets no work: it has jsct_gpu 0\.0\.1", caplog.text)
    else:
        with pytest.raises(JsctError, match=rf"the (scheduler|worker 2) at \S+ has jsct_gpu 0\.0\.1.*{__version__}"):
            batch(inputs, tmp_path / "out", scheduler=workers)
    assert not odd & {name for name, _ in workers.attempts}


def test_ctrl_c_stops_the_batch_and_its_workers(scans):
    with started("batch", "scans", "-o", "out", "--device", "cpu", *FLAGS, "--passes", 100) as process:
        wait_until(Path("out/bag0.h5").exists, process)
        family = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        message = process.communicate(timeout=PATIENCE)[1]
        assert process.returncode == 130 and "Traceback" not in message, message
        left = psutil.wait_procs(family, timeout=5)[1]
        assert all(child.status() == psutil.STATUS_ZOMBIE for child in left)
    assert 0 < len([load_result(path) for path in Path("out").glob("bag*")]) < 5


@pytest.mark.gpu
def test_every_gpu_gets_work(scans):
    import cupy

    scans = scans[:3]
    gpus = min(cupy.cuda.runtime.getDeviceCount(), len(scans))
    summary = batch(scans, "out", grid=GRID, projector="native", **SETTINGS)
    assert not summary.failed, summary
    used = {load_result(outcome.output).settings["device"] for outcome in summary.done}
    assert used == {f"cuda:{index}" for index in range(gpus)}
    assert_reconstructed(scans, tolerance=0.02)


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_file_that_a_scan_links_to_is_not_taken_for_its_output(scans, overwrite):
    with h5py.File("bag0.nxs", "w") as file:
        file["exchange"] = h5py.ExternalLink(str(scans[0]), "exchange")
    with pytest.raises(InputError, match=r"bag0\.h5 is an input"):
        batch("bag0.nxs", "scans", overwrite=overwrite)


def test_a_folder_is_one_scan_if_it_holds_images(tmp_path):
    for name in (
        "images/0.tif",
        "images/1.TIF",
        "images/log.h5",
        "bags/b.nxs",
        "bags/a.h5",
        "bags/a.png",
        "bags/.c.h5",
    ):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    found = find_scans([tmp_path / "images", tmp_path / "bags", tmp_path / "bags/a.h5"])
    assert found == [(tmp_path / name,) for name in ("images", "bags/a.h5", "bags/b.nxs")]


@pytest.mark.parametrize(
    ("inputs", "arguments", "message"),
    [
        ([], {}, "at least one scan"),
        (["a/bag.h5", "b/bag.nxs"], {}, "would both be written"),
        (["out/bag.h5"], {"overwrite": True}, "is an input"),
        (["bag.h5"], {"format": "jpg"}, "extension"),
        (["bag.h5"], {"pases": 3}, "Did you mean 'passes'"),
        (["bag.h5"], {"scan_options": {"centre": 3}}, "Did you mean 'center'"),
        (["bag.h5"], {"checkpoint": "run"}, "checkpoint"),
        (["bag.h5"], {"workers": 0}, "workers is 0"),
        (["bag.h5"], {"workers": 2, "scheduler": "scheduler.json"}, "has its own"),
        (["bag.h5"], {"scheduler": "scheduler.json"}, "Start the scheduler first"),
    ],
)
def test_a_batch_that_cannot_work_is_refused_at_once(inputs, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        batch(inputs, "out", **arguments)
