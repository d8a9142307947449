import numpy as np
import pytest
from PIL import Image

from jsct_gpu import Geometry, Grid, Result, Scan
from tests.cli.running import jsct
from tests.scanning import BLANK, COUNTS, FLAT, FRAMES, write_exchange, write_folder


@pytest.fixture
def info(capsys):
    def info(*words, status=0):
        assert jsct("info", *words) == status
        lines = (line.partition(":") for line in capsys.readouterr().out.splitlines())
        return {topic: text.strip() for topic, _, text in lines}

    return info


def test_what_was_understood_of_a_scan(info, tmp_path):
    flat, frames = FLAT.copy(), FRAMES.copy()
    flat[2, 7], frames[11] = 0, 0
    said = info(write_exchange(tmp_path / "scan.h5", data=frames, data_white=flat), "--center", 16.5, "--pixel-size", 2)
    assert (said["format"], said["flats"], said["axis"]) == ("Data Exchange", "1", "column 16.50")
    assert said["angles"] == "0 to 172.5 degrees, typically 7.5 apart"
    assert said["coverage"] == "70 mm across, z from -6 to 6 mm"
    assert (said["bad pixels"], said["lost frames"]) == ("1, at (row, column) (2, 7)", "1, at view 11")
    assert "reconstructing needs" in said["memory"] and "gap" not in said


def test_gaps_in_coverage_and_a_picture(info, tmp_path):
    helix = Geometry.helical(
        views=24, views_per_turn=8, feed_per_turn=-12, source_to_axis=100, source_to_detector=200,
        detector_shape=(6, 35), pixel_size=1, curved=True,
    )  # fmt: skip
    Scan(COUNTS, BLANK, helix).save(tmp_path / "scan.h5")
    said = info(tmp_path / "scan.h5", "-o", tmp_path / "scan.png")
    assert said["source"] == "100 mm from the axis, 200 mm from the detector"
    assert said["feed"].startswith("-12 mm a turn") and "pitch of 4" in said["gap"]
    assert np.asarray(Image.open(tmp_path / "scan.png").convert("L")).std() > 30
    assert info(tmp_path / "scan.h5", "-o", tmp_path / "scan.png", status=1) == {}


def test_too_few_directions(info, tmp_path):
    assert "no view looks along 65 of 180" in info(write_exchange(tmp_path / "scan.h5"), "--angles", "0:120")["gap"]


def test_what_was_understood_is_said_before_an_error(info, tmp_path):
    assert info(write_folder(tmp_path / "scan"), status=1)["projections"].startswith("24 of 6 x 35 pixels")


def test_a_result_whose_text_stays_text(info, tmp_path):
    settings = {"algorithm": "sa-js", "note": "\x1b[2J\nformat: other"}
    Result(np.ones((2, 3, 4), np.float32), Grid((2, 3, 4), (3, 2, 1)), settings=settings).save(tmp_path / "result.h5")
    said = info(tmp_path / "result.h5")
    assert said["grid"].startswith("2 x 3 x 4 voxels (z, y, x) of 3 x 2 x 1 mm")
    assert (said["format"], said["note"]) == ("jsct-gpu result", r"\x1b[2J\nformat: other")
