"""Finding the axis of rotation, as the column about which opposite rays agree best."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..model.coverage import nearest_to_axis, view_heights
from ..model.errors import InputError, warn
from ..model.geometry import Geometry, select_views, triples
from ..model.sampling import evenly
from ..model.scan import Scan

_COARSEST = 128  # columns, when all are tried
_MOST_VIEWS = 96  # of those that have an opposite
_LEAST_OVERLAP = 6  # columns
_BANDS = 8
_FIX = "Give the axis's column with --center"


def find_axis(scan: Scan) -> float:
    """The column of the axis at the middle row, for a parallel, fan or circular cone beam."""
    geometry = scan.geometry
    height = np.linalg.norm(geometry.vectors[0, 9:])
    if np.ptp(view_heights(geometry)) > 0.5 * height:
        raise InputError(f"center is 'auto', which needs a circular scan, and this one moves along z. {_FIX}")
    if geometry.views < 4 or geometry.detector_shape[1] < 16:
        raise InputError(f"center is 'auto', which needs at least 4 views and 16 columns. {_FIX}")
    levels = [_Opposites(geometry, _sinograms(scan), 1)]
    while levels[-1].columns > _COARSEST:
        levels.append(levels[-1].halved())

    # Candidates are twice the column, so that every pixel's mirror image is a pixel too.
    coarse = levels[-1]
    if coarse.is_noise():
        raise InputError(f"no axis is found: the scan shows no object. {_FIX}")
    whole_turn = coarse.coverage > 1.5 * np.pi
    margin = _LEAST_OVERLAP if whole_turn else max(round(0.3 * coarse.columns), _LEAST_OVERLAP)
    candidates = [(len(levels) - 1, twice) for twice in range(margin, 2 * coarse.columns - 1 - margin)]
    # The overlap of a half fan may be too narrow to show in wide columns.
    for index, level in enumerate(levels[:-1] if whole_turn else ()):
        near = range(margin, 2 * margin + 4)
        candidates += [(index, twice) for step in near for twice in (step, 2 * level.columns - 2 - step)]
    unlike = np.array([levels[index].unlikeness(twice) for index, twice in candidates])
    if np.isinf(unlike).all():
        raise InputError(
            f"center is 'auto', which needs half a turn, and the angles cover {np.degrees(coarse.coverage):.4g} "
            f"degrees. {_FIX}"
        )
    index, best = candidates[np.argmin(unlike)]
    at_the_end = best in (margin, 2 * levels[index].columns - 2 - margin) and not (whole_turn and index)
    if unlike.min() > 0.5 or at_the_end:
        raise InputError(f"no axis is found: opposite views do not match about any column. Check the angles. {_FIX}")
    if geometry.beam == "cone" and 2 * levels[index].unlikeness(best, turning=-1) < unlike.min():
        warn("opposite rays match better if the rotation is reversed. Try reverse_rotation in the scanner description")
    twice = levels[index].refine(best)
    for level in reversed(levels[:index]):
        twice = level.refine(round(2 * twice + 1))
    return twice / 2


def _sinograms(scan: Scan) -> np.ndarray:
    """Line integrals as (view, band of rows, column). A cone's rays have opposites only near the source's plane."""
    geometry = scan.geometry
    _, rows, columns = geometry.shape
    chosen = np.arange(rows)
    if geometry.beam == "cone":
        heights = nearest_to_axis(select_views(geometry, slice(1)), chosen, (columns - 1) / 2)[0, :, 0, 2]
        away = np.abs(heights - geometry.vectors[0, 2])
        chosen = np.sort(np.argsort(away, kind="stable")[: max(rows // 8, 2)])
    # On a tilted detector the axis moves from row to row, and the rows themselves slope.
    tilt = abs(geometry.vectors[0, 8]) / np.linalg.norm(geometry.vectors[0, 6:9])
    if tilt * len(chosen) > 2:
        spare = (len(chosen) - max(int(2 / tilt), 2)) // 2
        chosen = chosen[spare : len(chosen) - spare]
    bands = []
    for band in np.array_split(chosen, min(_BANDS, max(len(chosen) // 4, 1))):
        cut = np.s_[:, band[0] : band[-1] + 1]
        used = True if scan.mask is None else ~np.broadcast_to(scan.mask, geometry.shape)[cut]
        counts = scan.counts[cut].sum(axis=1, where=used, dtype=np.float64)
        blank = np.broadcast_to(scan.blank, geometry.shape)[cut].sum(axis=1, where=used, dtype=np.float64)
        with np.errstate(invalid="ignore", divide="ignore"):
            bands.append(-np.log(np.maximum(counts / blank, 1e-3)))
    lines = np.stack(bands, axis=1)
    for view, band in np.argwhere(np.isnan(lines).any(axis=2) & ~np.isnan(lines).all(axis=2)):
        known = np.flatnonzero(~np.isnan(lines[view, band]))
        lines[view, band] = np.interp(np.arange(columns), known, lines[view, band, known])
    return lines[:, ~np.isnan(lines).all(axis=(0, 2))]


class _Opposites:
    """Sinograms whose columns are `scale` pixels wide, sorted by angle."""

    def __init__(self, geometry: Geometry, lines: np.ndarray, scale: int) -> None:
        self._geometry, self._given, self._scale, self.columns = geometry, lines, scale, lines.shape[2]
        source, center, column, _ = triples(geometry)
        beam = source if geometry.beam == "parallel" else -source
        whole = np.flatnonzero(~np.isnan(lines).any(axis=(1, 2)))
        angles, first = np.unique(np.round(np.arctan2(-beam[whole, 0], beam[whole, 1]), 5), return_index=True)
        if len(angles) < 4:
            raise InputError(f"center is 'auto', which needs whole views at 4 angles or more. {_FIX}")
        gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
        start = int(np.argmax(gaps)) + 1
        angles, order = np.roll(angles, -start), np.roll(whole[first], -start)
        self._angles = (angles - angles[0]) % (2 * np.pi)
        self._step = float(np.median(gaps))
        self.coverage = self._angles[-1] + self._step
        self._lines = gaussian_filter1d(lines[order], 1.0, axis=2, mode="nearest")
        self._floor = 1e-3 * float(self._lines.var(axis=2).mean()) + 1e-12
        # The angle that a column subtends at the source, signed by the way that the columns run.
        self._pitch = 0.0
        if geometry.beam == "cone":
            toward = beam[0, :2] / np.linalg.norm(beam[0, :2])
            distance = geometry.detector_radius or (center - source)[0, :2] @ toward
            self._pitch = scale * (column[0, 0] * toward[1] - column[0, 1] * toward[0]) / distance

    def halved(self) -> "_Opposites":
        even = self.columns // 2 * 2
        return _Opposites(
            self._geometry, (self._given[..., 0:even:2] + self._given[..., 1:even:2]) / 2, 2 * self._scale
        )

    def is_noise(self) -> bool:
        """Whether neighbouring columns differ about as much as any two."""
        return bool(np.nanmean(np.diff(self._given, axis=2) ** 2) >= 1.7 * np.nanmean(self._given.var(axis=2)))

    def unlikeness(self, twice: int, turning: int = 1) -> float:
        """0 if rays equal their opposites, and about 1 if they are unrelated or show nothing."""
        rays, opposites = self._pairs(twice, self._overlap(twice, twice), turning)
        if len(rays) < 8:
            return np.inf
        spread = rays.var(axis=0).mean() + opposites.var(axis=0).mean()
        return float((np.mean((rays - opposites) ** 2) + self._floor) / (spread + self._floor))

    def refine(self, twice: int) -> float:
        """The lowest point of a parabola through the mismatch near `twice`, taken over the same columns."""
        candidates = np.arange(twice - 4, twice + 5)
        columns = self._overlap(candidates[0], candidates[-1])
        pairs = [self._pairs(candidate, columns, 1) for candidate in candidates.tolist()]
        if not all(len(rays) for rays, _ in pairs):
            return twice
        errors = np.array([np.mean((rays - opposites) ** 2) for rays, opposites in pairs])
        best = int(np.argmin(errors[1:-1])) + 1
        before, at, after = errors[best - 1 : best + 2]
        shift = (before - after) / (2 * max(before - 2 * at + after, 1e-300))
        return float(candidates[best] + np.clip(shift, -1, 1))

    def _overlap(self, least: int, most: int) -> np.ndarray:
        return np.arange(max(most - self.columns + 1, 0), min(least + 1, self.columns))

    def _pairs(self, twice: int, columns: np.ndarray, turning: int) -> tuple[np.ndarray, np.ndarray]:
        """Rays and their opposites, as (ray, band). The opposite of fan angle g at a is -g at a + pi - 2 g."""
        fan = turning * (columns - twice / 2) * self._pitch
        fan = fan if self._geometry.detector_radius else np.arctan(fan)
        angles, slack = self._angles, 1.6 * self._step  # half a turn's last view is one step short of its opposite
        widest = 2 * np.abs(fan).max(initial=0) + slack
        views = np.flatnonzero(np.abs(angles - angles[-1] / 2) > np.pi - angles[-1] / 2 - widest)
        views = views[evenly(len(views), _MOST_VIEWS)]
        wanted = (angles[views, None] + np.pi - 2 * fan + slack) % (2 * np.pi) - slack
        view, place = np.nonzero(wanted < angles[-1] + slack)
        wanted, column = wanted[view, place], columns[place]
        before = np.clip(np.searchsorted(angles, wanted) - 1, 0, len(angles) - 2)
        share = np.clip((wanted - angles[before]) / (angles[before + 1] - angles[before]), -2, 3)[:, None]
        first, second = self._lines[before, :, twice - column], self._lines[before + 1, :, twice - column]
        return self._lines[views[view], :, column], first + share * (second - first)
