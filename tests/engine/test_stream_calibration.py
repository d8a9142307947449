import json

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.model.detector import shifted
from jsct_gpu.simulate import rasterize
from tests.belts import GRID, assembled, bag, pieces, scanned, scanner
from tests.cli.running import jsct as command
from tests.scanners import distance

SHAPES = bag(-60, 60) + bag(70, 60)
RUN = ["--shape", 1, 16, 18, "--voxel-size", 4, "--algorithm", "vr-js", "--device", "cpu", "--wait", 0]


def off_axis():
    """Its description has the detector a column and a half from where it is."""
    return jsct.Scan(scanned(SHAPES, scanner()).counts, 1e5, shifted(scanner(), 0, -9.0))


@pytest.mark.filterwarnings("ignore::jsct_gpu.JsctWarning")
def test_a_stream_calibrates_itself_on_its_first_bag():
    read, options = [], {"algorithm": "vr-js", "device": "cpu"}
    parts = list(pieces(off_axis(), range(40, 720, 40)))
    slabs = jsct.stream((read.append(1) or part for part in parts), GRID, calibrate=True, **options)
    first = next(slabs)
    assert len(read) < 10 and abs(first.settings["calibrate"]["values"]["axis"]) == pytest.approx(1.5, abs=0.15)
    mended, wrong = (
        distance(np.nan_to_num(assembled(each)), rasterize(SHAPES, GRID))
        for each in ([first, *slabs], jsct.stream(parts, GRID, **options))
    )
    assert mended < 0.5 * wrong


def test_a_resumed_stream_keeps_its_calibration(tmp_path, capsys):
    (source := tmp_path / "belt").mkdir()
    for number, piece in enumerate(pieces(off_axis(), range(40, 720, 40))):
        piece.save(source / f"piece-{number}.h5")
        if number in (9, 17):
            assert command("stream", source, "-o", tmp_path / "out", *RUN, "--calibrate") == 0
    assert capsys.readouterr().err.count("the axis's offset") == 1
    kept = json.loads((tmp_path / "out/stream.json").read_text())["calibrations"]
    assert [jsct.load_result(path).settings["calibrate"] for path in tmp_path.glob("out/bag-*")] == kept * 2
