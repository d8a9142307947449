"""Volumes that stay on disk, and are read a few slices at a time."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from . import checks
from .arrays import on_host

_VOXELS_AT_ONCE = 1 << 22


class LazyVolume:
    """A (z, y, x) array that is read as it is indexed. `np.asarray` reads all of it.

    `read` takes the first slice and the one past the last.
    """

    ndim = 3

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, read: Callable[[int, int], np.ndarray]) -> None:
        self.shape, self.dtype, self.size, self._read = shape, np.dtype(dtype), math.prod(shape), read

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        first, *others = index if isinstance(index, tuple) and index else (index,)
        if isinstance(first, int | np.integer):
            at = range(len(self))[first]
            return self._read(at, at + 1)[0, *others]
        if not isinstance(first, slice) or not all(isinstance(own, int | np.integer | slice) for own in others):
            return self[:][index]
        wanted = range(len(self))[first]
        values = np.empty((0, *self.shape[1:]), self.dtype)[:, *others]
        size = len(wanted) * math.prod(values.shape[1:]) * values.itemsize
        checks.require_host_memory("the volume", size, "Read some of its slices, or save it.")
        values = np.empty((len(wanted), *values.shape[1:]), self.dtype)
        step = slices_at_once(self) if wanted.step == 1 else 1
        for start in range(0, len(wanted), step):
            some = wanted[start : start + step]
            values[start : start + step] = self._read(some[0], some[-1] + 1)[:, *others]
        return values

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return f"<{' x '.join(map(str, self.shape))} voxels of {self.dtype}, on disk>"


def slices_at_once(volume: Any) -> int:
    return max(_VOXELS_AT_ONCE // math.prod(volume.shape[1:]), 1)


def runs_of(volume: Any) -> Iterator[np.ndarray]:
    """Any kind of volume on the host, a few slices at a time."""
    step = slices_at_once(volume)
    return (np.asarray(on_host(volume[first : first + step])) for first in range(0, len(volume), step))


def planes_of(volume: Any) -> Iterator[np.ndarray]:
    return (plane for run in runs_of(volume) for plane in run)


def slices_of(volume: Any, first: int, stop: int) -> Any:
    """Without reading or copying them."""
    if not isinstance(volume, LazyVolume):
        return volume[first:stop]
    return LazyVolume((stop - first, *volume.shape[1:]), volume.dtype, lambda a, b: volume[first + a : first + b])


def lazily(function: Callable[..., Any], *volumes: Any, dtype: DTypeLike = np.float32) -> Any:
    """`function` of the volumes, voxel by voxel. If they are on disk, it is worked out as it is read."""
    if not isinstance(volumes[0], LazyVolume):
        return function(*volumes)
    return LazyVolume(volumes[0].shape, dtype, lambda first, stop: function(*(own[first:stop] for own in volumes)))
