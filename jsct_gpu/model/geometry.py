"""Scanner geometries. Every kind becomes 12 numbers a view."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..support import checks
from ..support.errors import InputError
from .astra_geometries import vectors_of

Sizes = float | Sequence[float]
Shape = int | Sequence[int]
Value = TypeVar("Value")
_DETECTOR_AXES = ("row", "column")


@dataclass(frozen=True, eq=False, repr=False)
class Geometry:
    """Where every ray of a scan runs, in millimetres. Build one with a class method.

    `vectors` has four (x, y, z) triples for each view: the source (for a parallel beam, the ray direction), the
    detector's centre, the step to the next column and the step to the next row. With a `detector_radius`, the
    columns lie on an arc of that radius that bends toward the source, and the column step is an arc length.

    At angle a the source is at `R (sin a, -cos a)`, columns run along `(cos a, sin a)` and rows along +z.
    `detector_offset` shifts the detector by (rows, columns) pixels in those directions. `detector_tilt_deg`
    turns it about its centre in its own plane, from the column direction toward the row direction.
    """

    vectors: np.ndarray
    detector_shape: tuple[int, int]
    detector_radius: float | None = None
    beam: str = "cone"

    def __post_init__(self) -> None:
        checks.one_of("beam", self.beam, ("cone", "parallel"))
        shape = checks.per_axis("detector_shape", self.detector_shape, _DETECTOR_AXES, checks.whole)
        vectors = np.array(checks.finite_array("vectors", self.vectors), dtype=np.float64, order="C")
        if vectors.ndim != 2 or vectors.shape[1] != 12 or not len(vectors):
            raise InputError(f"vectors has shape {vectors.shape}; expected (views, 12) with at least one view")
        vectors.flags.writeable = False
        object.__setattr__(self, "vectors", vectors)
        object.__setattr__(self, "detector_shape", shape)
        self._check_views()
        if self.detector_radius is not None:
            object.__setattr__(self, "detector_radius", checks.positive("detector_radius", self.detector_radius))
            self._check_arc(self.detector_radius)

    @classmethod
    def from_vectors(
        cls, vectors: ArrayLike, detector_shape: Shape, detector_radius: float | None = None, beam: str = "cone"
    ) -> Geometry:
        """Any scanner, from vectors in ASTRA's `cone_vec`, `cyl_cone_vec` or `parallel3d_vec` convention."""
        given: tuple[Any, Any] = vectors, detector_shape  # __post_init__ checks and converts them
        return cls(*given, detector_radius, beam)

    @classmethod
    def from_astra(cls, proj_geom: Mapping[str, Any]) -> Geometry:
        """From any of ASTRA's 2-D and 3-D projection geometries. Its 3-D data need `.swapaxes(0, 1)` to be ours."""
        return cls.from_vectors(*vectors_of(proj_geom))

    @classmethod
    def helical(
        cls,
        *,
        views: int,
        views_per_turn: float,
        feed_per_turn: float,
        source_to_axis: float,
        source_to_detector: float,
        detector_shape: Shape,
        pixel_size: Sizes,
        curved: bool = False,
        start_angle_deg: float = 0.0,
        detector_offset: Sizes = 0.0,
        detector_tilt_deg: float = 0.0,
    ) -> Geometry:
        """A rotating gantry over a moving belt, centred on z = 0.

        `feed_per_turn` is in millimetres, not a pitch; a negative one moves the source toward -z.
        A negative `views_per_turn` reverses the rotation. A curved detector is centred on the source.
        """
        index = _view_indices(views)
        if checks.finite("views_per_turn", views_per_turn) == 0:
            raise InputError("views_per_turn is 0; expected the number of views in one rotation")
        angles = checks.finite("start_angle_deg", start_angle_deg) + 360 * index / views_per_turn
        z = checks.finite("feed_per_turn", feed_per_turn) * (index - index.mean()) / abs(views_per_turn)
        detector = _Detector(detector_shape, pixel_size, detector_offset, detector_tilt_deg)
        return detector.cone(angles, z, source_to_axis, source_to_detector, curved)

    @classmethod
    def circular(
        cls,
        *,
        angles_deg: ArrayLike,
        source_to_axis: float,
        source_to_detector: float,
        detector_shape: Shape,
        pixel_size: Sizes,
        curved: bool = False,
        detector_offset: Sizes = 0.0,
        detector_tilt_deg: float = 0.0,
    ) -> Geometry:
        """A cone beam, or with one row a fan beam, on a circle in the plane z = 0."""
        angles = _angles("angles_deg", angles_deg)
        detector = _Detector(detector_shape, pixel_size, detector_offset, detector_tilt_deg)
        return detector.cone(angles, np.zeros_like(angles), source_to_axis, source_to_detector, curved)

    @classmethod
    def parallel(
        cls,
        *,
        angles_deg: ArrayLike,
        detector_shape: Shape,
        pixel_size: Sizes,
        detector_offset: Sizes = 0.0,
        detector_tilt_deg: float = 0.0,
    ) -> Geometry:
        """A parallel beam that turns about z."""
        detector = _Detector(detector_shape, pixel_size, detector_offset, detector_tilt_deg)
        beam, column, row = detector.axes(_angles("angles_deg", angles_deg))
        center = detector.offset[1] * column + detector.offset[0] * row
        return cls.from_vectors(np.hstack([beam, center, column, row]), detector.shape, beam="parallel")

    @classmethod
    def stationary(
        cls,
        *,
        views: int,
        feed_per_cycle: float,
        source_to_axis: float,
        source_to_detector: float,
        detector_shape: Shape,
        pixel_size: Sizes,
        sources: int | None = None,
        source_angles_deg: ArrayLike | None = None,
        curved: bool = False,
        detector_offset: Sizes = 0.0,
        detector_tilt_deg: float = 0.0,
    ) -> Geometry:
        """Fixed sources on a ring, fired in turn over a moving belt, centred on z = 0.

        Give `sources`, a number spaced evenly around the ring, or `source_angles_deg` in firing order. Each source
        faces its own stretch of detector. The belt moves `feed_per_cycle` millimetres while all fire once.
        """
        if (sources is None) == (source_angles_deg is None):
            raise InputError("a stationary scanner needs either sources (a count) or source_angles_deg, not both")
        if sources is None:
            ring = _angles("source_angles_deg", source_angles_deg)
        else:
            ring = 360 * _view_indices(sources, "sources") / sources
        index = _view_indices(views)
        z = checks.finite("feed_per_cycle", feed_per_cycle) * (index - index.mean()) / len(ring)
        detector = _Detector(detector_shape, pixel_size, detector_offset, detector_tilt_deg)
        return detector.cone(ring[index % len(ring)], z, source_to_axis, source_to_detector, curved)

    @property
    def views(self) -> int:
        return len(self.vectors)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The (view, row, column) shape of this geometry's counts."""
        return (self.views, *self.detector_shape)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Geometry)
            and (self.shape, self.detector_radius, self.beam) == (other.shape, other.detector_radius, other.beam)
            and np.array_equal(self.vectors, other.vectors)
        )

    def __hash__(self) -> int:
        return hash((self.shape, self.detector_radius, self.beam, float(self.vectors.sum())))

    def __repr__(self) -> str:
        rows, columns = self.detector_shape
        surface = "flat" if self.detector_radius is None else "curved"
        return f"<Geometry: {self.beam} beam, {self.views} views, {surface} detector of {rows} x {columns}>"

    def _check_views(self) -> None:
        source, center, column, row = triples(self)
        beam = source if self.beam == "parallel" else center - source
        normal = np.cross(column, row)
        _require(_norm(normal) > 1e-6 * _norm(column) * _norm(row), "its column and row steps are zero or parallel")
        _require(
            np.abs(np.sum(normal * beam, axis=1)) > 1e-6 * _norm(normal) * _norm(beam),
            "its rays run in the detector's plane. Expected source (or ray direction), detector centre, column "
            "step and row step, in that order",
        )

    def _check_arc(self, radius: float) -> None:
        if self.beam == "parallel":
            raise InputError("detector_radius is given for a parallel beam; only a cone beam's detector can be curved")
        source, center, column, row = triples(self)
        _require(
            np.abs(np.sum(column * row, axis=1)) < 1e-4 * _norm(column) * _norm(row),
            "its column and row steps are not perpendicular, as a curved detector's must be",
        )
        half_arc = _norm(column) * self.detector_shape[1] / 2 / radius
        depth = np.sum((source - center) * inward_normals(self), axis=1)
        sideways = np.abs(np.sum((source - center) * column, axis=1)) / _norm(column)
        sag = radius * (1 - np.cos(half_arc))
        facing = (depth - radius) * np.cos(half_arc) + radius > sideways * np.sin(half_arc)
        if not np.all((half_arc < np.pi) & (sag < depth) & facing):
            raise InputError(
                f"detector_radius is {radius:g} mm, which bends the detector through "
                f"{np.degrees(2 * half_arc.max()):.0f} degrees and around the source; expected a fan under 180 "
                "degrees. Check pixel_size and the distances"
            )


