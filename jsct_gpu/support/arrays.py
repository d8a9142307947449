"""Arrays that may be NumPy's or CuPy's, such as a scan's counts."""

from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from .checks import cuda_index


def module_of(array: Any) -> ModuleType:
    return np if cuda_index(array) is None else import_module("cupy")


def beside(array: Any) -> AbstractContextManager[Any]:
    """Within this, new arrays of its kind are made on its device."""
    return nullcontext() if cuda_index(array) is None else array.device


def on_host(array: Any) -> Any:
    return array if cuda_index(array) is None else array.get()


def gathered(array: Any, index: Any) -> np.ndarray:
    """A small part, as float32 on the host."""
    with beside(array):
        return np.asarray(on_host(array[index]), np.float32)


def views_at_once(array: Any) -> int:
    """Few enough to stay in the CPU's cache, or enough to fill a GPU."""
    rays = 1 << (18 if cuda_index(array) is None else 23)
    return max(rays // (array.shape[1] * array.shape[2]), 1)


def stacked(arrays: list[np.ndarray | None], lengths: list[int]) -> Any:
    """Arrays that each broadcast to so many views, one after the other. None stands for zeros."""
    if not (present := [array for array in arrays if array is not None]):
        return None
    parts = [np.zeros((1, 1, 1), present[0].dtype) if array is None else array for array in arrays]
    if all(len(part) == 1 and np.array_equal(part, parts[0]) for part in parts):
        return parts[0]
    frame = np.broadcast_shapes(*(part.shape[1:] for part in parts))
    return np.concatenate([np.broadcast_to(part, (n, *frame)) for part, n in zip(parts, lengths, strict=True)])
