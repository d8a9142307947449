"""GPUs that are busy, too new or short of something. The emulated one is made to fail as they do."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.devices import discovery
from jsct_gpu.devices.cuda import kernels
from jsct_gpu.projectors.choice import open_system
from tests.cli.running import jsct as command
from tests.engine.test_cuda_path import SCAN, SETTINGS, too_little_room_for_the_rays
from tests.scanners import GRID, distance, helix

pytestmark = pytest.mark.gpu


@pytest.fixture
def unsupported(monkeypatch):
    """The compiler is asked for an architecture that it does not know."""
    monkeypatch.setattr(kernels, "OPTIONS", (*kernels.OPTIONS, "--gpu-architecture=sm_999"))
    monkeypatch.setattr(kernels, "kernel", kernels.kernel.__wrapped__)
    monkeypatch.setattr(discovery, "_proven", set())


@pytest.mark.usefixtures("unsupported")
def test_a_gpu_that_runs_no_kernel_is_named_and_auto_takes_the_cpu(caplog, capsys):
    with pytest.raises(jsct.DeviceError, match=r"cuda:0 does not run a trivial kernel.*NVRTC"):
        jsct.reconstruct(SCAN, GRID, passes=1, device="cuda")
    with caplog.at_level(logging.INFO, "jsct_gpu"):
        assert jsct.reconstruct(SCAN, GRID, passes=1).settings["device"] == "cpu"
    assert "trivial kernel" in caplog.text
    assert command("devices") == 0 and "auto uses the CPU" in capsys.readouterr().out


def test_memory_that_cannot_be_pinned_is_named(monkeypatch):
    import cupy

    def refuse(size):
        raise cupy.cuda.runtime.CUDARuntimeError(2)

    options = {"subsets": 6, "projector": "native"}
    with too_little_room_for_the_rays(options) as (scan, _), pytest.raises(jsct.MemoryLimitError, match="cannot pin"):
        monkeypatch.setattr(cupy.cuda, "PinnedMemory", refuse)
        jsct.reconstruct(scan, GRID, passes=1, **SETTINGS, **options)


def test_a_gpu_in_the_hosts_memory_is_planned_there(monkeypatch):
    import cupy

    apart = jsct.plan_memory(SCAN, GRID, **SETTINGS)
    monkeypatch.setattr(cupy.cuda.runtime, "deviceGetAttribute", lambda name, _: name == 18)  # cudaDevAttrIntegrated
    shared = jsct.plan_memory(SCAN, GRID, **SETTINGS)
    assert shared.host_bytes == apart.host_bytes + apart.device_bytes


def test_astra_is_never_given_more_than_it_can_index():
    geometry, grid = (
        helix(views=96, feed_per_turn=400.0, pixel_size=(20, 6)),
        jsct.Grid((1600, 5000, 5000), (1, 0.01, 0.01)),
    )
    system = open_system("astra", geometry, discovery.open_backend("cuda", grid))
    assert 2**30 < max(run.stop - run.first for run in system.runs(np.arange(96))) * 5000**2 < 2**31
    with pytest.raises(jsct.DeviceError, match="ASTRA indexes"):
        open_system("astra", geometry, discovery.open_backend("cuda", jsct.Grid((1600, 9000, 9000), (1, 0.01, 0.01))))


def test_astra_projects_on_two_gpus_at_once(monkeypatch):
    import astra.experimental

    if len(discovery.cuda_devices()) < 2:
        pytest.skip("there is only one GPU")
    meeting, project = threading.Barrier(2, timeout=60), astra.experimental.do_composite_FP
    monkeypatch.setattr(astra.experimental, "do_composite_FP", lambda *own: (meeting.wait(), project(*own)))
    geometry, volume = helix(views=2), np.random.default_rng(0).random(GRID.shape, np.float32)
    pairs = [jsct.projector(geometry, GRID, device=f"cuda:{index}", kind="astra") for index in (0, 1)]
    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(lambda pair: pair.forward(volume), pairs)
    assert (
        distance(first, second) == 0
        and distance(first, jsct.projector(geometry, GRID, device="cpu").forward(volume)) < 0.05
    )
