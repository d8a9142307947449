"""One scan in slabs: for want of memory, and over several devices."""

import re
from functools import cache

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.simulate import Box, Ellipsoid
from tests.belts import CONVEX, GRID, STATED, assert_no_seam, bag, scanned, scanner, two_tubes
from tests.scanners import distance, exact_scan


@cache
def whole():
    scan = scanned(bag(), scanner())
    return scan, jsct.reconstruct(scan, GRID, device="cpu", **STATED).volume


def leave_room(monkeypatch, share, scan, grid, **options):
    """For that share of what the job needs beyond a fixed reserve."""
    needed = jsct.plan_memory(scan, grid, device="cpu", **options).host_bytes - (1 << 26)
    monkeypatch.setattr("jsct_gpu.engine.memory.free_host_bytes", lambda: (1 << 26) + int(share * needed))


def test_a_volume_that_does_not_fit_is_solved_in_slabs_and_resumes(monkeypatch, tmp_path):
    scan, expected = whole()[0], jsct.reconstruct(whole()[0], GRID, device="cpu", **CONVEX).volume
    leave_room(monkeypatch, 0.6, scan, GRID, **CONVEX)
    options, shapes = CONVEX | {"device": "cpu", "checkpoint": tmp_path / "run"}, []
    stopped = jsct.reconstruct(
        scan, GRID, callback=lambda at: shapes.append(at.volume.shape) or len(shapes) == 20, **options
    )
    assert stopped.status == "stopped" and shapes == [GRID.shape] * 20
    result = jsct.reconstruct(scan, GRID, callback=shapes.append, **options)
    assert len(shapes) == 16 * result.settings["slabs"] > 16 and len(result.history) == 16
    assert_no_seam(result.volume, expected)


def test_slabs_resume_as_they_were_cut_when_the_whole_would_fit(monkeypatch, tmp_path, recwarn):
    (scan, _), options, made = whole(), STATED | {"device": "cpu", "checkpoint": tmp_path / "run"}, []
    with monkeypatch.context() as patch:
        leave_room(patch, 0.5, scan, GRID, **STATED)
        count = jsct.reconstruct(scan, GRID, **options | {"passes": 5}).settings["slabs"]
    result = jsct.reconstruct(scan, checkpoint=tmp_path / "run", passes=6, callback=made.append)
    assert [progress.record.passes for progress in made] == [6] * count and count > 2 and not recwarn
    expected = jsct.reconstruct(scan, GRID, device="cpu", slabs=count, **STATED | {"passes": 6})
    np.testing.assert_array_equal(result.volume, expected.volume)


def test_a_checkpoint_that_no_longer_fits_is_named_and_kept(monkeypatch, tmp_path):
    (scan, _), options = whole(), STATED | {"device": "cpu", "checkpoint": tmp_path / "run", "passes": 2}
    jsct.reconstruct(scan, GRID, **options)
    saved = (tmp_path / "run").read_bytes()
    leave_room(monkeypatch, 0.6, scan, GRID, **STATED)
    with pytest.warns(jsct.JsctWarning, match=r"checkpoint .*run cannot be used, since this run is in \d slabs"):
        jsct.reconstruct(scan, GRID, **options)
    assert (tmp_path / "run").read_bytes() == saved


@pytest.mark.parametrize(
    "options",
    [STATED, CONVEX, {"penalty": jsct.Penalty(3e7, 9e-4), "algorithm": "vr-js", "passes": 16}],
)
def test_the_slabs_history_is_that_of_the_whole(device, options):
    scan, options = scanned(bag(0, 140), scanner(14)), options | {"track_objective": True, "projector": "native"}
    one, three = (
        jsct.reconstruct(scan, GRID, device=where, slabs=n, **options) for where, n in (("cpu", 1), (device, 3))
    )
    gained = one.history[0].objective - one.history[-1].objective
    assert three.history[-1].objective == pytest.approx(one.history[-1].objective, abs=1e-3 * gained)
    assert three.history[0].objective == pytest.approx(one.history[0].objective, abs=1e-3 * gained)
    for name, index, share in (("change", 0, 0.01), ("change", 5, 0.1), ("distance", -1, 0.3)):
        if name != "distance" or not one.settings["edge_above"]:  # the relief ends at each slab's own rate
            assert getattr(three.history[index], name) == pytest.approx(getattr(one.history[index], name), rel=share)


