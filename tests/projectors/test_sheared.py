"""A tilted detector on the fast kernels, against the exact weights."""

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.devices.discovery import open_backend
from jsct_gpu.projectors.choice import open_system
from jsct_gpu.projectors.sheared import ShearedSystem
from jsct_gpu.simulate import line_integrals, rasterize
from tests.scanners import GEOMETRIES, GRID, circle, distance, exact_scan, helix, phantom

PARALLEL = {"angles_deg": np.arange(24) * 7.5, "detector_shape": (9, 33), "pixel_size": 3.7}
TILTED = {
    "cone": circle(detector_tilt_deg=3.0, detector_offset=(0.5, 1.2)),
    "helix": helix(detector_tilt_deg=-1.0),
    "arc, steeply": circle(curved=True, detector_tilt_deg=7.0),
    "parallel": jsct.Geometry.parallel(detector_tilt_deg=-6.0, **PARALLEL),
}


@pytest.mark.parametrize("name", TILTED)
def test_it_is_adjoint_and_as_true_as_the_exact_pair(device, name):
    geometry, backend = TILTED[name], open_backend(device, GRID)
    truth, rays = rasterize(phantom(0.7), GRID), np.random.default_rng(0).random(geometry.shape, np.float32) - 0.5
    with backend.active():
        system = open_system("native", geometry, backend, exact=False)
        (projector,), volume, room = system.projectors([np.arange(geometry.views)]), backend.new_volume(), rays.copy()
        projector.forward(backend.as_volume(backend.take(truth)), room := backend.take(room))
        projector.back(backend.take(rays), volume)
        forward, back = backend.download(room).astype(float), backend.read_volume(volume).astype(float)
    assert isinstance(system, ShearedSystem)
    assert abs(np.vdot(forward, rays) - np.vdot(back, truth)) < 1e-5 * np.linalg.norm(forward)
    exact, true = jsct.projector(geometry, GRID, device="cpu").forward(truth), line_integrals(phantom(0.7), geometry)
    assert distance(forward, exact) < 0.02 and distance(forward, true) < 1.05 * distance(exact, true)


def test_only_a_run_with_a_model_error_takes_it(monkeypatch):
    used, scan = [], exact_scan(phantom(0.7), TILTED["cone"])
    make = ShearedSystem.projectors
    monkeypatch.setattr(ShearedSystem, "projectors", lambda *own: used.append(1) or make(*own))
    jsct.reconstruct(scan, GRID, passes=1, penalty=jsct.Penalty(1e6, 1e-3), device="cpu")
    assert not used
    sheared, truth = jsct.reconstruct(scan, GRID, device="cpu").volume, rasterize(phantom(0.7), GRID)
    monkeypatch.setattr("jsct_gpu.projectors.choice.shear_of", lambda _: None)
    assert used and distance(sheared, truth) < 1.05 * distance(jsct.reconstruct(scan, GRID, device="cpu").volume, truth)


@pytest.mark.parametrize("name", ["curved helix", "tumbled cone", "fan of one row"])
def test_other_detectors_keep_their_kernels(name):
    system = open_system("native", GEOMETRIES[name], open_backend("cpu", GRID), exact=False)
    assert not isinstance(system, ShearedSystem)
