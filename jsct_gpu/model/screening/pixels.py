"""Pixels and views that do not follow the object: dead, stuck, marked or blocked ones.

Metal darkens a ray as much as a fault does. But its shadow moves as the scanner turns, unless it is centred on the
axis, and it fades in and out. So a fault is a run that differs abruptly from both of its sides, all of the time.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import gathered
from ..errors import warn
from ..sampling import evenly
from .sample import Patches, Sample, median, quantile

_DARKER = 0.25  # than what lies beside it, at its brightest
_LIT = 0.01  # of air. Beside rays that are darker, a dead one cannot be told from a starved one.
_BLACK = 1e-3
LEAST_VIEWS = 8


class _Runs:
    """The lines of an array, cut between the neighbours where `cuts` is True. Answers are for each element's run."""

    def __init__(self, cuts: np.ndarray) -> None:
        starts = np.pad(cuts, ((0, 0), (1, 0)), constant_values=True)
        self._first, self._run = np.flatnonzero(starts), np.cumsum(starts).reshape(starts.shape) - 1
        self._last = np.append(self._first[1:], starts.size) - 1
        self._at_start, self._at_end = self._first % starts.shape[1] == 0, (self._last + 1) % starts.shape[1] == 0
        self.length = (self._last - self._first + 1)[self._run]
        self.inside = ~(self._at_start | self._at_end)[self._run]

    def greatest(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values.ravel(), self._first)[self._run]

    def beside(self, values: np.ndarray) -> np.ndarray:
        """The lesser of the values just outside the run; NaN if it fills its line."""
        before = np.where(self._at_start, np.nan, values.ravel()[self._first - 1])
        after = np.where(self._at_end, np.nan, values.ravel()[(self._last + 1) % values.size])
        return np.fmin(before, after)[self._run]


def _steps(brightest: np.ndarray, usual: np.ndarray) -> np.ndarray:
    return (brightest[:, 1:] < _DARKER * usual[:, :-1]) | (brightest[:, :-1] < _DARKER * usual[:, 1:])


def _dark_runs(brightest: np.ndarray, usual: np.ndarray, lit: float) -> tuple[np.ndarray, _Runs]:
    runs = _Runs(_steps(brightest, usual) & (np.maximum(usual[:, 1:], usual[:, :-1]) > lit))
    beside = runs.beside(usual)
    return (runs.greatest(brightest) < _DARKER * beside) & (beside > lit), runs


