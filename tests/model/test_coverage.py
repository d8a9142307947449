"""The default grid, the padding and the gaps follow the rays, whatever the orbit."""

import re

import numpy as np
import pytest

from jsct_gpu import Geometry, Grid, Scan
from jsct_gpu.coverage import default_grid, gaps
from jsct_gpu.devices.rays import Measurements
from jsct_gpu.engine.extent import find_extent, find_gaps, padded_extent
from jsct_gpu.model.geometry import pixel_rays

pytestmark = pytest.mark.filterwarnings("error::jsct_gpu.JsctWarning")
SHAPE, TURN = (10, 32), np.arange(60) * 6.0
CONE = {
    "source_to_axis": 200,
    "source_to_detector": 400,
    "detector_shape": SHAPE,
    "pixel_size": 2.0,
}  # 1 mm at the axis


def orbit(degrees=TURN, z=0.0, **detector):
    vectors = Geometry.circular(angles_deg=degrees, **CONE | detector).vectors.copy()
    vectors[:, [2, 5]] += np.reshape(z, (-1, 1))
    return Geometry.from_vectors(vectors, SHAPE)


def moved(geometry, turn=None, shift=(0, 0, 0), transposed=False):
    triples = geometry.vectors.reshape(-1, 4, 3) @ (np.eye(3) if turn is None else np.transpose(turn))
    triples[:, :2] += shift
    order = [0, 1, 3, 2] if transposed else [0, 1, 2, 3]
    return Geometry.from_vectors(triples[:, order].reshape(-1, 12), geometry.detector_shape[:: -1 if transposed else 1])


def laminography(degrees, beam="cone"):
    a, tilt = np.radians(TURN), np.radians(degrees)
    along = np.column_stack([-np.sin(a) * np.cos(tilt), np.cos(a) * np.cos(tilt), np.full(60, np.sin(tilt))])
    column = np.column_stack([np.cos(a), np.sin(a), 0 * a])
    ends, pixel = ([-200 * along, 200 * along], 2) if beam == "cone" else ([along, 0 * along], 1)
    return Geometry.from_vectors(np.hstack([*ends, pixel * column, pixel * np.cross(column, along)]), 24, beam=beam)


def lines(geometry):
    pixels, rays = pixel_rays(geometry, *map(np.arange, geometry.detector_shape))
    return pixels, rays / np.linalg.norm(rays, axis=-1, keepdims=True)


def ball(geometry, center, radius):
    pixels, rays = lines(geometry)
    miss = np.linalg.norm(np.cross(np.subtract(center, pixels), rays), axis=-1)
    return measured(geometry, 0.1 * np.sqrt(np.maximum(radius**2 - miss**2, 0)))


def measured(geometry, integrals):
    return Measurements.of(Scan(1e4 * np.exp(-integrals), 1e4, geometry))


def box(grid):
    """The least and the greatest (x, y, z)."""
    half = np.multiply(grid.shape, grid.voxel_size) / 2
    return np.array([grid.center - half, grid.center + half])[:, ::-1]


ABOUT_X, ABOUT_Y = [[0, 0, 1], [0, 1, 0], [-1, 0, 0]], [[1, 0, 0], [0, 0, 1], [0, -1, 0]]
HELIX = np.arange(180) * 6.0


@pytest.mark.parametrize(
    ("geometry", "low", "high"),
    [
        (orbit(), (-16, -16, -5), (16, 16, 5)),
        (orbit(HELIX, HELIX / 36), (-16, -16, 0), (16, 16, 30)),
        (orbit(HELIX, HELIX / 120), (-16, -16, -0.5), (16, 16, 9.5)),
        (orbit(HELIX, np.repeat([0, 9, 18], 60)), (-16, -16, -5), (16, 16, 23)),
        (orbit(HELIX, np.tile([0, 10, 20], 60)), (-16, -16, -5), (16, 16, 25)),
        (orbit(HELIX, np.maximum(HELIX / 36 - 10, 0)), (-16, -16, -5), (16, 16, 20)),
        (moved(orbit(), ABOUT_X), (-5, -16, -16), (5, 16, 16)),
        (moved(orbit(HELIX, HELIX / 36), ABOUT_Y), (-16, 0, -16), (16, 30, 16)),
        (moved(orbit(), transposed=True), (-16, -16, -5), (16, 16, 5)),
        (moved(orbit(), shift=(30, -12, 4)), (14, -28, -1), (46, 4, 9)),
    ],
)
def test_the_default_grid_is_what_the_scan_sees_and_has_no_gaps(geometry, low, high):
    grid = default_grid(geometry)
    np.testing.assert_allclose(box(grid), [low, high], atol=0.2)
    np.testing.assert_allclose(grid.voxel_size, 1)
    assert gaps(geometry) == []


def test_the_default_grid_holds_an_oblique_orbit():
    turn = np.array([[1, 0, 0], [0, 0.8, -0.6], [0, 0.6, 0.8]])
    rim = np.array([(15.9 * np.cos(a), 15.9 * np.sin(a), z) for a in np.radians(TURN) for z in (-5, 5)]) @ turn.T
    np.testing.assert_allclose(box(default_grid(moved(orbit(), turn))), [rim.min(axis=0), rim.max(axis=0)], atol=0.7)


