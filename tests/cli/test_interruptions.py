"""Real processes, killed and signalled in mid-run."""

import os
import random
import resource
import signal
import time
from pathlib import Path

import nibabel
import numpy as np
import pytest

from jsct_gpu import load_result
from jsct_gpu.simulate import simulate_bag
from tests.cli.running import PATIENCE, jsct, started, wait_until

PASSES = 120
CHECKPOINT = Path("run.checkpoint")


@pytest.fixture(autouse=True)
def folder_with_a_scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate_bag("tiny", view_fraction=0.5).scan.save("scan.h5")


def command(output, *more):
    settings = f"--shape 10 18 30 --voxel-size 32 --subsets 8 --device cpu --passes {PASSES}"
    return ["reconstruct", "scan.h5", "-o", output, *settings.split(), *more]


def saved_at():
    return CHECKPOINT.stat().st_mtime_ns if CHECKPOINT.exists() else None


def assert_same_run(path, other):
    result, expected = load_result(path), load_result(other)
    assert result.volume.tobytes() == expected.volume.tobytes()
    assert [record.change for record in result.history] == [record.change for record in expected.history]


@pytest.mark.parametrize("algorithm", ["sa-js", "vr-js"])
def test_a_run_killed_at_random_moments_resumes_to_the_same_bits(algorithm, capsys):
    assert jsct(*command("whole.h5", "--algorithm", algorithm)) == 0
    resumable, moments = command("out.h5", "--algorithm", algorithm, "--checkpoint", CHECKPOINT), random.Random(0)
    for _ in range(3):
        before = saved_at()
        with started(*resumable) as process:
            wait_until(lambda before=before: saved_at() != before, process)
            time.sleep(moments.uniform(0, 0.06))
            process.kill()
        assert not Path("out.h5").exists()
    capsys.readouterr()
    assert jsct(*resumable) == 0
    assert f" 2/{PASSES} passes" not in capsys.readouterr().err, "it started afresh"
    assert_same_run("out.h5", "whole.h5")
    assert sorted(os.listdir()) == ["out.h5", CHECKPOINT.name, "scan.h5", "whole.h5"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_run_and_stops_cleanly(stop, capsys):
    assert jsct(*command("whole.h5")) == 0
    # No save is due, so the file can only come from the signal.
    resumable = command("out.h5", "--checkpoint", CHECKPOINT, "--checkpoint-every", 10 * PASSES)
    with started(*resumable) as process:
        next(line for line in process.stderr if "left" in line)
        process.send_signal(stop)
        message = process.stderr.read()
        assert process.wait(PATIENCE) == 128 + stop
    assert "the same command resumes it" in message and "Traceback" not in message
    assert sorted(os.listdir()) == [CHECKPOINT.name, "scan.h5", "whole.h5"]

    saved = CHECKPOINT.read_bytes()
    assert jsct(*resumable, "--seed", 1) == 1
    assert "seed" in capsys.readouterr().err.rpartition("error:")[2]
    assert CHECKPOINT.read_bytes() == saved
    assert jsct(*resumable) == 0
    assert_same_run("out.h5", "whole.h5")


def test_a_full_disk_leaves_the_previous_checkpoint_whole():
    resumable = command("out.h5", "--checkpoint", CHECKPOINT)
    with started(*resumable) as process:
        wait_until(saved_at, process)
        process.terminate()
        process.wait(PATIENCE)
    saved = CHECKPOINT.read_bytes()
    room = (len(saved) // 2,) * 2
    with started(*resumable, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, room)) as process:
        message = process.communicate(timeout=PATIENCE)[1]
    assert "disk is full" in message and "Traceback" not in message
    assert CHECKPOINT.read_bytes() == saved
    assert not [name for name in os.listdir() if "partial" in name]


def test_a_kill_while_the_output_is_written_leaves_the_old_one():
    folder = Path("volumes")
    folder.mkdir()
    output = folder / "out.nii.gz"  # compressing takes long enough to be caught at it
    output.write_text("old")
    words = ["reconstruct", "scan.h5", "-o", output, "--overwrite", "--device", "cpu", "--passes", 1, "--subsets", 1]
    words += ["--shape", 64, 120, 200, "--voxel-size", 5, "--initial", 0.001]

    def writing():
        try:
            return any(path.stat().st_size > 1000 for path in folder.iterdir())
        except FileNotFoundError:
            return False

    with started(*words) as process:
        wait_until(writing, process)
        process.kill()
    assert output.read_bytes() == b"old" or np.isfinite(nibabel.load(output).get_fdata()).all()
    assert jsct(*words) == 0
    assert os.listdir(folder) == [output.name]
