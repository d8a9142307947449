"""Moving, cropping and binning the detector of any geometry."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .geometry import Geometry, pixel_rays, select_views, triples

WIDEST_STEP = 30.0  # degrees between views, of a gantry that turns


def window(geometry: Geometry, middle: tuple[Any, Any], shape: tuple[int, ...], bins: tuple[int, ...]) -> Geometry:
    """A detector of `shape` binned pixels on the same surface, centred on the (row, column) `middle` of this one.

    Those are numbers, or have the shape (view, 1).
    """
    rows, columns = geometry.detector_shape
    if shape == (rows, columns) and np.all(np.transpose(middle) == ((rows - 1) / 2, (columns - 1) / 2)):
        return geometry
    source, _, column, row = triples(geometry)
    left, center, right = pixel_rays(geometry, middle[0], middle[1] + np.array([-0.5, 0, 0.5]))[0][:, 0].swapaxes(0, 1)
    if geometry.detector_radius is not None:
        chord = right - left
        column = chord * (np.linalg.norm(column, axis=1) / np.linalg.norm(chord, axis=1))[:, None]
    vectors = np.hstack([source, center, bins[1] * column, bins[0] * row])
    return Geometry.from_vectors(vectors, shape, geometry.detector_radius, geometry.beam)


def slid(geometry: Geometry, columns: float) -> Geometry:
    """The detector moved along its rows, so that what fell on a column now falls `columns` further on."""
    height, width = geometry.detector_shape
    return window(geometry, ((height - 1) / 2, (width - 1) / 2 - columns), (height, width), (1, 1))


def turned(geometry: Geometry, degrees: float) -> Geometry:
    """A flat detector turned about its centre in its own plane, from the column direction toward the row direction."""
    source, center, column, row = triples(geometry)
    aspect = np.linalg.norm(column, axis=1, keepdims=True) / np.linalg.norm(row, axis=1, keepdims=True)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    steps = cos * column + sin * aspect * row, cos * row - sin / aspect * column
    return replace(geometry, vectors=np.hstack([source, center, *steps]))


def tilt_deg(geometry: Geometry) -> float:
    """As `detector_tilt_deg` gives it, in the first view."""
    column, row = (step[0] / np.linalg.norm(step[0]) for step in triples(geometry)[2:])
    return float(np.degrees(np.arctan(column[2] / row[2])))


def pixel_size(geometry: Geometry) -> tuple[float, float]:
    """Of the first view, as (row, column)."""
    width, height = (float(np.linalg.norm(step[0])) for step in triples(geometry)[2:])
    return height, width


def shifted(geometry: Geometry, up: ArrayLike, across: ArrayLike) -> Geometry:
    """The detector moved, so that what it shows moves on by these millimetres: one number, or one for each view."""
    source, center, column, row = triples(geometry)
    for step, length in ((row, up), (column, across)):
        center = center - step / np.linalg.norm(step, axis=1, keepdims=True) * np.reshape(length, (-1, 1))
    return replace(geometry, vectors=np.hstack([source, center, column, row]))


def rotating_by(geometry: Geometry, excess: float, turned_deg: float = 0.0) -> Geometry:
    """The same views, with that share more of rotation since a start which lies `turned_deg` before the first."""
    angles = gantry_angles(geometry)
    x, y, z = geometry.vectors.reshape(-1, 4, 3).T
    turned = (x + 1j * y) * np.exp(1j * excess * np.radians(angles - angles[0] + turned_deg))
    return replace(geometry, vectors=np.stack([turned.real, turned.imag, z]).T.reshape(-1, 12))


def turning_back(geometry: Geometry) -> Geometry:
    """The same views, reached from the first by turning the other way."""
    return rotating_by(geometry, -2.0)


def gantry_angles(geometry: Geometry) -> np.ndarray:
    """Each view's angle in degrees, as the geometries take it: an offset of the detector does not change it."""
    beam = geometry.vectors[:, :2] * (1 if geometry.beam == "parallel" else -1)
    return np.degrees(np.unwrap(np.arctan2(-beam[:, 0], beam[:, 1])))


def turns_steadily(geometry: Geometry) -> bool:
    """In one sense, and so slowly that a view looks like the one before. A ring of sources fires far apart."""
    steps = np.diff(gantry_angles(geometry))
    return bool(len(steps) and (np.all(steps > 0) or np.all(steps < 0)) and np.abs(steps).max() < WIDEST_STEP)


def axis_column(geometry: Geometry) -> float:
    """The column at which the z axis crosses the middle row, in a typical view; NaN if it crosses none."""
    sample = select_views(geometry, slice(None, None, geometry.views // 32 + 1))
    row, column = ((length - 1) / 2 for length in geometry.detector_shape)
    for _ in range(6):  # Newton's method. On a flat detector its first step is exact.
        pixels, rays = (part[:, 0] for part in pixel_rays(sample, row, np.array([column, column + 1])))
        here, further = (pixels[..., 0] * rays[..., 1] - pixels[..., 1] * rays[..., 0]).T
        if np.any(here == further):
            return np.nan
        column += float(np.median(here / (here - further)))
    return column
