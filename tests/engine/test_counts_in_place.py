"""Counts that come as integers or on a GPU give the same volume, and do not travel more than they must."""

import numpy as np
import pytest

import jsct_gpu as jsct
from tests.scanners import GRID, distance, exact_scan, helix, phantom

GEOMETRY = helix(views=192, views_per_turn=64)
COUNTS = np.random.default_rng(0).poisson(exact_scan(phantom(0.6), GEOMETRY, 9e3).counts)
COUNTS[7, 2, 20], COUNTS[90, 1, 3], COUNTS[:, 4, 30], COUNTS[40] = 32000, 31000, 0, 0  # hits, a dead pixel, a lost view
OPTIONS = {"algorithm": "vr-js", "passes": 3}

pytestmark = pytest.mark.filterwarnings("ignore:.*rays are left out")


def assert_same_scan_and_volume(counts, device):
    scan, expected = jsct.Scan(counts, 9e3, GEOMETRY), jsct.Scan(COUNTS.astype(np.float32), 9e3, GEOMETRY)
    volume = jsct.reconstruct(scan, GRID, device=device, **OPTIONS).volume
    assert type(volume) is type(counts)
    assert (type(scan.counts), scan.counts.dtype, scan.counts.flags.writeable) == (np.ndarray, np.float32, False)
    np.testing.assert_array_equal(scan.counts, expected.counts)
    np.testing.assert_array_equal(scan.mask, expected.mask)
    assert scan.mask[7, 2, 20] and scan.mask[40].all() and scan.mask[:, 4, 30].all()
    on_cpu = jsct.reconstruct(expected, GRID, device="cpu", **OPTIONS).volume
    assert distance(volume if isinstance(volume, np.ndarray) else volume.get(), on_cpu) < 1e-4


@pytest.mark.parametrize("kind", ["u2", ">i2", "i4"])
def test_integers_give_the_same_volume(device, kind):
    assert_same_scan_and_volume(COUNTS.astype(kind), device)


@pytest.mark.gpu
@pytest.mark.parametrize(("kind", "device"), [("f4", "cuda"), ("u2", "cuda"), ("f8", "cpu")])
def test_counts_on_a_gpu_give_the_same_volume(kind, device):
    import cupy

    assert_same_scan_and_volume(cupy.asarray(COUNTS.astype(kind)), device)


@pytest.mark.gpu
def test_counts_travel_once_in_their_own_type_or_not_at_all(counters):
    import cupy

    geometry = helix(views=256, views_per_turn=64, detector_shape=(32, 400), pixel_size=(1.0, 0.5))
    counts = np.random.default_rng(0).poisson(9e3, geometry.shape).astype(np.uint16)

    def traffic(given):
        counters.reset()
        jsct.reconstruct(jsct.Scan(given, 9e3, geometry), GRID, algorithm="vr-js", passes=0, device="cuda", pad=False)
        return [counters.stats()[way] / counts.nbytes for way in ("host_to_device", "device_to_host")]

    assert 1 <= traffic(counts)[0] < 1.1
    assert max(traffic(cupy.asarray(counts))) < 0.5
