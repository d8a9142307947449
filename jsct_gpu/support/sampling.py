"""Looking at a part of a scan in place of the whole."""

import numpy as np


def evenly(count: int, most: int) -> np.ndarray:
    """At most that many of `count` indices, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.int64))


def one_of_each_run(count: int, length: float) -> np.ndarray:
    """From each run of that many indices, since a stride may leave out some of a ring's sources for good."""
    edges = (np.arange(int(count / length) + 1) * length).astype(np.int64)  # whole, or two runs could share an index
    starts = edges[:-1]
    return starts + (np.random.default_rng(0).random(len(starts)) * np.diff(edges) * (starts > 0)).astype(np.int64)
