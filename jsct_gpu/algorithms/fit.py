"""How well a volume explains each view and each column."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..physics.model_error import coarseness
from .problem import Block, Problem

_ROWS_IN_A_BAND = 8  # enough to average out a thin wall, and few enough for a tilted detector to show
_FARTHEST = 4.0  # what one band counts for in its view and its column: a wall seen edge on spoils a few, and far more
_FORGIVEN, _UNFORGIVEN = 0.7, 0.1  # of the variance between a band's rows; and the least that stays of what they share


class Misfits(NamedTuple):
    """RMS values, in standard deviations of the noise and the voxels' error together. Rays left out count as 0."""

    whole: float
    of_views: np.ndarray
    of_columns: np.ndarray


def measure_misfits(problem: Problem, projected: Iterable[Block]) -> Misfits:
    """Only what a band of rows shares counts, less a part of what sets its rows apart.

    Voxels miss much of a wall that the rays run along, but that changes from row to row. A wrong geometry does not.
    """
    backend, model, (views, rows, columns) = problem.backend, problem.ray_model, problem.data.counts.shape
    error, bands = coarseness(model.typical, problem.system.geometry, backend.grid), -(-rows // _ROWS_IN_A_BAND)
    height, of_views, of_columns, sums = -(-rows // bands), np.zeros(views), np.zeros(columns), np.zeros(2)
    coming = []

    def add(block: Block) -> None:
        backend.misfits(rays := block.rays, block.data, model.photon, error)
        rays *= backend.take(problem.rows_inside[block.views])
        banded = rays[:, ::height].copy()
        for offset in range(1, height):
            more = rays[:, offset::height]
            first = banded[:, : more.shape[1]]
            first += more
        for values in (banded, rays):
            values *= values
        totals = [backend.download_later(values.sum().reshape(1)) for values in (banded, rays)]
        backend.xp.minimum(banded, (_FARTHEST * height) ** 2, out=banded)
        coming.append(
            (block.views, *totals, *(backend.download_later(banded.sum(axis=own)) for own in ((1, 2), (0, 1))))
        )

    for block in projected:
        add(block)
    backend.wait()
    for chosen, of_bands, of_rays, by_view, by_column in coming:
        sums += float(of_bands[0]) / height, float(of_rays[0])
        of_views[chosen] = by_view / (height * rows * columns)
        of_columns += by_column / (height * rows * views)
    (shared, total), inside = sums / (views * rows * columns), float(problem.rows_inside.mean())
    whole = max(shared - _FORGIVEN * (total - shared), _UNFORGIVEN * shared)
    return Misfits((whole / inside) ** 0.5, np.sqrt(of_views), np.sqrt(of_columns / inside))
