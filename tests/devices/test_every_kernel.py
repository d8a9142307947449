"""Launches every CUDA kernel at least once, on little data. With SOFTCUDA_RACES=1, a data race in any is a fault."""

import re

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.devices import discovery
from jsct_gpu.devices.cuda import kernels
from tests.scanners import circle, exact_scan, helix, phantom, tumbled

GRID = jsct.Grid((5, 9, 10), 8.0)


@pytest.mark.gpu
@pytest.mark.filterwarnings("ignore::jsct_gpu.JsctWarning")
def test_every_kernel_runs(counters, monkeypatch):
    monkeypatch.setattr(discovery, "_proven", set())
    counters.reset()
    small = {"detector_shape": (4, 18), "pixel_size": 11.0}
    scan, common = exact_scan(phantom(0.7), helix(16, 8, **small)), {"device": "cuda", "subsets": 2, "passes": 2}
    stated = {"penalty": jsct.Penalty(1e5, 1e-3, 26), "track_objective": True}
    for options in (
        {"projector": "astra"},
        stated | {"solver": "trust-region", "projector": "native"},
        stated | {"algorithm": "os-gd", "projector": "native"},
        {"penalty": jsct.Penalty(0.0), "solver": "closed-form", "projector": "native"},
        {"algorithm": "vr-js", "passes": 5, "metal_above": 0.01, "track_objective": True},
    ):
        assert np.isfinite(jsct.reconstruct(scan, GRID, **common | options).volume).all()
    few = {"angles_deg": np.arange(8) * 45.0} | small
    for geometry in (circle(detector_tilt_deg=3.0, **few), tumbled(circle(**few))):
        jsct.reconstruct(exact_scan(phantom(0.7), geometry), GRID, algorithm="vr-js", **common)
    scans = [jsct.Scan(scan.counts, 1e5, scan.geometry, spectrum=jsct.Spectrum([energy], [1])) for energy in (90, 50)]
    jsct.decompose(scans, GRID, algorithm="vr-js", **common)
    jsct.reconstruct(scan, GRID, algorithm="fbp", device="cuda")
    wide = jsct.Grid((3, 5, 96), (8.0, 8.0, 1.0))  # where z is held over several slices
    jsct.reconstruct(scan, wide, algorithm="vr-js", pad=False, skip_air=False, **common | {"passes": 5})

    sources = "".join(path.read_text() for path in kernels.FOLDER.rglob("*.cu"))
    written = set(re.findall(r"__global__ void\s+(?:__launch_bounds__\(.*?\)\s+)?(\w+)\(", sources))
    assert len(written) > 30 and not written - counters.stats()["kernels"].keys()
