"""A slab is an ordinary task: the rays that touch some slices, on all the slices that those rays cross.

The slices that are kept then come out as they would in the whole. docs/streaming.md says how closely.
"""

import math
from typing import NamedTuple

import numpy as np

from ...coverage import resolution
from ...model.geometry import Geometry
from ...model.grid import Grid

_GUARD = 2.0  # slices beyond the kept ones whose rays are taken too; with one, a dense object shows the seam


class Cut(NamedTuple):
    kept: range  # slices
    views: np.ndarray
    rows: slice
    crossed: range  # by those rays; it holds the kept slices


def cut_at(kept: range, low: np.ndarray, high: np.ndarray) -> Cut | None:
    """`low` and `high` are the slices that each (view, row) spans. None if no ray touches the kept ones."""
    touching = (high > kept.start - 1 - _GUARD) & (low < kept.stop + _GUARD)
    if not touching.any():
        return None
    views, rows = np.flatnonzero(touching.any(axis=1)), np.flatnonzero(touching.any(axis=0))
    window = slice(int(rows[0]), int(rows[-1]) + 1)
    return Cut(kept, views, window, crossed_by(kept, low[views, window], high[views, window]))


def crossed_by(kept: range, low: np.ndarray, high: np.ndarray) -> range:
    return range(min(math.floor(np.nanmin(low)), kept.start), max(math.ceil(np.nanmax(high)) + 1, kept.stop))


def detector_height(geometry: Geometry, grid: Grid) -> float:
    """At the axis, in slices."""
    return resolution(geometry)[0] * geometry.detector_shape[0] / grid.voxel_size[0]
