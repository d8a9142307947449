"""Pixels that do not follow the object: dead and stuck ones."""

from collections.abc import Callable

import numpy as np

from ...physics.sample import Sample, median, quantile
from .runs import DARKER, LIT, Runs, dark_runs, steps


def faulty_pixels(
    frames: np.ndarray,
    most: np.ndarray,
    blank: np.ndarray,
    sample: Sample,
    axis: Callable[[], float],
) -> np.ndarray:
    """From a few `frames`, and the `most` that each pixel counts in any. `axis` gives its column, or NaN."""
    least = np.fmin.reduce(frames)
    steady, air = least == most, quantile(sample.counts, 0.9)
    faulty = steady & (most < 0) & (air > 0)  # as detectors mark their gaps
    lit, most = max(LIT * air, 4 * sample.gain), np.maximum(most, 0)
    # What is too bright must not make its neighbours look dark.
    blank = np.minimum(blank, quantile(sample.blank[np.isfinite(sample.counts)], 0.5))
    if blank.shape == most.shape and steps(blank, blank).any():
        faulty |= dark_runs(blank, blank, max(lit, LIT * quantile(blank, 0.5)))[0] & (most < DARKER * air)
    if steps(most, most).any() or steps(most.T, most.T).any():
        faulty |= _dead(most, np.fmin(median(frames), air), lit, air, axis())
    if steady.any():
        swing = most - least
        varies = (swing > 1e-3 * most) & (swing > 4 * sample.gain) & ((swing > 2) | (swing % 1 > 0))
        varies &= np.mean(frames[1:] != frames[:-1], axis=0) > 0.5
        faulty |= _stuck(steady & (most > lit), varies)
    return faulty


def _dead(most: np.ndarray, usual: np.ndarray, lit: float, air: float, axis: float) -> np.ndarray:
    dark, runs = dark_runs(most, usual, lit)
    across, upright = dark_runs(most.T, usual.T, lit)
    gap = (runs.length <= 4) & (runs.greatest(most) == 0) & (runs.beside(usual) > 5 * LIT * air)
    speck = (runs.length == 1) & (across & (upright.length == 1)).T  # no object is that small and that dense
    dead = dark & (gap | speck | ~_centred(runs, usual, axis))

    # A weak pixel in air may be as bright as its neighbours behind the object. It is darker in each view.
    dim, runs = dark_runs(most, np.minimum(most, air), lit)
    dim &= (runs.length <= 3) & (runs.greatest(usual) < DARKER * runs.beside(usual)) & (runs.beside(usual) > lit)

    # A plate seen edge on darkens a row too, but not the air at its ends.
    rows = across.T.mean(axis=1, keepdims=True) > 0.75
    rows &= most.max(axis=1, keepdims=True) < LIT * air + (most - usual).max(axis=1, keepdims=True)
    return dead | (dim & ~_centred(runs, usual, axis)) | rows


def _centred(runs: Runs, usual: np.ndarray, axis: float) -> np.ndarray:
    """A rod or a tube about the axis has a silhouette that stays, but does so on both sides of it."""
    if not np.isfinite(axis):
        return np.ones(usual.shape, bool)
    columns = np.arange(usual.shape[1])
    opposite = np.clip(np.rint(2 * axis - columns)[:, None] + np.arange(-1, 2), 0, columns[-1]).astype(np.int64)
    mirrored = usual[:, opposite].min(axis=2) < 2 * DARKER * runs.beside(usual)
    return (mirrored & runs.inside) | runs.greatest(np.broadcast_to(np.abs(columns - axis) < 1.5, usual.shape))


def _stuck(steady: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Without noise, air and whatever is centred on the axis are steady too, but only out to the ends of their rows."""
    runs = Runs(steady[:, 1:] != steady[:, :-1])
    whole, noisy = (
        np.asarray(steady.all(axis=1))[None],
        (varies.mean(axis=1) > 0.9)[None] & varies[:, [0, -1]].all(axis=1),
    )
    rows = Runs(whole[:, 1:] != whole[:, :-1])
    return (steady & runs.inside & (runs.beside(varies) > 0)) | (whole & rows.inside & (rows.beside(noisy) > 0)).T
