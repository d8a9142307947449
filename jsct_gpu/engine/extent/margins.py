"""The grid that a job works on, and the one that its caller asked for."""

from dataclasses import dataclass

import numpy as np

from ...model.grid import Grid
from ...support.errors import warn

_RIM = 1.05  # an end slice over one further in. Matter that piles up there makes more, and an even object less


@dataclass(frozen=True)
class Extent:
    """The grid to work on is the one asked for, padded where the object reaches out and trimmed where it is air."""

    wanted: Grid
    padding: tuple[tuple[int, int], ...] = ((0, 0),) * 3  # voxels before and after, along z, y and x
    left_out: np.ndarray | None = None  # rays that leave even the padded grid
    unsure: tuple[str, ...] = ()  # where the object may reach out, and the grid was left as it is
    trim: tuple[tuple[int, int], ...] = ((0, 0),) * 3  # voxels of air that are taken off the padded grid

    @property
    def grid(self) -> Grid:
        before, after = np.transpose(self._margins)
        center = np.add(self.wanted.center, (after - before) / 2 * self.wanted.voxel_size)
        return Grid((before + self.wanted.shape + after).tolist(), self.wanted.voxel_size, center.tolist())

    @property
    def untrimmed(self) -> Grid:
        return Extent(self.wanted, self.padding).grid

    @property
    def is_padded(self) -> bool:
        return bool(np.any(self._margins > 0))

    @property
    def crop(self) -> tuple[slice, ...]:
        """The part of `grid` that lies in `wanted`."""
        return self.grid.overlap(self.wanted)[0]

    def on_wanted_grid(self, volume: np.ndarray) -> np.ndarray:
        if np.all(self._margins >= 0):
            return np.ascontiguousarray(volume[self.crop])
        whole = np.zeros(self.wanted.shape, volume.dtype)
        whole[self.grid.overlap(self.wanted)[1]] = volume[self.crop]
        return whole

    def settings(self) -> dict[str, list[list[int]]]:
        return {"padding": [list(pair) for pair in self.padding], "trim": [list(pair) for pair in self.trim]}

    @property
    def _margins(self) -> np.ndarray:
        return np.subtract(self.padding, self.trim)

    def warn_of_rims(self, volume: np.ndarray) -> None:
        if not self.unsure:
            return
        depth = min(3, (len(volume) - 1) // 2)
        means = {at: volume[at].mean(dtype=np.float64) for at in (0, depth, -1 - depth, -1)}
        bright = {"low": means[0] > _RIM * means[depth], "high": means[-1] > _RIM * means[-1 - depth], "side": True}
        if any(bright[where] for where in self.unsure):
            warn(
                "the object seems to reach past the grid, which gives a bright rim. Use a larger grid, or pad=True "
                "(--pad) to work on one and crop it"
            )
