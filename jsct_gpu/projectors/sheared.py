"""A tilted detector as an upright one whose rows are slid along themselves, so that it takes the fast kernels.

Each ray is a cubic through four rays of its row. That moves the weights by far less than a model error allows for.
"""

import math
from typing import NamedTuple

import numpy as np

from ..devices.backend import Array, Backend, MomentumVolumes, Pairwise
from ..model.geometry import Geometry, triples, unchecked
from ..model.grid import Grid
from .base import Projector, System

_STEEPEST = math.tan(math.radians(10))  # beyond that, the wider detector costs more than the kernels save
_EXACT = 1e-3  # pixels, within which the rays must lie where the slid rows put them
_TAPS = 2  # to each side


class Shear(NamedTuple):
    upright: Geometry  # wider, by as much on each side
    shifts: np.ndarray  # (row, column): how many columns further on each ray meets that


def shear_of(geometry: Geometry) -> Shear | None:
    """If the detector is turned in its own plane, and alike in all views."""
    (rows, columns), (_, _, column, row) = geometry.detector_shape, triples(geometry)
    width = np.linalg.norm(column[:, :2], axis=1)
    if rows < 2 or not np.all(np.linalg.norm(row[:, :2], axis=1) <= _STEEPEST * np.abs(row[:, 2])) or not width.all():
        return None
    slope = float(row[0, :2] @ column[0, :2] / width[0] ** 2)
    rest = row - slope * column
    if abs(slope) * rows < 1e-7 or np.any(np.linalg.norm(rest[:, :2], axis=1) * rows > _EXACT * width):
        return None
    bend = np.linalg.norm(column[0]) / (geometry.detector_radius or np.inf)
    shifts = slope * np.outer(np.arange(rows) - (rows - 1) / 2, np.cos(bend * (np.arange(columns) - (columns - 1) / 2)))
    margin = math.ceil(np.abs(shifts).max()) + _TAPS - 1
    vectors = np.hstack([geometry.vectors[:, :9], rest * (0, 0, 1)])
    return Shear(unchecked(geometry, vectors, (rows, columns + 2 * margin)), shifts.astype(np.float32))


class ShearedSystem(System):
    name = "native"

    def __init__(self, geometry: Geometry, backend: Backend, native: type[System], shear: Shear) -> None:
        super().__init__(geometry, backend)
        self._upright, self._shear = native(shear.upright, backend), shear

    def on_grid(self, grid: Grid) -> System:
        return ShearedSystem(self.geometry, self.backend.on_grid(grid), type(self._upright), self._shear)

    def projectors(self, blocks: list[np.ndarray]) -> list[Projector]:
        room = self.backend.xp.empty((max(map(len, blocks)), *self._shear.upright.detector_shape), np.float32)
        shifts, upright = self.backend.take(self._shear.shifts), self._upright.projectors(blocks)
        return [_Sheared(own, shifts, room[: len(views)]) for own, views in zip(upright, blocks, strict=True)]

    def working_bytes(self, blocks: list[np.ndarray]) -> int:
        room = max(map(len, blocks)) * math.prod(self._shear.upright.detector_shape)
        return self._upright.working_bytes(blocks) + 4 * room + self._shear.shifts.nbytes


class _Sheared(Projector):
    def __init__(self, upright: Projector, shifts: Array, room: Array) -> None:
        self.backend, self._upright, self._shifts, self._room = upright.backend, upright, shifts, room

    def forward(self, volume: Array, rays: Array) -> None:
        self._upright.forward(volume, self._room)
        self.backend.shear(self._room, rays, self._shifts)

    def back(self, rays: Array, volume: Array) -> None:
        self.backend.shear(rays, self._room, self._shifts)
        self._upright.back(self._room, volume)

    def back_and_step(
        self, rays: Array, volumes: MomentumVolumes, gain: float, step: float, momentum: float, penalty: Pairwise
    ) -> None:
        self.backend.shear(rays, self._room, self._shifts)
        self._upright.back_and_step(self._room, volumes, gain, step, momentum, penalty)
