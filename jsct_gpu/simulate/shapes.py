"""Convex shapes of uniform attenuation. In a list of them, a later one replaces whatever it overlaps."""

import itertools
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..model.grid import Grid
from ..support import checks
from ..support.errors import InputError

_AXES = ("z", "y", "x")
Window = tuple[slice, ...]


class Shape:
    """A solid with a `center` and a `size` in millimetres, both (z, y, x), and an `attenuation` in 1/mm.

    `size` is the full extent along the shape's own axes, which are the columns of the 3 x 3 matrix `rotation`.
    """

    # How many of the shape's own axes, counted from the last, share a round outline. The others end in planes.
    round_axes: ClassVar[int]

    def __init__(
        self,
        center: float | Sequence[float] | np.ndarray,
        size: float | Sequence[float] | np.ndarray,
        attenuation: float,
        *,
        rotation: ArrayLike | None = None,
        name: str = "",
    ) -> None:
        self.center = np.array(checks.per_axis("center", center, _AXES, checks.finite))
        self.size = np.array(checks.per_axis("size", size, _AXES, checks.positive))
        self.attenuation = checks.non_negative("attenuation", attenuation)
        self.rotation = np.eye(3) if rotation is None else checks.finite_array("rotation", rotation).astype(float)
        if self.rotation.shape != (3, 3) or not np.allclose(self.rotation.T @ self.rotation, np.eye(3), atol=1e-6):
            raise InputError("rotation is not a 3 x 3 matrix with perpendicular columns of length 1")
        self.name = name

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: {self.attenuation:.3g}/mm>"


class Box(Shape):
    round_axes = 0


class Cylinder(Shape):
    """Its axis is its own z, so `size` is (length, diameter, diameter); unequal diameters make it elliptic."""

    round_axes = 2


class Ellipsoid(Shape):
    round_axes = 3


def to_unit(shape: Shape) -> np.ndarray:
    """The matrix that takes offsets from the centre to the frame in which the shape spans -1 to 1."""
    return shape.rotation.T / (shape.size[:, None] / 2)


def reach(shape: Shape) -> np.ndarray:
    """Half the edges of the shape's tightest (z, y, x) bounding box."""
    return _norms(shape, shape.rotation * shape.size / 2).sum(axis=-1)


def interior_mask(shapes: Sequence[Shape], index: int, grid: Grid) -> np.ndarray:
    """The voxels that lie wholly inside `shapes[index]`, and clear of every later shape."""
    mask = np.zeros(grid.shape, dtype=bool)
    window = _window(shapes[index], grid, tuple(slice(0, n) for n in grid.shape))
    distance, slack = _distances(shapes[index], grid, window)
    mask[window] = np.all(distance + slack <= 1, axis=-1)
    for later in shapes[index + 1 :]:
        shared = _window(later, grid, window)
        if mask[shared].any():
            distance, slack = _distances(later, grid, shared)
            mask[shared] &= np.any(distance - slack >= 1, axis=-1)
    return mask


def _norms(shape: Shape, vectors: np.ndarray) -> np.ndarray:
    """One length for each flat axis and one for the round ones together; in the unit frame, 1 is the surface."""
    flat = 3 - shape.round_axes
    rounded = np.linalg.norm(vectors[..., flat:], axis=-1, keepdims=True)
    return np.concatenate([np.abs(vectors[..., :flat]), rounded], axis=-1)


def _window(shape: Shape, grid: Grid, within: Window) -> Window:
    """The voxels of `within` that the shape's bounding box touches."""
    middle, half = (shape.center - grid.origin) / grid.voxel_size + 0.5, reach(shape) / grid.voxel_size
    ends = np.clip(
        [np.floor(middle - half), np.ceil(middle + half)], *np.transpose([(s.start, s.stop) for s in within])
    )
    return tuple(slice(int(first), int(last)) for first, last in ends.T)


def _distances(shape: Shape, grid: Grid, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The norms of the voxels' centres in the unit frame, and the most that they vary within a voxel."""
    matrix = to_unit(shape)
    offsets = np.ix_(
        *(axis[part] - at for axis, part, at in zip(grid.coordinates(), window, shape.center, strict=True))
    )
    points = sum((offset[..., None] * matrix[:, axis] for axis, offset in enumerate(offsets)), np.zeros(3))
    corners = np.array(list(itertools.product((-0.5, 0.5), repeat=3))) * grid.voxel_size
    return _norms(shape, points), _norms(shape, corners @ matrix.T).max(axis=0)
