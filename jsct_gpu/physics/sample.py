"""Small parts of a scan that stand for the whole, so that most checks need no sweep over it."""

from functools import cached_property
from typing import Any

import numpy as np

from ..support.arrays import gathered
from ..support.sampling import evenly

_MEDIAN_OF_A_SQUARE = 0.455  # of a standard normal value


class Sample:
    """Whole rows from some views, as float64. `counts` is NaN where a ray is left out."""

    def __init__(self, counts: Any, blank: np.ndarray, mask: np.ndarray | None, rays: int = 1 << 15) -> None:
        many = rays > 1 << 16
        self.views = views = evenly(len(counts), 64 if many else 32)
        self.rows = evenly(counts.shape[1], max(rays // (len(views) * counts.shape[2]), 1 if many else 3))
        chosen = np.ix_(views, self.rows)
        values = gathered(counts, chosen)
        blank, unused = (np.broadcast_to(a, counts.shape)[chosen] for a in (blank, False if mask is None else mask))
        self.blank = blank.astype(np.float64)
        usable = ~unused & np.isfinite(values) & np.isfinite(blank) & (blank > 0)
        self.counts = np.where(usable, values.astype(np.float64), np.nan)

    @cached_property
    def passed(self) -> np.ndarray:
        """The share of the blank that each ray passes."""
        return self.counts / self.blank

    @cached_property
    def gain(self) -> float:
        """A bright ray's variance over its mean: the counts that one photon gives, and about 0 without noise."""
        known = self.counts[np.isfinite(self.counts)]
        if not np.any(known > 0):
            return 0.0
        if np.mean(known == 0) > 0.3 and np.mean((self.counts[..., 1:] > 0) & (self.counts[..., :-1] == 0)) > 0.2 * (
            np.mean(known > 0)
        ):
            return float(np.median(known[known > 0]))  # single photons, scattered among zeros
        left, middle, right = (self.passed[..., i : self.passed.shape[2] - 2 + i] for i in range(3))
        level = (left + middle + right) / 3
        bright = level > 0.5 * max(quantile(level, 0.9), 0)
        bright &= level >= quantile(level[bright], 0.5)  # mostly air, where no edge passes for noise
        squares = (left - 2 * middle + right)[bright] ** 2 / (6 * level[bright])
        return float(np.nan_to_num(quantile(squares * self.blank[..., 1:-1][bright], 0.5))) / _MEDIAN_OF_A_SQUARE


def quantile(values: np.ndarray, share: float) -> float:
    """Of the finite values. NaN if there are none, without NumPy's warning."""
    known = values[np.isfinite(values)]
    return float(np.quantile(known, share)) if known.size else np.nan


def median(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Passes over NaN without NumPy's warning, which cannot be silenced safely in a thread."""
    if not values.shape[axis]:
        return np.full(np.delete(values.shape, axis), np.nan, values.dtype)
    known, ranked = np.count_nonzero(~np.isnan(values), axis, keepdims=True), np.sort(values, axis)
    low, high = (np.take_along_axis(ranked, place, axis) for place in ((known - 1) // 2, known // 2))
    return np.squeeze((low + high) / 2, axis)


class Patches:
    """What each view passes at some places from one end of the detector's rows to the other.

    A place has two halves side by side, which agree in air and differ on the slope of an object.
    """

    _PLACES, _ROWS, _MOST_RAYS = 8, 3, 1 << 22

    def __init__(self, counts: Any, blank: np.ndarray, mask: np.ndarray | None) -> None:
        views, rows, columns = counts.shape
        width = int(np.clip(min(columns // 48, self._MOST_RAYS // (views * 48)), 1, 32))
        starts = evenly(max(columns - 2 * width + 1, 1), self._PLACES)
        halves = np.minimum(starts[:, None] + [0, width], columns - width)
        halves = np.where(2 * (starts[:, None] + width) > columns, halves[:, ::-1], halves)  # the outer one first
        sums = np.empty((2, self._ROWS, *halves.shape, views), np.float32)
        # In a long helix every row sees the same, and one of them is enough.
        chosen = evenly(rows, self._ROWS) if views < 100 * rows or views < 4000 else np.array([rows // 2])
        for index, row in enumerate(chosen):
            for place, start in np.ndenumerate(halves):
                values = gathered(counts, np.s_[:, row, start : start + width])
                beam, unused = (_cut(array, row, start, width) for array in (blank, mask))
                total = np.einsum("vk->v", values)
                if unused is not None or not np.isfinite(total).all():
                    used = np.isfinite(values) & (True if unused is None else ~unused)
                    total, beam = np.einsum("vk->v", np.where(used, values, 0)), beam * used
                sums[0, index, *place], sums[1, index, *place] = total, np.einsum("vk->v", beam)
        firsts = np.arange(len(chosen)) * len(starts)
        self.at_ends: np.ndarray = np.column_stack([firsts, firsts + len(starts) - 1]).ravel()  # of each row
        totals, self.blank = sums[:, : len(chosen)].reshape(2, -1, 2, views).transpose(0, 3, 1, 2)
        self.passed = totals / np.where(self.blank > 0, self.blank, np.nan)  # (view, place, half)


def _cut(array: Any, row: int, start: int, width: int) -> Any:
    if array is None:
        return None
    line = array[:, min(row, array.shape[1] - 1)]
    return line[:, start : start + width] if line.shape[1] > 1 else np.broadcast_to(line, (len(line), width))
