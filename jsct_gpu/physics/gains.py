"""A first estimate of each pixel's error of gain, from the mean of all views. docs/beams.md has the method."""

import numpy as np
import scipy.linalg

from ..devices.rays import Measurements
from ..model.arrays import beside, module_of, on_host, views_at_once

_ROUNDS = 8
_STIFFNESS = 300.0  # of the object's mean shadow where it does not bend, in units of the gains' precision
_BEND, _OUTLIER = 0.25, 4.0  # in spreads of the gains: beyond these, a bend or a gain costs little more
_LARGEST = 0.25  # of a gain's logarithm
_NARROWEST = 8  # columns


def first_gains(data: Measurements, photon: float) -> tuple[np.ndarray, float]:
    """What multiplies the blank, as (1, row, column), and the spread of its logarithms."""
    means, seen = _mean_logarithms(data, photon)
    whole = seen[:, :-2] & seen[:, 1:-1] & seen[:, 2:]
    if means.shape[1] < _NARROWEST or not whole.any():
        return np.ones((1, 1, 1), np.float32), 0.0
    spread = 1.4826 * float(np.median(np.abs(np.diff(means, 2)[whole]))) / np.sqrt(6)
    if spread < 1e-7:
        return np.ones((1, 1, 1), np.float32), 0.0
    errors = (means - spread * _smooth_part(means / spread, seen)) * seen
    return np.exp(np.clip(errors, -_LARGEST, _LARGEST), dtype=np.float32)[None], spread


def _mean_logarithms(data: Measurements, photon: float) -> tuple[np.ndarray, np.ndarray]:
    """Of each pixel's transmissions, and whether it has any."""
    (views, *detector), xp, step = data.counts.shape, module_of(data.counts), views_at_once(data.counts)
    total, number = np.zeros(detector), np.zeros(detector)
    with beside(data.counts):
        for chosen in np.split(np.arange(views), range(step, views, step)):
            counts, blank = data.read(chosen)
            logarithms = xp.log((counts + np.float32(photon)) / xp.asarray(blank + np.float32(photon)))
            total += on_host(logarithms.sum(axis=0))
            number += np.broadcast_to(blank > 0, counts.shape).sum(axis=0)
    return total / np.maximum(number, 1), number > views / 2


def _smooth_part(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Rows that bend in few places, and from which few pixels stray far. Both are reweighted in turn."""
    smooth, trust = values, seen + 1e-6
    stiffness = np.full(np.diff(values, 2).shape, 1.0)
    for _ in range(_ROUNDS):
        at = [np.pad(stiffness, ((0, 0), (k, 2 - k))).ravel() for k in range(3)]  # as a bend's first, middle and last
        bands = [trust.ravel() + at[0] + 4 * at[1] + at[2], -2 * (at[0] + at[1]), at[0]]
        smooth = scipy.linalg.solveh_banded(bands, (trust * values).ravel(), lower=True).reshape(values.shape)
        stiffness = _STIFFNESS / (1 + _STIFFNESS * (np.diff(smooth, 2) / _BEND) ** 2 / 16)
        trust = seen / (1 + ((values - smooth) / _OUTLIER) ** 2) + 1e-6
    return smooth
