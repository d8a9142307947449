"""Flags that are given once for each scan or output."""

import numpy as np
import pytest

from jsct_gpu import decompose, load_maps, load_scan
from tests.beams import GRID, tube_scan
from tests.cli.running import jsct

RUN = ["--shape", *GRID.shape, "--voxel-size", 2, "--passes", 3, "--algorithm", "vr-js", "--device", "cpu"]
pytestmark = pytest.mark.filterwarnings("ignore::jsct_gpu.JsctWarning")


@pytest.fixture(autouse=True)
def _two_scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tube_scan(140).save("high.h5")
    tube_scan(80).save("low.h5")


def test_each_scan_gets_its_own_and_each_output_is_written():
    flags = "--center 47 --center 48.5 --smoothing 1 --smoothing 3 -o a.h5 -o b.nii"
    assert jsct("decompose", "high.h5", "low.h5", *flags.split(), *RUN) == 0
    scans = [load_scan("high.h5", center=47), load_scan("low.h5", center=48.5)]
    expected = decompose(scans, GRID, smoothing=[1, 3], passes=3, algorithm="vr-js", device="cpu")
    np.testing.assert_array_equal(load_maps("a.h5").electron_density, expected.electron_density)
    assert jsct("convert", "b.nii", "c.tif") == 0


@pytest.mark.parametrize(
    ("flags", "words"), [("--center 1 " * 3 + "-o a.h5", "3 values"), ("-o a.h5 -o ./a.h5", "twice")]
)
def test_too_many_are_refused(flags, words, capsys):
    assert jsct("decompose", "high.h5", "low.h5", *flags.split(), *RUN) == 1
    assert words in capsys.readouterr().err
