"""The two promises, for what release 7f1ba40 added: beams, maps, slabs and belts."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.cli.main import main
from tests.release import program_7f1ba40 as program
from tests.scanners import distance

pytestmark = pytest.mark.filterwarnings("ignore::jsct_gpu.JsctWarning")
FILES = Path(__file__).with_name("files-7f1ba40")
NUMBERS = dict(np.load(FILES / "numbers.npz"))
ROUNDING = 2e-5  # between processors and compilers
OTHER_WEIGHTS = 0.06  # under a model error the rays' weights may improve, and these voxels are a tenth of the object


@pytest.fixture
def scans():
    return [jsct.load_scan(FILES / name) for name in ("high.h5", "low.h5")]


def test_the_scan_opens_with_its_spectrum_and_background(scans):
    high = scans[0]
    for name, values in {"counts": high.counts, "background": high.background, **vars(high.spectrum)}.items():
        np.testing.assert_array_equal(values, NUMBERS[name])


def test_the_maps_open_whole():
    maps = jsct.load_maps(FILES / "maps.h5")
    for name in ("light", "heavy", "electron_density", "z_effective"):
        np.testing.assert_allclose(getattr(maps, name), NUMBERS[name], rtol=1e-6)
    assert maps.grid == program.GRID and maps.reliable.shape == maps.grid.shape and maps.reliable.all()
    assert program.described(maps) == json.loads((FILES / "maps.json").read_text())


def test_the_maps_settings_are_taken_as_arguments(scans):
    maps = jsct.load_maps(FILES / "maps.h5")
    again = jsct.decompose(scans, maps.grid, **maps.settings)
    assert again.settings["scans"][1]["strength"] == maps.settings["scans"][1]["strength"]
    assert distance(again.at(70), maps.at(70)) < OTHER_WEIGHTS


@pytest.mark.parametrize("same_call", [True, False], ids=["by the same call", "by their own settings"])
@pytest.mark.parametrize("name", program.CHECKPOINTS)
def test_checkpoints_resume_and_go_on(scans, tmp_path, name, same_call):
    made, (count, saved, _) = [], program.CHECKPOINTS[name]
    options = {
        "passes": program.PASSES,
        "checkpoint": shutil.copy(FILES / f"{name}.checkpoint", tmp_path),
        "callback": lambda progress: made.append(progress.record.passes),
    }
    if same_call:
        volume = program.resume(scans, name, **options)[1]
    else:
        volume = jsct.reconstruct(scans[0], **options).volume if count == 1 else jsct.decompose(scans, **options).at(70)
    assert made == list(range(saved + 1, program.PASSES + 1))
    assert distance(volume, NUMBERS[f"checkpoint: {name}"]) < (ROUNDING if "stated" in name else OTHER_WEIGHTS)


def test_a_split_run_goes_on_in_its_own_slabs_although_the_whole_would_fit(tmp_path, recwarn):
    for path in FILES.glob("split.checkpoint*"):
        shutil.copy2(path, tmp_path)
    made, options = [], program.SPLIT | {"checkpoint": tmp_path / "split.checkpoint"}
    result = jsct.reconstruct(jsct.load_scan(FILES / "belt.h5"), program.LONG_GRID, callback=made.append, **options)
    assert result.settings["slabs"] == NUMBERS["split: slabs"] and not recwarn
    assert len(made) == program.PASSES * NUMBERS["split: slabs"] - program.SPLIT_CALLS
    assert result.settings["retreats"] == 0 and distance(result.volume, NUMBERS["split"]) < OTHER_WEIGHTS


def test_a_streams_folder_goes_on_with_the_second_bag(tmp_path):
    source, output = tmp_path / "belt", shutil.copytree(FILES / "bags", tmp_path / "bags")
    ledger = json.loads((output / "stream.json").read_text())
    ledger["job"]["source"] = str(source)
    (output / "stream.json").write_text(json.dumps(ledger))
    program.deliver(jsct.load_scan(FILES / "belt.h5"), source, program.BELT_PIECES)
    assert program.follow(source, output, main) == 0
    assert sorted(path.name for path in output.glob("bag-*")) == ["bag-0001.h5", "bag-0002.h5"]
    assert (output / "bag-0001.h5").read_bytes() == (FILES / "bags/bag-0001.h5").read_bytes()
    second = jsct.load_result(output / "bag-0002.h5")
    assert ledger["chosen"].items() <= second.settings.items()
    np.testing.assert_array_equal(second.grid.coordinates()[0], NUMBERS["second bag: z"])
    assert distance(second.volume, NUMBERS["second bag"]) < OTHER_WEIGHTS


def test_calls_that_state_the_penalty_give_the_released_numbers(scans):
    found = program.numbers_of_the_api(scans)
    gaps = {name: distance(np.ravel(value), NUMBERS[name].ravel()) for name, value in found.items()}
    assert {name: gap for name, gap in gaps.items() if not gap < ROUNDING} == {}
