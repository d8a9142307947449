"""How bright the air in a scan is."""

from typing import NamedTuple

import numpy as np

from ..model.sampling import evenly

_SAMPLED_RAYS = 1 << 20


class Air(NamedTuple):
    level: float  # counts over blank
    certain: bool  # the brightest rays form a plateau, as those beside an object do


def measure_air(counts: np.ndarray, blank: np.ndarray, left_out: np.ndarray | None) -> Air:
    """Rays are ranked by their neighbours and measured by themselves, so that noise does not inflate the level."""
    views = evenly(len(counts), 64)
    rows = evenly(counts.shape[1], max(_SAMPLED_RAYS // (len(views) * counts.shape[2]), 1))
    arrays = (counts, blank, False if left_out is None else left_out)
    counts, blank, unused = (np.broadcast_to(array, counts.shape)[np.ix_(views, rows)] for array in arrays)
    with np.errstate(all="ignore"):
        passed = np.where(unused, np.nan, counts.astype(np.float64) / blank)
        padded = np.pad(passed, ((0, 0), (0, 0), (1, 1)), mode="reflect")
        beside = np.minimum(padded[..., :-2], padded[..., 2:])
    usable = np.isfinite(passed) & np.isfinite(beside)
    if not usable.any():
        return Air(np.nan, False)
    ranked = passed[usable][np.argsort(-beside[usable], kind="stable")]

    def level(start: float, stop: float) -> float:
        values = ranked[int(start * len(ranked)) : int(stop * len(ranked)) + 1]
        low, high = np.quantile(values, [0.01, 0.99])
        return float(np.clip(values, low, high).mean())

    darkest = max(level(0.95, 1), 1e-3 * level(0, 0.05))
    for share in (0.05, 0.02):
        top, below = level(0, share), level(share, 2 * share)
        # An object that fills the detector is brightest at its rim too, but there it still slopes.
        if (
            min(below, darkest) > 0
            and top > 0
            and np.log(top / below) < max(1.2 * share * np.log(top / darkest), 0.002)
        ):
            return Air(top, True)
    return Air(level(0, 0.02), False)
