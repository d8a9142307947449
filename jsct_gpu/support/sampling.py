"""Looking at a part of a scan in place of the whole."""

import numpy as np


def evenly(count: int, most: int) -> np.ndarray:
    """At most that many of `count` indices, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.int64))
