"""A filtered backprojection in the manner of FDK, for any geometry that turns about z, as a start for the iteration.

Dividing by the backprojection of ones takes the place of a redundancy weight. That is exact where a voxel sees all
directions equally often; the iteration removes what is left.
"""

import math
from collections.abc import Iterable

import numpy as np
import scipy.fft

from ..coverage import resolution, views_of_a_voxel
from ..devices.backend import Array
from ..devices.likelihood import RampFilter
from ..model.geometry import Geometry, pixel_rays, select_views
from ..model.grid import Grid
from .problem import Block, Problem

_RAYS_AT_ONCE = 1 << 20
_SHARPNESS = 1.5  # between a cosine window and none: the start should have the edges, and few streaks
_LEAST_SEEN = 0.1  # of the most rays. A voxel with fewer would be all noise, and fades to zero instead


def filtered_backprojection(
    problem: Problem, blocks: Iterable[Block], x: Array, coverage: Array, sharpness: float | None = None
) -> None:
    """One back projection. Overwrites `x`, which may dip below zero, and turns the `coverage` into zeros.

    The ramp's cosine window ends at `sharpness` times the finest detail that the scan and the grid can hold.
    """
    backend, geometry = problem.backend, problem.system.geometry
    filter_rows = backend.ramp_filter(
        _ramp(geometry, backend.grid, problem.ray_model.typical.darkest, sharpness or _SHARPNESS)
    )
    step = max(_RAYS_AT_ONCE // math.prod(geometry.detector_shape), 1)
    x.fill(0)
    for block in blocks:
        for start in range(0, len(block.views), step):
            cosines = _fan_cosines(select_views(geometry, block.views[start : start + 1]))
            filter_rows(block.data.views(start, start + step), cosines, block.rays[start : start + step])
        block.projector.back(block.rays, x)
    backend.xp.maximum(coverage, max(_LEAST_SEEN * backend.largest(coverage), 1e-30), out=coverage)
    x /= coverage
    coverage.fill(0)


def _ramp(geometry: Geometry, grid: Grid, darkest: float, sharpness: float) -> RampFilter:
    columns, spacing = geometry.detector_shape[1], resolution(geometry)[1]
    length = scipy.fft.next_fast_len(2 * columns + 2, real=True)
    n, frequencies = np.minimum(np.arange(length), length - np.arange(length)), scipy.fft.rfftfreq(length)
    taps = np.where(n % 2, -1 / (np.pi * np.maximum(n, 1)) ** 2, 0.25 * (n == 0))
    # Detail that the voxels or the number of views cannot hold would come back as streaks.
    finest = min(spacing / max(grid.voxel_size[1:]), 2 * views_of_a_voxel(geometry) / columns, 1) / 2
    window = np.cos(np.minimum(frequencies / (sharpness * finest), 1) * np.pi / 2)
    response = np.pi / spacing * scipy.fft.rfft(taps).real * window

    # Rows that end inside the object are continued by a taper, since a step would ring.
    taper = np.cos(np.linspace(0, np.pi / 2, columns // 4 + 2)[1:-1]) ** 2
    inputs = np.zeros((3, length))
    inputs[0, 0], inputs[1, length - len(taper) :], inputs[2, columns : columns + len(taper)] = 1, taper[::-1], taper
    taps, before, after = scipy.fft.irfft(scipy.fft.rfft(inputs) * response, length)[:, :columns].astype(np.float32)
    return RampFilter(taps, before, after, darkest)


def _fan_cosines(view: Geometry) -> np.ndarray:
    rows, columns = view.detector_shape
    rays = pixel_rays(view, (rows - 1) / 2, np.arange(columns))[1][0, 0]
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    return (rays @ rays[columns // 2]).astype(np.float32)
