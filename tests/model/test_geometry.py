import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.coverage import default_grid
from jsct_gpu.model.geometry import pixel_rays
from tests.scanners import CONE, circle, helix


def test_vectors_follow_the_convention():
    vectors = circle(angles_deg=[0, 90], pixel_size=(2.0, 3.0)).vectors
    expected = [[0, -150, 0, 0, 110, 0, 3, 0, 0, 0, 0, 2], [150, 0, 0, -110, 0, 0, 0, 3, 0, 0, 0, 2]]
    np.testing.assert_allclose(vectors, expected, atol=1e-12)


def test_a_helix_advances_by_its_feed_and_is_centred():
    z = helix(views=49, views_per_turn=24, feed_per_turn=-18.0).vectors[:, 2]
    np.testing.assert_allclose(z[[0, 24, 48]], [18, 0, -18], atol=1e-12)


def test_a_curved_detector_keeps_its_distance_from_the_source():
    rays = pixel_rays(circle(curved=True, detector_offset=(0, 3.5)), 6, np.arange(35))[1]
    np.testing.assert_allclose(np.linalg.norm(rays, axis=-1), 260)


def test_stationary_sources_fire_in_turn():
    geometry = jsct.Geometry.stationary(
        views=6, source_angles_deg=[0, 180, 90], feed_per_cycle=3.0, detector_shape=4, pixel_size=1.0, **CONE
    )
    np.testing.assert_allclose(geometry.vectors[:3, :2], [[0, -150], [0, 150], [150, 0]], atol=1e-12)
    np.testing.assert_allclose(geometry.vectors[3:, :3] - geometry.vectors[:3, :3], [[0, 0, 3]] * 3, atol=1e-12)


def test_the_default_grid_is_the_field_at_the_detectors_resolution():
    grid = default_grid(jsct.Geometry.parallel(angles_deg=[0, 45, 90], detector_shape=(3, 35), pixel_size=(2.0, 0.5)))
    assert (grid.shape, grid.center) == ((3, 35, 35), (0, 0, 0))
    assert grid.voxel_size == pytest.approx((2.0, 0.5, 0.5))


def test_voxels_lie_about_the_centre():
    z, y, x = jsct.Grid((2, 3, 1), (2.0, 1.0, 5.0), (10, 0, -1)).coordinates()
    assert (z.tolist(), y.tolist(), x.tolist()) == ([9, 11], [-1, 0, 1], [-1])


@pytest.mark.parametrize("value", [-1.0, 0, float("nan"), "150", (150, 150), None, True])
@pytest.mark.parametrize("field", ["source_to_axis", "source_to_detector", "views"])
def test_a_bad_number_names_its_field(field, value):
    with pytest.raises(jsct.InputError, match=field):
        helix(**{field: value})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: helix(source_to_axis=300.0), "swapped"),
        (lambda: helix(pixel_size=60.0), "fan under 180"),
        (lambda: jsct.Geometry.from_vectors(np.ones((4, 11)), 3), r"\(views, 12\)"),
        (lambda: jsct.Geometry.from_vectors(np.ones((4, 12)), 3), "view 0"),
        (lambda: jsct.Grid((4, 4), 1.0), "shape has 2 values"),
        (lambda: jsct.Grid(4, (1, 0, 1)), r"voxel_size \(y\)"),
        (lambda: jsct.Penalty(-1, 1e-3), "strength"),
        (lambda: jsct.Penalty(1, 0), "delta"),
        (lambda: jsct.Penalty(1, 1e-3, 18), "6 or 26"),
    ],
)
def test_impossible_models_are_refused(build, message):
    with pytest.raises(jsct.InputError, match=message):
        build()
