import csv
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import jsct_gpu
from jsct_gpu import Grid, Penalty, load_result, load_scan, reconstruct
from jsct_gpu.cli import console
from jsct_gpu.cli.main import build_parser
from jsct_gpu.coverage import default_grid
from jsct_gpu.simulate import simulate_bag
from tests.cli.running import PATIENCE, jsct, started

GRID = Grid((10, 18, 30), 32.0)
SMALL = ["--shape", 10, 18, 30, "--voxel-size", 32, "--device", "cpu"]


@pytest.fixture(scope="module")
def bag():
    return simulate_bag("tiny", seed=2, view_fraction=0.5)


@pytest.fixture(autouse=True)
def folder_with_a_scan(bag, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bag.scan.save("scan.h5")


def test_demo_writes_a_scan_a_volume_close_to_the_truth_and_a_picture():
    assert jsct("demo", "-o", "new/demo", "--preset", "tiny", "--metal", 0, "--device", "cpu") == 0
    bag = simulate_bag("tiny", metal=0, aperture=2, focal_spot=1.0)
    assert np.array_equal(load_scan("new/demo/scan.h5").counts, bag.scan.counts)
    assert np.corrcoef(load_result("new/demo/result.h5").volume.ravel(), bag.truth.ravel())[0, 1] > 0.9
    assert np.asarray(Image.open("new/demo/slices.png").convert("L")).std() > 30


def test_simulate_passes_on_its_flags_and_writes_the_truth(capsys):
    flags = "--preset tiny --seed 4 --scanner stationary --photons 900 --metal 2 --view-fraction 0.25"
    assert jsct("simulate", "-o", "bag.h5", "--truth", "truth.h5", *flags.split()) == 0
    bag = simulate_bag("tiny", seed=4, scanner="stationary", photons=900, metal=2, view_fraction=0.25)
    assert np.array_equal(load_scan("bag.h5").counts, bag.scan.counts)
    assert np.array_equal(load_result("truth.h5").volume, bag.truth)
    assert "--shape 20 36 60 --voxel-size 16" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("--subsets 5 --seed 7 --smoothing 30 --no-pad", {"subsets": 5, "seed": 7, "smoothing": 30, "pad": False}),
        (
            "--algorithm os-js --strength 2e7 --delta 0.002 --neighbors 26 --initial 0.004",
            {"algorithm": "os-js", "penalty": Penalty(2e7, 0.002, 26), "initial": 0.004},
        ),
        ("--table initial --solver trust-region", {"table": "initial", "solver": "trust-region"}),
        ("--algorithm full-gd --lipschitz scaled", {"algorithm": "full-gd", "lipschitz": "scaled"}),
    ],
)
def test_reconstruct_gives_what_python_gives(bag, flags, arguments):
    assert jsct("reconstruct", "scan.h5", "-o", "out.h5", "--passes", 3, *SMALL, *flags.split()) == 0
    expected, result = reconstruct(bag.scan, GRID, passes=3, device="cpu", **arguments), load_result("out.h5")
    assert np.array_equal(result.volume, expected.volume)
    assert result.settings == expected.settings


@pytest.mark.parametrize(("flag", "padded"), [("--pad", True), ("--no-pad", False)])
def test_a_grid_that_cuts_the_bag_is_padded_or_not(flag, padded):
    cut = ["--shape", 4, 10, 12, "--voxel-size", 32, "--device", "cpu"]
    assert jsct("reconstruct", "scan.h5", "-o", "out.h5", "--passes", 1, *cut, flag) == 0
    assert np.any(load_result("out.h5").settings["padding"]) == padded


@pytest.mark.gpu
def test_reconstruct_takes_the_gpu_and_says_so(bag, capsys):
    assert jsct("reconstruct", "scan.h5", "-o", "out.h5", "--passes", 1, "--subsets", 4, *SMALL[:-2]) == 0
    assert "using cuda:0" in capsys.readouterr().err
    expected = reconstruct(bag.scan, GRID, passes=1, subsets=4, device="cpu").volume
    assert np.linalg.norm(load_result("out.h5").volume - expected) < 0.05 * np.linalg.norm(expected)


@pytest.mark.parametrize("start", ["start.h5", "start.npy"])
def test_a_run_can_start_from_a_file(bag, start):
    first = reconstruct(bag.scan, GRID, passes=2, device="cpu")
    first.save("start.h5")
    np.save("start.npy", first.volume)
    assert jsct("reconstruct", "scan.h5", "-o", "out.h5", "--passes", 1, "--initial", start, *SMALL) == 0
    expected = reconstruct(bag.scan, GRID, passes=1, initial=first.volume, device="cpu")
    assert np.array_equal(load_result("out.h5").volume, expected.volume)


@pytest.mark.parametrize("flags", ["--voxel-size 40", "--shape 6,20,20"])
def test_a_grid_given_in_part_covers_the_scanned_region(bag, flags):
    assert jsct("reconstruct", "scan.h5", "-o", "out.h5", "--passes", 1, "--device", "cpu", *flags.split()) == 0
    grid, region = load_result("out.h5").grid, default_grid(bag.scan.geometry)
    assert grid.voxel_size == (40, 40, 40) if "voxel" in flags else grid.shape == (6, 20, 20)
    extent = np.multiply(grid.shape, grid.voxel_size)
    assert extent == pytest.approx(np.multiply(region.shape, region.voxel_size), abs=20)


