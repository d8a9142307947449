"""Whole reconstructions on CUDA: their results, and their work as the emulated device counts it."""

import gc
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.algorithms.subsets import split_views
from jsct_gpu.devices.discovery import open_backend
from jsct_gpu.engine.reconstruction import plan_memory
from jsct_gpu.projectors.choice import open_system
from jsct_gpu.simulate import preset_geometry, preset_grid
from tests.scanners import GRID, distance, exact_scan, helix, phantom

pytestmark = pytest.mark.gpu
both_projectors = pytest.mark.parametrize("projector", ["astra", "native"])
SETTINGS = {"penalty": jsct.Penalty(1e7, 1e-3), "device": "cuda", "pad": False, "initial": 0.0}
SCAN = exact_scan(phantom(0.6), helix(views=192, views_per_turn=64))


@pytest.fixture
def cupy():
    import cupy

    return cupy


def work_of_a_pass(counters, scan=SCAN, grid=GRID, passes=2, **options):
    """The counts of the last pass."""
    found = []

    def count(progress):
        found.append(counters.stats())
        counters.reset()

    jsct.reconstruct(scan, grid, passes=passes, callback=count, **SETTINGS | options)
    return found[-1]


def peak(counters, scan=SCAN, **options):
    gc.collect()
    counters.reset()
    before = counters.stats()["device_bytes"]
    jsct.reconstruct(scan, GRID, passes=1, **SETTINGS | options)
    return counters.stats()["peak_device_bytes"] - before


def bag_of_length(turns):
    geometry, grid = helix(views=16 * turns, views_per_turn=16, feed_per_turn=16.0), jsct.Grid((4 * turns, 18, 21), 4.0)
    return {"scan": jsct.Scan(np.full(geometry.shape, 5e4), 1e5, geometry), "grid": grid}


def traffic(counts):
    return sum(
        kernel["loaded"] + kernel["stored"] + 4 * kernel["texture_fetches"] for kernel in counts["kernels"].values()
    )


@pytest.mark.parametrize(("projector", "limit"), [("astra", 0.02), ("native", 1e-4)])
@pytest.mark.parametrize("algorithm", ["sa-js", "vr-js"])
def test_the_volume_is_the_cpus(algorithm, projector, limit):
    settings = SETTINGS | {"algorithm": algorithm, "subsets": 8, "passes": 8, "initial": "auto"}
    on_cuda = jsct.reconstruct(SCAN, GRID, projector=projector, **settings)
    assert on_cuda.settings["projector"] == projector
    assert distance(on_cuda.volume, jsct.reconstruct(SCAN, GRID, **settings | {"device": "cpu"}).volume) < limit


@both_projectors
def test_a_pass_sends_almost_nothing_to_the_host(counters, projector):
    assert work_of_a_pass(counters, subsets=8, projector=projector, track_objective=True)["device_to_host"] < 100


@pytest.mark.parametrize(("algorithm", "passes"), [("sa-js", 2), ("os-gd", 2), ("vr-js", 2), ("vr-js", 4)])
def test_a_native_subset_costs_a_few_launches_and_nothing_else(counters, algorithm, passes):
    few, many = (
        work_of_a_pass(counters, algorithm=algorithm, passes=passes, subsets=n, projector="native") for n in (4, 12)
    )
    assert 0 < many["launches"] - few["launches"] <= 6 * 8
    for name in ("synchronizations", "implicit_synchronizations", "host_to_device", "device_to_host"):
        assert many[name] == few[name]
    assert "cudaMalloc" not in many["calls"]


@both_projectors
def test_work_grows_in_step_with_the_bag(counters, projector):
    short, long = (
        work_of_a_pass(counters, **bag_of_length(n), algorithm="os-js", subsets=2, projector=projector) for n in (4, 40)
    )
    assert traffic(long) <= 13 * traffic(short)
    assert long["launches"] <= (13 if projector == "astra" else 1) * short["launches"]


@both_projectors
def test_memory_does_not_grow_with_the_subsets(counters, projector):
    few, many = (peak(counters, subsets=count, projector=projector) for count in (8, 64))
    assert 0.8 * few < many < 1.02 * few


@both_projectors
@pytest.mark.parametrize("algorithm", ["sa-js", "os-js", "fast-js", "vr-js"])
def test_the_plan_is_just_above_the_peak(counters, algorithm, projector):
    options = {"algorithm": algorithm, "subsets": 8, "projector": projector}
    planned, measured = plan_memory(SCAN, GRID, **SETTINGS, **options).device_bytes, peak(counters, **options)
    assert measured <= planned <= 1.15 * measured


