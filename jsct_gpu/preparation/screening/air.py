"""How bright the air is, in a scan as a whole and in each of its views."""

from typing import NamedTuple

import numpy as np

from ...physics.sample import Patches, Sample, median, quantile
from ...support.sampling import evenly

_DRIFT = 0.03  # a beam that changes by less counts as steady


class Air(NamedTuple):
    level: float  # counts over blank
    certain: bool  # the brightest rays form a plateau, as those beside an object do
    slope: float = np.nan  # by what share the plateau falls from its brighter half to the other


def measure_air(passed: np.ndarray) -> Air:
    """Rays are ranked by their neighbours and measured by themselves, so that noise does not inflate the level."""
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
            return Air(top, True, float(np.log(top / below)))
    return Air(level(0, 0.02), False)


def changing_air(patches: Patches, sample: Sample, *, in_place: bool) -> np.ndarray | None:
    """What the air passes in each view, if most views show air and it changes. The others take their neighbours'.

    `in_place` says that all views look at the same part of the object.
    """
    passed, views = patches.passed, np.arange(len(patches.passed))
    means = np.nan_to_num((passed[..., 0] + passed[..., 1]) / 2, nan=-np.inf)
    noise = np.sqrt(sample.gain / (np.maximum(means, 0) * patches.blank[..., 0]))  # of one half, as a share of it
    often = np.mean(means >= means.max(axis=1, keepdims=True) * (0.995 - 4 * np.minimum(noise, 0.1)), axis=0)
    in_air = often >= 0.7 * often.max()
    passed, means, noise = passed[:, in_air], means[:, in_air], noise[:, in_air]
    best = np.argmax(means, axis=1)
    noise = noise[views, best]
    near = means >= (means[views, best] * (0.995 - 4 * noise))[:, None]
    outer, inner = (np.where(near, passed[..., half], 0).sum(axis=1) for half in (0, 1))
    levels, slopes = np.log(median(np.where(near, means, np.nan), axis=1)), np.log(outer / inner)
    shows = (np.abs(slopes) < 0.005 + 5 * noise) & (noise < 0.1)
    if len(views) < 4 or shows.mean() < 0.5:
        return None
    levels = np.interp(views, views[shows], levels[shows])
    change, slopes, noise = (levels - np.median(levels))[shows], slopes[shows], noise[shows]
    usual_noise, run = float(np.median(noise)), max(len(change) // 8, 1)
    means_of_runs = change[: len(change) // run * run].reshape(-1, run).mean(axis=1)
    slow = np.ptp(means_of_runs) > _DRIFT + usual_noise * (1 + 5 / np.sqrt(run))
    if not (slow or np.any(np.abs(change) > _DRIFT + 5 * noise)):
        return None

    # An object that covers the detector dims its brightest rays too, but more on their inner side.
    spread, scatter = np.sqrt(np.sum(change**2)), slopes.std()
    always = slopes.mean() > 0.004 + 4 * scatter / np.sqrt(len(slopes))
    at_times = -np.sum(change * (slopes - slopes.mean())) / spread > 0.005 * spread + 4 * scatter
    if always or at_times or (in_place and not _dims_whole_views(levels[sample.views], sample, usual_noise)):
        return None
    return np.exp(levels)


def _dims_whole_views(levels: np.ndarray, sample: Sample, noise: float) -> bool:
    """An object attenuates as much in one view as in another, or less where it overflows. A dim beam adds to it."""
    logs = np.log(np.maximum(sample.passed, 1e-3 * np.exp(levels)[:, None, None]))
    means = np.nansum(logs, axis=(1, 2)) / np.isfinite(logs).sum(axis=(1, 2))
    levels, means = levels[np.isfinite(means)], means[np.isfinite(means)]
    if len(levels) < 3 or np.ptp(levels) < _DRIFT + 3 * noise:
        return True
    return bool(np.polyfit(levels, means, 1)[0] > 0.3)


def flicker(patches: Patches, sample: Sample, order: np.ndarray) -> float:
    """By what share all rays of a view jump together from one view to the next in `order`, if no object would."""
    if len(order) < 32:
        return 0.0
    middle = evenly(len(order) - 2, 256) + 1
    logs = np.log(patches.passed[order[middle + np.arange(-1, 2)[:, None]]]).reshape(3, len(middle), -1)
    jumps = logs[1] - (logs[0] + logs[2]) / 2
    jumps[~np.isfinite(jumps)] = np.nan
    if np.isnan(jumps).mean() > 0.3:
        return 0.0
    together = median(jumps, axis=1)
    size, scatter = (quantile(np.abs(values), 0.5) for values in (together, jumps - together[:, None]))
    return 1.2 * size if size > 0.02 * (1 - min(quantile(np.log(sample.passed), 0.5), 0) / 4) + scatter else 0.0
