import logging
from pathlib import Path

import pytest

MEASURED = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        from jsct_gpu.devices.discovery import cuda_problem

        if problem := cuda_problem():
            pytest.skip(f"no CUDA device: {problem}")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    return request.param


@pytest.fixture
def measured():
    """The folder of public measured scans, which is not part of the project."""
    if not MEASURED.is_dir():
        pytest.skip(f"the measured scans are not in {MEASURED}")
    return MEASURED


@pytest.fixture(scope="session")
def tiny_bag():
    from jsct_gpu.simulate import simulate_bag

    return simulate_bag("tiny", seed=11)


@pytest.fixture
def counters():
    """The emulated device's counts of its work. A real GPU has none."""
    return pytest.importorskip("softcuda", reason="only the emulated device counts its work")


@pytest.fixture(scope="module")
def two_workers():
    distributed, quiet = pytest.importorskip("distributed"), {"silence_logs": logging.CRITICAL}
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback, **quiet) as cluster:
        yield cluster
