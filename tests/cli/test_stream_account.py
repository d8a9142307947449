"""Every view that arrives ends in a written bag, in empty belt, or in a reported loss."""

import json
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image

from jsct_gpu import Grid, Maps, Result, load_maps, load_result
from jsct_gpu.files.locks import alone_in
from jsct_gpu.simulate import Box
from tests import belts
from tests.cli.running import jsct
from tests.rough_belts import (
    HARMFUL,
    HARMLESS,
    LIMIT,
    PITCH,
    RUN,
    RoughBelt,
    bag,
    error,
    measured,
    saved,
    steady,
    write,
)

QUICK = [*RUN, "--passes", 3]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jsct_gpu.preparation.following.follower._PATIENCE_SECONDS", 0)


def names():
    return sorted(path.name for path in Path("out").glob("bag-*"))


def events(capsys, kind):
    return [event for event in map(json.loads, capsys.readouterr().out.splitlines()) if event["event"] in kind]


@pytest.mark.parametrize("seed", range(6))
def test_with_random_faults_and_interruptions_each_bag_is_whole_or_reported(seed, capsys):
    belt = RoughBelt(5, seed, HARMLESS + HARMFUL * (seed > 0))
    for stop in sorted(np.random.default_rng(seed).integers(3, belt.pieces, 2 - seed % 3)):
        belt.deliver(Path("belt"), stop)
        assert jsct("stream", "belt", "-o", "out", *RUN, "--json", "--wait", 0) in (0, 3)
    belt.deliver(Path("belt"))
    assert jsct("stream", "belt", "-o", "out", *RUN, "--json") == (3 if belt.harmed else 0)
    belt.judged(Path("out"))
    told, ledger = events(capsys, ("bag", "loss")), json.loads(Path("out/stream.json").read_text())
    assert {Path(event.get("file", "")).name for event in told} >= set(names())
    assert sum(event["event"] == "loss" for event in told) == ledger["losses"]
    assert len(belt.harmed) <= ledger["losses"] <= len(belt.harmed) + belt.faults.count("stuck")
    assert all(event["lag_mm"] >= 0 for event in told)


@pytest.mark.parametrize("back", [1.5, 6])
def test_a_belt_that_first_backs_up_loses_no_bag(back):
    z = np.concatenate([-steady(back / 6), steady(2 + back / 6) - back * belts.HEIGHT])
    assert jsct("stream", saved("belt.h5", *measured(z, conveyor=[])), "-o", "out", *RUN) == 0
    assert [error(load_result(f"out/{name}"), n) < LIMIT for n, name in enumerate(names())] == [True, True]


def test_bags_that_are_cut_by_the_start_and_the_end_are_marked(capsys):
    source = saved("belt.h5", *measured(PITCH / 2 + steady(2), conveyor=[]))
    assert jsct("stream", source, "-o", "out", *QUICK, "--json") == 3
    assert [event["faults"] for event in events(capsys, ["bag"])] == [["it is cut"], [], ["it is cut"]]
    assert [bool(load_result(f"out/{name}").settings["lost"]) for name in names()] == [True, False, True]


def test_what_casts_a_shadow_and_is_in_no_bag_is_a_loss(capsys):
    source = saved("belt.h5", *measured(steady(1), lambda number: [Box((48, 0, 40), (30, 10, 10), 0.05)], []))
    assert jsct("stream", source, "-o", "out", *QUICK, "--shape", 1, 8, 8, "--json") == 3
    (loss,) = events(capsys, ("bag", "loss"))
    assert "in no bag" in loss["reason"] and loss["z_mm"] == pytest.approx([26, 70], abs=6)


def _is_marked(path):
    readers = {
        ".h5": lambda: h5py.File(path).attrs.get("incomplete", ""),
        ".tif": lambda: tifffile.TiffFile(path).imagej_metadata.get("Info", ""),
        ".nii": lambda: nibabel.load(path).header["descrip"],
        ".dcs": lambda: pydicom.dcmread(path).AcquisitionStatus,
        ".png": lambda: Image.open(path).text.get("Warning", ""),
    }
    return "INCOMPLETE" in str(readers[path.suffix]())


@pytest.mark.parametrize("maps", [False, True])
@pytest.mark.parametrize("ending", ["h5", "tif", "nii", "dcs", "png"])
def test_every_format_says_that_a_bag_is_incomplete(ending, maps):
    volume, grid = np.full((3, 4, 5), 0.02, np.float32), Grid((3, 4, 5), 1.0)
    for lost in ([], [[0.0, 1.0]]):
        beams = {"materials": ("water", "iron"), "energies_kev": (80.0, 50.0)}
        settings = {"settings": {"lost": lost}}
        made = Maps(volume, volume, grid, **beams, **settings) if maps else Result(volume, grid, **settings)
        made.save(path := Path(f"{len(lost)}.{ending}"))
        assert _is_marked(path) == bool(lost)