@pytest.mark.parametrize("beam", ["cone", "parallel"])
@pytest.mark.parametrize("degrees", [35, 50, 70])
def test_the_default_grid_holds_any_ball_that_laminography_sees(degrees, beam):
    geometry = laminography(degrees, beam)
    np.testing.assert_allclose(box(default_grid(geometry)), [[-12] * 3, [12] * 3], atol=0.6)
    assert gaps(geometry) == []


@pytest.mark.parametrize("degrees", [25, 45, 70])
def test_a_wide_plate_is_padded_to_where_its_rays_leave_it_and_stays_thin(degrees):
    geometry, grid = laminography(degrees), Grid((4, 16, 16), 1.0)
    pixels, rays = lines(geometry)
    extent = find_extent(measured(geometry, 0.1 / rays[..., 2]), geometry, grid, if_unsure=True)
    reach = max(np.abs(pixels + rays * (z - pixels[..., 2:]) / rays[..., 2:]).max() for z in (-2, 2))
    assert extent.padding[0] == (0, 0) and extent.left_out is None
    assert reach - 0.5 <= box(extent.grid)[1, 0] < reach + 2


def test_a_ball_in_a_tilted_beam_proves_that_a_thin_grid_cuts_it():
    geometry, grid = laminography(30), Grid((2, 12, 12), 1.0)
    extent = find_extent(ball(geometry, (1, 0, 0), 8), geometry, grid, if_unsure=False)
    assert np.all(np.abs(box(extent.grid)) >= 8)
    resumed = padded_extent(geometry, grid, extent.settings()["padding"])
    assert resumed.padding == extent.padding and resumed.left_out is None


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("turn", "axes"), [(ABOUT_X, (2, 1, 0)), (ABOUT_Y, (1, 0, 2))])
def test_an_orbit_about_another_axis_is_padded_as_one_about_z(turn, axes, transposed):
    geometry, shape = orbit(HELIX, HELIX / 36 - 14.9), (6, 14, 14)
    about_z = find_extent(ball(geometry, 0, 12), geometry, Grid(shape, 1.0), if_unsure=True)
    assert np.all(about_z.settings()["padding"]) and about_z.left_out is not None
    geometry, grid = moved(geometry, turn, transposed=transposed), Grid(np.take(shape, axes), 1.0)
    found = find_extent(ball(geometry, 0, 12), geometry, grid, if_unsure=True)
    for extent in (found, padded_extent(geometry, grid, found.settings()["padding"])):
        assert extent.padding == tuple(about_z.padding[axis] for axis in axes)
        np.testing.assert_array_equal(extent.left_out, about_z.left_out.swapaxes(1, 1 + transposed))


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        (orbit(HELIX, HELIX / 36 + 14 * (HELIX >= 540)), r"from z = 1[56]\.\d+ to 2[78]\.\d+ mm,"),
        (orbit(HELIX, np.repeat([0, 14, 28], 60)), r"1 other places"),
        (orbit(HELIX, HELIX**2 / 12000), "not seen from all sides"),
        (moved(orbit(HELIX, HELIX / 14), ABOUT_X), "a pitch of 2.6"),
        (moved(orbit(HELIX, np.repeat([0, 9, 30], 60)), ABOUT_Y), r"from y = 14\.\d+ to 24\.\d+ mm"),
        (orbit(HELIX, HELIX / 24, detector_offset=(0, 12)), "under 1 for a half fan"),
        (orbit(TURN[:20]), "66 of 180 degrees"),
        (Geometry.stationary(views=200, sources=40, feed_per_cycle=30, **CONE), "a pitch of 3"),
        (Geometry.stationary(views=200, source_angles_deg=np.arange(40) * 153, feed_per_cycle=150, **CONE), "sides"),
    ],
)
def test_real_gaps_are_reported(geometry, message):
    (found,) = gaps(geometry)
    assert re.search(message, found), found


@pytest.mark.parametrize(
    "geometry",
    [
        orbit(np.arange(7) * 180 / 7),
        orbit(np.arange(40) * 111.246),
        orbit(HELIX, HELIX / 19),
        orbit(HELIX, HELIX / 60 + 3 * (HELIX >= 540)),
        orbit(np.tile(TURN[:30], 4), np.repeat([0, 10, 20, 30], 30)),
        orbit(TURN, 8 * np.cos(np.radians(2 * TURN)) / 2),
        Geometry.stationary(views=90, sources=9, feed_per_cycle=10, **CONE),
    ],
)
def test_no_false_gap_is_reported(geometry):
    assert gaps(geometry) == []


@pytest.mark.parametrize(("views", "radius", "reported"), [(60, 20, False), (40, 20, True), (40, 5, False)])
def test_a_half_fan_needs_a_whole_turn_if_the_object_passes_its_short_side(views, radius, reported):
    geometry = orbit(TURN[:views], detector_offset=(0, 9))
    found = find_gaps(ball(geometry, 0, radius), geometry)
    assert ["half fan" in gap and "126 of 360" in gap for gap in found] == [True] * reported
    assert box(default_grid(geometry))[1, 0] >= 24.8
