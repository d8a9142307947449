"""Each pixel's error of gain, told from the object by how little it resembles one. docs/method.md has the method."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter, uniform_filter1d

from ..devices.rays import Measurements
from ..model.grid import Grid
from ..model.window import Window
from ..support.arrays import beside, module_of, on_host, views_at_once
from ..support.sampling import evenly
from .model_error import photon_in

_ROUNDS = 8  # of reweighting, by when a row's bends have settled
# How stiff a row's profile is where it does not bend. An object on the axis leaves a curved one in the mean of the
# views, and none in what a volume leaves of that.
_SUPPLE, _STIFF = 15.0, 1e5
_BEND = 0.25  # in spreads of the gains. A sharper bend is the edge of an object on the axis, and costs little more
_OUTLIER = 4.0  # likewise: a pixel that strays further is a bad one, and must not pull the profile
_LARGEST = 0.25  # of a gain's logarithm; beyond it, the pixel is bad and no gain mends it
_ROWS_ALIKE, _CHANCE = 9, 1.5  # beyond this many times the power that chance gives their mean, it is the object's
_IN_AIR = 0.15  # the least share of views that settles a gain
_SAMPLED_RAYS = 1 << 23
_NARROWEST = 8  # columns, below which no spread can be measured
_STEEPEST_RING = 0.4  # of the step between voxels that one pixel's typical error makes
_WIDEST_RING = 25.0  # pixels, over which a slice is smoothed to find what is ring in it


class Gains(NamedTuple):
    """The first estimate of their logarithms, as (row, column), from the mean of all views."""

    first: np.ndarray
    spread: float
    seen: np.ndarray  # the pixels that are measured
    known: np.ndarray  # those that often see air, which settles them

    @classmethod
    def of(cls, data: Measurements, photon: float) -> "Gains | None":
        """None if there is nothing to find."""
        means, seen = _mean_logarithms(data, photon)
        if means.shape[1] < _NARROWEST or not (whole := sliding_window_view(seen, 5, axis=1).all(axis=2)).any():
            return None
        spread = 1.4826 * float(np.median(np.abs(np.diff(means, 4)[whole]))) / np.sqrt(70)
        if spread < 1e-7:
            return None
        air, steady = _brightest_levels(data, photon)
        known = seen & steady & (np.abs(air) < _OUTLIER * spread)
        shaded = (seen & ~known).any(axis=1, keepdims=True)  # beside a lasting profile, a faint one may pass for air
        first = (air - spread * shaded * _smooth_part(air * known / spread, known * 1.0, _STIFF)) * known
        gains = cls(first, spread, seen, known)
        return gains._replace(first=first + gains.plausible(means - first, _SUPPLE))

    def of_rows(self, rows: slice) -> "Gains":
        return Gains(self.first[rows], self.spread, self.seen[rows], self.known[rows])

    def in_window(self, window: Window) -> "Gains":
        """For a window that follows something. A pixel then has no one place, so its gain stays as it is."""
        return self._replace(first=window.cut(self.first[None]), spread=0.0)

    def plausible(self, further: np.ndarray, stiffness: float = _STIFF) -> np.ndarray:
        """`further` logarithms beyond the first, without what looks like the profile of an object on the axis."""
        total = self.first + further
        profile = np.where(self.known, further, total) / self.spread
        errors = (total - self.spread * _smooth_part(profile, self.seen * 1.0, stiffness)) * self.seen
        rows = min(len(errors), _ROWS_ALIKE)
        if rows > 2:  # an object's profile is alike in rows that are near; gains are not
            shared = uniform_filter1d(errors, rows, axis=0)
            power = uniform_filter1d(shared**2, 3, axis=1)
            errors -= shared * (1 - np.minimum(_CHANCE * self.spread**2 / rows / np.maximum(power, 1e-30), 1))
        return (np.clip(errors, -_LARGEST, _LARGEST) - self.first) * ~self.known

    def flatten(self, volume: np.ndarray, grid: Grid, pixel: float) -> None:
        """Smooths each slice in place, between the edges that are too steep for a ring. `pixel` is at the axis."""
        _, y, x = grid.coordinates()
        step = _STEEPEST_RING * self.spread / np.sqrt(pixel * (pixel + np.hypot(y[:, None], x))).astype(np.float32)
        free = np.ones(volume.shape, bool)
        for axis in (1, 2):
            steep = np.abs(np.diff(volume, axis=axis, append=volume.take([-1], axis))) > step
            free &= ~(steep | np.roll(steep, 1, axis))
        free = ~maximum_filter(~free, (1, 3, 3))
        for width in (_WIDEST_RING, _WIDEST_RING / 2):
            for axis in (1, 2):
                lines, open_ = np.moveaxis(volume, axis, 0), np.moveaxis(free, axis, 0)
                keep = np.float32(np.exp(-np.sqrt(2) * grid.voxel_size[axis] / (width * pixel)))
                for values, passable in ((lines, open_), (lines[::-1], open_[::-1])):
                    _running_means(values, passable, keep)


def find_gains(data: Measurements) -> Gains | None:
    """Twice, since they first pass for noise, and so let faint profiles pass for air."""
    rough = Gains.of(data, photon_in(data))
    return rough and Gains.of(data, photon_in(with_gains(data, rough)))


def joined_gains(bands: list[tuple[Gains | None, tuple[int, int]]]) -> Gains | None:
    """Of successive bands of rows, each with its shape."""
    if not (spreads := [own.spread for own, _ in bands if own]):
        return None
    each = [own or Gains(np.zeros(shape), 0.0, np.zeros(shape, bool), np.zeros(shape, bool)) for own, shape in bands]
    first, seen, known = (np.concatenate([getattr(own, name) for own in each]) for name in ("first", "seen", "known"))
    return Gains(first, float(np.median(spreads)), seen, known)


def with_gains(data: Measurements, gains: Gains | None) -> Measurements:
    return data if gains is None else data._replace(blank=data.blank * np.exp(gains.first, dtype=np.float32))


def _running_means(values: np.ndarray, passable: np.ndarray, keep: np.float32) -> None:
    """Along the first axis, in place. Each begins anew behind a value that is not passable."""
    weight = np.ones(values.shape[1:], np.float32)
    for index in range(1, len(values)):
        weight = 1 + keep * weight * (passable[index] & passable[index - 1])
        values[index] += (values[index - 1] - values[index]) * (1 - 1 / weight)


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


def _brightest_levels(data: Measurements, photon: float) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of each pixel's transmission in its brightest views, and whether many agree on it."""
    with beside(data.counts):
        counts, blank = data.read(evenly(len(data.counts), max(_SAMPLED_RAYS // data.counts[0].size, 32)))
        logs = np.log((on_host(counts) + np.float32(photon)) / (blank + np.float32(photon)))
    noise = np.sqrt(photon / (blank + photon))
    level = np.quantile(logs, 0.9, axis=0)
    for _ in range(2):
        near = np.abs(logs - level) <= 2.5 * noise
        level = (logs * near).sum(axis=0) / np.maximum(near.sum(axis=0), 1)
    return level, near.mean(axis=0) > _IN_AIR


def _smooth_part(values: np.ndarray, seen: np.ndarray, most: float) -> np.ndarray:
    """Rows that bend in few places, and from which few pixels stray far. Both are reweighted in turn."""
    smooth, trust = values, seen + 1e-6
    stiffness = np.full(np.diff(values, 2).shape, 1.0)
    for _ in range(_ROUNDS):
        at = [np.pad(stiffness, ((0, 0), (k, 2 - k))).ravel() for k in range(3)]  # as a bend's first, middle and last
        bands = [trust.ravel() + at[0] + 4 * at[1] + at[2], -2 * (at[0] + at[1]), at[0]]
        smooth = scipy.linalg.solveh_banded(bands, (trust * values).ravel(), lower=True).reshape(values.shape)
        stiffness = most / (1 + most * (np.diff(smooth, 2) / _BEND) ** 2 / 16)
        trust = seen / (1 + ((values - smooth) / _OUTLIER) ** 2) + 1e-6
    return smooth
