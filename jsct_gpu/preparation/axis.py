"""Finding the axis of rotation, as the column about which opposite rays agree best."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..coverage import nearest_to_axis, view_heights
from ..model.geometry import Geometry, select_views, triples
from ..model.scan import ScanData
from ..support.arrays import gathered
from ..support.errors import InputError, warn
from ..support.sampling import evenly

SURE_OFFSET = 0.25  # columns: twice what it misses the axis by, on measured scans
_COARSEST = 128  # columns, when all are tried
_MOST_VIEWS = 96  # of those that have an opposite
_LEAST_OVERLAP = 6  # columns
_BANDS, _PLANES = 8, 15
_FIX = "Give the axis's column with --center"


class Match(NamedTuple):
    column: float
    unlikeness: float  # of opposite rays: 0 if they are equal, and about 1 if they are unrelated
    if_reversed: float  # the same, had the scanner turned the other way

    @property
    def is_reversed(self) -> bool:
        return 2 * self.if_reversed < self.unlikeness


def find_axis(scan: ScanData) -> float:
    """The column of the axis at the middle row."""
    match = match_opposites(scan)
    if match.is_reversed:
        warn("opposite rays match better if the rotation is reversed. Try reverse_rotation in the scanner description")
    return match.column


def match_opposites(scan: ScanData) -> Match:
    geometry = scan.geometry
    if geometry.views < 4 or geometry.detector_shape[1] < 16:
        raise InputError(f"center is 'auto', which needs at least 4 views and 16 columns. {_FIX}")
    if np.ptp(view_heights(geometry)) <= 0.5 * np.linalg.norm(geometry.vectors[0, 9:]):
        return _best_match(geometry, _sinograms(scan))
    matches, failure = [], None
    for views, lines in _planes(scan):
        try:
            matches.append(_best_match(select_views(geometry, views), lines))
        except InputError as error:
            failure = error
    if not matches:
        raise failure or InputError(f"center is 'auto', which needs half a turn of views of one slice. {_FIX}")
    best = sorted(matches, key=lambda match: match.unlikeness)[: -(-len(matches) // 2)]
    return Match(*np.median(best, axis=0).tolist())


def _best_match(geometry: Geometry, lines: np.ndarray) -> Match:
    levels = [_Opposites(geometry, lines, 1)]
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
    if_reversed = levels[index].unlikeness(best, turning=-1)
    twice = levels[index].refine(best)
    for level in reversed(levels[:index]):
        twice = level.refine(round(2 * twice + 1))
    return Match(twice / 2, float(unlike.min()), if_reversed)


def _planes(scan: ScanData) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Of a scan that moves along z: for some planes, the views that see each, and its sinogram in their rows."""
    geometry = scan.geometry
    _, rows, columns = geometry.shape
    edges = nearest_to_axis(geometry, np.array([-0.5, rows - 0.5]), (columns - 1) / 2)[:, :, 0, 2]
    for z in np.linspace(edges.min(), edges.max(), _PLANES + 2)[1:-1]:
        with np.errstate(all="ignore"):  # rows that do not step along z see no plane
            places = (z - edges[:, 0]) / (edges[:, 1] - edges[:, 0]) * rows - 0.5
        if len(views := np.flatnonzero(np.abs(places - (rows - 1) / 2) < rows / 2)) >= 4:
            place = np.clip(places[views], 0, rows - 1)[:, None]
            pair = np.clip(np.floor(place).astype(int) + np.arange(2), 0, rows - 1)
            rays = views[:, None], pair
            shares = np.hstack([1 - place % 1, place % 1])[..., None]
            yield views, _filled(line_integrals(scan, rays, shares)[:, None])


def line_integrals(scan: ScanData, rays: Any, weights: Any = 1.0) -> np.ndarray:
    """Of the counts at the index `rays`, summed over its second axis. NaN where all of those are left out."""
    shape = scan.geometry.shape
    weights = weights if scan.mask is None else weights * ~np.broadcast_to(scan.mask, shape)[rays]
    counts, blank = (
        (values * weights).sum(axis=1, dtype=np.float64)
        for values in (gathered(scan._counts, rays), np.broadcast_to(scan.blank, shape)[rays])
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        return -np.log(np.maximum(counts / blank, 1e-3))


def _sinograms(scan: ScanData) -> np.ndarray:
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
    bands = np.array_split(chosen, min(_BANDS, max(len(chosen) // 4, 1)))
    return _filled(np.stack([line_integrals(scan, np.s_[:, band[0] : band[-1] + 1]) for band in bands], axis=1))


def _filled(lines: np.ndarray) -> np.ndarray:
    """With its holes bridged along the columns, and without the bands that are all holes."""
    for view, band in np.argwhere(np.isnan(lines).any(axis=2) & ~np.isnan(lines).all(axis=2)):
        known = np.flatnonzero(~np.isnan(lines[view, band]))
        lines[view, band] = np.interp(np.arange(lines.shape[2]), known, lines[view, band, known])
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
