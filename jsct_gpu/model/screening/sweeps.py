"""The only passes over all rays. They use nothing but what NumPy and CuPy share, and no array of the scan's size."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

RAYS_IN_CACHE = 1 << 18
_INFINITY_BITS = 0x7F800000
Mark = Callable[[slice, Any], None]  # hears some views, and which of their rays are meant


def chunks(shape: tuple[int, ...]) -> Iterator[slice]:
    step = max(RAYS_IN_CACHE // (shape[1] * shape[2]), 1)
    return (slice(start, start + step) for start in range(0, shape[0], step))


def part(array: Any, views: slice) -> Any:
    """Of an array that broadcasts to the counts."""
    return array[views] if len(array) > 1 else array


def extremes(counts: Any, skipped: np.ndarray, unreadable: Mark, xp: Any = np) -> tuple[Any, Any]:
    """How far each pixel's count goes below 0 and how high, but for the `skipped` views. NaN and infinity become 0."""
    least, most = xp.zeros(counts.shape[1:], np.float32), xp.full(counts.shape[1:], -np.inf, np.float32)
    for views in chunks(counts.shape):
        chunk = counts[views]
        # As integers, positive floats keep their order, and all that are negative or not finite lie above them.
        bits = chunk.view(np.uint32).max(axis=0)
        high = bits.view(np.float32)
        if bits.max() >= _INFINITY_BITS or skipped[views].any():
            low, high = chunk.min(axis=0), chunk.max(axis=0)
            if skipped[views].any() or not (xp.isfinite(low.min()) and xp.isfinite(high.max())):
                if not (finite := xp.isfinite(chunk)).all():
                    unreadable(views, ~finite)
                    chunk[~finite] = 0
                used = finite & ~xp.asarray(skipped[views])[:, None, None]
                low, high = xp.where(used, chunk, 0).min(axis=0), xp.where(used, chunk, -np.inf).max(axis=0)
            xp.minimum(least, low, out=least)
        xp.maximum(most, high, out=most)
    return least, most


def beyond(counts: Any, blank: Any, limit: Callable[[Any], Any], found: Mark, xp: Any = np) -> None:
    """Finds the rays whose count, of either sign, exceeds the `limit` for their blank."""
    steady = limit(blank) if len(blank) == 1 else None
    for views in chunks(counts.shape):
        if (outside := xp.abs(counts[views]) > (limit(blank[views]) if steady is None else steady)).any():
            found(views, outside)


def counts_from(integrals: Any, blank: Any, xp: Any = np) -> Any:
    """`blank * exp(-integrals)` as float32, down to the least number that it holds."""
    counts = xp.empty(integrals.shape, np.float32)
    for views in chunks(integrals.shape):
        chunk, beam = integrals[views].astype(np.float32), part(blank, views)
        counts[views] = beam * xp.exp(-chunk)
        if (deep := chunk > 80).any():  # where the exponential alone would underflow
            counts[views] = xp.where(deep, beam * xp.exp(-chunk.astype(np.float64)), counts[views])
    return counts
