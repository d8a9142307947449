"""A filtered backprojection for any geometry that turns about z, as a start for the iteration.

Dividing by the backprojection of ones takes the place of a redundancy weight. That is exact where a voxel sees all
directions equally often; the iteration removes what is left.
"""

import math

import numpy as np
import scipy.fft

from ..devices.backend import Array
from ..model.coverage import resolution, views_of_a_voxel
from ..model.geometry import Geometry, pixel_rays, select_views
from ..model.grid import Grid
from ..physics.attenuation import line_integrals
from .problem import Problem

_RAYS_AT_ONCE = 1 << 20
_SHARPNESS = 1.5


def filtered_backprojection(problem: Problem, x: Array, spare: Array) -> None:
    """Two back projections, and so one pass. Overwrites `x`, and leaves the zeros in `spare`."""
    backend, geometry = problem.backend, problem.system.geometry
    ramp = _Ramp(geometry, backend.grid)
    step = max(_RAYS_AT_ONCE // math.prod(geometry.detector_shape), 1)
    x.fill(0)
    for part in problem.parts():
        for start in range(0, len(part.views), step):
            views = part.views[start : start + step]
            backend.upload(ramp(*problem.data.read(views), views), part.rays[start : start + step])
        part.projector.back(part.rays, x)
        backend.xp.sign(part.data.blank, out=part.rays[: len(part.data.blank)])
        part.rays[len(part.data.blank) :] = part.rays[0]
        part.projector.back(part.rays, spare)
    # A voxel that few rays see would be all noise; it fades to zero instead.
    backend.xp.maximum(spare, max(0.1 * backend.largest(spare), 1e-30), out=spare)
    x /= spare
    backend.xp.maximum(x, 0, out=x)
    spare.fill(0)


class _Ramp:
    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self._geometry, self._columns = geometry, geometry.detector_shape[1]
        spacing = resolution(geometry)[1]
        self._length = scipy.fft.next_fast_len(2 * self._columns + 2, real=True)
        n = np.arange(self._length)
        n = np.minimum(n, self._length - n)
        taps = np.where(n % 2, -1 / (np.pi * np.maximum(n, 1)) ** 2, 0.25 * (n == 0))
        # Detail that the voxels or the number of views cannot hold would come back as streaks.
        finest = min(spacing / max(grid.voxel_size[1:]), 2 * views_of_a_voxel(geometry) / self._columns, 1) / 2
        window = np.cos(np.minimum(scipy.fft.rfftfreq(self._length) / (_SHARPNESS * finest), 1) * np.pi / 2)
        self._response = (np.pi / spacing * scipy.fft.rfft(taps).real * window).astype(np.float32)
        # Rows that end inside the object are continued by a taper, since a step would ring.
        self._taper = (np.cos(np.linspace(0, np.pi / 2, self._columns // 4 + 2)[1:-1]) ** 2).astype(np.float32)

    def __call__(self, counts: np.ndarray, blank: np.ndarray, views: np.ndarray) -> np.ndarray:
        usable, columns, run = np.broadcast_to(blank > 0, counts.shape), self._columns, len(self._taper)
        values = line_integrals(np.where(counts > 0, counts, _least_count(counts)), blank)
        if not usable.all():
            nearest = np.maximum.accumulate(np.where(usable, np.arange(columns), 0), axis=2)
            values = np.take_along_axis(values, nearest, axis=2)
        rows = np.zeros((*counts.shape[:2], self._length), np.float32)
        rows[..., :columns] = values * self._fan_cosines(views[:1])
        rows[..., columns : columns + run] = rows[..., columns - 1, None] * self._taper
        rows[..., self._length - run :] = rows[..., :1] * self._taper[::-1]
        filtered = scipy.fft.irfft(scipy.fft.rfft(rows, workers=-1) * self._response, self._length, workers=-1)
        return filtered[..., :columns] * usable

    def _fan_cosines(self, views: np.ndarray) -> np.ndarray:
        geometry = select_views(self._geometry, views)
        rays = pixel_rays(geometry, (geometry.detector_shape[0] - 1) / 2, np.arange(self._columns))[1]
        rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
        return np.sum(rays * rays[:, :, None, self._columns // 2], axis=-1).astype(np.float32)


def _least_count(counts: np.ndarray) -> np.ndarray:
    """For each view, half its smallest count above 0: what a ray with none probably stood for."""
    return np.min(counts, axis=(1, 2), keepdims=True, where=counts > 0, initial=np.finfo(np.float32).max) / 2
