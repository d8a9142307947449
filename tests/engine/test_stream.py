import tracemalloc
from itertools import islice, zip_longest

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.simulate import rasterize, simulate_bag
from tests.belts import GRID, HEIGHT, STATED, assembled, assert_no_seam, bag, pieces, scanned, scanner, two_tubes
from tests.scanners import circle, distance, exact_scan


def moved(geometry, z):
    vectors = geometry.vectors.copy()
    vectors[:, [2, 5]] += (z - vectors[:, 2])[:, None]
    return jsct.Geometry.from_vectors(vectors, geometry.detector_shape, geometry.detector_radius)


@pytest.mark.parametrize(
    ("kind", "direction", "most"), [("helical", 1, 12), ("helical", -1, 700), ("stationary", -1, 30)]
)
def test_slabs_join_to_the_whole_volume(kind, direction, most):
    scan = scanned(bag(), scanner(direction=direction, kind=kind))
    ends = np.cumsum(np.random.default_rng(0).integers(1, most, 720))
    options = STATED | {"passes": 40, "device": "cpu"}  # the ellipsoid's tip, of two voxels, sharpens slowly
    slabs = list(jsct.stream(pieces(scan, ends[ends < 720]), GRID, **options))
    assert np.all(np.diff([slab.grid.center[0] for slab in slabs]) * direction > 0)
    assert_no_seam(assembled(slabs), jsct.reconstruct(scan, GRID, **options).volume)


@pytest.mark.parametrize("views", [5, 40])
def test_a_slice_comes_out_within_four_detector_heights(views):
    scan, source = scanned(bag(), scanner()), []
    watched = (source.append(p.geometry.vectors[-1, 2]) or p for p in pieces(scan, range(views, 720, views)))
    strengths = set()
    for slab in jsct.stream(watched, GRID, algorithm="vr-js", passes=2, device="cpu"):
        assert source[-1] - slab.grid.origin[0] < 4 * HEIGHT
        strengths.add(slab.settings.get("strength"))
    assert len(strengths - {None}) == 1


def test_an_empty_belt_is_not_solved_and_memory_does_not_grow():
    def peak(bags):
        shapes = [shape for k in range(bags) for shape in bag(320.0 * k + 100, 100)]
        turns = (moved(scanner(1), HEIGHT * (k + np.arange(40) / 40)) for k in range(20 * bags))
        tracemalloc.start()
        slabs = jsct.stream((scanned(shapes, turn) for turn in turns), GRID, passes=1, initial="auto", device="cpu")
        solved = sum(slab.grid.shape[0] for slab in slabs if slab.history)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert 25 * bags <= solved < 50 * bags
        return found

    peak(1)
    assert peak(6) < 1.1 * peak(2)


def test_a_belt_may_pause_and_change_speed():
    steps = np.repeat([1, 0, 0.5, 1.3], [240, 800, 400, 240]) * HEIGHT / 40
    scan = scanned(bag(), moved(scanner(42), np.cumsum(steps) - 144))
    slabs = list(jsct.stream(pieces(scan, range(50, 1680, 50)), GRID, algorithm="vr-js", device="cpu"))
    steady = jsct.stream(pieces(scanned(bag(), scanner()), range(50, 720, 50)), GRID, algorithm="vr-js", device="cpu")
    paused, even = (distance(assembled(each), rasterize(bag(), GRID)) for each in (slabs, steady))
    assert paused < 1.15 * even < 0.18 and not any(slab.settings["lost"] for slab in slabs)


def test_lost_views_are_reported_and_cost_only_the_slices_that_they_saw():
    scan = scanned(bag(), scanner())
    parts = list(pieces(scan, range(40, 720, 40)))
    with pytest.warns(jsct.JsctWarning, match="no views came from z = -16.2 to 16.2"):
        slabs = list(jsct.stream(parts[:8] + parts[10:], GRID, device="cpu", **STATED))
    far = np.abs(GRID.coordinates()[0]) > 40
    assert_no_seam(assembled(slabs)[far], jsct.reconstruct(scan, GRID, device="cpu", **STATED).volume[far])
    assert any(slab.settings["lost"] for slab in slabs) and not slabs[-1].settings["lost"]


@pytest.mark.parametrize("options", [{}, {"model_error": 0}, {"skip_air": False}])
def test_air_is_trimmed_only_where_the_settings_say_so(options):
    parts, wide = pieces(scanned(bag(0, 60), scanner(9)), range(40, 360, 40)), jsct.Grid((1, 36, 36), 4.0)
    solved = [slab.settings for slab in jsct.stream(parts, wide, passes=1, device="cpu", **options) if slab.history]
    assert {(each["skip_air"], bool(np.any(each["trim"]))) for each in solved} == {(not options, not options)}


