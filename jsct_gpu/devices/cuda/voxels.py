"""How a volume lies on the device, and the structures by which kernels on its voxels take their arguments."""

from functools import lru_cache

import numpy as np

from ...model.grid import Grid
from ...model.penalty import neighborhood
from ..backend import MomentumVolumes, Pairwise
from .kernels import THREADS, address

QUAD = 4
_STENCIL = np.dtype([("sizes", np.uint32, 6), ("inverses", np.uint64, 2), ("weights", np.float32, 8)], align=True)
_MOMENTUM = np.dtype([("volumes", np.uintp, 6), ("numbers", np.float32, 4)])


def stack_pitch(grid: Grid) -> int:
    """The values that each stack along z takes: whole quads."""
    return -(-grid.shape[0] // QUAD) * QUAD


def block_count(grid: Grid, each_thread: int = 1) -> int:
    """For a kernel whose threads each take that many voxels."""
    return grid.shape[1] * -(-grid.shape[2] * stack_pitch(grid) // (THREADS * each_thread))


@lru_cache(maxsize=16)
def stencil(grid: Grid, neighbors: int, strength: float, each_thread: int = 1) -> np.ndarray:
    """The Stencil of kernels/stencil.cuh, to be passed by value."""
    offsets, weights = neighborhood(grid, neighbors)
    by_axes = np.zeros(8)
    by_axes[np.abs(offsets) @ [4, 2, 1]] = strength * weights
    pitch, blocks = stack_pitch(grid), block_count(grid, each_thread) // grid.shape[1]
    inverses = [-(-(1 << 63) // divisor) for divisor in (blocks, pitch)]
    return np.array([((*grid.shape[::-1], pitch, each_thread, blocks), inverses, by_axes)], _STENCIL)


def momentum_terms(
    volumes: MomentumVolumes, gain: float, step: float, momentum: float, penalty: Pairwise
) -> np.ndarray:
    """The Momentum of kernels/quads.cuh, likewise."""
    return np.array([(list(map(address, volumes)), (gain, step, momentum, penalty.delta))], _MOMENTUM)
