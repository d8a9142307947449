"""The grid that a job works on, and the one that its caller asked for."""

from dataclasses import dataclass

import numpy as np

from ..model.errors import warn
from ..model.grid import Grid

_RIM = 1.05


@dataclass(frozen=True)
class Extent:
    """The grid asked for, within the grid to work on."""

    wanted: Grid
    padding: tuple[tuple[int, int], ...] = ((0, 0),) * 3  # voxels before and after, along z, y and x
    left_out: np.ndarray | None = None  # rays that leave even the padded grid
    doubts: tuple[str, ...] = ()  # where the object may reach out, and the grid was left as it is

    @property
    def grid(self) -> Grid:
        before, after = np.transpose(self.padding)
        center = np.add(self.wanted.center, (after - before) / 2 * self.wanted.voxel_size)
        return Grid((before + self.wanted.shape + after).tolist(), self.wanted.voxel_size, center.tolist())

    @property
    def crop(self) -> tuple[slice, ...]:
        return tuple(slice(pad[0], pad[0] + n) for pad, n in zip(self.padding, self.wanted.shape, strict=True))

    @property
    def listed_padding(self) -> list[list[int]]:
        return [list(pair) for pair in self.padding]

    def warn_of_rims(self, volume: np.ndarray) -> None:
        means = volume.mean(axis=(1, 2), dtype=np.float64)
        depth = min(3, (len(means) - 1) // 2)
        bright = {"low": means[0] > _RIM * means[depth], "high": means[-1] > _RIM * means[-1 - depth], "side": True}
        if any(bright[where] for where in self.doubts):
            warn(
                "the object seems to reach past the grid, which gives a bright rim. Use a larger grid, or pad=True "
                "(--pad) to work on one and crop it"
            )
