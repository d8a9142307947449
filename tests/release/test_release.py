"""The two promises: a release's programs keep working, and its files keep opening."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.cli.main import build_parser, main
from tests.release import program
from tests.scanners import distance

pytestmark = pytest.mark.filterwarnings("ignore::jsct_gpu.JsctWarning")
FILES = Path(__file__).with_name("files")
NUMBERS = dict(np.load(FILES / "numbers.npz"))
ROUNDING = 2e-5  # between processors and compilers


@pytest.fixture
def scan():
    return jsct.load_scan(FILES / "scan.h5")


def assert_released(found):
    gaps = {name: distance(np.ravel(value), NUMBERS[name].ravel()) for name, value in found.items()}
    assert {name: gap for name, gap in gaps.items() if not gap < ROUNDING} == {}


def test_the_scan_opens_whole(scan):
    for name in ("counts", "blank", "mask"):
        np.testing.assert_array_equal(getattr(scan, name), NUMBERS[name])
    np.testing.assert_allclose(scan.geometry.vectors, program.geometries()["helical"].vectors, atol=1e-9)
    assert (scan.geometry.detector_radius, scan.geometry.beam) == (700, "cone")


def test_the_result_opens_whole():
    result = jsct.load_result(FILES / "result.h5")
    np.testing.assert_array_equal(result.volume, NUMBERS["result"])
    assert result.grid == program.GRID
    assert program.described(result) == json.loads((FILES / "result.json").read_text())


@pytest.mark.parametrize("same_call", [True, False], ids=["by the same call", "by their own settings"])
@pytest.mark.parametrize("name", program.CHECKPOINTS)
def test_checkpoints_resume_to_the_released_volume(scan, tmp_path, name, same_call):
    made = []
    options = {
        "passes": program.PASSES,
        "checkpoint": shutil.copy(FILES / f"{name}.checkpoint", tmp_path),
        "callback": lambda progress: made.append(progress.record.passes),
    }
    result = program.resume(scan, name, **options) if same_call else jsct.reconstruct(scan, **options)
    assert made == list(range(program.CHECKPOINTS[name][0] + 1, program.PASSES + 1))
    assert_released({f"checkpoint: {name}": result.volume})


def test_calls_that_state_the_penalty_give_the_released_numbers(scan):
    assert_released(program.numbers_of_the_api(scan))


def test_the_commands_give_the_released_numbers(scan, tmp_path):
    pytest.importorskip("distributed")
    assert_released(program.numbers_of_the_commands(scan, tmp_path, main))


def test_the_flag_that_needs_a_cluster_is_still_taken():
    assert build_parser().parse_args(["batch", "scans", "-o", "volumes", "--scheduler", "a.json"]).scheduler == "a.json"


def test_the_packages_keep_their_names():
    from jsct_gpu import cluster, io, simulate

    assert {"check_result_output", "load_result", "load_scan", "save_result", "save_scan"} <= set(dir(io))
    assert {"BatchSummary", "Outcome", "batch"} <= set(dir(cluster))
    shapes = {"Box", "Cylinder", "Ellipsoid", "Shape", "SimulatedBag", "WATER"}
    functions = {"line_integrals", "pack_bag", "preset_geometry", "preset_grid", "rasterize", "simulate_bag"}
    assert shapes | functions <= set(dir(simulate))
