"""Runs of pixels or views that differ abruptly from both of their sides.

Metal darkens a ray as much as a fault does. But its silhouette fades in and out, and moves as the scanner turns.
"""

import numpy as np

DARKER = 0.25  # than what lies beside it, at its brightest
LIT = 0.01  # of air. Beside rays that are darker, a dead one cannot be told from a starved one.
LEAST_VIEWS = 8


class Runs:
    """The lines of an array, cut between the neighbours where `cuts` is True. Answers are for each element's run."""

    def __init__(self, cuts: np.ndarray) -> None:
        starts = np.pad(cuts, ((0, 0), (1, 0)), constant_values=True)
        self._first, self._run = np.flatnonzero(starts), np.cumsum(starts).reshape(starts.shape) - 1
        self._last = np.append(self._first[1:], starts.size) - 1
        self._at_start, self._at_end = self._first % starts.shape[1] == 0, (self._last + 1) % starts.shape[1] == 0
        self.length = (self._last - self._first + 1)[self._run]
        self.inside = ~(self._at_start | self._at_end)[self._run]

    def greatest(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values.ravel(), self._first)[self._run]

    def beside(self, values: np.ndarray) -> np.ndarray:
        """The lesser of the values just outside the run; NaN if it fills its line."""
        before = np.where(self._at_start, np.nan, values.ravel()[self._first - 1])
        after = np.where(self._at_end, np.nan, values.ravel()[(self._last + 1) % values.size])
        return np.fmin(before, after)[self._run]


def steps(brightest: np.ndarray, usual: np.ndarray) -> np.ndarray:
    return (brightest[:, 1:] < DARKER * usual[:, :-1]) | (brightest[:, :-1] < DARKER * usual[:, 1:])


def dark_runs(brightest: np.ndarray, usual: np.ndarray, lit: float) -> tuple[np.ndarray, Runs]:
    runs = Runs(steps(brightest, usual) & (np.maximum(usual[:, 1:], usual[:, :-1]) > lit))
    beside = runs.beside(usual)
    return (runs.greatest(brightest) < DARKER * beside) & (beside > lit), runs
