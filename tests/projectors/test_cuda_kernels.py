"""The native CUDA pair where its tiles, windows, batches and launches end, against the CPU's pair."""

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.devices.backend import MomentumVolumes, Pairwise
from jsct_gpu.devices.discovery import open_backend
from jsct_gpu.projectors.choice import open_system
from jsct_gpu.projectors.view_table import HOLD, view_table
from tests.scanners import GRID, circle, distance, helix, tumbled

pytestmark = pytest.mark.gpu
FEW = [0.0, 44.0, 90.0, 133.0, 225.0, 300.0]
WIDE, TALL = jsct.Grid((7, 19, 101), (2.0, 1.0, 0.8)), jsct.Grid((75, 11, 13), (0.7, 4.0, 4.0))


def changed(geometry, **factors):
    vectors = geometry.vectors.copy()
    vectors[:, 6:9] *= factors.get("column", 1)
    vectors[:, 9:] *= factors.get("row", 1)
    return jsct.Geometry.from_vectors(vectors, geometry.detector_shape, geometry.detector_radius, geometry.beam)


def mixed():
    """Views of every hold, and tilted ones, in no order."""
    growing = changed(circle(angles_deg=np.arange(8) * 47.0), row=np.tile([0.2, 0.6, 1.6, 8.0], 2)[:, None])
    vectors = np.vstack([growing.vectors, tumbled(circle(angles_deg=FEW[:2])).vectors])
    return jsct.Geometry.from_vectors(np.random.default_rng(0).permutation(vectors), (13, 35))


CASES = {
    "every kind of view at once": (mixed(), WIDE),
    "rows that fall": (changed(circle(angles_deg=FEW, curved=True), row=-1), TALL),
    "columns that run the other way": (changed(circle(angles_deg=FEW, curved=True), column=-1), WIDE),
    "rows many slices apart": (circle(angles_deg=FEW, detector_shape=(9, 20), pixel_size=(9.0, 8.0)), TALL),
    "many rows to a slice": (circle(angles_deg=FEW, detector_shape=(150, 9), pixel_size=(0.1, 15.0)), WIDE),
    "more columns in a tile than in a batch": (circle(angles_deg=FEW, detector_shape=(2, 700), pixel_size=0.12), WIDE),
    "columns many voxels apart": (circle(angles_deg=FEW, detector_shape=(3, 5), pixel_size=(4.0, 30.0)), WIDE),
    "more views than a block has threads": (circle(angles_deg=np.arange(150) * 2.4, detector_shape=(3, 9)), GRID),
    "a source beside a long grid": (
        circle(angles_deg=[0, 10, 170, 200], source_to_axis=14.0, source_to_detector=60.0, pixel_size=(0.8, 4.0)),
        WIDE,
    ),
    "a steep cone": (circle(angles_deg=FEW, detector_shape=(60, 12), pixel_size=(1.1, 9.0)), TALL),
    "a parallel beam": (jsct.Geometry.parallel(angles_deg=FEW, detector_shape=(41, 30), pixel_size=(1.3, 2.1)), TALL),
    "a helix along many chunks": (helix(views=40, views_per_turn=9, feed_per_turn=14.0, pixel_size=(2.0, 6.0)), TALL),
}


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def assert_like_the_cpu(geometry, grid):
    cpu, cuda = (jsct.projector(geometry, grid, device=device, kind="native") for device in ("cpu", "cuda"))
    x, y = noise(grid.shape), noise(geometry.shape, 1)
    forward, back = cuda.forward(x).astype(np.float64), cuda.back(y).astype(np.float64)
    assert distance(forward, cpu.forward(x)) < 1e-4
    assert distance(back, cpu.back(y)) < 1e-4
    assert abs(np.vdot(forward, y) - np.vdot(x, back)) < 1e-5 * np.linalg.norm(forward)


@pytest.mark.parametrize(("geometry", "grid"), CASES.values(), ids=CASES)
def test_the_pair_is_adjoint_and_the_cpus(geometry, grid):
    assert view_table(geometry, grid).upright.any()
    assert_like_the_cpu(geometry, grid)


def test_the_mixed_case_has_every_kind():
    table = view_table(*CASES["every kind of view at once"])
    assert set(table.values[table.upright, HOLD]) == {1, 2, 4, 8}
    assert not table.upright.all()


