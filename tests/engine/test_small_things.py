"""Faint and small things: the relief of the penalty, the air that is not air, and the choice of the smoothing."""

import itertools

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.devices.backend import Pairwise, ReliefVolumes
from jsct_gpu.devices.discovery import open_backend
from jsct_gpu.model.penalty import neighborhood
from jsct_gpu.simulate import Box, Cylinder, line_integrals, pack_bag, preset_grid, rasterize, simulate_bag
from jsct_gpu.simulate.shapes import interior_mask
from tests import belts
from tests.scanners import distance

GRID = jsct.Grid((1, 80, 80), 1.0)
FAN = jsct.Geometry.circular(
    angles_deg=np.arange(120) * 3.0, source_to_axis=250, source_to_detector=500, detector_shape=(1, 84), pixel_size=2.0
)
DISC = Cylinder(0, (99, 70, 70), 0.02)
PORES = [Box((0, y, x), (99, 2, 2), 0.014) for y in (-18, 0, 18) for x in (-17, 1, 19)]


def scanned(shapes, photons=1e4, seed=0):
    return jsct.Scan(np.random.default_rng(seed).poisson(photons * np.exp(-line_integrals(shapes, FAN))), photons, FAN)


@pytest.mark.parametrize("algorithm", ["sa-js", "vr-js"])
def test_pores_keep_their_contrast_and_the_rest_stays_even(device, algorithm):
    scan, options = scanned([DISC, *PORES]), {"algorithm": algorithm, "device": device, "projector": "native"}
    ours, plain = (jsct.reconstruct(scan, GRID, edge_above=edge, **options).volume for edge in (None, 0))
    pores = rasterize([DISC, *PORES], GRID) < rasterize([DISC], GRID) - 0.005
    even = interior_mask([Cylinder(0, (99, 62, 62), 1), *(Box(each.center, (99, 6, 6), 0) for each in PORES)], 0, GRID)
    kept, without = ((volume[even].mean() - volume[pores].mean()) / 0.006 for volume in (ours, plain))
    assert kept > 0.65 and kept > without + 0.15 and ours[even].std() < 1.3 * plain[even].std()


@pytest.mark.parametrize(("algorithm", "passes"), [("vr-js", 80), ("sa-js", 150), ("fast-js", 300), ("os-js", 150)])
def test_the_algorithms_lower_the_objective_that_is_reported(algorithm, passes):
    """Below that of the volume which is best without the relief."""
    scan, options = scanned([DISC, *PORES]), {"device": "cpu", "skip_air": False, "pad": False, "initial": "auto"}
    plain = jsct.reconstruct(scan, GRID, algorithm="vr-js", passes=60, edge_above=0, **options).volume
    subsets = {"subsets": 4} if algorithm == "os-js" else {}
    result = jsct.reconstruct(
        scan, GRID, algorithm=algorithm, passes=passes, track_objective=True, **options, **subsets
    )
    value = jsct.objective(scan, GRID, result.volume)
    assert value == pytest.approx(result.history[-1].objective, rel=1e-8) and value < jsct.objective(scan, GRID, plain)
    assert jsct.objective(scan, GRID, result.volume, edge_above=0) > jsct.objective(scan, GRID, plain, edge_above=0)


def pairs(grid, neighbors):
    """The flat indices of each voxel and each of its neighbours, with their weights."""
    places = np.argwhere(np.ones(grid.shape))
    for offset, weight in zip(*neighborhood(grid, neighbors), strict=True):
        inside = np.all((places + offset >= 0) & (places + offset < grid.shape), axis=1)
        yield *(np.ravel_multi_index(at[inside].T, grid.shape) for at in (places, places + offset)), weight


