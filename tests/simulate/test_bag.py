from functools import partial

import numpy as np
import pytest

from jsct_gpu import Geometry, Grid, InputError
from jsct_gpu.coverage import field_radius, gaps, resolution, view_angles, view_heights
from jsct_gpu.simulate import Box, line_integrals, pack_bag, preset_geometry, preset_grid, rasterize, simulate_bag
from jsct_gpu.simulate.aperture import averaged


def test_the_seed_sets_the_contents_and_the_noise():
    first, again, other = (simulate_bag("tiny", seed=seed) for seed in (3, 3, 4))
    assert np.array_equal(first.scan.counts, again.scan.counts)
    assert np.array_equal(first.truth, again.truth)
    assert np.corrcoef(first.truth.ravel(), other.truth.ravel())[0, 1] < 0.8


def test_counts_are_poisson_about_beers_law():
    bag = simulate_bag("tiny", photons=500, scanner="stationary")
    mean = 500 * np.exp(-line_integrals(pack_bag(bag.grid), bag.scan.geometry).astype(float))
    scores = ((bag.scan.counts - mean) / np.sqrt(mean))[mean > 1]
    assert abs(scores.mean()) < 0.01
    assert scores.var() == pytest.approx(1, abs=0.02)
    assert not np.any(bag.scan.counts % 1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("grid", [preset_grid("tiny"), Grid((40, 24, 30), (0.5, 0.4, 0.6), (9, -4, 2))])
def test_the_bag_is_full_and_has_air_around_it(grid, seed):
    shapes = pack_bag(grid, seed=seed, metal=seed)
    volume = rasterize(shapes, grid)
    assert volume.min() == 0
    assert np.count_nonzero(volume[2:-2, 1:-1, 1:-1]) == np.count_nonzero(volume) > 0.4 * grid.size
    names = [shape.name for shape in shapes]
    assert len(set(names)) == len(names)
    assert all(any(word in name for name in names) for word in ("clothing", "bottle", "laptop", "wheel", "shell"))


def test_metal_scales_and_can_be_left_out():
    none, some, more = (
        sum(shape.attenuation > 0.055 for shape in pack_bag(preset_grid("tiny"), metal=metal)) for metal in (0, 1, 3)
    )
    assert 0 == none < some < more


def test_a_single_slice_cuts_through_the_bag():
    grid = Grid((1, 60, 100), 10)
    assert np.mean(rasterize(pack_bag(grid), grid) > 0.01) > 0.1


def test_objects_have_their_attenuation_under_their_masks():
    bag = simulate_bag("medium", view_fraction=0.01)
    solid = [(item, mask) for item in bag.objects if (mask := item.mask()).any()]
    assert len(solid) > 25
    for item, mask in solid:
        np.testing.assert_allclose(bag.truth[mask], item.attenuation, rtol=1e-6)


@pytest.mark.parametrize("scanner", ["helical", "stationary"])
@pytest.mark.parametrize("preset", ["tiny", "demo", "medium", "paper"])
def test_presets_scan_their_whole_grid(preset, scanner):
    grid, geometry = preset_grid(preset), preset_geometry(preset, scanner=scanner)
    length, height, width = np.multiply(grid.shape, grid.voxel_size)
    assert np.ptp(view_heights(geometry)) == pytest.approx(length, rel=0.01)
    assert field_radius(geometry) > np.hypot(height, width) / 2
    assert resolution(geometry) == pytest.approx(grid.voxel_size[:2], rel=0.08)
    assert not gaps(geometry)


@pytest.mark.parametrize(("scanner", "directions"), [("helical", 128), ("stationary", 64)])
def test_view_fraction_thins_the_directions(scanner, directions):
    geometry = preset_geometry("medium", scanner=scanner, view_fraction=0.25)
    assert geometry.shape == (1024, 8, 300)
    assert len(np.unique(np.round(view_angles(geometry) * 512 / np.pi) % 1024)) == directions


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("preset", "huge"),
        ("scanner", "x"),
        ("photons", 0),
        ("photons", 1e30),
        ("metal", 1e9),
        ("seed", -1),
        ("aperture", 0),
        ("focal_spot", 1.0),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(InputError, match=name):
        simulate_bag(**{"preset": "tiny", name: value})


def test_an_aperture_averages_the_intensities_of_a_finer_detector():
    options = {"photons": 1e12, "view_fraction": 0.1}
    bag, geometry = simulate_bag("tiny", aperture=3, **options), preset_geometry("tiny", view_fraction=0.1)
    fine = Geometry.from_vectors(geometry.vectors / np.repeat([1, 3], 6), (12, 270), geometry.detector_radius)
    passed = np.exp(-line_integrals(pack_bag(bag.grid), fine)).reshape(-1, 4, 3, 90, 3).mean(axis=(2, 4))
    np.testing.assert_allclose(bag.scan.counts / 1e12, passed, rtol=2e-3)


def test_a_focal_spot_blurs_an_edge_by_its_penumbra():
    geometry = Geometry.circular(
        angles_deg=[0], source_to_axis=100, source_to_detector=300, detector_shape=(1, 201), pixel_size=0.1
    )
    passed = np.exp(-averaged(partial(line_integrals, [Box((0, 0, 50), (100, 0.01, 100), 1e4)]), geometry, 16, 3.0))[
        0, 0
    ]
    np.testing.assert_allclose(passed, np.clip(0.5 - (np.arange(201) - 100) * 0.1 / 6, 0, 1), atol=0.05)
