"""The user's own H: a matrix, a SciPy LinearOperator, or an object with `forward` and `back`."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..devices.backend import Array, Backend
from ..model.geometry import Geometry
from ..model.grid import Grid
from ..support import checks
from ..support.errors import InputError
from .base import Projector, System

Map = Callable[[Any], Any]


class OperatorSystem(System):
    """Rows are the rays in (view, row, column) order, and columns the voxels in (z, y, x) order.

    The operator is given NumPy arrays, on either device, unless it has the attribute `accepts_cupy = True`.
    """

    name = "operator"

    def __init__(self, geometry: Geometry, backend: Backend, operator: Any) -> None:
        super().__init__(geometry, backend)
        self._operator, self._matrix = operator, None
        self._has_methods = all(callable(getattr(operator, name, None)) for name in ("forward", "back"))
        if self._has_methods:
            return
        is_matrix = scipy.sparse.issparse(operator) or isinstance(operator, np.ndarray)
        if not is_matrix and not all(hasattr(operator, name) for name in ("shape", "matvec", "rmatvec")):
            raise InputError(
                f"projector is a {type(operator).__name__}; expected auto, astra, native, a SciPy sparse matrix or "
                "LinearOperator, or an object with the methods forward(volume) and back(projections)"
            )
        if tuple(operator.shape) != (expected := (math.prod(geometry.shape), self.grid.size)):
            raise InputError(f"the projector's matrix has shape {operator.shape}; expected {expected}: rays by voxels")
        if is_matrix:
            self.name, self._matrix = "matrix", scipy.sparse.csr_array(operator)
            if np.any(checks.finite_array("the projector's matrix", self._matrix.data) < 0):
                raise InputError("the projector's matrix has negative entries; expected path lengths of 0 or more")

    def on_grid(self, grid: Grid) -> None:
        return None

    def projectors(self, blocks: list[np.ndarray]) -> list[Projector]:
        on_device = self.backend.xp is not np and getattr(self._operator, "accepts_cupy", False) is True
        return [_OperatorProjector(self.backend, *self._maps(views, on_device), on_device) for views in blocks]

    def working_bytes(self, blocks: list[np.ndarray]) -> int:
        on_host = self._matrix is not None and self.backend.xp is np
        return 4 * self.grid.size + (12 * self._matrix.nnz if on_host and self._matrix is not None else 0)

    def _maps(self, views: np.ndarray, on_device: bool) -> tuple[Map, Map]:
        operator, shape = self._operator, self.geometry.shape
        if self._matrix is not None:
            pixels = math.prod(shape[1:])
            rows = self._matrix[(views[:, None] * pixels + np.arange(pixels)).ravel()]
            return (lambda x: rows @ x.ravel()), (lambda y: rows.T @ y.ravel())
        if not self._has_methods:
            forward, back = (lambda x: operator.matvec(x.ravel())), (lambda y: operator.rmatvec(y.ravel()))
        elif all(_takes_views(method) for method in (operator.forward, operator.back)):
            return (lambda x: operator.forward(x, views=views)), (lambda y: operator.back(y, views=views))
        else:
            forward, back = operator.forward, operator.back

        def back_from_views(rays: Any) -> Any:
            whole = (self.backend.xp if on_device else np).zeros(shape, np.float32)
            whole[views] = rays
            return back(whole)

        return (lambda x: _fitted("forward", forward(x), shape)[views]), back_from_views


class _OperatorProjector(Projector):
    def __init__(self, backend: Backend, forward: Map, back: Map, on_device: bool) -> None:
        self.backend, self._forward, self._back, self._on_device = backend, forward, back, on_device

    def forward(self, volume: Array, rays: Array) -> None:
        values = self.backend.shaped(volume).copy() if self._on_device else self.backend.read_volume(volume)
        rays[...] = self._accept("forward", self._forward(values), rays.shape)

    def back(self, rays: Array, volume: Array) -> None:
        values = (rays if self._on_device else self.backend.download(rays)).copy()
        target = self.backend.shaped(volume)
        target += self._accept("back", self._back(values), target.shape)

    def _accept(self, method: str, values: Any, shape: tuple[int, ...]) -> Array:
        values = _fitted(method, values, shape)
        if self.backend.xp is np:
            values = checks.host_array(f"the result of the projector's {method}", values)
        return self.backend.xp.asarray(values, np.float32)


def _fitted(method: str, values: Any, shape: tuple[int, ...]) -> Any:
    found = getattr(values, "shape", None)
    if found not in (shape, (math.prod(shape),)):
        raise InputError(f"the projector's {method} returned shape {found}; expected an array of shape {shape}")
    return values.reshape(shape)


def _takes_views(method: Map) -> bool:
    try:
        return "views" in inspect.signature(method).parameters
    except (TypeError, ValueError):  # a built-in with no signature
        return False
