"""The public projector pair."""

import math
import threading
from collections.abc import Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from ..coverage import default_grid
from ..devices.discovery import open_backend
from ..files.text import quoted
from ..model.geometry import Geometry
from ..model.grid import Grid
from ..support import checks
from ..support.arrays import beside
from ..support.errors import InputError, JsctError, MemoryLimitError
from .base import Projector
from .choice import open_system

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Views = Sequence[int] | np.ndarray | slice | None
_KEPT = 64  # lists of views whose projectors are kept


class ProjectorPair:
    """H and its transpose. `device` and `kind` say what was chosen, and `matched` whether the two are adjoint.

    It takes NumPy's arrays, CuPy's, and any other through DLPack. Results go to `out` if that is given.
    """

    def __init__(self, geometry: Geometry, grid: Grid, device: str, kind: Any) -> None:
        self.geometry, self.grid, self._given_kind = geometry, grid, kind
        self._backend, self._lock = open_backend(device, grid), threading.Lock()  # calls share the projector's scratch
        system = open_system(kind, geometry, self._backend)
        self.device, self.kind, self.matched = self._backend.name, system.name, system.matched
        # The volume is held in the caller's order and in the backend's.
        needed, free = 4 * (2 * self._backend.volume_size + math.prod(geometry.shape)), self._backend.free_bytes()
        if needed > free:
            raise MemoryLimitError(
                f"a volume and its projections need {checks.size_text(needed)} ({needed} bytes) on {self.device}, and "
                f"{checks.size_text(free)} is free. Use a smaller grid, or fewer views"
            )
        self._system, self._chosen = system, dict[bytes, Projector]()
        with self._backend.active():
            (self._projector,) = system.projectors([np.arange(geometry.views)])

    def forward(self, volume: Any, *, views: Views = None, out: Any = None) -> Any:
        """The (view, row, column) line integrals of a (z, y, x) volume: in all views, or in those `views`."""
        backend, volume = self._backend, checks.adopted(volume)
        with self._lock, backend.active(pooled=True):
            projector, shape = self._of(views)
            values, target = backend.as_volume(self._take("volume", volume, self.grid.shape)), _checked_out(out, shape)
            direct = target is not None and _device_of(target) == self.device and target.flags.c_contiguous
            projector.forward(values, rays := target if direct else backend.xp.empty(shape, np.float32))
            if target is None:
                return backend.give(rays, checks.cuda_index(volume))
            if not direct:
                _assign(target, backend.give(rays, checks.cuda_index(target)))
            return out

    def back(self, projections: Any, *, views: Views = None, out: Any = None) -> Any:
        """The (z, y, x) backprojection of (view, row, column) values: of all views, or of those `views`."""
        backend, projections = self._backend, checks.adopted(projections)
        with self._lock, backend.active(pooled=True):
            (projector, shape), target, volume = (
                self._of(views),
                _checked_out(out, self.grid.shape),
                backend.new_volume(),
            )
            projector.back(self._take("projections", projections, shape), volume)
            if target is None:
                return backend.give_volume(volume, checks.cuda_index(projections))
            _assign(target, backend.give_volume(volume, checks.cuda_index(target)))
            return out

    def to_scipy(self, *, views: Views = None) -> "LinearOperator":
        """H, from voxels in (z, y, x) order to rays in (view, row, column) order."""
        from scipy.sparse.linalg import LinearOperator

        shape = self.shape_of(views)
        return LinearOperator(
            (math.prod(shape), self.grid.size),
            matvec=lambda x: self.forward(np.asarray(x).reshape(self.grid.shape), views=views).ravel(),
            rmatvec=lambda y: self.back(np.asarray(y).reshape(shape), views=views).ravel(),
            dtype=np.float32,
        )

    def to_torch(self, *, views: Views = None) -> Any:
        """A module from (..., z, y, x) to (..., view, row, column), with exact gradients. Its `T` backprojects."""
        if find_spec("torch") is None:
            raise JsctError("to_torch needs PyTorch. Install it: pip install torch")
        if not self.matched:
            raise InputError("this pair is not adjoint, so its gradients would be wrong. Use kind='native'")
        from .torch_module import Projection

        return Projection(self, views)

    def shape_of(self, views: Views = None) -> tuple[int, int, int]:
        """Of the projections."""
        return (self.geometry.views if views is None else len(self._numbers(views)), *self.geometry.detector_shape)

    def _numbers(self, views: Any) -> np.ndarray:
        count = self.geometry.views
        try:
            if not isinstance(views, slice):
                views = checks.host_array("views", checks.adopted(views))
            if (numbers := np.atleast_1d(np.arange(count)[views])).ndim == 1 and len(numbers):
                return numbers
        except (IndexError, TypeError, ValueError):
            pass
        raise InputError(
            f"views is {quoted(views)}; expected a slice, or at least one view's number from 0 to {count - 1}"
        )

    def _of(self, views: Views) -> tuple[Projector, tuple[int, ...]]:
        if views is None:
            return self._projector, self.geometry.shape
        key = (numbers := self._numbers(views)).tobytes()
        self._chosen[key] = projector = self._chosen.pop(key, None) or self._system.projectors([numbers])[0]
        if len(self._chosen) > _KEPT:
            del self._chosen[next(iter(self._chosen))]
        return projector, (len(numbers), *self.geometry.detector_shape)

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


def _checked_out(out: Any, shape: tuple[int, ...]) -> Any:
    if (target := checks.adopted(out)) is None:
        return None
    is_array = checks.cuda_index(target) is not None or (isinstance(target, np.ndarray) and target.flags.writeable)
    if not is_array or target.shape != shape or target.dtype != np.float32:
        raise InputError(f"out is not a writable float32 array of shape {shape}")
    return target


def _device_of(array: Any) -> str:
    return "cpu" if (index := checks.cuda_index(array)) is None else f"cuda:{index}"


def _assign(target: Any, values: Any) -> None:
    with beside(target):
        target[...] = values


def projector(
    geometry: Geometry, grid: Grid | None = None, *, device: str = "cpu", kind: Any = "auto"
) -> ProjectorPair:
    """The projector pair of `reconstruct`'s default algorithm. Results are float32, and lie where the input does."""
    checks.instance("geometry", geometry, Geometry)
    grid = default_grid(geometry) if grid is None else checks.instance("grid", grid, Grid)
    return ProjectorPair(geometry, grid, device, kind)
