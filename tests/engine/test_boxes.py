"""Wide cones in parts, regions, and objects wider than the field."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jsct_gpu as jsct
from jsct_gpu.coverage import window_on
from jsct_gpu.engine.parts.cutting import Cutter
from jsct_gpu.simulate import Cylinder, Ellipsoid, line_integrals
from tests import laboratory as lab
from tests.belts import two_tubes
from tests.laboratory import FAST, GRID, hu
from tests.scanners import circle, helix, tumbled

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
TILES = {"padding": None, "division": [2, 2, 2, 2]}


@pytest.fixture
def no_plain_slabs(monkeypatch):
    monkeypatch.setattr(Cutter, "is_worthwhile", lambda self: False)


def in_tiles(solve, scans, grid, **options):
    """As a result's settings would ask for them."""
    return solve(scans, grid, **FAST | TILES | options)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 4), st.tuples(*[st.integers(-25, 25)] * 3), st.booleans())
def test_a_window_holds_every_ray_through_its_box(kind, center, follows):
    parallel = jsct.Geometry.parallel(angles_deg=np.arange(12) * 15.0, detector_shape=(20, 30), pixel_size=3.0)
    geometry = [circle(), circle(detector_tilt_deg=8.0), helix(24, 12, curved=True), tumbled(circle()), parallel][kind]
    box = jsct.Grid((3, 4, 5), 3.0, center)
    integrals = jsct.projector(geometry, box).forward(np.ones(box.shape, np.float32))
    window = window_on(geometry, box, follows=(follows, follows))
    assert np.count_nonzero(integrals) == (np.count_nonzero(window.cut(integrals)) if window else 0)
    if window:
        again = jsct.projector(window.geometry(geometry), box).forward(np.ones(box.shape, np.float32))
        np.testing.assert_allclose(again, window.cut(integrals), atol=0.02)
        assert not follows or window.size[1] < geometry.detector_shape[1] / 2


def test_a_wide_cone_keeps_to_a_limit_and_its_settings_repeat_it(no_plain_slabs):
    limit = (jsct.plan_memory(lab.scan(), GRID, **FAST).host_bytes - (1 << 26)) / 1.6
    plan, seen = jsct.plan_memory(lab.scan(), GRID, memory_limit=limit, **FAST), []
    result = jsct.reconstruct(lab.scan(), GRID, memory_limit=limit, callback=seen.append, **FAST)
    assert plan.host_bytes <= limit and plan.parts == result.settings["slabs"] == seen[-1].parts > 1
    assert [own.parts_done for own in seen] == sorted(own.parts_done for own in seen) and seen[-1].parts_done
    assert hu(result.volume, lab.whole()) < 0.4 * hu(lab.whole(), lab.truth())
    assert hu(result.volume, lab.truth()) < 1.1 * hu(lab.whole(), lab.truth())
    np.testing.assert_allclose(jsct.reconstruct(lab.scan(), GRID, **result.settings).volume, result.volume, atol=1e-6)


@pytest.mark.parametrize(("algorithm", "rings"), [("vr-js", True), ("sa-js", False)])
def test_boxes_side_by_side_give_the_whole(algorithm, rings):
    result = in_tiles(jsct.reconstruct, lab.scan(), GRID, algorithm=algorithm, rings=rings)
    assert result.settings["slabs"] == 8 and 0 < result.fit["misfit"] < 1.5
    assert hu(result.volume, lab.truth()) < 1.15 * hu(lab.whole(), lab.truth())


@pytest.mark.gpu
def test_boxes_on_all_gpus_are_those_of_the_cpu():
    geometry = lab.cone(detector_shape=(6, 24), pixel_size=200 / 24, angles_deg=np.arange(24) * 15.0)
    scan, grid = two_tubes(lab.SHAPES, geometry)[0], jsct.Grid((4, 24, 24), 100 / 24)
    options = {"division": [1, 1, 2, 2], "passes": 4, "rings": True, "metal_above": 0.03}
    expected, found = (in_tiles(jsct.reconstruct, scan, grid, device=own, **options) for own in ("cpu", "cuda:all"))
    assert hu(found.volume, expected.volume) < 1


def test_boxes_of_two_energies_give_the_whole():
    scans, grid = two_tubes(lab.SHAPES, lab.cone(detector_shape=(12, 48))), jsct.Grid((8, 48, 48), GRID.voxel_size)
    whole, tiled = jsct.decompose(scans, grid, **FAST), in_tiles(jsct.decompose, scans, grid, division=[1, 2, 2, 2])
    solid = whole.electron_density > 0.5
    assert np.median(np.abs(tiled.electron_density - whole.electron_density)[solid]) < 0.005
    assert np.nanmedian(np.abs(tiled.z_effective - whole.z_effective)[solid]) < 0.15 and tiled.reliable.all()


