"""`reconstruct` as a caller meets it: arguments, history, callbacks, failures and memory."""

import gc
import logging
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.devices.discovery import cuda_problem
from jsct_gpu.engine.reconstruction import plan_memory
from tests.scanners import GRID, circle, distance, exact_scan, helix, phantom

SCAN = exact_scan(phantom(0.6), helix())


def run(scan=SCAN, grid=GRID, **options):
    return jsct.reconstruct(scan, grid, **{"passes": 3, "device": "cpu"} | options)


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, jsct_gpu; print(*{'cupy', 'astra', 'matplotlib', 'numba'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""


@pytest.mark.parametrize("grid", [GRID, jsct.Grid((5, 7, 8), 4.0)], ids=["whole", "padded"])
def test_the_history_has_each_pass(device, grid):
    volumes = [np.zeros(grid.shape)]
    result = run(grid=grid, device=device, passes=4, callback=lambda progress: volumes.append(progress.volume))
    assert [record.passes for record in result.history] == [1, 2, 3, 4]
    changes = np.sqrt(np.mean(np.diff(volumes, axis=0) ** 2, axis=(1, 2, 3)))
    assert [record.change for record in result.history] == pytest.approx(changes, rel=1e-5)
    np.testing.assert_array_equal(volumes[-1], result.volume)


def test_a_callback_stops_the_run():
    result = run(passes=9, callback=lambda progress: progress.record.passes == 2)
    assert (result.status, len(result.history)) == ("stopped", 2)
    np.testing.assert_array_equal(result.volume, run(passes=2).volume)


def test_the_seed_sets_the_order_of_the_subsets():
    first, again, other = (run(seed=seed).volume for seed in (5, 5, 6))
    assert distance(again, first) == 0 and distance(other, first) > 1e-3


def test_the_initial_volume_is_left_alone(device):
    initial = np.asfortranarray(np.full(GRID.shape, 0.01, np.float32))
    same = {"device": device, "projector": "native"}  # ASTRA's atomic sums do not repeat bit for bit
    np.testing.assert_array_equal(run(initial=initial, **same).volume, run(initial=0.01, **same).volume)
    assert np.all(initial == np.float32(0.01))


@pytest.mark.parametrize("algorithm", ["sa-js", "os-js", "sa-gd", "vr-js"])
@pytest.mark.parametrize("strength", [0, 1e6])
def test_starved_rays_unseen_voxels_and_subsets_of_one_view_stay_finite(device, algorithm, strength):
    geometry = circle(angles_deg=np.arange(12) * 30.0, detector_shape=(1, 35))
    counts = exact_scan(phantom(0.6), geometry).counts.copy()
    counts[:, :, 16:19] = 0
    options = {"algorithm": algorithm, "subsets": 12, "penalty": jsct.Penalty(strength, 1e-3), "projector": "native"}
    volume = run(jsct.Scan(counts, 1e5, geometry), device=device, initial=0.0, pad=False, **options).volume
    assert np.all(np.isfinite(volume) & (volume >= 0))
    assert volume[5].max() > 0
    assert strength > 0 or not volume[0].any()


@pytest.mark.parametrize("algorithm", ["sa-js", "vr-js"])
def test_rays_that_are_left_out_have_no_effect(device, algorithm):
    mask = np.random.default_rng(0).random(SCAN.counts.shape) < 0.05
    options = {"algorithm": algorithm, "passes": 5, "device": device, "projector": "native"}
    first, second = (
        run(jsct.Scan(np.where(mask, junk, SCAN.counts), 1e5, helix(), mask=mask), **options) for junk in (0, 9e4)
    )
    np.testing.assert_array_equal(first.volume, second.volume)


def test_osa_js_says_when_it_diverges(tiny_bag):
    with pytest.raises(jsct.DivergenceError, match="unstable with many subsets, here 64") as caught:
        run(tiny_bag.scan, tiny_bag.grid, algorithm="osa-js", model_error=0, subsets=64, passes=20)
    assert caught.value.result.status == "diverged"
    with pytest.warns(jsct.JsctWarning, match="may diverge"):
        assert (
            run(tiny_bag.scan, tiny_bag.grid, algorithm="osa-js", model_error=0, subsets=64, passes=5).status
            == "unconverged"
        )


def test_an_operator_that_turns_to_nan_is_reported(device):
    pair = jsct.projector(helix(), GRID)

    class Failing:
        back = pair.back

        def forward(self, volume):
            return pair.forward(volume) * (1 if volume.min() == volume.max() else np.nan)

    with pytest.raises(jsct.DivergenceError, match="finite values"):
        run(projector=Failing(), algorithm="full-js", device=device)


def test_auto_says_which_device_it_took(caplog):
    with caplog.at_level(logging.INFO, "jsct_gpu"):
        result = run(device="auto", passes=0)
    assert result.settings["device"] == ("cpu" if cuda_problem() else "cuda:0")
    assert "because" in caplog.text


def test_cuda_never_falls_back(monkeypatch):
    monkeypatch.setattr("jsct_gpu.devices.discovery.cuda_problem", lambda: "no driver")
    with pytest.raises(jsct.DeviceError, match="no driver"):
        run(device="cuda")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "sajs"}, "Did you mean 'sa-js'"),
        ({"passes": 2.5}, "passes is 2.5"),
        ({"device": "gpu"}, "device is 'gpu'"),
        ({"initial": np.zeros((2, 2, 2))}, "initial has shape"),
        ({"initial": float("nan")}, "initial"),
        ({"tolerance": 0}, "tolerance is 0"),
        ({"solver": "closed-form"}, "only with no penalty"),
        ({"penalty": 15000}, "expected a jsct_gpu.Penalty"),
        ({"projector": np.ones((3, 4))}, "rays by voxels"),
        ({"grid": jsct.Grid(80, 4.0)}, "source .* inside the grid"),
        ({"grid": jsct.Grid(4, 1.0, (900, 0, 0)), "pad": False}, "no ray of the scan meets the grid"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(jsct.InputError, match=message):
        run(**options)


def test_gaps_in_the_coverage_are_reported():
    with pytest.warns(jsct.JsctWarning, match="gaps.*feed_per_turn"):
        run(exact_scan(phantom(0.6), helix(feed_per_turn=60.0)))


def test_a_grid_of_terabytes_is_refused_with_the_numbers():
    with pytest.raises(jsct.MemoryLimitError, match=r"needs .*TB.* is free"):
        run(grid=jsct.Grid(9000, 0.005), pad=False)


def test_the_paper_bag_is_planned_within_four_gigabytes():
    from jsct_gpu.simulate import preset_geometry, preset_grid

    geometry = preset_geometry("paper")
    scan = jsct.Scan(np.broadcast_to(np.float32(1e5), geometry.shape), 1e5, geometry)
    assert plan_memory(scan, preset_grid("paper"), device="cpu").host_bytes + scan.counts.nbytes < 3.5e9


def test_a_hundred_runs_leave_no_memory_behind():
    def held_after(count):
        for seed in range(count):
            run(passes=1, subsets=2, seed=seed)
        gc.collect()
        sys._clear_type_cache()  # Python keeps up to 4,096 names of attributes that were looked up
        return tracemalloc.get_traced_memory()[0]

    held_after(1)
    tracemalloc.start()
    try:
        before = held_after(10)
        assert held_after(100) - before < 4 * 4 * GRID.size  # a leak of one volume a run would be 25 times that
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
@pytest.mark.parametrize("algorithm", ["sa-js", "osa-js", "os-js"])
@pytest.mark.parametrize("passes", [4, 9, 21])
def test_the_early_swings_of_a_sound_run_are_no_warning(algorithm, passes):
    assert run(algorithm=algorithm, subsets=8, passes=passes).status == "completed"
