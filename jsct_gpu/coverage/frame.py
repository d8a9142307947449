"""Any orbit as one about the z axis, whose detector's rows step along that axis."""

from dataclasses import dataclass

import numpy as np

from ..model.geometry import Geometry, select_views, triples
from ..model.grid import Grid
from ..support.sampling import evenly
from .field import resolution, unit

_ALIGNED = 0.98  # the cosine within which an orbit counts as one about x, y or z


@dataclass(frozen=True)
class Frame:
    """The scan's own coordinates. A point's are `turn @ (point - origin)`, as (x, y, z)."""

    turn: np.ndarray
    origin: np.ndarray
    transposed: bool  # it is the columns that step along the axis

    @classmethod
    def of(cls, geometry: Geometry, *, aligned: bool = False) -> "Frame":
        """If `aligned`, an oblique axis is taken as the nearest of x, y and z, so that a grid stays one."""
        few = select_views(geometry, evenly(geometry.views, 251))
        axis = _axis(few)
        nearest = int(np.argmax(np.abs(axis)))
        turn = np.roll(np.eye(3), 2 - nearest, axis=0)
        if not aligned and abs(axis[nearest]) < _ALIGNED:
            first = unit(np.cross(turn[1], axis))
            turn = np.array([first, np.cross(axis, first), axis])
        column, row = (np.median(np.abs(unit(step) @ turn[2])) for step in triples(few)[2:])
        transposed = bool(column > row + 0.1 and geometry.detector_radius is None)
        shift = _axis_position(cls(turn, np.zeros(3), transposed).geometry(few))
        return cls(turn, shift @ turn, transposed)

    def geometry(self, geometry: Geometry) -> Geometry:
        if not (self.transposed or self.origin.any()) and np.array_equal(self.turn, np.eye(3)):
            return geometry
        source, center, column, row = triples(geometry)
        parts = [source - self.origin * (geometry.beam == "cone"), center - self.origin]
        parts += [row, column] if self.transposed else [column, row]
        shape = geometry.detector_shape[:: -1 if self.transposed else 1]
        vectors = np.hstack([part @ self.turn.T for part in parts])
        return Geometry.from_vectors(vectors, shape, geometry.detector_radius, geometry.beam)

    def rays(self, array: np.ndarray) -> np.ndarray:
        """A (view, row, column) array in this frame, or back from it."""
        return array.swapaxes(1, 2) if self.transposed else array

    @property
    def axes(self) -> np.ndarray:
        """For this frame's z, y and x, the nearest of a grid's axes."""
        return 2 - np.argmax(np.abs(self.turn), axis=1)[::-1]

    def grid(self, grid: Grid) -> Grid:
        center = self.turn @ (grid.center[::-1] - self.origin)
        return _reordered(grid, self.axes, center[::-1])

    def around(self, grid: Grid) -> Grid:
        """The grid that holds the cylinder which fills one of this frame."""
        center = (grid.center[::-1] @ self.turn + self.origin)[::-1]
        if np.isin(self.turn, (0, 1)).all():
            return _reordered(grid, np.argsort(self.axes), center)
        (length, _, width), along = np.multiply(grid.shape, grid.voxel_size), np.abs(self.turn[2, ::-1])
        edge = min(grid.voxel_size)
        return Grid(np.ceil((length * along + width * np.sqrt(1 - along**2)) / edge), edge, center)


def _reordered(grid: Grid, axes: np.ndarray, center: np.ndarray) -> Grid:
    return Grid(np.take(grid.shape, axes).tolist(), np.take(grid.voxel_size, axes).tolist(), center.tolist())


def _axis(geometry: Geometry) -> np.ndarray:
    """The direction along which the beam does not swing; if that is not one direction, that of the rows."""
    source, center, _, row = triples(geometry)
    beams = unit(source if geometry.beam == "parallel" else center - source)
    swings, directions = np.linalg.eigh(np.cov(beams.T, bias=True))
    if swings[1] > 1e-4 + 30 * swings[0]:
        return directions[:, 0]
    rows = np.median(np.abs(unit(row)), axis=0)
    return np.eye(3)[2 if rows[2] >= 0.7 else np.argmax(rows)]


def _axis_position(geometry: Geometry) -> np.ndarray:
    """The point that every view's central ray passes at the same distance, if that is clearly not the origin."""
    source, center, _, _ = triples(geometry)
    beams = (source if geometry.beam == "parallel" else center - source)[:, :2]
    if np.linalg.norm(beams, axis=1).min() < 1e-9:
        return np.zeros(3)
    sideways = unit(beams)[:, ::-1] * [1, -1]
    terms, passing = np.column_stack([sideways, np.ones(len(beams))]), np.sum(center[:, :2] * sideways, axis=1)
    fit, _, rank, sizes = np.linalg.lstsq(terms, passing)
    shift, pixel = np.linalg.norm(fit[:2]), resolution(geometry)[1]
    exact = rank == 3 and sizes[2] > 0.02 * sizes[0] and np.std(terms @ fit - passing) < 0.05 * shift
    return np.append(fit[:2], 0) if exact and shift > max(2, 0.02 * geometry.detector_shape[1]) * pixel else np.zeros(3)
