"""Copies between a volume, which is (y, x, z), and slabs of its slices as contiguous (z, y, x) arrays."""

import numpy as np

from ..backend import Array
from .kernels import kernel

_SIDE, _ROWS_AT_ONCE = 32, 4  # of kernels/slabs.cu


def read_slab(volume: Array, first: int, slab: Array) -> None:
    """Fills `slab` with the slices from `first` on."""
    stacks = slab.size // len(slab)
    _transpose(volume[first:], volume.size // stacks, slab, stacks, (stacks, len(slab)), adding=False)


def write_slab(slab: Array, first: int, volume: Array, *, adding: bool = False) -> None:
    stacks = slab.size // len(slab)
    _transpose(slab, stacks, volume[first:], volume.size // stacks, (len(slab), stacks), adding=adding)


def _transpose(
    source: Array, source_stride: int, target: Array, target_stride: int, shape: tuple[int, int], *, adding: bool
) -> None:
    blocks = -(-shape[0] // _SIDE) * -(-shape[1] // _SIDE)
    arrays = source, np.int64(source_stride), target, np.int64(target_stride)
    kernel("slabs", "transpose")((blocks,), (_SIDE, _ROWS_AT_ONCE), (*arrays, *map(np.uint32, shape), np.int32(adding)))
