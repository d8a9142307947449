"""`jsct preview`."""

import re

import pytest
from PIL import Image

from tests import laboratory
from tests.cli.running import jsct


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    files = laboratory.write_folder(tmp_path_factory.mktemp("preview") / "scan")
    return files["path"], "--geometry", files["geometry"], "--device", "cpu"


def test_the_true_axis_fits_best(scan, tmp_path, capsys):
    assert jsct("preview", *scan, "-o", tmp_path / "a.png", "--sweep", "center", "21.5:25.5:3") == 0
    misfits = dict(re.findall(r"center (\S+): misfit ([\d.]+)", capsys.readouterr().out))
    assert sorted(misfits, key=lambda value: float(misfits[value]))[0] == "23.5"
    assert len(misfits) == 3
    with Image.open(tmp_path / "a.png") as image:
        assert image.width > 2 * image.height


@pytest.mark.parametrize(
    ("sweep", "words"), [("smothing 1 2", "Did you mean"), ("smoothing 1", "2 to"), ("smoothing 1 soft", "soft")]
)
def test_a_wrong_sweep_is_named_and_nothing_is_written(scan, tmp_path, capsys, sweep, words):
    assert jsct("preview", *scan, "-o", tmp_path / "a.png", "--sweep", *sweep.split()) == 1
    assert words in capsys.readouterr().err
    assert not any(tmp_path.iterdir())
