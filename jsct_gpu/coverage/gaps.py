"""Directions and places that a scan does not look along."""

import math

import numpy as np

from ..model.geometry import Geometry
from .field import elevation, fan_sides, resolution, stays_in_place, view_angles, view_heights
from .frame import Frame

_BIN = math.radians(5)


def gaps(geometry: Geometry, *, cut_off: bool = True) -> list[str]:
    """Says what the scan misses. `cut_off` is whether the object's silhouette passes an end of the detector's rows."""
    frame = Frame.of(geometry)
    geometry, axis = frame.geometry(geometry), "zyx"[frame.axes[0]]
    shorter, longer = fan_sides(geometry)
    # A ray and its opposite are the same, unless the beam is tilted or the opposite misses the detector.
    half_fan = cut_off and longer > 1.5 * shorter
    period = 2 * np.pi if half_fan or elevation(geometry) else np.pi
    angles = view_angles(geometry)
    found = [_along_the_axis(geometry, angles, period, axis), _off_the_plane(geometry, longer)]
    directions = len(np.unique(np.round(angles % period, 4)))
    if directions > 2 and (gap := widest_gap(angles, period)) > max(math.radians(15), 3.5 * period / directions):
        where = f", and as a half fan it needs them all beyond {shorter:.3g} mm from the axis" * half_fan
        found.append(
            f"no view looks along {math.degrees(gap):.4g} of {math.degrees(period):.0f} degrees{where}, so edges along "
            "those will blur. Check the angles"
        )
    return [f"the scan has gaps in its coverage: {gap}" for gap in found if gap]


def _off_the_plane(geometry: Geometry, radius: float) -> str | None:
    """Far from the source's plane, the rays through one slice fall on many rows."""
    if geometry.beam != "cone" or not stays_in_place(geometry) or elevation(geometry):
        return None
    (row, _), rows, sources = resolution(geometry), geometry.detector_shape[0], geometry.vectors[:, :3]
    away = abs(float(np.median(view_heights(geometry) - sources[:, 2])))
    spread = 2 * away * radius / float(np.median(np.hypot(*sources[:, :2].T))) / row
    if spread <= rows + 1:
        return None
    return (
        f"its {rows} rows lie {away:.3g} mm from the source's plane, where the rays through one slice fall on "
        f"{spread:.0f} rows, so the slices will smear. Read all rows, and choose the slices with --slice or the grid"
    )


def widest_gap(angles: np.ndarray, period: float) -> float:
    directions = np.sort(angles % period)
    return float(np.diff(directions, append=directions[0] + period).max())


def _along_the_axis(geometry: Geometry, angles: np.ndarray, period: float, axis: str) -> str | None:
    row, heights = resolution(geometry)[0], view_heights(geometry)
    height, travel = row * geometry.detector_shape[0], float(np.ptp(heights))
    if travel <= height or elevation(geometry):
        return None
    feeds, steps = np.diff(heights), np.diff(np.unwrap(angles))
    if np.ptp(feeds) < 0.1 * np.abs(feeds).max() and np.ptp(steps) < 0.1 * np.abs(steps).max() < 0.1:
        feed, most = travel / (np.abs(steps).sum() / (2 * np.pi)), 2 * np.pi / period
        if feed <= 1.001 * most * height:
            return None
        return (
            f"feed_per_turn is {feed:.3g} mm and the detector covers {height:.3g} mm at the axis (a pitch of "
            f"{feed / height:.2g}); expected a pitch under {most:.0f}{' for a half fan' * (most < 2)}"
        )

    # Which directions see each of some places on the axis, away from the ends of the scan.
    order, bins = np.argsort(heights), round(period / _BIN)
    heights, directions = heights[order], (angles[order] % period / period * bins).astype(np.int64) % bins
    places = np.linspace(heights[0] + height / 2, heights[-1] - height / 2, min(math.ceil(2 * travel / row), 1 << 14))
    first, last = (np.searchsorted(heights, places + side * (height + row / 2) / 2) for side in (-1, 1))
    views_of = (np.flatnonzero(directions == direction) for direction in range(bins))
    seen = np.array([np.searchsorted(views, last) > np.searchsorted(views, first) for views in views_of])
    wide = min(math.ceil(max(math.radians(30), 2 * widest_gap(angles, period)) / _BIN), bins)
    counted = np.cumsum(np.concatenate([seen, seen[:wide]]), axis=0)
    missed = np.flatnonzero(np.any(counted[wide:] == counted[:-wide], axis=0))
    if not missed.size:
        return None
    runs = np.split(missed, np.flatnonzero(np.diff(missed) > 1) + 1)
    low, high = places[max(runs, key=len)[[0, -1]]]
    others = f", and in {len(runs) - 1} other places" * (len(runs) > 1)
    return (
        f"from {axis} = {low:.4g} to {high:.4g} mm{others}, the object is not seen from all sides. The detector covers "
        f"{height:.3g} mm at the axis, and the scan moves by up to {np.diff(heights).max():.3g} mm between views. "
        "Check the feed"
    )