def test_a_poor_view_is_named_by_its_number_in_the_whole_scan():
    counts = whole()[0].counts.copy()
    counts[600, :, 8:22] *= 0.3
    with pytest.warns(jsct.JsctWarning, match="view 600 fits far worse"):
        jsct.reconstruct(jsct.Scan(counts, 1e5, scanner(), find_bad_rays=False), GRID, device="cpu", slabs=3, **STATED)


@pytest.mark.parametrize("rings", [False, True])
def test_a_parallel_beam_is_split_by_its_rows(monkeypatch, rings):
    geometry = jsct.Geometry.parallel(angles_deg=np.arange(30) * 6.0, detector_shape=(64, 24), pixel_size=(1.0, 4.0))
    scan, options = (
        exact_scan([Ellipsoid((0, 3, -2), (58, 60, 70), 0.02)], geometry),
        {"algorithm": "vr-js", "passes": 12, "rings": rings},
    )
    expected = jsct.reconstruct(scan, device="cpu", **options).volume
    leave_room(monkeypatch, 0.6, scan, None, **options)
    result = jsct.reconstruct(scan, device="cpu", **options)
    assert result.settings["slabs"] > 1 and distance(result.volume, expected) < 0.005


@pytest.mark.gpu
def test_a_callback_that_raises_ends_the_run_on_all_gpus():
    def crash(progress):
        calls.append(progress.volume.shape)
        raise ZeroDivisionError

    calls = []
    with pytest.raises(ZeroDivisionError):
        jsct.reconstruct(whole()[0], GRID, device="cuda:all", callback=crash, **STATED)
    assert calls == [GRID.shape]


@pytest.mark.gpu
def test_all_gpus_share_one_scan():
    import cupy

    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("it needs two GPUs")
    options, scan = STATED | {"passes": 4, "subsets": 3}, whole()[0]
    result = jsct.reconstruct(scan, GRID, device="cuda:all", **options)
    assert result.settings["device"] == "cuda:all" and result.settings["slabs"] == cupy.cuda.runtime.getDeviceCount()
    assert distance(result.volume, jsct.reconstruct(scan, GRID, device="cpu", **options).volume) < 0.005


def test_a_slab_that_few_rays_reach_does_not_pass_for_diverged():
    scan, grid = scanned([Box(0, (120, 44, 52), 0.019)], scanner(4)), jsct.Grid((40, 16, 18), 4.0)
    result = jsct.reconstruct(scan, grid, algorithm="vr-js", passes=15, slabs=5, device="cpu")
    assert result.status == "completed"
    np.testing.assert_allclose(result.volume[14:26, 8, 9], 0.019, rtol=0.02)


@pytest.mark.parametrize("way", ["whole", "slabs", "stream"])
def test_an_object_that_one_energy_does_not_reach_is_named(way):
    shapes, grid = [Box(0, (120, 44, 52), 0.019)], jsct.Grid((40, 16, 18), 4.0)
    scans = two_tubes(shapes, scanner(10))[0], two_tubes(shapes, scanner(4))[1]  # to z = 80 and 32, and 8 mm further
    options = {"algorithm": "vr-js", "passes": 6, "device": "cpu"}
    with pytest.warns(jsct.JsctWarning) as caught:
        if way == "stream":
            assert any(maps.settings["lost"] for maps in list(jsct.stream([scans], grid, **options)))
        else:
            jsct.decompose(scans, grid, slabs=3 if way == "slabs" else 1, **options)
    found = re.findall(r"scans see z = (\S+) to (\S+) mm", " ".join(str(each.message) for each in caught))
    named = [z for z in (-58, -46, -30, 0, 30, 46, 58) if any(float(a) <= z <= float(b) for a, b in found)]
    assert named == [-58, -46, 46, 58]
