"""The edge-preserving penalty."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..support import checks
from ..support.errors import InputError
from .grid import Grid


@dataclass(frozen=True)
class Penalty:
    """`strength * sum(w * delta**2 * (|t| / delta - log(1 + |t| / delta)))` over pairs of neighbours, each once.

    `t` is a pair's difference in 1/mm, and `w` is the smallest voxel edge over the pair's distance.
    Differences well under `delta` are smoothed; larger ones are kept as edges.
    A `strength` or `delta` left as None is chosen from the data.
    """

    strength: float | None = None
    delta: float | None = None
    neighbors: int = 6

    def __post_init__(self) -> None:
        if self.strength is not None:
            object.__setattr__(self, "strength", checks.non_negative("strength", self.strength))
        if self.delta is not None:
            object.__setattr__(self, "delta", checks.positive("delta", self.delta))
        if checks.finite("neighbors", self.neighbors) not in (6, 26):
            raise InputError(f"neighbors is {self.neighbors!r}; expected 6 or 26")
        object.__setattr__(self, "neighbors", int(self.neighbors))


def neighborhood(grid: Grid, neighbors: int) -> tuple[np.ndarray, np.ndarray]:
    """The (z, y, x) offsets of a voxel's neighbours, and their weights. Axes of one voxel have none."""
    steps = [(-1, 0, 1) if n > 1 else (0,) for n in grid.shape]
    most_axes = 1 if neighbors == 6 else 3
    offsets = [offset for offset in itertools.product(*steps) if 0 < np.count_nonzero(offset) <= most_axes]
    array = np.array(offsets, dtype=np.int64).reshape(-1, 3)
    return array, min(grid.voxel_size) / np.linalg.norm(array * grid.voxel_size, axis=1)