@pytest.mark.parametrize("neighbors", [6, 26])
def test_the_kernels_on_edges_agree_with_float64(device, neighbors):
    grid, random, penalty = (
        jsct.Grid((5, 9, 11), (1.5, 1, 1)),
        np.random.default_rng(0),
        Pairwise(300.0, 0.02, neighbors),
    )
    x, part, certainty = (random.random(grid.size, np.float32) ** 3 for _ in range(3))
    certainty[::7] = x[::5] = 0
    penalties, gradient, swapped = np.zeros(grid.size), np.zeros(grid.size), part.astype(float)
    for here, there, weight in pairs(grid, neighbors):
        step = x[here].astype(float) - x[there]
        penalties[here] += 300 * weight * 0.02**2 * (abs(step) / 0.02 - np.log1p(abs(step) / 0.02)) / 2
        gradient[here] += 300 * weight * step / (1 + abs(step) / 0.02) * (certainty[here] + certainty[there]) / 2
    for here, there, _ in pairs(grid, 6):
        low, high = np.minimum(x[here], x[there]).astype(float), np.maximum(x[here], x[there]) + 1e-30
        mine, others = (part[at] / (x[at] + 1e-30) for at in (here, there))
        swapped[here] += low * (low / high) ** 2 / 7 * (others - mine)

    padded, surround = np.pad(x.reshape(grid.shape), 3), gradient.reshape(grid.shape).copy()
    for axis, shift in itertools.product(range(3), (-3, 3)):
        surround += 0.5 * np.roll(padded, shift, axis)[3:-3, 3:-3, 3:-3]

    def relief(own, around):
        levels = [np.hypot(height, certainty * around) for height in (1 + 4 * certainty, 1)]
        return own * np.subtract(*(level / np.hypot(level, certainty * own) for level in levels))

    backend, (rough, around), tiny = open_backend(device, grid), 20 * np.float64([x, part]), 1e-6
    with backend.active():
        own = [backend.as_volume(backend.take(values.reshape(grid.shape))) for values in (x, part, certainty)]
        out, sums = backend.new_volume(), backend.xp.zeros(1)
        volumes = ReliefVolumes(own[0] * 20, own[1] * 20, own[2])
        backend.add_relief(volumes, 4.0, 2.0, sums)
        assert float(sums[0]) == pytest.approx(2 * relief(rough, around).sum(), rel=1e-5)
        backend.differentiate_relief(volumes, 4.0)
        for found, (one, other) in zip(volumes, tiny * np.eye(2), strict=False):
            slope = (relief(rough + one, around + other) - relief(rough - one, around - other)) / (2 * tiny)
            np.testing.assert_allclose(backend.read_volume(found).ravel(), slope, atol=1e-5)
        for call, expected in (
            (lambda: backend.add_voxel_penalties(own[0], out, penalty), penalties),
            (lambda: backend.weighted_gradient(own[0], own[2], out, penalty), gradient),
            (lambda: backend.add_surround(own[0], out, 3, 0.5), surround.ravel()),
            (lambda: backend.exchange(own[0], own[1], out), swapped),
        ):
            call()
            np.testing.assert_allclose(backend.read_volume(out).ravel(), expected, rtol=1e-5, atol=5e-5)
    assert swapped.sum() == pytest.approx(part.sum(dtype=float))


def test_the_run_ends_where_the_reported_objective_is_level():
    """Central differences along the way to the volume without the relief. With no relief, the slope there is steep."""
    scan, options = scanned([DISC, *PORES]), {"algorithm": "vr-js", "passes": 100, "skip_air": False, "device": "cpu"}
    ours, plain = (jsct.reconstruct(scan, GRID, edge_above=edge, **options).volume for edge in (None, 0))
    way = 0.02 * (plain - ours) * (ours > 0.01)

    def slope(edge):
        return np.subtract(*(jsct.objective(scan, GRID, ours + sign * way, edge_above=edge) for sign in (1, -1)))

    assert abs(slope(None)) < 0.01 * abs(slope(0))


def test_aliasing_does_not_pass_for_edges():
    """One ray a pixel is the worst case. Such rays hit or miss an end wall whole."""
    bag = simulate_bag("tiny", seed=3)
    ours, plain = (
        jsct.reconstruct(bag.scan, bag.grid, algorithm="vr-js", edge_above=edge, device="cpu").volume
        for edge in (None, 0)
    )
    assert distance(ours, bag.truth) < 1.02 * distance(plain, bag.truth)


def test_edges_need_a_model_error():
    with pytest.raises(jsct.InputError, match="edge_above is given"):
        jsct.reconstruct(scanned([DISC]), GRID, edge_above=1e-3, model_error=0)


@pytest.mark.parametrize("seed", range(4))
def test_foam_apart_from_the_rest_is_not_taken_for_air(seed):
    dense, foam = Cylinder((0, 0, -22), (99, 30, 30), 0.03), Cylinder((0, 8, 26), (99, 12, 12), 4e-4)
    with_foam, without = (
        jsct.reconstruct(scanned(shapes, seed=seed), GRID, algorithm="vr-js", device="cpu")
        for shapes in ([dense, foam], [dense])
    )
    assert with_foam.volume[interior_mask([foam], 0, GRID)].mean() == pytest.approx(4e-4, rel=0.35)
    assert without.settings["trim"][2][1] > 25


