"""Looking at a part of a scan in place of the whole."""

import numpy as np


def evenly(count: int, most: int) -> np.ndarray:
    """At most that many of `count` indices, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.int64))


def one_of_each_run(count: int, length: float) -> np.ndarray:
    """From each run of that many indices, since a stride may leave out some of a ring's sources for good."""
    starts = np.arange(int(count / length)) * length
    return (starts + np.random.default_rng(0).random(len(starts)) * length * (starts > 0)).astype(np.int64)
