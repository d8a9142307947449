"""Which rays meet the object. The search errs toward seeing a silhouette: a false one only costs time."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..coverage import resolution, view_angles, view_heights, views_of_a_voxel
from ..devices.rays import Measurements
from ..model.geometry import Geometry
from ..support.arrays import beside, module_of, on_host, views_at_once
from ..support.sampling import evenly

_ROWS_IN_A_CELL = 4  # which halves the noise, and costs no more than the margin that is kept anyway
SURE = 6.0  # standard deviations; noise alone passes that once in a billion cells
_MOST_VIEWS = 128  # of each place. More show the same shadows again, and would cost a sweep over a large scan
_WIDEST_POOL = 32  # views and columns, in which a faint silhouette stands out; from 4 up, by doubling


class Silhouettes(NamedTuple):
    """The views that show a silhouette. The others are (view, 2), for its two ends."""

    views: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    open_sideways: np.ndarray  # no ray beside that column was measured, so the object may go on


def sampled_share(geometry: Geometry) -> float:
    """Of the views."""
    return min(_MOST_VIEWS / views_of_a_voxel(geometry), 1.0)


def find_silhouettes(data: Measurements, geometry: Geometry, photon: float) -> Silhouettes:
    """`photon` is the variance of the counts over their mean."""
    # Views that are near in z and in angle show the same silhouettes, in whichever order the scanner took them.
    (count, rows, width), xp = geometry.shape, module_of(data.counts)
    order = np.lexsort((view_angles(geometry), np.round(view_heights(geometry) / (resolution(geometry)[0] * rows))))
    order = order[evenly(count, math.ceil(count * sampled_share(geometry)))]
    step = -(-views_at_once(data.counts) * _ROWS_IN_A_CELL // _WIDEST_POOL) * _WIDEST_POOL
    found = []
    with beside(data.counts):
        for views in np.split(order, range(step, len(order), step)):
            counts, blank = data.read(views)
            if data.background is not None:
                blank = (blank + data.background_of(views)) * (blank > 0)
            counts, blank = (summed(values, 1, _ROWS_IN_A_CELL) for values in (counts, blank))
            scales = np.divide(1, np.sqrt(blank * photon), out=np.zeros_like(blank), where=blank > 0)
            dark = _stand_out((xp.asarray(blank) - counts) * xp.asarray(scales))
            by_row, by_column = dark.any(axis=2), dark.any(axis=1)
            seen, columns = on_host(by_row.any(axis=1)), _ends(by_column)
            measured = np.broadcast_to(np.pad(blank.any(axis=1), ((0, 0), (1, 1))), (len(views), width + 2))
            open_sideways = ~np.take_along_axis(measured, columns + np.array([0, 2]), axis=1)
            ends = np.minimum(_ends(by_row) * _ROWS_IN_A_CELL + (0, _ROWS_IN_A_CELL - 1), rows - 1)
            found.append([values[seen] for values in (views, ends, columns, open_sideways)])
    return Silhouettes(*map(np.concatenate, zip(*found, strict=True)))


def _ends(dark: Any) -> np.ndarray:
    first, from_last = (on_host(values.argmax(axis=1)) for values in (dark, dark[:, ::-1]))
    return np.column_stack([first, dark.shape[1] - 1 - from_last])


def _stand_out(scores: Any) -> Any:
    dark, pooled, (views, columns) = scores > SURE, scores, (1, 1)
    pooled *= ~_widened(_widened(_widened(dark, 0), 1), 2)  # or a plain silhouette's fringe would darken whole pools
    for more_views, more_columns in ((1, 4), *((2**n, 2**n) for n in range(2, _WIDEST_POOL.bit_length()))):
        pooled = summed(summed(pooled, 0, more_views // views), 2, more_columns // columns)
        views, columns = more_views, more_columns
        if (faint := pooled > SURE * math.sqrt(views * columns)).any():
            pooled *= ~faint
            if views > 1:  # a silhouette this faint fades out unseen
                faint = _widened(_widened(faint.any(axis=1, keepdims=True), 0), 2)
            dark |= faint.repeat(views, 0).repeat(columns, 2)[: len(dark), :, : dark.shape[2]]
    return dark


def _widened(marks: Any, axis: int) -> Any:
    marks = marks.swapaxes(0, axis)
    wider = marks.copy()
    wider[1:] |= marks[:-1]
    wider[:-1] |= marks[1:]
    return wider.swapaxes(0, axis)


def summed(values: Any, axis: int, count: int) -> Any:
    """In runs of `count` along an axis; the last run may be short."""
    if isinstance(values, np.ndarray) and not values.shape[axis] % count and (axis < 2 or count > 2):  # in one pass
        runs = values.reshape(*values.shape[:axis], -1, count, *values.shape[axis + 1 :])
        return np.einsum(runs, [0, 1, 2, 3], [k for k in range(4) if k != axis + 1], dtype=np.float32, casting="unsafe")
    values = values.swapaxes(0, axis)
    sums = values[::count].astype(np.float32, order="K")
    for offset in range(1, count):
        more = values[offset::count]
        sums[: len(more)] += more
    return sums.swapaxes(0, axis)
