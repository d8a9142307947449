"""An `Engine` gives what the plain calls give, and keeps what they would make again."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.engine.parts.scans import part_of
from jsct_gpu.simulate import Ellipsoid
from tests.scanners import distance, exact_scan, helix, phantom

GEOMETRY, GRID = helix(views=96, views_per_turn=32, feed_per_turn=12.0), jsct.Grid((10, 28, 28), 4.0)
BAGS = [[Ellipsoid((0, 2, -3), (20, size, size), 0.02)] for size in (16, 24, 20)] + [phantom(0.7)]
SCANS = [exact_scan(shapes, GEOMETRY) for shapes in BAGS]
FAST = {"algorithm": "vr-js", "passes": 7, "subsets": 8}


def test_its_results_are_the_plain_calls(device):
    expected = [jsct.reconstruct(scan, GRID, device=device, **FAST) for scan in SCANS]
    assert len({str(each.settings["trim"]) for each in expected}) > 1
    with jsct.Engine(device) as engine, ThreadPoolExecutor(2) as threads:
        for found, own in zip(threads.map(lambda s: engine.reconstruct(s, GRID, **FAST), SCANS), expected, strict=True):
            assert isinstance(found.volume, np.ndarray) and distance(found.volume, own.volume) < 1e-4
            assert found.settings == own.settings


def test_a_dead_pixel_gets_a_coverage_of_its_own():
    mask = np.zeros(GEOMETRY.detector_shape, bool)
    mask[2, 15:18] = True
    masked = jsct.Scan(SCANS[3].counts, 1e5, GEOMETRY, mask=mask)
    with jsct.Engine("cpu") as engine:
        found = [engine.reconstruct(scan, GRID, algorithm="vr-js", passes=1) for scan in (*SCANS[:2], masked, masked)]
    expected = jsct.reconstruct(masked, GRID, algorithm="vr-js", passes=1, device="cpu").volume
    assert max(distance(own.volume, expected) for own in found[2:]) < 1e-5


def test_it_decomposes_and_takes_settings_back():
    scans = [
        jsct.Scan(
            exact_scan(phantom(0.7), GEOMETRY).counts ** k * 1e5 ** (1 - k),
            1e5,
            GEOMETRY,
            spectrum=jsct.Spectrum([e], [1]),
        )
        for k, e in ((1.0, 90), (1.3, 50))
    ]
    expected = jsct.decompose(scans, GRID, device="cpu", **FAST)
    with jsct.Engine("cpu") as engine:
        assert distance(engine.decompose(scans, GRID, **expected.settings).light, expected.light) < 1e-4


def test_a_wrong_device_and_a_closed_engine_are_named():
    with pytest.raises(jsct.InputError, match="device is 'gpu'"):
        jsct.Engine("gpu")
    (engine := jsct.Engine("cpu")).close()
    with pytest.raises(jsct.InputError, match="closed"):
        engine.reconstruct(SCANS[0])


@pytest.mark.gpu
def test_a_warm_one_allocates_nothing_waits_little_and_gives_all_back(counters):
    jsct.reconstruct(SCANS[0], GRID, device="cuda", **FAST)
    gc.collect()
    before = counters.stats()["device_bytes"]
    with jsct.Engine("cuda") as engine:
        engine.reconstruct(SCANS[0], GRID, **FAST)
        counters.reset()
        engine.reconstruct(SCANS[1], GRID, **FAST)  # a larger bag
        counts = counters.stats()
    assert not [call for call in counts["calls"] if "Malloc" in call or "Free" in call]
    assert counts["synchronizations"] + counts["implicit_synchronizations"] <= 6 * FAST["passes"]
    assert counts["kernels"]["upright_back"]["launches"] == 8 * 6  # the coverage is not among them
    assert counters.stats()["device_bytes"] == before


@pytest.mark.gpu
def test_a_stream_keeps_its_buffers(counters):
    long = exact_scan([Ellipsoid((0, 0, 0), (600, 40, 40), 0.02)], helix(views=16 * 20, views_per_turn=16))
    pieces, allocations = (part_of(long, views) for views in np.split(np.arange(320), 20)), []
    for _ in jsct.stream(pieces, GRID, device="cuda", algorithm="vr-js", passes=3):
        allocations.append(counters.stats()["calls"].get("cudaMalloc", 0))
        counters.reset()
    assert len(allocations) > 4 and np.median(allocations) == 0
