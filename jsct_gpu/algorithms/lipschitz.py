"""The paper's bound on the gradient's Lipschitz constant: the top eigenvalue of max(I0) H^T H + lambda C^T C."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ..devices.backend import Array, Backend
from ..model.grid import Grid
from ..projectors.base import Projector
from ..support.errors import InputError
from .problem import Problem

_MOST_ITERATIONS = 80
_TOLERANCE = 1e-6
_SHRINK = 4  # of the scaled-down system, along each axis that stays at least _SMALLEST voxels long
_SMALLEST = 8
_PENALTY_SLICES = 5


def lipschitz_bound(problem: Problem, method: str, spares: list[Array]) -> float:
    """Works in three spare volumes, and leaves them as zeros."""
    backend, prior = problem.backend, problem.prior
    steepest = problem.ray_model.likelihood.steepest(float(problem.data.blank.max()))
    if method == "scaled":
        return steepest * _scaled_data_eigenvalue(problem) + _thin_penalty_eigenvalue(problem)
    projectors = [block.projector for block in problem.blocks()]

    def add_product(x: Array, out: Array) -> None:
        _add_normal_product(problem, projectors, x, out)
        prior.add_curvature_product(backend, x, out, 1 / steepest)

    return steepest * _top_eigenvalue(backend, add_product, spares)


def _add_normal_product(problem: Problem, projectors: list[Projector], x: Array, out: Array) -> None:
    for block, projector in zip(problem.blocks(), projectors, strict=True):
        projector.forward(x, block.rays)
        projector.back(block.rays, out)


def _scaled_data_eigenvalue(problem: Problem) -> float:
    """H^T H's top eigenvector is smooth, so its eigenvalue grows in proportion to the voxel's volume."""
    grid = problem.backend.grid
    shape = [max(round(n / _SHRINK), min(n, _SMALLEST)) for n in grid.shape]
    coarse = Grid(shape, (np.multiply(grid.shape, grid.voxel_size) / shape).tolist(), grid.center)
    system = problem.system.on_grid(coarse)
    if system is None:
        raise InputError("lipschitz is 'scaled', but your own operator cannot be scaled down. Use 'power'")
    projectors, backend = system.projectors(problem.block_views), system.backend
    value = _top_eigenvalue(backend, lambda x, out: _add_normal_product(problem, projectors, x, out))
    # A coarse grid loses more at its faces, where the interpolation runs into zeros.
    faces = math.prod((1 - 1 / (3 * fine)) / (1 - 1 / (3 * n)) for fine, n in zip(grid.shape, shape, strict=True))
    return value * coarse.size / grid.size * faces


def _thin_penalty_eigenvalue(problem: Problem) -> float:
    grid = problem.backend.grid
    backend = problem.backend.on_grid(Grid((min(grid.shape[0], _PENALTY_SLICES), *grid.shape[1:]), grid.voxel_size))
    return _top_eigenvalue(backend, lambda x, out: problem.prior.add_curvature_product(backend, x, out, 1.0))


def _top_eigenvalue(
    backend: Backend, add_product: Callable[[Array, Array], None], spares: list[Array] | None = None
) -> float:
    """Power iteration, read out by Lanczos' recurrence: the plain ratio needs thousands of steps on C^T C."""
    current, other, scaled = spares or [backend.new_volume() for _ in range(3)]
    # H^T H favours a flat volume, and C^T C one that alternates along some or all axes.
    z, y, x = (np.float32(1) + 0.9 * (-1) ** np.arange(n, dtype=np.float32) for n in backend.grid.shape)
    backend.write_volume(z[:, None, None] * y[:, None] * x, current)
    current /= math.sqrt(backend.squares(current, current)[1])
    diagonal: list[float] = []
    beside: list[float] = []
    value = 0.0
    for _ in range(_MOST_ITERATIONS):
        add_product(current, other)
        length = math.sqrt(backend.squares(other, other)[1])
        if not 0 < length < math.inf:
            value = value or length
            break
        backend.xp.multiply(current, length, out=scaled)
        diagonal.append(length - backend.squares(other, scaled)[0] / (2 * length))  # current . other
        before, value = value, float(eigvalsh_tridiagonal(diagonal, beside)[-1])
        backend.xp.multiply(current, diagonal[-1], out=scaled)
        other -= scaled
        beside.append(math.sqrt(backend.squares(other, other)[1]))
        if min(value - before, beside[-1]) < _TOLERANCE * value:
            break
        other /= beside[-1]
        current *= -beside[-1]
        current, other = other, current
    for volume in (current, other, scaled):
        volume.fill(0)
    return value