def test_boxes_resume_from_their_checkpoints(tmp_path):
    options, calls = {"passes": 3, "checkpoint": tmp_path / "run"}, []
    in_tiles(jsct.reconstruct, lab.scan(), GRID, callback=lambda at: calls.append(1) or len(calls) == 10, **options)
    result = jsct.reconstruct(lab.scan(), GRID, callback=calls.append, **FAST, **options)
    assert len(calls) == 24
    np.testing.assert_array_equal(result.volume, in_tiles(jsct.reconstruct, lab.scan(), GRID, passes=3).volume)


@pytest.mark.parametrize("finer", [1, 2])
def test_a_region_is_solved_alone(finer):
    geometry = lab.cone(detector_shape=(40, 80), pixel_size=2.5, angles_deg=np.arange(120) * 3.0)
    region = jsct.Grid(np.multiply((8, 20, 20), finer).tolist(), 1.25 / finer, (2, 14, 14))
    result = jsct.reconstruct(jsct.Scan(lab.counts_of(geometry), lab.BLANK, geometry), region, **FAST)
    assert result.settings["division"][:3] == [1, 1, 1] and hu(result.volume, lab.truth(region)) < 35 * finer
    assert np.median(np.abs(result.volume - lab.truth(region))) < 8 * 2e-5


def test_a_region_that_is_far_finer_than_the_rows_is_right_up_to_its_last_slice():
    region = jsct.Grid(24, 0.5, (-13, 14, 5))
    result = jsct.reconstruct(lab.scan(), region, **FAST)
    assert result.settings["division"][:3] == [1, 1, 1] and max(map(hu, result.volume, lab.truth(region))) < 15


def test_a_fine_region_beside_a_sharp_disc_has_no_specks():
    geometry = lab.cone(detector_shape=(40, 80), pixel_size=2.5, angles_deg=np.arange(120) * 3.0)
    shapes = [Cylinder(0, (300, 84, 80), 0.02), Cylinder((6, -12, 5), (7, 30, 30), 0.035)]
    scan = jsct.Scan(lab.BLANK * np.exp(-line_integrals(shapes, geometry)), lab.BLANK, geometry)
    region = jsct.Grid(24, 0.625, (6, 16, 5))
    assert np.abs(jsct.reconstruct(scan, region, **FAST).volume - 0.02).max() < 60 * 2e-5


def test_a_region_between_the_rows_of_a_parallel_beam_does_not_ring():
    geometry = jsct.Geometry.parallel(angles_deg=np.arange(120) * 1.5, detector_shape=(40, 80), pixel_size=1.25)
    counts = lab.BLANK * np.exp(-line_integrals([Cylinder(0, (300, 84, 80), 0.02)], geometry))
    for z in (0.6, 0.65):
        result = jsct.reconstruct(jsct.Scan(counts, lab.BLANK, geometry), jsct.Grid(10, 1.25, (z, 11, -12)), **FAST)
        assert "division" in result.settings and np.abs(result.volume - 0.02).max() < 15 * 2e-5


def test_an_interior_scan_has_about_the_right_values_and_says_what_it_is():
    geometry = circle(
        angles_deg=np.arange(120) * 3.0,
        detector_shape=(1, 64),
        pixel_size=2.0,
        source_to_axis=400.0,
        source_to_detector=800.0,
    )
    shapes = [Cylinder((0, 4, 0), (99, 140, 140), 0.02), Ellipsoid((0, 10, 5), (99, 14, 14), 0.03)]
    with pytest.warns(jsct.JsctWarning, match="truncated"):
        result = jsct.reconstruct(jsct.Scan(1e5 * np.exp(-line_integrals(shapes, geometry)), 1e5, geometry), **FAST)
    assert result.volume[0, 14:30, 20:44].mean() == pytest.approx(0.02, rel=0.08)


def test_a_wrong_axis_is_named_although_no_box_has_whole_rows():
    scan = jsct.Scan(lab.counts_of(lab.cone(detector_offset=(0, 1.5))), lab.BLANK, lab.cone())
    with pytest.warns(jsct.JsctWarning, match="the axis lies about"):
        in_tiles(jsct.reconstruct, scan, GRID, passes=2, division=[1, 5, 5, 3])


def test_boxes_that_would_be_nearly_all_guard_are_refused():
    far_too_fine = jsct.Grid(400, 0.02)
    with pytest.raises(jsct.MemoryLimitError, match="not even the smallest parts fit"):
        jsct.plan_memory(lab.scan(), far_too_fine, memory_limit="800MB", pad=False, **FAST)


def test_a_limit_that_nothing_fits_is_named():
    with pytest.raises(jsct.MemoryLimitError, match=r"\(20000 bytes\) is the memory_limit"):
        jsct.reconstruct(lab.scan(), GRID, memory_limit="20 kB", **FAST)
    with pytest.raises(jsct.InputError, match="such as 8GB"):
        jsct.reconstruct(lab.scan(), GRID, memory_limit="plenty")