@pytest.mark.parametrize("tilt", [0.0, 3.0])
def test_a_long_projection_is_cut_into_launches(monkeypatch, tilt):
    from jsct_gpu.projectors.cuda.general import GeneralKernels
    from jsct_gpu.projectors.cuda.upright import UprightKernels

    geometry, launched = helix(views=20, feed_per_turn=90.0, detector_tilt_deg=tilt), []
    kernels = GeneralKernels if tilt else UprightKernels
    monkeypatch.setattr(kernels, "most_samples", 50_000)
    forward = kernels.forward
    monkeypatch.setattr(kernels, "forward", lambda *given: launched.append(len(given[1].views)) or forward(*given))
    assert_like_the_cpu(geometry, GRID)
    assert len(launched) > 2
    assert sum(launched) == geometry.views


def stepped(device, geometry, grid, neighbors):
    """The volumes after a backprojection and a momentum step. Any padding starts as NaN."""
    backend, random = open_backend(device, grid), np.random.default_rng(2)
    with backend.active():
        (projector,) = open_system("native", geometry, backend).projectors([np.arange(geometry.views)])
        volumes = MomentumVolumes(*(backend.new_volume() + np.float32(np.nan) for _ in MomentumVolumes._fields))
        for volume, size in zip(volumes, (1, 1, 1, 9, 5, 200), strict=True):
            backend.write_volume(size * random.random(grid.shape, np.float32), volume)
        projector.back_and_step(
            backend.take(noise(geometry.shape)), volumes, 3.0, 1.1, 0.6, Pairwise(9.0, 0.3, neighbors)
        )
        return MomentumVolumes(*map(backend.read_volume, volumes))


@pytest.mark.parametrize(
    ("geometry", "grid", "neighbors"),
    [
        (helix(views=6, views_per_turn=5, feed_per_turn=1.0, pixel_size=(1.0, 6.0)), jsct.Grid((110, 9, 10), 1.5), 6),
        (circle(angles_deg=FEW), GRID, 26),
        (mixed(), WIDE, 6),
        (tumbled(circle(angles_deg=FEW)), GRID, 26),
    ],
    ids=["chunks that no view reaches", "26 neighbours", "after other launches", "general kernels"],
)
def test_a_step_with_its_backprojection_is_the_cpus(geometry, grid, neighbors):
    found, expected = (stepped(device, geometry, grid, neighbors) for device in ("cuda", "cpu"))
    np.testing.assert_allclose(found.x, expected.x, atol=1e-4)
    np.testing.assert_allclose(found.out, expected.out, atol=2e-4)
    assert not found.fresh.any()


@pytest.mark.parametrize(("kind", "tilt"), [("native", 0.0), ("native", 3.0), ("astra", 0.0)])
def test_what_arithmetic_leaves_in_a_volumes_padding_is_ignored(kind, tilt):
    geometry, x = circle(angles_deg=FEW, curved=True, detector_tilt_deg=tilt), np.abs(noise(GRID.shape))
    backend = open_backend("cuda", GRID)
    assert backend.volume_size > GRID.size
    with backend.active():
        (projector,) = open_system(kind, geometry, backend).projectors([np.arange(geometry.views)])
        volume, rays = backend.new_volume() + np.nan, backend.xp.empty(geometry.shape, np.float32)
        backend.write_volume(x, volume)
        projector.forward(volume, rays)
        assert backend.largest(volume.copy()) == x.max()
        assert backend.squares(volume, volume)[1] == pytest.approx(np.sum(x.astype(np.float64) ** 2))
    assert distance(rays.get(), jsct.projector(geometry, GRID).forward(x)) < (1e-4 if kind == "native" else 0.02)


def test_a_volume_goes_to_the_device_and_back_in_slabs(monkeypatch):
    monkeypatch.setattr("jsct_gpu.devices.cuda.backend._SLAB_BYTES", 4 * 34 * 11 * 13)
    backend, x = open_backend("cuda", TALL), noise(TALL.shape)
    with backend.active():
        volume = backend.new_volume()
        backend.write_volume(x, volume)
        np.testing.assert_array_equal(backend.shaped(volume).get(), x)
        np.testing.assert_array_equal(backend.read_volume(volume), x)
