"""An output appears whole or not at all, and harms nothing."""

import os
import subprocess
import sys

import numpy as np
import pytest

from jsct_gpu import Grid, InputError, Result, Scan, load_result
from jsct_gpu.files.atomic import atomic_path, check_output
from tests.scanning import BLANK, COUNTS, GEOMETRY

RESULT = Result(np.ones((2, 3, 4), np.float32), Grid((2, 3, 4), 1))
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links, limits and signals")


def python(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, timeout=180)


@pytest.mark.parametrize("item", [RESULT, Scan(COUNTS, BLANK, GEOMETRY)], ids=["result", "scan"])
def test_a_file_is_replaced_only_on_request(tmp_path, item):
    (path := tmp_path / "out.h5").write_text("precious")
    with pytest.raises(InputError, match="--overwrite"):
        item.save(path)
    assert path.read_text() == "precious"
    item.save(path, overwrite=True)
    assert path.read_bytes()[1:4] == b"HDF" and os.listdir(tmp_path) == ["out.h5"]


def test_a_file_that_appears_during_the_write_is_kept(tmp_path):
    with pytest.raises(InputError, match="already exists"), atomic_path(tmp_path / "out.h5") as temporary:
        temporary.write_text("ours")
        (tmp_path / "out.h5").write_text("theirs")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]


@posix
@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_known_under_another_name(tmp_path, link):
    (tmp_path / "scan.h5").write_text("scan")
    link(tmp_path / "scan.h5", tmp_path / "alias.h5")
    with pytest.raises(InputError, match="is the input"):
        check_output(tmp_path / "alias.h5", overwrite=True, inputs=[tmp_path / "scan.h5"])


@posix
@pytest.mark.parametrize(
    ("name", "message"),
    [("none/out.h5", "no folder"), ("folder.h5", "is a folder"), ("pipe.h5", "pipe"), ("x" * 300 + ".h5", "too long")],
    ids=lambda value: value[:12],
)
def test_what_cannot_be_written_is_found_in_advance(tmp_path, name, message):
    (tmp_path / "folder.h5").mkdir()
    os.mkfifo(tmp_path / "pipe.h5")
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name, overwrite=True)


@pytest.mark.skipif(os.name != "posix" or os.geteuid() == 0, reason="root may write anywhere")
def test_a_read_only_folder_is_found_in_advance(tmp_path):
    (tmp_path / "locked").mkdir(0o500)
    with pytest.raises(InputError, match="Permission denied"):
        check_output(tmp_path / "locked/out.h5")


@posix
def test_a_full_disk_leaves_the_old_file_whole_in_every_format(tmp_path):
    names = [f"out.{ending}" for ending in ("h5", "tif", "nii", "nii.gz", "dcs", "png")]
    for name in names:
        (tmp_path / name).write_text("old")
    code = f"""
import resource, matplotlib.figure, numpy, jsct_gpu as jsct
result = jsct.Result(numpy.random.default_rng(0).random((40, 40, 40)), jsct.Grid(40, 1))
resource.setrlimit(resource.RLIMIT_FSIZE, (10000, 10000))
for name in {names}:
    try:
        result.save(name, overwrite=True)
    except jsct.JsctError as error:
        print(error)
"""
    run = python(code, tmp_path)
    assert (run.returncode, run.stdout.count("the disk is full")) == (0, len(names)), run.stdout + run.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(names, "old")


@posix
def test_a_killed_writer_leaves_no_output_and_its_remains_are_cleared(tmp_path):
    code = """
import os
from jsct_gpu.files.atomic import atomic_path
with atomic_path("out.h5") as temporary:
    temporary.write_text("half")
    os.kill(os.getpid(), 9)
"""
    assert python(code, tmp_path).returncode == -9
    assert [name[0] for name in os.listdir(tmp_path)] == ["."]
    RESULT.save(tmp_path / "out.h5")
    assert os.listdir(tmp_path) == ["out.h5"] and load_result(tmp_path / "out.h5").grid == RESULT.grid