def triples(geometry: Geometry) -> tuple[np.ndarray, ...]:
    """Source (or direction), detector centre, column step and row step, each (views, 3) in (x, y, z)."""
    return tuple(geometry.vectors[:, i : i + 3] for i in range(0, 12, 3))


def inward_normals(geometry: Geometry) -> np.ndarray:
    """The detector's unit normal at its centre, on the side of the source."""
    source, center, column, row = triples(geometry)
    normal = np.cross(column, row)
    back = -source if geometry.beam == "parallel" else source - center
    return normal * (np.sign(np.sum(normal * back, axis=1)) / _norm(normal))[:, None]


def select_views(geometry: Geometry, views: slice | np.ndarray) -> Geometry:
    return unchecked(geometry, geometry.vectors[views], geometry.detector_shape)


def unchecked(like: Geometry, vectors: np.ndarray, detector_shape: tuple[int, int]) -> Geometry:
    """For vectors that come from checked ones."""
    made, vectors = object.__new__(Geometry), np.array(vectors, order="C")
    vectors.flags.writeable = False
    vars(made).update(
        vectors=vectors, detector_shape=detector_shape, detector_radius=like.detector_radius, beam=like.beam
    )
    vars(made)["_widest"] = vars(like).get("_widest", 0)  # see `held_as_on`
    return made


