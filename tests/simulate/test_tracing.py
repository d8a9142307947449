import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jsct_gpu import Geometry, Grid, InputError
from jsct_gpu.simulate import Box, Cylinder, Ellipsoid, line_integrals, rasterize
from jsct_gpu.simulate.shapes import interior_mask


def random_shapes(seed):
    """Overlapping, turned shapes of every kind, one of them a hole."""
    rng = np.random.default_rng(seed)
    return [
        kind(rng.uniform(-15, 15, 3), rng.uniform(20, 60, 3), value, rotation=Rotation.random(None, rng).as_matrix())
        for kind, value in zip(2 * (Box, Cylinder, Ellipsoid), (0.02, 0.05, 0.01, 0.0, 0.03, 0.04), strict=True)
    ]


def topmost(shapes, points):
    """The index of the last shape that holds each (z, y, x) point, or -1."""
    found = np.full(points.shape[:-1], -1)
    for index, shape in enumerate(shapes):
        w, v, u = np.moveaxis((points - shape.center) @ shape.rotation / (shape.size / 2), -1, 0) ** 2
        level = {Box: np.max([w, v, u], axis=0), Cylinder: np.maximum(w, v + u), Ellipsoid: w + v + u}[type(shape)]
        found[level <= 1] = index
    return found


def attenuation_at(shapes, points):
    return np.array([*(shape.attenuation for shape in shapes), 0])[topmost(shapes, points)]


def points_in_voxels(grid, fractions):
    """Points at these fractions of each voxel's edges, as (z, sample, y, sample, x, sample, zyx)."""
    axes = [
        (at[:, None] + fractions * step).ravel() for at, step in zip(grid.coordinates(), grid.voxel_size, strict=True)
    ]
    shape = [n for voxels in grid.shape for n in (voxels, len(fractions))]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(*shape, 3)


def test_chords_have_their_closed_form_lengths():
    geometry = Geometry.parallel(angles_deg=[0, 90], detector_shape=(21, 41), pixel_size=1.0)
    z, across = np.ix_(np.arange(-10, 11), np.arange(-20, 21))

    def disc(radius_squared):
        return 2 * np.sqrt(np.maximum(radius_squared, 0))

    sphere = line_integrals([Ellipsoid((2, -3, 5), 15, 0.1)], geometry)
    np.testing.assert_allclose(sphere[0], 0.1 * disc(7.5**2 - (z - 2) ** 2 - (across - 5) ** 2), atol=1e-6)
    np.testing.assert_allclose(sphere[1], 0.1 * disc(7.5**2 - (z - 2) ** 2 - (across + 3) ** 2), atol=1e-6)
    tube = line_integrals([Cylinder(0, (9, 25, 25), 1), Cylinder(0, (9, 11, 11), 0)], geometry)
    np.testing.assert_allclose(tube[0], (abs(z) < 4.5) * (disc(12.5**2 - across**2) - disc(5.5**2 - across**2)), 1e-6)
    box = line_integrals([Box(0, (5, 7, 13), 1)], geometry)
    np.testing.assert_allclose(box[0], 7 * (abs(z) < 2.5) * (abs(across) < 6.5))
    np.testing.assert_allclose(box[1], 13 * (abs(z) < 2.5) * (abs(across) < 3.5))


def test_a_ray_along_a_cylinder_crosses_its_length():
    down_the_belt = Geometry.from_vectors([[0, 0, 1, 0, 0, 0, 4, 0, 0, 0, 4, 0]], (1, 5), beam="parallel")
    np.testing.assert_allclose(
        line_integrals([Cylinder((70, 0, 0), (30, 9, 9), 1)], down_the_belt)[0, 0], [0, 30, 30, 30, 0]
    )


@pytest.mark.parametrize("curved", [False, True])
def test_overlapping_shapes_match_quadrature_on_a_helix(curved):
    shapes = random_shapes(1)
    geometry = Geometry.helical(
        views=9,
        views_per_turn=7,
        feed_per_turn=70,
        source_to_axis=100,
        source_to_detector=200,
        detector_shape=(3, 7),
        pixel_size=(25, 22),
        curved=curved,
    )
    view, row, column = np.indices(geometry.shape)
    fan = (column - 3) * 22
    depth, side = (200 * np.cos(fan / 200), 200 * np.sin(fan / 200)) if curved else (200, fan)
    sin, cos = np.sin(2 * np.pi * view / 7), np.cos(2 * np.pi * view / 7)
    source = np.stack([(view - 4) * 10, -100 * cos, 100 * sin], axis=-1)
    ray = np.stack([(row - 1) * 25, depth * cos + side * sin, side * cos - depth * sin], axis=-1)
    along = (np.arange(8000) + 0.5)[:, None] / 8000
    samples = attenuation_at(shapes, source[..., None, :] + along * ray[..., None, :])
    expected = samples.mean(axis=-1) * np.linalg.norm(ray, axis=-1)
    assert np.mean(expected > 0.1) > 0.25
    np.testing.assert_allclose(line_integrals(shapes, geometry), expected, atol=3e-3)


def test_rasterize_averages_points_in_each_voxel():
    shapes, grid = random_shapes(2), Grid((9, 14, 11), (7, 4, 5), (3, -2, 6))
    expected = attenuation_at(shapes, points_in_voxels(grid, np.array([-1, 0, 1]) / 3)).mean(axis=(1, 3, 5))
    np.testing.assert_allclose(rasterize(shapes, grid, samples=3), expected, atol=1e-7)


def test_masks_hold_only_voxels_filled_by_their_shape():
    shapes, grid = random_shapes(3), Grid((30, 28, 26), (2, 2.5, 3), (1, 2, -3))
    owners = topmost(shapes, points_in_voxels(grid, np.linspace(-0.5, 0.5, 3)))
    for index in range(len(shapes)):
        mask, filled = interior_mask(shapes, index, grid), np.all(owners == index, axis=(1, 3, 5))
        assert not (mask & ~filled).any()
        assert mask.sum() >= 0.6 * filled.sum() - 5


@pytest.mark.parametrize(
    ("arguments", "named"),
    [({"size": (1, 0, 1)}, "size"), ({"attenuation": -1}, "attenuation"), ({"rotation": 2 * np.eye(3)}, "rotation")],
)
def test_bad_shapes_are_refused(arguments, named):
    with pytest.raises(InputError, match=named):
        Box(**{"center": 0, "size": 1, "attenuation": 1, **arguments})