def test_views_left_out_ask_for_more_smoothing_at_a_low_dose_and_are_right():
    truth, options = rasterize([DISC, *PORES], GRID), {"algorithm": "vr-js", "device": "cpu"}
    dim, bright = (scanned([DISC, *PORES], photons) for photons in (100, 1e6))
    noisy, clean = (jsct.reconstruct(scan, GRID, smoothing="auto", **options) for scan in (dim, bright))
    assert noisy.settings["smoothing"] > 2 > clean.settings["smoothing"]
    assert distance(noisy.volume, truth) < 0.7 * distance(jsct.reconstruct(dim, GRID, **options).volume, truth)
    for again in (noisy.settings, options | {"smoothing": noisy.settings["smoothing"]}):
        np.testing.assert_array_equal(jsct.reconstruct(dim, GRID, **again).volume, noisy.volume)


@pytest.mark.gpu
def test_a_gpu_chooses_the_cpus_smoothing():
    scan, options = scanned([DISC, *PORES], 3e3), {"algorithm": "vr-js", "smoothing": "auto", "passes": 1}
    on_cpu, on_gpu = (jsct.reconstruct(scan, GRID, device=own, **options).settings for own in ("cpu", "cuda"))
    assert on_gpu["smoothing"] == pytest.approx(on_cpu["smoothing"], rel=0.05) and on_cpu["smoothing"] != 1


def test_the_smoothing_is_chosen_once_for_slabs_energies_streams_and_checkpoints(tmp_path, caplog):
    geometry, options = belts.scanner(), {"smoothing": "auto", "algorithm": "vr-js", "device": "cpu"}
    scan = belts.scanned(belts.bag(), geometry)
    with caplog.at_level("INFO", "jsct_gpu"):
        jsct.plan_memory(scan, belts.GRID, **options)
        saving = options | {"slabs": 2, "checkpoint": tmp_path / "run"}
        first = jsct.reconstruct(scan, belts.GRID, callback=lambda at: at.record.passes == 2, **saving)
        assert jsct.reconstruct(scan, belts.GRID, **saving).settings["smoothing"] == first.settings["smoothing"]
        slabs = [
            slab for slab in jsct.stream(belts.pieces(scan, range(20, 720, 20)), belts.GRID, **options) if slab.history
        ]
        assert len(slabs) > 2 and len({slab.settings["smoothing"] for slab in slabs}) == 1
        assert jsct.decompose(belts.two_tubes(belts.bag(), geometry), belts.GRID, **options).settings["smoothing"] > 0
    assert caplog.text.count("views that were left out ask") == 3


def test_the_smoothing_is_chosen_with_a_projector_of_ones_own_and_with_no_model_error():
    scan, options = scanned([DISC], 100), {"smoothing": "auto", "algorithm": "vr-js", "device": "cpu"}
    for more in ({"projector": jsct.projector(FAN, GRID), "subsets": 2}, {"model_error": 0}):
        assert jsct.reconstruct(scan, GRID, passes=1, **options, **more).settings["smoothing"] > 1.5


def test_a_stated_strength_and_too_few_views_leave_nothing_to_choose():
    with pytest.warns(jsct.JsctWarning, match="smoothing has no effect"):
        jsct.reconstruct(scanned([DISC]), GRID, smoothing="auto", penalty=jsct.Penalty(1e3), passes=1, device="cpu")
    few = jsct.Geometry.parallel(angles_deg=np.arange(9) * 20.0, detector_shape=(1, 84), pixel_size=1.0)
    with pytest.raises(jsct.InputError, match="there are only 9"):
        jsct.reconstruct(jsct.Scan(1e4 * np.exp(-line_integrals([DISC], few)), 1e4, few), GRID, smoothing="auto")


def test_a_bag_can_hold_fine_features_of_known_sizes():
    grid = preset_grid("demo")
    for kind in ("sheet", "wire", "pore"):
        sizes = [shape.size[2] for shape in pack_bag(grid, fine_features=True) if shape.name.startswith(kind)]
        assert sizes == pytest.approx(np.multiply((0.5, 1, 2, 3), grid.voxel_size[0]))
    for wanted in (False, True):
        names = {item.name for item in simulate_bag("tiny", view_fraction=0.25, fine_features=wanted).objects}
        assert ("wire 4" in names) == wanted