def test_the_settings_of_empty_belt_skip_it_again():
    parts = [scanned(bag(-150, 80) + bag(150, 80), scanner(30))]
    slabs = list(jsct.stream(parts, GRID, device="cpu", passes=1, model_error=0))
    assert {(bool(slab.history), slab.settings["skip_air"]) for slab in slabs} == {(True, False), (False, None)}
    for settings in (slabs[0].settings, [slab for slab in slabs if not slab.history][-1].settings):
        assert next(jsct.stream(parts, GRID, **settings)).grid == slabs[0].grid
        with pytest.raises(TypeError, match="checkpoint"):
            jsct.stream(parts, GRID, **settings, checkpoint="run")


@pytest.mark.parametrize(("edge_above", "limit"), [(0, 0.015), (None, 0.02)])
def test_sources_that_lie_apart_along_the_belt_give_the_maps_of_the_whole(edge_above, limit):
    high = two_tubes(bag(0, 100), scanner(14))[0]
    low = two_tubes(bag(0, 100), moved(scanner(14), scanner(14).vectors[:, 2] - 30))[1]
    options, ends = STATED | {"device": "cpu", "edge_above": edge_above}, range(40, 560, 40)
    slabs = jsct.stream(zip(pieces(high, ends), pieces(low, ends), strict=True), GRID, **options)
    density = np.nan_to_num(assembled([jsct.Result(maps.electron_density, maps.grid) for maps in slabs]))
    assert distance(density, jsct.decompose([high, low], GRID, **options).electron_density) < limit


def test_what_one_energy_has_not_seen_is_reported():
    high, low = two_tubes(bag(), scanner())
    arriving = zip_longest(pieces(high, range(40, 720, 40)), islice(pieces(low, range(40, 720, 40)), 9))
    with pytest.warns(jsct.JsctWarning, match="only some of the scans see z = "):
        slabs = list(jsct.stream(arriving, GRID, device="cpu", **STATED | {"passes": 2}))
    assert all(maps.settings["lost"] for maps in slabs if 40 < maps.grid.center[0] < 100)
    assert not any(maps.settings["lost"] for maps in slabs if maps.grid.center[0] < -20)


def test_a_stream_finds_the_gains():
    even = scanned(bag(), scanner())
    gains = 1 + 0.05 * np.random.default_rng(1).standard_normal(even.geometry.detector_shape)
    uneven = jsct.Scan(even.counts * gains, 1e5, even.geometry)
    streams = (
        jsct.stream(pieces(scan, range(50, 720, 50)), GRID, rings=rings, algorithm="vr-js", device="cpu")
        for scan, rings in ((even, False), (uneven, False), (uneven, True))
    )
    clean, ringed, mended = map(assembled, streams)
    assert distance(mended, clean) < 0.12 * distance(ringed, clean)


def test_a_stream_carries_a_spectrum():
    tiny = simulate_bag("tiny", spectrum=80, metal=0, view_fraction=0.5)
    options = {"algorithm": "vr-js", "device": "cpu"}
    volume = assembled(jsct.stream(pieces(tiny.scan, [100, 200]), tiny.grid, **options), tiny.grid)
    whole = jsct.reconstruct(tiny.scan, tiny.grid, **options).volume
    assert distance(volume, whole) < 0.015
    assert volume.sum() == pytest.approx(whole.sum(), rel=0.002)  # 15% more without it


@pytest.mark.gpu
def test_a_stream_of_gpu_arrays_stays_there():
    import cupy

    parts, options = list(pieces(scanned(bag(0, 60), scanner(7)), [90, 200])), STATED | {"passes": 3, "subsets": 3}
    on_gpu = (jsct.Scan(cupy.asarray(part.counts), part.blank, part.geometry) for part in parts)
    found = np.concatenate([slab.volume.get() for slab in jsct.stream(on_gpu, GRID, device="cuda", **options)])
    assert distance(found, np.concatenate([s.volume for s in jsct.stream(parts, GRID, device="cpu", **options)])) < 1e-3


def test_what_is_no_belt_is_named():
    scan = scanned(bag(), scanner(2))
    for given, words in (
        (scan, "pieces is a Scan"),
        ([scan, scan.counts], "piece 1 is a ndarray"),
        ([scan, exact_scan([], circle())], "piece 1 has the detector"),
        ([exact_scan([], circle())], "never moved"),
        ([scan, (scan, scan)], "piece 1 has 2 scans"),
        ([(scan, scan)], "has no spectrum"),
    ):
        with pytest.raises(jsct.InputError, match=words):
            list(jsct.stream(given, GRID))
    assert not list(jsct.stream([], GRID))
