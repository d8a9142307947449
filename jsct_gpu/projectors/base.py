"""The protocol that every projector follows."""

from abc import ABC, abstractmethod

import numpy as np

from ..devices.backend import Array, Backend, MomentumVolumes, Pairwise, RayBlock, TableUse
from ..model.geometry import Geometry
from ..model.grid import Grid


class Projector(ABC):
    """The rows of H for a list of views. Volumes are the backend's; rays are contiguous (view, row, column)."""

    backend: Backend

    @abstractmethod
    def forward(self, volume: Array, rays: Array) -> None:
        """rays = H volume"""

    @abstractmethod
    def back(self, rays: Array, volume: Array) -> None:
        """volume += H^T rays"""

    def residuals(self, volume: Array, block: RayBlock, use: TableUse, rays: Array) -> None:
        """The forward projection, then `Backend.residuals`. A projector may fuse the two."""
        self.forward(volume, rays)
        self.backend.residuals(rays, block, use)

    def back_and_step(
        self, rays: Array, volumes: MomentumVolumes, gain: float, step: float, momentum: float, penalty: Pairwise
    ) -> None:
        """The backprojection into `volumes.fresh`, then `Backend.momentum_step`. A projector may fuse the two."""
        self.back(rays, volumes.fresh)
        self.backend.momentum_step(volumes, gain, step, momentum, penalty)


class System(ABC):
    """H for one geometry and one grid. Building it takes no device memory, so that memory can be planned first."""

    name: str
    matched = True  # whether `back` is the adjoint of `forward`

    def __init__(self, geometry: Geometry, backend: Backend) -> None:
        self.geometry, self.backend, self.grid = geometry, backend, backend.grid

    def on_grid(self, grid: Grid) -> "System | None":
        """The same model on another grid, if it has one."""
        return type(self)(self.geometry, self.backend.on_grid(grid))

    @abstractmethod
    def projectors(self, blocks: list[np.ndarray]) -> list[Projector]:
        """A projector for each list of view indices."""

    @abstractmethod
    def working_bytes(self, blocks: list[np.ndarray]) -> int:
        """The most memory that those projectors take on the backend's device, hidden copies included."""
