import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.engine.comparison import compare
from jsct_gpu.model.detector import slid
from tests.cli.running import jsct as command
from tests.scanners import exact_scan, phantom

GEOMETRY = jsct.Geometry.parallel(angles_deg=np.arange(48) * 7.5, detector_shape=(2, 48), pixel_size=2.0)
COUNTS = np.random.default_rng(0).poisson(exact_scan(phantom(), GEOMETRY, 1e4).counts).astype(float)


def run(counts=COUNTS, geometry=GEOMETRY, device="cpu"):
    return jsct.reconstruct(jsct.Scan(counts, 1e4, geometry, find_bad_rays=False), algorithm="vr-js", device=device)


def dimmed(rays):
    counts = COUNTS.copy()
    counts[rays] *= 0.75
    return counts


@pytest.mark.filterwarnings("error")
def test_sound_scans_are_quiet(tiny_bag):
    assert run().fit["misfit"] < 0.6
    assert "warning" not in jsct.reconstruct(tiny_bag.scan, tiny_bag.grid, algorithm="vr-js", device="cpu").fit
    assert "warning" not in jsct.reconstruct(tiny_bag.scan, tiny_bag.grid, passes=2, device="cpu").fit


@pytest.mark.filterwarnings("ignore:the beam changes", "ignore:whole views")
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"geometry": slid(GEOMETRY, 4)}, "the axis"),
        ({"counts": COUNTS.swapaxes(0, 2)}, "order of the axes"),
        ({"counts": dimmed(np.s_[17, :, 12:36])}, "view 17 "),
        ({"counts": dimmed(np.s_[..., 30])}, "column (30|17) "),
    ],
)
def test_a_poor_fit_is_told_with_its_likely_cause(changes, words):
    with pytest.warns(jsct.JsctWarning, match=f"explains the data poorly.*{words}"):
        run(**changes)


def test_a_slow_run_is_told_that_it_may_be_unfinished_but_not_within_a_comparison(tiny_bag, recwarn):
    slow = {"passes": 60, "model_error": 0, "device": "cpu"}
    compare(tiny_bag.scan, tiny_bag.grid, algorithms=["full-gd"], optimum_passes=60, **slow)
    assert not any("poorly" in str(each.message) for each in recwarn)
    with pytest.warns(jsct.JsctWarning, match="poorly.*too few passes"):
        jsct.reconstruct(tiny_bag.scan, tiny_bag.grid, algorithm="full-gd", **slow)


def test_the_fit_is_saved_and_shown(device, tmp_path, capsys):
    with pytest.warns(jsct.JsctWarning, match="poorly"):
        result, on_cpu = (run(geometry=slid(GEOMETRY, 4), device=name) for name in (device, "cpu"))
    result.save(tmp_path / "result.h5")
    assert jsct.load_result(tmp_path / "result.h5").fit == result.fit
    assert result.fit["misfit"] == pytest.approx(on_cpu.fit["misfit"], rel=0.01)
    assert command("info", tmp_path / "result.h5") == 0 and "; poor: " in capsys.readouterr().out