def test_one_source_may_hold_both_energies():
    scans = belts.two_tubes(belts.bag(0, 40), belts.scanner(7))
    with h5py.File("belt.h5", "w") as file:
        for name, scan in zip(("high", "low"), scans, strict=True):
            write(group := file.create_group(name), scan.counts, scan.geometry.vectors)
            group["spectrum/energies_kev"], group["spectrum/weights"] = (
                scan.spectrum.energies_kev,
                scan.spectrum.weights,
            )
            scan.save(f"{name}.h5")
    Path("pieces").mkdir(), Path("pieces/END").touch(), Path("pieces/1.h5").hardlink_to("belt.h5")
    for output, sources in {"out": ["high.h5", "low.h5"], "file": ["belt.h5"], "folder": ["pieces"]}.items():
        assert jsct("stream", *sources, "-o", output, *QUICK) == 0
        found = load_maps(f"{output}/bag-0001.h5").electron_density
        np.testing.assert_allclose(found, load_maps("out/bag-0001.h5").electron_density, atol=0.02)


def test_the_conveyor_may_be_given_as_a_scan():
    saved("empty.h5", *measured(steady(0.4), lambda number: [], seed=1))
    source = saved("belt.h5", *measured(18 + steady(0.63)))  # with too little air to learn it from
    assert jsct("stream", source, "-o", "out", *RUN, "--empty-belt", "empty.h5") == 0
    assert names() == ["bag-0001.h5"] and error(load_result("out/bag-0001.h5"), 0) < LIMIT


def test_a_folder_knows_its_belt_and_has_one_stream_at_a_time(capsys):
    counts, vectors = measured(steady(2), conveyor=[])
    for views in (240, 480):  # the same belt goes on
        assert jsct("stream", saved("belt.h5", counts[:views], vectors[:views]), "-o", "out", *QUICK) == 0
    saved("belt.h5", *measured(steady(2), lambda number: bag(1) * number, [], seed=1))
    assert jsct("stream", "belt.h5", "-o", "out", *QUICK) == 1 and "another belt" in capsys.readouterr().err
    with alone_in(Path("out"), "stream"):
        assert jsct("stream", "belt.h5", "-o", "out", *QUICK, "--overwrite") == 1
    assert "another stream is writing" in capsys.readouterr().err
    assert jsct("stream", "misspelt.h5", "-o", "out", *QUICK, "--overwrite", "--wait", 0) == 1
    assert names() == ["bag-0001.h5", "bag-0002.h5"]
    Path("out/notes.txt").touch()
    assert jsct("stream", "belt.h5", "-o", "out", *QUICK, "--overwrite", "--format", "tif") == 0
    assert names() == ["bag-0001.tif"] and Path("out/notes.txt").exists()


def test_a_belt_in_one_piece_is_known_again(capsys):
    Path("belt").mkdir(), Path("belt/END").touch()
    for seed, status in enumerate((0, 1)):
        saved("belt/1.h5", *measured(steady(1), conveyor=[], seed=seed))
        assert jsct("stream", "belt", "-o", "out", *QUICK) == status
    assert "another belt" in capsys.readouterr().err


def test_a_new_belt_with_later_names_is_not_taken_for_what_is_finished():
    Path("belt").mkdir(), Path("belt/END").touch()
    for day in (1, 2):
        for old in Path("belt").glob("*.h5"):
            old.unlink()
        for k, own in enumerate(zip(*(np.split(each, 6) for each in measured(steady(1), conveyor=[])), strict=True)):
            saved(f"belt/2025030{day}T10150{k}.h5", *own)
        assert jsct("stream", "belt", "-o", "out", *QUICK) == (0, 3)[day - 1]
    first, second = (load_result(f"out/{name}").volume.sum() for name in names())
    assert second == pytest.approx(first, rel=0.02)


def test_a_stream_that_falls_behind_says_so(capsys):
    RoughBelt(3, 0, ["none"]).deliver(Path("belt"), 20)
    jsct("stream", "belt", "-o", "out", *QUICK, "--json", "--wait", 0)
    behind, caught_up = events(capsys, ("behind", "caught up"))
    assert (behind["event"], caught_up["event"]) == ("behind", "caught up")
    assert behind["lag_mm"] > 8 * belts.HEIGHT and behind["unread_views"] > 4 * caught_up["unread_views"]
