"""The box of voxels to reconstruct."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ..support import checks
from .astra_geometries import box_of

Triple = tuple[float, float, float]
_AXES = ("z", "y", "x")


@dataclass(frozen=True, init=False)
class Grid:
    """A (z, y, x) box of voxels, in millimetres.

    Voxel `i` of `n` along an axis lies at `center + (i - (n - 1) / 2) * voxel_size`.
    """

    shape: tuple[int, int, int]
    voxel_size: Triple
    center: Triple

    def __init__(
        self,
        shape: int | Sequence[int],
        voxel_size: float | Sequence[float],
        center: float | Sequence[float] = (0.0, 0.0, 0.0),
    ) -> None:
        object.__setattr__(self, "shape", checks.per_axis("shape", shape, _AXES, checks.whole))
        object.__setattr__(self, "voxel_size", checks.per_axis("voxel_size", voxel_size, _AXES, checks.positive))
        object.__setattr__(self, "center", checks.per_axis("center", center, _AXES, checks.finite))

    @classmethod
    def from_astra(cls, vol_geom: Mapping[str, Any]) -> "Grid":
        """From ASTRA's 2-D or 3-D volume geometry. Its volumes are ours as they are, and its images our one slice."""
        return cls(*box_of(vol_geom))

    @property
    def size(self) -> int:
        """The number of voxels."""
        return math.prod(self.shape)

    @property
    def origin(self) -> Triple:
        """The (z, y, x) position of the centre of voxel (0, 0, 0)."""
        axes = zip(self.center, self.shape, self.voxel_size, strict=True)
        return cast(Triple, tuple(center - (n - 1) / 2 * step for center, n, step in axes))

    def slices(self, first: int, stop: int) -> "Grid":
        """Those slices of this grid's lattice, which has no end in z."""
        z = self.origin[0] + (first + stop - 1) / 2 * self.voxel_size[0]
        return Grid((stop - first, *self.shape[1:]), self.voxel_size, (z, *self.center[1:]))

    def box(self, first: Sequence[int], stop: Sequence[int]) -> "Grid":
        """Those voxels of this grid's lattice, which has no end."""
        center = self.origin + (np.add(first, stop) - 1) / 2 * self.voxel_size
        return Grid(np.subtract(stop, first).tolist(), self.voxel_size, center.tolist())

    def overlap(self, other: "Grid") -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """The voxels that it shares with a grid on the same lattice, as an index into each."""
        shift = np.rint(np.subtract(other.origin, self.origin) / self.voxel_size).astype(int)
        low, high = np.clip([shift, shift + other.shape], 0, self.shape)
        there = np.maximum(low - shift, 0)
        return tuple(map(slice, low.tolist(), high.tolist())), tuple(map(slice, there, there + high - low))

    def coordinates(self) -> tuple[np.ndarray, ...]:
        """The z, y and x positions of the voxel centres, one 1-D array for each axis."""
        axes = zip(self.origin, self.shape, self.voxel_size, strict=True)
        return tuple(first + step * np.arange(n) for first, n, step in axes)