def blocked_views(patches: Patches, sample: Sample, order: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Views that are dark all over, between others in `order` that are not."""
    blocked, passed = np.zeros(len(counts), bool), patches.passed
    order = order[np.isfinite(passed).any(axis=(1, 2))[order]]
    if len(order) < 3 or counts[0].size < 16:
        return blocked
    brightest = np.fmax.reduce(np.fmin(passed[..., 0], passed[..., 1]), axis=1)[order]
    usual = (np.nansum(passed, axis=(1, 2)) / np.isfinite(passed).sum(axis=(1, 2)))[order]
    usual = np.minimum(usual, np.minimum(brightest, quantile(brightest, 0.9)))  # direct hits lift the mean
    noise = 25 * sample.gain / quantile(patches.blank.sum(axis=(1, 2)), 0.5)
    dark, runs = _dark_runs(brightest[None], usual[None], max(_LIT * quantile(brightest, 0.9), 4 * noise))
    beside = runs.beside(usual[None])
    dark &= ((2 * runs.length < len(order)) & (len(order) >= LEAST_VIEWS)) | (
        runs.greatest(usual[None]) < _BLACK * beside
    )
    beam = quantile(sample.blank, 0.5)
    for view, level in zip(order[dark[0]], beside[dark], strict=True):
        blocked[view] = (
            not quantile(gathered(counts, view), 0.75) > 2 * _DARKER * level * beam
        )  # the other rows are dark too
    return blocked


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
    lit, most = max(_LIT * air, 4 * sample.gain), np.maximum(most, 0)
    # What is too bright must not make its neighbours look dark.
    blank = np.minimum(blank, quantile(sample.blank[np.isfinite(sample.counts)], 0.5))
    if blank.shape == most.shape and _steps(blank, blank).any():
        faulty |= _dark_runs(blank, blank, max(lit, _LIT * quantile(blank, 0.5)))[0] & (most < _DARKER * air)
    if _steps(most, most).any() or _steps(most.T, most.T).any():
        faulty |= _dead(most, np.fmin(median(frames), air), lit, air, axis())
    if steady.any():
        swing = most - least
        varies = (swing > 1e-3 * most) & (swing > 4 * sample.gain) & ((swing > 2) | (swing % 1 > 0))
        varies &= np.mean(frames[1:] != frames[:-1], axis=0) > 0.5
        faulty |= _stuck(steady & (most > lit), varies)
    return faulty


def _dead(most: np.ndarray, usual: np.ndarray, lit: float, air: float, axis: float) -> np.ndarray:
    dark, runs = _dark_runs(most, usual, lit)
    across, upright = (found.T for found in _dark_and_narrow(most.T, usual.T, lit))
    columns = np.arange(most.shape[1])
    # A rod or a tube about the axis darkens the same columns on both sides of it.
    centred = np.ones_like(dark)
    if np.isfinite(axis):
        opposite = np.clip(np.rint(2 * axis - columns)[:, None] + np.arange(-1, 2), 0, columns[-1]).astype(np.int64)
        shadowed = usual[:, opposite].min(axis=2) < 2 * _DARKER * runs.beside(usual)
        centred = (shadowed & runs.inside) | runs.greatest(np.broadcast_to(np.abs(columns - axis) < 1.5, dark.shape))
    gap = (runs.length <= 4) & (runs.greatest(most) == 0) & (runs.beside(usual) > 5 * _LIT * air)
    speck = (runs.length == 1) & upright  # no object is that small and that dense
    # A plate seen edge on darkens a row too, but not the air at its ends.
    rows = across.mean(axis=1, keepdims=True) > 0.75
    rows &= most.max(axis=1, keepdims=True) < _LIT * air + (most - usual).max(axis=1, keepdims=True)
    return (dark & (~centred | gap | speck)) | rows


def _dark_and_narrow(most: np.ndarray, usual: np.ndarray, lit: float) -> tuple[np.ndarray, np.ndarray]:
    dark, runs = _dark_runs(most, usual, lit)
    return dark, dark & (runs.length == 1)


def _stuck(steady: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Without noise, air and whatever is centred on the axis are steady too, but only out to the ends of their rows."""
    runs = _Runs(steady[:, 1:] != steady[:, :-1])
    whole, noisy = (
        np.asarray(steady.all(axis=1))[None],
        (varies.mean(axis=1) > 0.9)[None] & varies[:, [0, -1]].all(axis=1),
    )
    rows = _Runs(whole[:, 1:] != whole[:, :-1])
    return (steady & runs.inside & (runs.beside(varies) > 0)) | (whole & rows.inside & (rows.beside(noisy) > 0)).T


def marked_pixels(readings: np.ndarray, flat: np.ndarray | None) -> np.ndarray:
    """The pixels that hold the greatest number of their type in all of some raw frames, to mark a gap.

    There are none if the beam itself takes the detector that far, which gives a warning.
    """
    nothing, top = np.zeros(readings.shape[1:], bool), float(np.max(readings, where=readings < np.inf, initial=0))
    brightest_flat = 0.0 if flat is None else float(np.max(flat, where=flat < np.inf, initial=0))
    if not _is_full_scale(top := max(top, brightest_flat) if _is_full_scale(brightest_flat) else top):
        return nothing
    full = readings >= top - 1
    always, rows = full.all(axis=0), evenly(readings.shape[1], 16)
    others = np.where(full[:, rows], np.nan, readings[:, rows])
    near = quantile(others, 0.995) / top
    clipped = (
        (near > 0.9 and np.mean(full & ~always) > 0.005)
        or (near > 0.7 and np.mean(full[..., [0, -1]], axis=(0, 1)).max() > 0.5 and full.mean() > 0.02)
        or (flat is not None and flat.size > 1 and np.mean((flat >= top - 1) & ~always) > 0.005)
        or (flat is not None and quantile(flat, 0.5) >= top - 1 and full.mean() > 0.005)
    )
    if not clipped:
        return np.asarray(always) if len(readings) > 1 and always.mean() < 0.5 else nothing
    # Photons leave a roughness that no object does. A simulation without them may just fill its range.
    roughness = np.abs(np.diff(others, 4)) / np.sqrt(70 * np.abs(others[..., 2:-2]))
    if near < 0.7 or not quantile(roughness, 0.15) < 0.03:
        of_flat = "" if flat is None or flat.size == 1 else f" and {np.mean(flat >= top - 1):.0%} of the flat"
        warn(
            f"the detector is saturated: {full.mean():.0%} of the rays{of_flat} read {top:.0f}, the most that it "
            "holds. Thin parts are lost and attenuation is too low. Scan with a shorter exposure, or give the "
            "reading that air would have with --blank"
        )
    return nothing


def _is_full_scale(value: float) -> bool:
    """Whether it is the greatest number of 8 bits or more, perhaps shifted left within 16."""
    return any(2.0**bits - (16 if bits == 16 else 1) <= value <= np.float32(2.0**bits - 1) for bits in range(8, 65))
