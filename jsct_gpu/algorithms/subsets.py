"""Splitting the views into subsets, and the order in which a pass visits those."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..coverage import view_angles, view_heights, views_of_a_voxel
from ..model.geometry import Geometry
from ..support import checks
from ..support.errors import InputError

_GOLDEN = (3 - math.sqrt(5)) / 2


def checked_subsets(subsets: Any, views: int) -> int | list[np.ndarray]:
    """A count, or lists of view indices that hold every view once."""
    if isinstance(subsets, Iterable) and not isinstance(subsets, str) and getattr(subsets, "shape", None) != ():
        return _checked_lists(subsets, views)
    if (count := checks.whole("subsets", subsets)) > views:
        raise InputError(f"subsets is {count}, but the scan has {views} views; expected at most that many")
    return count


def split_views(geometry: Geometry, count: int) -> list[np.ndarray]:
    labels = _deal(geometry, count)
    by_label = np.argsort(labels, kind="stable")
    return np.split(by_label, np.cumsum(np.bincount(labels, minlength=count))[:-1])


def visiting_order(order: str, count: int, seed: int, pass_index: int) -> list[int]:
    """Each pass has a random stream of its own, so a resumed run needs no generator state."""
    if order in ("all", "cyclic"):
        return list(range(count))
    random = np.random.default_rng([seed, pass_index])
    if order == "rotated":
        return ((random.integers(count) + random.choice([-1, 1]) * np.arange(count)) % count).tolist()
    return (random.integers(count, size=count) if order == "random" else random.permutation(count)).tolist()


def _deal(geometry: Geometry, count: int) -> np.ndarray:
    """Each view's subset. Every subset sees all directions, at every place along the belt.

    Views that are near each other in z are sorted by angle and dealt out in rounds. The deal starts elsewhere in
    each half turn, since opposite views, and those of the next turn, repeat the same directions.
    """
    views, angles = geometry.views, view_angles(geometry) % (2 * np.pi)
    seeing = views_of_a_voxel(geometry)
    window = views if seeing >= views else max(round(seeing / 2 / count), 1) * count
    windows = np.empty(views, np.int64)
    windows[np.argsort(view_heights(geometry), kind="stable")] = np.arange(views) // window
    ranked = np.lexsort((angles, windows))
    leaders = ranked[::count]
    half_turns = 2 * windows[leaders] + (angles[leaders] >= np.pi - 1e-9)
    starts = np.round(np.unique(half_turns, return_inverse=True)[1] * _GOLDEN * count).astype(np.int64)
    seats = (np.arange(views) + np.repeat(starts, count)[:views]) % count

    # Successive subsets lie far apart in angle, which is what the cyclic algorithms need.
    stride = max(round(_GOLDEN * count), 1)
    while math.gcd(stride, count) != 1:
        stride += 1
    labels = np.empty(views, np.int64)
    labels[ranked] = seats * pow(stride, -1, count) % count
    return labels


def _checked_lists(subsets: Iterable[Any], views: int) -> list[np.ndarray]:
    lists = [checks.host_array(f"subsets[{k}]", indices) for k, indices in enumerate(subsets)]
    for k, indices in enumerate(lists):
        if indices.ndim != 1 or not indices.size or indices.dtype.kind not in "iu":
            raise InputError(f"subsets[{k}] is not a list of whole view indices with at least one view")
        if indices.min() < 0 or indices.max() >= views:
            raise InputError(f"subsets[{k}] runs from {indices.min()} to {indices.max()}; expected 0 to {views - 1}")
    lists = [indices.astype(np.int64) for indices in lists]
    times = np.bincount(np.concatenate([np.zeros(0, np.int64), *lists]), minlength=views)
    if (wrong := np.flatnonzero(times != 1)).size:
        raise InputError(f"view {wrong[0]} is in {times[wrong[0]]} of the subsets; expected every view in exactly one")
    return lists