def test_compare_writes_a_plot_and_a_table(capsys):
    flags = "--algorithms sa-js,full-js --subsets 4 8 --passes 3 --optimum-passes 20"
    assert jsct("compare", "scan.h5", "-o", "race.png", *SMALL, *flags.split()) == 0
    with open("race.csv", newline="") as file:
        runs = [(row["algorithm"], row["subsets"], row["passes"]) for row in csv.DictReader(file)]
    assert sorted(runs) == [(*run, n) for run in [("full-js", "1"), ("sa-js", "4"), ("sa-js", "8")] for n in "123"]
    assert Image.open("race.png").format == "PNG"
    assert "full-js" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("reconstruct missing.h5 -o out.h5", "missing.h5 does not exist"),
        ("reconstruct notes.h5 -o out.h5", "notes.h5"),
        ("reconstruct scan.h5 -o scan.h5 --overwrite", "is the input"),
        ("reconstruct scan.h5 -o notes.h5", "--overwrite"),
        ("reconstruct scan.h5 -o nowhere/out.h5", "no folder"),
        ("reconstruct scan.h5 -o out.jpg", "expected one of .h5"),
        ("reconstruct scan.h5 -o out.h5 --algorithm sajs", "Did you mean 'sa-js'"),
        ("reconstruct scan.h5 -o out.h5 --passes -1", "passes is -1"),
        ("reconstruct scan.h5 -o out.h5 --shape 4 5", "--shape has 2 values"),
        ("reconstruct scan.h5 -o out.h5 --voxel-size big", "--voxel-size is 'big'"),
        ("reconstruct scan.h5 -o out.h5 --delta nan", "delta is nan"),
        ("reconstruct scan.h5 -o out.h5 --shape 90000 --voxel-size 0.001", "is free"),
        ("reconstruct scan.h5 -o out.h5 --device tpu", "expected auto, cpu, cuda"),
        ("reconstruct scan.h5 -o out.h5 --initial fbp", "--initial is 'fbp'"),
        ("reconstruct scan.h5 -o out.h5 --checkpoint-every 2", "without --checkpoint"),
        ("reconstruct scan.h5 -o out.h5 --checkpoint out.h5", "same file"),
        ("reconstruct scan.h5 -o out.h5 --checkpoint scan.h5", "is the input"),
        ("reconstruct scan.h5 -o out.h5 --checkpoint notes.h5 --voxel-size 40", "notes.h5"),
        ("simulate -o out.h5 --preset huge", "expected one of tiny"),
        ("simulate -o out.h5 --preset tiny --seed -1", "seed is -1"),
        ("simulate -o out.h5 --truth out.h5", "out.h5"),
        ("demo -o .", "scan.h5 already exists"),
        ("demo -o notes.h5", "cannot make the folder"),
        ("compare scan.h5 --algorithms sa-js best", "algorithm is 'best'"),
        ("batch scan.h5 -o . --overwrite", "is an input"),
    ],
)
def test_a_mistake_gets_a_message_and_changes_no_file(command, message, capsys):
    Path("notes.h5").write_text("not a scan")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert jsct(*command.split()) == 1
    last_error = capsys.readouterr().err.rpartition("jsct: error: ")
    assert last_error[1] and message in last_error[2]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_without_a_gpu_devices_gives_the_fix_and_cuda_does_not_fall_back():
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": "-1"}
    with (
        started("devices", env=hidden) as listing,
        started("reconstruct", "scan.h5", "-o", "out.h5", "--device", "cuda", env=hidden) as refused,
    ):
        shown, error = listing.communicate(timeout=PATIENCE)[0], refused.communicate(timeout=PATIENCE)[1]
    assert (listing.returncode, refused.returncode) == (0, 1)
    assert re.search(r"cpu: \d+ threads.*\ncuda: unusable: .*(Install|Unset)", shown)
    assert "CUDA is unusable" in error and "Traceback" not in error
    assert not Path("out.h5").exists()


@pytest.mark.gpu
def test_devices_lists_each_gpu(capsys):
    import cupy

    assert jsct("devices") == 0
    listed = re.findall(r"^cuda:(\d+): .* free of", capsys.readouterr().out, re.MULTILINE)
    assert listed == [str(index) for index in range(cupy.cuda.runtime.getDeviceCount())]


def test_progress_is_shown_unless_quiet(capsys):
    jsct("reconstruct", "scan.h5", "-o", "out.h5", "--passes", 3, *SMALL)
    assert re.search(r"2/3 passes, \d\d:\d\d left", capsys.readouterr().err)
    jsct("reconstruct", "scan.h5", "-o", "out.h5", "--passes", 3, *SMALL, "--overwrite", "--quiet")
    assert "passes" not in capsys.readouterr().err


def test_a_terminal_gets_a_bar_whose_time_left_follows_the_rate(monkeypatch):
    terminal, clock = io.StringIO(), iter([100.0, 130.0])
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(console, "monotonic", clock.__next__)
    with console.clean_messages(quiet=False), console.ProgressBar("passes") as bar:
        bar.show("resumed", 10, 20)
        bar.show("resumed", 12, 20)
    assert re.search(r"60%\|.*\| 12/20 passes, 02:00 left", terminal.getvalue())


def test_importing_and_help_load_no_heavy_library():
    code = "import sys, jsct_gpu.cli.main as cli; cli.build_parser(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"cupy", "astra", "matplotlib", "distributed", "numba"} & set(loaded)
    assert all(getattr(jsct_gpu, name) for name in jsct_gpu.__all__)


def test_the_manual_names_every_command_and_flag():
    manual = " ".join(page.read_text() for page in (Path(__file__).parents[2] / "docs").glob("*.md"))
    commands = build_parser()._subparsers._group_actions[0].choices
    names = {f"jsct {name}" for name in commands}
    names |= {flag for parser in commands.values() for flag in re.findall(r"--[a-z-]+", parser.format_usage())}
    assert not {name for name in names if not re.search(rf"{name}(?![\w-])", manual)}
