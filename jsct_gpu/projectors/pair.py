"""The public projector pair."""

import math
import threading
from typing import Any

import numpy as np

from ..coverage import default_grid
from ..devices.discovery import open_backend
from ..model.geometry import Geometry
from ..model.grid import Grid
from ..support import checks
from ..support.errors import InputError, MemoryLimitError
from .choice import open_system


class ProjectorPair:
    """H and its transpose. `device` and `kind` say what was chosen, and `matched` whether the two are adjoint."""

    def __init__(self, geometry: Geometry, grid: Grid, device: str, kind: Any) -> None:
        self.geometry, self.grid, self._given_kind = geometry, grid, kind
        self._backend, self._lock = open_backend(device, grid), threading.Lock()  # calls share the projector's scratch
        system = open_system(kind, geometry, self._backend)
        self.device, self.kind, self.matched = self._backend.name, system.name, system.matched
        views = [np.arange(geometry.views)]
        # The volume is held in the caller's order and in the backend's.
        needed, free = 4 * (2 * self._backend.volume_size + math.prod(geometry.shape)), self._backend.free_bytes()
        if needed > free:
            raise MemoryLimitError(
                f"a volume and its projections need {checks.size_text(needed)} ({needed} bytes) on {self.device}, and "
                f"{checks.size_text(free)} is free. Use a smaller grid, or fewer views"
            )
        with self._backend.active():
            (self._projector,) = system.projectors(views)

    def forward(self, volume: Any) -> Any:
        """The (view, row, column) line integrals of a (z, y, x) volume."""
        backend = self._backend
        with self._lock, backend.active(pooled=True):
            rays = backend.xp.empty(self.geometry.shape, np.float32)
            self._projector.forward(backend.as_volume(self._take("volume", volume, self.grid.shape)), rays)
            return backend.give(rays, checks.cuda_index(volume))

    def back(self, projections: Any) -> Any:
        """The (z, y, x) backprojection of (view, row, column) values."""
        backend = self._backend
        with self._lock, backend.active(pooled=True):
            volume = backend.new_volume()
            self._projector.back(self._take("projections", projections, self.geometry.shape), volume)
            return backend.give_volume(volume, checks.cuda_index(projections))

    def _take(self, name: str, values: Any, shape: tuple[int, ...]) -> Any:
        values = checks.real_array(name, values)
        if values.shape != shape:
            axes = "(z, y, x)" if name == "volume" else "(view, row, column)"
            raise InputError(f"{name} has shape {values.shape}; expected {shape}, as {axes}")
        return self._backend.take(values)

    def __reduce__(self) -> tuple[Any, ...]:
        """So that a batch can send it to its workers."""
        return ProjectorPair, (self.geometry, self.grid, self.device, self._given_kind)

    def __repr__(self) -> str:
        return f"<ProjectorPair: {self.kind} on {self.device}>"


def projector(
    geometry: Geometry, grid: Grid | None = None, *, device: str = "cpu", kind: Any = "auto"
) -> ProjectorPair:
    """The projector pair of `reconstruct`'s default algorithm. Arrays come back in their own kind, as float32."""
    checks.instance("geometry", geometry, Geometry)
    grid = default_grid(geometry) if grid is None else checks.instance("grid", grid, Grid)
    return ProjectorPair(geometry, grid, device, kind)
