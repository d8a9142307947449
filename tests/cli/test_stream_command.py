import json
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pydicom
import pytest

from jsct_gpu import load_maps, load_result
from jsct_gpu.simulate import pack_bag, rasterize
from jsct_gpu.simulate.belt import belt_grids
from tests.cli.running import jsct, started, wait_until
from tests.scanners import distance

BELT = ["--belt", 3, "--preset", "tiny", "--metal", 0, "--view-fraction", 0.5]
RUN = ["--shape", 20, 36, 60, "--voxel-size", 16, "--algorithm", "vr-js", "--passes", 5, "--device", "cpu"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_three_bags(spoiled=()):
    paths = sorted(Path("out").glob("bag-*"))
    assert [path.name for path in paths] == [f"bag-000{n}.h5" for n in (1, 2, 3)]
    for seed, (path, place) in enumerate(zip(paths, belt_grids("tiny", 3), strict=True)):
        found, shapes = load_result(path), pack_bag(place, seed=seed, metal=0)
        truth = rasterize(shapes, found.grid)
        assert truth.sum() == pytest.approx(rasterize(shapes, place).sum(), rel=1e-3), "a part is cut off"
        assert bool(found.settings["lost"]) == (seed in spoiled)
        assert seed in spoiled or np.corrcoef(found.volume.ravel(), truth.ravel())[0, 1] > 0.85


def test_a_growing_file_is_followed_to_its_end(capsys):
    with started("simulate", "-o", "belt.h5", *BELT, "--speed", 500) as feeder:
        assert jsct("stream", "belt.h5", "-o", "out", *RUN, "--linger", 0) == 0
        assert feeder.wait() == 0
    out, err = capsys.readouterr()
    assert "3 bags in all; the belt has ended" in out and "lag: " in err
    assert_three_bags()


def test_after_a_kill_no_bag_is_lost_or_written_twice(capsys):
    assert jsct("simulate", "-o", "all", *BELT) == 0
    shutil.copytree("all", "belt", ignore=lambda _, names: [name for name in names if not "p" < name < "piece-000020"])
    with started("stream", "belt", "-o", "out", *RUN) as process:
        wait_until(
            lambda: Path("out/bag-0001.h5").exists() and '"bags": 1' in Path("out/stream.json").read_text(), process
        )
        process.send_signal(signal.SIGKILL)
    written = Path("out/bag-0001.h5").stat().st_mtime_ns
    assert (
        jsct("stream", "belt", "-o", "out", *RUN, "--wait", 0) == 3
        and "fell silent within a bag" in capsys.readouterr().err
    )
    shutil.copytree("all", "belt", dirs_exist_ok=True)
    assert (
        jsct("stream", "belt", "-o", "out", *RUN, "--smoothing", 2) == 1
        and "smoothing differs" in capsys.readouterr().err
    )
    assert jsct("stream", "belt", "-o", "out", *RUN) == jsct("stream", "belt", "-o", "out", *RUN) == 0
    assert Path("out/bag-0001.h5").stat().st_mtime_ns == written
    assert_three_bags()


def test_missing_damaged_and_late_pieces_are_reported(capsys, monkeypatch):
    monkeypatch.setattr("jsct_gpu.preparation.following.follower._PATIENCE_SECONDS", 0.2)
    assert jsct("simulate", "-o", "belt", *BELT) == 0
    Path("belt/piece-000016.h5").write_bytes(b"\x89HDF\r\n\x1a\n cut off")
    for name in ("piece-000019.h5", "END"):
        Path("belt", name).rename(name)

    def deliver_late():
        wait_until(Path("out/bag-0002.h5").exists)
        for name in ("piece-000019.h5", "END"):
            Path(name).rename(Path("belt", name))

    with ThreadPoolExecutor(1) as pool:
        pool.submit(deliver_late)
        assert jsct("stream", "belt", "-o", "out", *RUN) == 3
    out, err = capsys.readouterr()
    assert all(words in err for words in ("piece 16 is damaged", "piece 19 is missing", "piece 19 came too late"))
    assert out.count("INCOMPLETE") == 1
    assert_three_bags(spoiled=[1])


def test_two_sources_give_maps_and_go_on_after_a_silence(capsys):
    assert jsct("simulate", "-o", "all", "--second", "low.h5", *BELT) == 0
    shutil.copytree("all", "high", ignore=lambda _, names: [name for name in names if not "p" < name < "piece-000016"])
    assert jsct("stream", "high", "low.h5", "-o", "out", *RUN, "--wait", 0) == 3
    assert "fell silent within a bag" in capsys.readouterr().err and not Path("out/bag-0002.h5").exists()
    shutil.copytree("all", "high", dirs_exist_ok=True)
    assert jsct("stream", "high", "-o", "out", *RUN) == 1 and "second source differs" in capsys.readouterr().err
    assert jsct("stream", "high", "low.h5", "-o", "out", *RUN, "--linger", 0) == 0
    assert jsct("stream", "all", "low.h5", "-o", "at once", *RUN, "--linger", 0) == 0
    for number in (1, 2, 3):
        resumed, steady = (load_maps(f"{folder}/bag-000{number}.h5") for folder in ("out", "at once"))
        assert resumed.grid == steady.grid and distance(resumed.at(70), steady.at(70)) < 0.05
        assert resumed.settings["scans"][1]["strength"] == steady.settings["scans"][1]["strength"]


def test_a_source_in_the_output_folder_is_not_written_over(capsys):
    assert jsct("stream", "bag-0001.h5", "-o", ".", "--overwrite") == 1 and "replace it" in capsys.readouterr().err


def test_a_source_that_never_comes_is_an_error(capsys):
    assert jsct("stream", "nowhere", "-o", "out", "--wait", 0) == 1 and "no views came" in capsys.readouterr().err


def test_each_bag_gets_its_objects_and_its_own_identifier_and_overwrite_leaves_none():
    assert jsct("simulate", "-o", "belt", *BELT[2:], "--belt", 2) == 0
    assert jsct("stream", "belt", "-o", "out", *RUN, "--format", "dcs", "--objects") == 0
    assert len({pydicom.dcmread(f"out/bag-000{n}.dcs").PatientID for n in (1, 2)}) == 2
    for n, place in enumerate(belt_grids("tiny", 2), 1):
        listed = json.loads(Path(f"out/bag-000{n}.objects.json").read_text())["objects"]
        assert 0 < max(abs(own["center"][0] - place.center[0]) for own in listed) < 160
    for ending in ("zarr", "h5"):
        assert jsct("stream", "belt", "-o", "out", *RUN, "--format", ending, "--overwrite") == 0
        assert sorted(path.name for path in Path("out").glob("bag*")) == [f"bag-000{n}.{ending}" for n in (1, 2)]
