"""The only passes over all rays. They use nothing but what NumPy and CuPy share, and no array of the scan's size."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...support.arrays import module_of, on_host, views_at_once

_INFINITY_BITS = 0x7F800000
Mark = Callable[[slice, Any], None]  # hears some views, and which of their rays are meant


def chunks(array: Any) -> Iterator[slice]:
    step = views_at_once(array)
    return (slice(start, start + step) for start in range(0, len(array), step))


def part(array: Any, views: slice) -> Any:
    """Of an array that broadcasts to the counts."""
    return array[views] if len(array) > 1 else array


def extremes(counts: Any, skipped: np.ndarray, unreadable: Mark) -> tuple[Any, Any]:
    """How far each pixel's count goes below 0 and how high, but for the `skipped` views. NaN and infinity become 0."""
    xp = module_of(counts)
    least, most = xp.zeros(counts.shape[1:], np.float32), xp.full(counts.shape[1:], -np.inf, np.float32)
    for views in chunks(counts):
        chunk = counts[views]
        # As integers, positive floats keep their order, and all that are negative or not finite lie above them.
        bits = chunk.view(f"u{chunk.itemsize}").max(axis=0)
        high = bits.view(chunk.dtype)
        if (
            bits.max() >= (_INFINITY_BITS if chunk.dtype.kind == "f" else np.iinfo(chunk.dtype).max)
            or skipped[views].any()
        ):
            low, high = chunk.min(axis=0), chunk.max(axis=0)
            if skipped[views].any() or not (xp.isfinite(low.min()) and xp.isfinite(high.max())):
                if not (finite := xp.isfinite(chunk)).all():
                    unreadable(views, on_host(~finite))
                    chunk[~finite] = 0
                used = finite & ~xp.asarray(skipped[views])[:, None, None]
                low, high = xp.where(used, chunk, 0).min(axis=0), xp.where(used, chunk, -np.inf).max(axis=0)
            xp.minimum(least, low.astype(np.float32), out=least)
        xp.maximum(most, high.astype(np.float32), out=most)
    return on_host(least), on_host(most)


def beyond(counts: Any, blank: Any, limit: Callable[[Any], Any], found: Mark) -> None:
    """Finds the rays whose count, of either sign, exceeds the `limit` for their blank."""
    xp = module_of(counts)
    steady = xp.asarray(limit(blank)) if len(blank) == 1 else None
    for views in chunks(counts):
        limits = xp.asarray(limit(blank[views])) if steady is None else steady
        if (outside := xp.abs(counts[views], dtype=np.float32) > limits).any():
            found(views, on_host(outside))


def counts_from(integrals: Any, blank: Any) -> Any:
    """`blank * exp(-integrals)` as float32, down to the least number that it holds."""
    counts = np.empty(integrals.shape, np.float32)
    for views in chunks(integrals):
        chunk, beam = integrals[views].astype(np.float32), part(blank, views)
        counts[views] = beam * np.exp(-chunk)
        if (deep := chunk > 80).any():  # where the exponential alone would underflow
            counts[views] = np.where(deep, beam * np.exp(-chunk.astype(np.float64)), counts[views])
    return counts
