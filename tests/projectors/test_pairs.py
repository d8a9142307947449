"""The projectors against exact line integrals, their own transposes and each other."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.devices.discovery import open_backend
from jsct_gpu.model.geometry import pixel_rays
from jsct_gpu.projectors.choice import open_system
from jsct_gpu.projectors.view_table import HOLD, view_table
from jsct_gpu.support.checks import free_host_bytes
from tests.scanners import GEOMETRIES, GRID, circle, distance, helix

GRIDS = {
    "cubic": GRID,
    "uneven and off centre": jsct.Grid((9, 14, 23), (5.0, 4.4, 3.1), (2, -3, 4)),
    "wide enough to hold z": jsct.Grid((9, 12, 97), (5.0, 1.0, 0.8)),
    "one slice": jsct.Grid((1, 18, 21), 4.0),
    "one voxel wide": jsct.Grid((3, 1, 10), 4.0),
}
every_geometry = pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def gaussian_blob(geometry, grid, center=(6.0, -4.0, 2.0), width=7.0):
    """A smooth blob on the grid, and its line integrals in closed form."""
    z, y, x = np.meshgrid(*grid.coordinates(), indexing="ij")
    volume = np.exp(-np.sum((np.stack([x, y, z], axis=-1) - center) ** 2, axis=-1) / (2 * width**2))
    pixels, rays = pixel_rays(geometry, *map(np.arange, geometry.detector_shape))
    miss = np.linalg.norm(np.cross(pixels - center, rays), axis=-1) / np.linalg.norm(rays, axis=-1)
    return volume, np.sqrt(2 * np.pi) * width * np.exp(-(miss**2) / (2 * width**2))


@every_geometry
def test_native_forward_gives_exact_line_integrals(device, geometry):
    grid = jsct.Grid((32, 30, 37), (1.8, 2.0, 1.7), (1, -2, 3))
    volume, exact = gaussian_blob(geometry, grid)
    assert distance(jsct.projector(geometry, grid, device=device, kind="native").forward(volume), exact) < 0.01


@pytest.mark.parametrize("row_height", [2.0, 5.0, 12.0])
def test_rays_that_hold_their_z_stay_near_the_exact_integrals(device, row_height):
    geometry, grid = helix(pixel_size=(row_height, 6.0)), jsct.Grid((32, 60, 97), (1.8, 1.0, 0.8))
    assert view_table(geometry, grid).values[:, HOLD].min() > 1
    volume, exact = gaussian_blob(geometry, grid)
    assert distance(jsct.projector(geometry, grid, device=device, kind="native").forward(volume), exact) < 0.01


@every_geometry
def test_the_native_pair_is_adjoint_on_signed_data(device, geometry):
    for grid in GRIDS.values():
        pair, x, y = (
            jsct.projector(geometry, grid, device=device, kind="native"),
            noise(grid.shape),
            noise(geometry.shape, 1),
        )
        forward, back = pair.forward(x).astype(np.float64), pair.back(y).astype(np.float64)
        # A product with unit noise has about the size of the other factor's norm.
        assert abs(np.vdot(forward, y) - np.vdot(x, back)) < 1e-5 * np.linalg.norm(forward)


@pytest.mark.gpu
@every_geometry
def test_cuda_agrees_with_the_cpu_and_repeats(geometry):
    for grid in GRIDS.values():
        cpu, cuda = (jsct.projector(geometry, grid, device=device, kind="native") for device in ("cpu", "cuda"))
        x, y = noise(grid.shape), noise(geometry.shape)
        assert distance(cuda.forward(x), cpu.forward(x)) < 1e-4
        assert distance(cuda.back(y), cpu.back(y)) < 1e-4
    np.testing.assert_array_equal(cuda.back(y), cuda.back(y))


@pytest.mark.gpu
@pytest.mark.filterwarnings("ignore:ASTRA's backprojector")
@pytest.mark.parametrize(
    "name",
    [
        "curved helix",
        "flat helix, reversed",
        "helix past the grid",
        "arc not about the source",
        "curved, offset and tilted",
        "parallel",
    ],
)
def test_astra_on_slabs_gives_exact_line_integrals(name):
    geometry, grid = GEOMETRIES[name], jsct.Grid((32, 30, 37), (1.8, 2.0, 1.7), (1, -2, 3))
    pair, (volume, exact) = jsct.projector(geometry, grid, device="cuda", kind="astra"), gaussian_blob(geometry, grid)
    forward = pair.forward(volume)
    assert distance(forward, exact) < 0.01
    assert np.vdot(volume, pair.back(forward)) == pytest.approx(
        np.vdot(forward, forward), rel=1e-3 if pair.matched else 0.05
    )


@pytest.mark.gpu
def test_astra_skips_no_voxels_in_a_wide_fan():
    geometry, x = GEOMETRIES["source beside the grid"], np.abs(noise(GRID.shape))
    ours, theirs = (jsct.projector(geometry, GRID, device="cuda", kind=kind).forward(x) for kind in ("native", "astra"))
    assert distance(theirs, ours) < 0.01


@pytest.mark.gpu
def test_auto_takes_astra_only_where_it_is_adjoint():
    assert jsct.projector(helix(curved=True), GRID, device="cuda").kind == "astra"
    assert jsct.projector(helix(curved=False), GRID, device="cuda").kind == "native"
    with pytest.warns(jsct.JsctWarning, match="not the adjoint") as caught:
        jsct.projector(helix(curved=False), GRID, device="cuda", kind="astra")
    assert len(caught) == 1


def test_astra_is_refused_on_the_cpu():
    with pytest.raises(jsct.DeviceError, match="only on CUDA"):
        jsct.projector(helix(), GRID, device="cpu", kind="astra")


@pytest.mark.parametrize(
    ("device", "kind"),
    [("cpu", "native"), *(pytest.param("cuda", kind, marks=pytest.mark.gpu) for kind in ("native", "astra"))],
)
def test_more_views_than_a_texture_holds(device, kind):
    grid, shape = jsct.Grid((2, 3, 3), 4.0), {"detector_shape": (1, 3), "curved": True}
    pair = jsct.projector(circle(angles_deg=np.arange(16385) % 5 * 31.0, **shape), grid, device=device, kind=kind)
    few = jsct.projector(circle(angles_deg=np.arange(5) * 31.0, **shape), grid, device=device, kind=kind)
    x = noise(grid.shape)
    np.testing.assert_allclose(pair.forward(x), np.tile(few.forward(x), (3277, 1, 1)), atol=1e-4)
    assert distance(pair.back(pair.forward(x)), 3277 * few.back(few.forward(x))) < 1e-3


@pytest.mark.parametrize("tilt", [0.0, 2.0])
def test_voxels_past_two_to_the_31_are_reached(tilt):
    """Untouched zeros take no memory, so only the far corner of the volume is real."""
    if free_host_bytes() < 10e9:
        pytest.skip("the system may refuse 9 GB of address space")
    corner, whole = jsct.Grid((16, 16, 100), 1.0), jsct.Grid((16, 1_400_000, 100), 1.0, (0, (16 - 1_400_000) / 2, 0))
    geometry = jsct.Geometry.parallel(angles_deg=[90], detector_shape=(8, 8), pixel_size=1.0, detector_tilt_deg=tilt)
    backend, x = open_backend("cpu", whole), noise(corner.shape)
    (projector,) = open_system("native", geometry, backend).projectors([np.arange(1)])
    volume, rays, pair = backend.new_volume(), np.empty(geometry.shape, np.float32), jsct.projector(geometry, corner)
    far_end = backend.shaped(volume)[:, -16:]
    far_end[...] = x
    projector.forward(volume, rays)
    assert distance(rays, pair.forward(x)) < 0.1  # float32 places a ray to an eighth of a voxel that far out
    projector.back(rays, volume)
    assert distance(far_end - x, pair.back(rays)) < 0.1


def test_any_layout_of_the_input_gives_the_same_result(device):
    pair, x = jsct.projector(helix(), GRID, device=device, kind="native"), np.abs(100 * noise(GRID.shape)).round()
    expected, frozen = pair.forward(x), x.copy()
    frozen.flags.writeable = False
    for variant in (np.asfortranarray(x), np.repeat(x, 2, 2)[..., ::2], x.astype(">f8"), x.astype(np.uint16), frozen):
        np.testing.assert_array_equal(pair.forward(variant), expected)
        np.testing.assert_array_equal(variant, x)


def test_a_wrong_shape_names_the_axes():
    with pytest.raises(jsct.InputError, match=r"\(view, row, column\)"):
        jsct.projector(helix(), GRID).back(np.zeros((5, 64, 35)))


def test_threads_can_share_a_pair(device):
    pair, volumes = (
        jsct.projector(helix(), GRID, device=device, kind="native"),
        [noise(GRID.shape, n) for n in range(6)],
    )
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda x: pair.back(pair.forward(x)), volumes))
    np.testing.assert_array_equal(together, [pair.back(pair.forward(x)) for x in volumes])


def test_the_cpu_result_does_not_depend_on_the_threads(monkeypatch, tiny_bag):
    pair, results = jsct.projector(tiny_bag.scan.geometry, tiny_bag.grid), []
    for threads in (1, 3):
        monkeypatch.setattr("numba.get_num_threads", lambda threads=threads: threads)
        results.append(pair.back(pair.forward(tiny_bag.truth)))
    np.testing.assert_array_equal(*results)