def once(function: Callable[[Geometry], Value]) -> Callable[[Geometry], Value]:
    """For a small fact of a whole geometry, which then carries it."""

    @wraps(function)
    def known(geometry: Geometry) -> Value:
        if (name := f"_{function.__name__}") not in vars(geometry):
            vars(geometry)[name] = function(geometry)
        return vars(geometry)[name]

    return known


def inheriting(part: Geometry, whole: Geometry, *facts: Callable[[Geometry], Any]) -> Geometry:
    """The part, which is new, with those of the whole's facts that are worked out `once`."""
    vars(part).update({f"_{fact.__name__}": fact(whole) for fact in facts})
    return part


def pixel_rays(geometry: Geometry, rows: ArrayLike, columns: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the given (fractional) pixels and their rays' directions, each (view, row, column, xyz).

    `rows` and `columns` are lists for all views, or have a list for each. For a cone beam the direction is
    the vector from the source to the pixel.
    """
    # With xyz outermost in memory, since NumPy is slow along an axis of three.
    source, center, column, row = (np.ascontiguousarray(part.T)[..., None, None] for part in triples(geometry))
    up = (np.atleast_1d(rows) - (geometry.detector_shape[0] - 1) / 2)[..., None]
    across = (np.atleast_1d(columns) - (geometry.detector_shape[1] - 1) / 2)[..., None, :]
    if (radius := geometry.detector_radius) is None:
        along_row = across * column
    else:
        step = np.linalg.norm(column, axis=0) / radius
        normal = np.ascontiguousarray(inward_normals(geometry).T)[..., None, None]
        along_row = np.sin(across * step) / step * column + radius * (1 - np.cos(across * step)) * normal
    pixels = center + along_row + up * row
    rays = np.broadcast_to(source, pixels.shape) if geometry.beam == "parallel" else pixels - source
    return np.moveaxis(pixels, 0, -1), np.moveaxis(rays, 0, -1)


class _Detector:
    """The detector arguments that the named geometries share."""

    def __init__(self, shape: Shape, pixel_size: Sizes, offset: Sizes, tilt_deg: float) -> None:
        self.shape = checks.per_axis("detector_shape", shape, _DETECTOR_AXES, checks.whole)
        self.pixel_size = checks.per_axis("pixel_size", pixel_size, _DETECTOR_AXES, checks.positive)
        self.offset = checks.per_axis("detector_offset", offset, _DETECTOR_AXES, checks.finite)
        self.tilt = np.radians(checks.finite("detector_tilt_deg", tilt_deg))

    def axes(self, angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The unit direction of the central ray, the column step and the row step."""
        sin, cos, zero = np.sin(np.radians(angles_deg)), np.cos(np.radians(angles_deg)), np.zeros(len(angles_deg))
        level, upright = np.column_stack([cos, sin, zero]), np.array([0.0, 0.0, 1.0])
        column = self.pixel_size[1] * (np.cos(self.tilt) * level + np.sin(self.tilt) * upright)
        row = self.pixel_size[0] * (np.cos(self.tilt) * upright - np.sin(self.tilt) * level)
        return np.column_stack([-sin, cos, zero]), column, row

    def cone(self, angles_deg: np.ndarray, z: np.ndarray, to_axis: float, to_detector: float, curved: bool) -> Geometry:
        to_axis = checks.positive("source_to_axis", to_axis)
        to_detector = checks.positive("source_to_detector", to_detector)
        if to_detector < to_axis:
            raise InputError(
                f"source_to_detector is {to_detector:g} mm, less than source_to_axis ({to_axis:g} mm); expected the "
                "whole distance from the source to the detector. Are the two swapped?"
            )
        beam, column, row = self.axes(angles_deg)
        source = z[:, None] * np.array([0.0, 0.0, 1.0]) - to_axis * beam
        if checks.flag("curved", curved):
            # The offset slides the detector along its arc, which stays centred on the source.
            turn, width = self.offset[1] * self.pixel_size[1] / to_detector, self.pixel_size[1]
            beam, column = (
                np.cos(turn) * beam + np.sin(turn) * column / width,
                np.cos(turn) * column - np.sin(turn) * beam * width,
            )
        center = source + to_detector * beam + self.offset[0] * row + (0 if curved else self.offset[1] * column)
        vectors = np.hstack([source, center, column, row])
        return Geometry.from_vectors(vectors, self.shape, to_detector if curved else None)


def _view_indices(count: int, name: str = "views") -> np.ndarray:
    count = checks.whole(name, count)
    checks.require_host_memory(f"a geometry of {count} {name}", count * 400, f"Check {name}.")
    return np.arange(count)


def _angles(name: str, value: Any) -> np.ndarray:
    angles = np.atleast_1d(checks.finite_array(name, value)).astype(np.float64)
    if angles.ndim != 1 or not len(angles):
        raise InputError(f"{name} has shape {angles.shape}; expected a list of at least one angle")
    return angles


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=1)


def _require(good: np.ndarray, fault: str) -> None:
    if not good.all():
        raise InputError(f"vectors, view {np.argmin(good)}: {fault}")