@contextmanager
def free_memory_of(size):
    """Leaves the planner that much. A real GPU hands out memory in pages larger than these whole jobs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jsct_gpu.devices.cuda.backend.CudaBackend.free_bytes", lambda backend: size)
        yield


@contextmanager
def too_little_room_for_the_rays(options):
    varying = np.linspace(0.9, 1.1, 192)[:, None, None]
    scan = jsct.Scan(SCAN.counts * varying, SCAN.blank * varying, SCAN.geometry)
    with free_memory_of(plan_memory(scan, GRID, **SETTINGS, **options).device_bytes - 2 * scan.counts.nbytes):
        plan = plan_memory(scan, GRID, **SETTINGS, **options)
        assert plan.layouts[0].streamed
        yield scan, plan


streamed_runs = pytest.mark.parametrize(
    ("algorithm", "projector"), [("sa-js", "native"), ("full-js", "astra"), ("vr-js", "astra")]
)


@streamed_runs
def test_rays_that_do_not_fit_are_streamed_to_the_same_result(algorithm, projector):
    options = {"algorithm": algorithm, "subsets": 6, "projector": projector}
    with too_little_room_for_the_rays(options) as (scan, _):
        streamed = jsct.reconstruct(scan, GRID, passes=4, **SETTINGS, **options).volume
    resident = jsct.reconstruct(scan, GRID, passes=4, **SETTINGS, **options).volume
    assert distance(streamed, resident) < (1e-5 if projector == "native" else 2e-3)


@streamed_runs
def test_streamed_rays_keep_to_their_plan(counters, algorithm, projector):
    options = {"algorithm": algorithm, "subsets": 6, "projector": projector}
    with too_little_room_for_the_rays(options) as (scan, plan):
        measured = peak(counters, scan, **options)
    assert measured <= plan.device_bytes <= 1.15 * measured


@contextmanager
def a_rival_for_the_memory(cupy):
    """Gives a function that takes all the device's free memory, as another program might."""
    taken = []

    def take_all(*_):
        size = cupy.cuda.Device().mem_info[0]
        while size >= 256:
            try:
                taken.append(cupy.cuda.Memory(size))
            except cupy.cuda.runtime.CUDARuntimeError:
                size //= 2

    try:
        yield take_all
    finally:
        taken.clear()


def test_astra_without_room_for_its_texture_is_an_error(cupy):
    """The slab and the rays are each more than a real GPU could fit in a page that it has already begun."""
    geometry, grid = helix(views=1, detector_shape=(1024, 1024), pixel_size=0.1), jsct.Grid((32, 192, 192), 0.5)
    backend = open_backend("cuda", grid)
    with backend.active(), a_rival_for_the_memory(cupy) as take_all:
        (projector,) = open_system("astra", geometry, backend).projectors([np.arange(1)])
        volume, rays = backend.new_volume(), cupy.zeros(geometry.shape, np.float32)
        take_all()
        with pytest.raises(jsct.MemoryLimitError, match=r"ASTRA needs .* more.*another program"):
            projector.forward(volume, rays)
        with pytest.raises(jsct.MemoryLimitError, match="ASTRA needs"):
            projector.back(rays, volume)


@pytest.mark.usefixtures("counters")  # a real GPU may find room for so small a texture
def test_a_run_whose_memory_is_taken_midway_does_not_complete(cupy):
    with a_rival_for_the_memory(cupy) as take_all, pytest.raises(jsct.MemoryLimitError, match="ASTRA"):
        jsct.reconstruct(**bag_of_length(1), passes=3, subsets=2, projector="astra", callback=take_all, **SETTINGS)


@pytest.mark.parametrize(("algorithm", "projector"), [("sa-js", "astra"), ("vr-js", "native")])
def test_auto_gives_astra_to_the_papers_algorithms_only(algorithm, projector):
    result = jsct.reconstruct(**bag_of_length(1), algorithm=algorithm, passes=1, subsets=2, **SETTINGS)
    assert result.settings["projector"] == projector


def test_a_subset_of_the_paper_bag_takes_one_call_to_astra():
    geometry = preset_geometry("paper")
    system = open_system("astra", geometry, open_backend("cuda", preset_grid("paper")))
    assert max(len(system.runs(views)) for views in split_views(geometry, 64)) == 1


