"""Views that were lost, or that something other than the object blocks."""

from typing import Any

import numpy as np

from ...physics.sample import Patches, Sample, quantile
from ...support.arrays import gathered
from ...support.sampling import evenly
from .runs import DARKER, LEAST_VIEWS, LIT, dark_runs
from .sweeps import part

_BLACK = 1e-3
_FEWEST_PHOTONS = 10  # in a patch of air; with fewer, noise alone darkens it


def blocked_views(patches: Patches, sample: Sample, order: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Views that are dark all over, between others in `order` that are not."""
    blocked, passed = np.zeros(len(counts), bool), patches.passed
    order = order[np.isfinite(passed).any(axis=(1, 2))[order]]
    if len(order) < 3 or counts[0].size < 16:
        return blocked
    brightest = np.fmax.reduce(np.fmin(passed[..., 0], passed[..., 1]), axis=1)[order]
    usual = np.minimum(brightest, quantile(brightest, 0.9))  # a view that is too bright darkens no other
    noise = 25 * sample.gain / quantile(patches.blank.sum(axis=(1, 2)), 0.5)
    usual = np.maximum(usual - 2 * np.sqrt(np.abs(usual) * sample.gain / quantile(patches.blank, 0.5)), 0)  # by chance
    dark, runs = dark_runs(brightest[None], usual[None], max(LIT * quantile(brightest, 0.9), 4 * noise))
    beside = runs.beside(usual[None])
    dark &= ((2 * runs.length < len(order)) & (len(order) >= LEAST_VIEWS)) | (
        runs.greatest(usual[None]) < _BLACK * beside
    )
    beam = quantile(sample.blank, 0.5)
    for view, level in zip(order[dark[0]], beside[dark], strict=True):
        # Its other rows must be dark too.
        blocked[view] = not quantile(gathered(counts, view), 0.75) > 2 * DARKER * level * beam
    return blocked


def partly_blocked_views(
    patches: Patches, counts: np.ndarray, blank: np.ndarray, lost: np.ndarray, photon: float
) -> np.ndarray:
    """Of a scan that turns in place, views in which something comes in from the side, and adds to the object.

    An object that fits the detector in most views attenuates no more in the others, though it may overflow.
    """
    blocked, air = np.zeros(len(counts), bool), quantile(patches.passed, 0.9)
    if not air * quantile(patches.blank[:, patches.at_ends], 0.5) > _FEWEST_PHOTONS * photon:
        return blocked
    ends = np.fmax.reduce(patches.passed[:, patches.at_ends, 0].reshape(len(counts), -1, 2), axis=1).min(axis=1) / air
    clear, suspects = np.flatnonzero(~lost & (ends > 0.8)), np.flatnonzero(~lost & (ends < DARKER))
    if not suspects.size or len(clear) < max(LEAST_VIEWS, len(counts) / 2):
        return blocked

    def total(view: Any) -> float:
        rows = evenly(counts.shape[1], 32)
        passed = (gathered(counts, view) / part(blank, slice(view, view + 1))[0])[rows] / air
        return float(-np.log(np.clip(passed[np.isfinite(passed)], LIT, 1)).mean())

    most = 1.3 * max(total(view) for view in clear[evenly(len(clear), 16)]) + 0.1
    blocked[suspects] = [total(view) > most for view in suspects]
    return blocked