@pytest.mark.parametrize("imported_first", [False, True])
def test_kernels_compile_though_cupys_cache_cannot_be_written(tmp_path, imported_first):
    cache, temporary = tmp_path / "folder" / "cache", tmp_path / "temporary"
    temporary.mkdir()
    # A file in the folder's place stops even the superuser.
    spoil = f"shutil.rmtree({str(cache.parent)!r}, ignore_errors=True); open({str(cache.parent)!r}, 'w').close()"
    program = f"""
import shutil{", cupy" * imported_first}
{spoil}
import jsct_gpu as jsct
from jsct_gpu.devices.discovery import open_backend
backend = open_backend("cuda", jsct.Grid(2, 1.0))
print(backend.largest(backend.take([3.0, 7.0])))
"""
    environment = os.environ | {"CUPY_CACHE_DIR": str(cache), "TMPDIR": str(temporary)}
    ran = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=False)
    assert ran.stdout == "7.0\n", ran.stderr
    assert not list(temporary.glob("jsct*"))


def test_a_volume_that_does_not_fit_is_refused_with_the_numbers(cupy):
    grid = jsct.Grid((cupy.cuda.Device().mem_info[1] // 4_000_000, 1000, 1000), 0.05)
    with pytest.raises(jsct.MemoryLimitError, match=r"needs .* \(\d+ bytes\) on cuda:0.* is free.*would fit"):
        jsct.reconstruct(SCAN, grid, passes=1, **SETTINGS)


@both_projectors
def test_repeated_runs_leave_nothing_on_the_device(counters, projector):
    bag, held = bag_of_length(1), []
    gc.disable()  # a reference cycle would hold a GPU's memory until the collector happened by
    try:
        for _ in range(25):
            jsct.reconstruct(**bag, passes=1, subsets=2, projector=projector, **SETTINGS)
            held.append(counters.stats()["device_bytes"])
    finally:
        gc.enable()
    assert max(held) == held[0]


@both_projectors
def test_streams_and_threads_give_the_same_result(cupy, projector):
    def on_a_stream(non_blocking):
        with cupy.cuda.Stream(non_blocking=non_blocking):
            scan = jsct.Scan(cupy.asarray(SCAN.counts) * 1, 1e5, SCAN.geometry)
            return jsct.reconstruct(scan, GRID, passes=2, subsets=4, projector=projector, **SETTINGS).volume.get()

    expected = jsct.reconstruct(SCAN, GRID, passes=2, subsets=4, projector=projector, **SETTINGS).volume
    with ThreadPoolExecutor(2) as pool:
        for volume in pool.map(on_a_stream, (True, False)):
            assert distance(volume, expected) < 1e-5


@both_projectors
def test_arrays_on_the_second_gpu_are_worked_on_there(cupy, projector):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is only one GPU")
    settings = SETTINGS | {"passes": 2, "subsets": 4, "projector": projector}
    expected = jsct.reconstruct(SCAN, GRID, **settings).volume
    with cupy.cuda.Device(1):
        counts, volume = cupy.asarray(SCAN.counts), cupy.asarray(expected)
    result = jsct.reconstruct(jsct.Scan(counts, 1e5, SCAN.geometry), GRID, **settings)
    assert (result.settings["device"], result.volume.device.id, cupy.cuda.Device().id) == ("cuda:1", 1, 0)
    assert distance(result.volume.get(), expected) < 1e-5
    pair = jsct.projector(SCAN.geometry, GRID, device="cuda:0", kind=projector)
    assert pair.forward(volume).device.id == 1
    assert distance(pair.forward(volume).get(), pair.forward(expected)) < 1e-6


@both_projectors
def test_the_pair_keeps_cupy_arrays_on_the_device(counters, cupy, projector):
    pair, volume = jsct.projector(SCAN.geometry, GRID, device="cuda", kind=projector), cupy.ones(GRID.shape, np.float32)
    counters.reset()
    assert isinstance(pair.back(pair.forward(volume)), cupy.ndarray)
    assert counters.stats()["device_to_host"] == 0


def test_a_gpu_that_is_not_there_is_named():
    with pytest.raises(jsct.DeviceError, match="cuda:99"):
        jsct.reconstruct(SCAN, GRID, device="cuda:99")
