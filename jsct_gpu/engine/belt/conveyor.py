"""The shadow of whatever never changes along z, such as a conveyor and its rails, at each angle of the gantry."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d

from ...coverage import view_angles
from ...devices.rays import Measurements
from ...model.detector import WIDEST_STEP
from ...model.scan import ScanData
from ...physics.attenuation import DARKEST
from ...physics.model_error import photon_in
from ...physics.silhouettes import summed
from ...support.arrays import beside, module_of, on_host
from ...support.sampling import evenly

_BANDS = 8  # of rows, at most. Each sees its own stretch of belt, so a short gap between bags shows in some
_SURE, _FAINTEST = 5.0, 0.01  # a shadow exceeds so many standard deviations, and this: half a millimetre of water
_CELLS = 256  # of a view, in which its air is measured
_PLATEAU = 0.1  # the least share of a view that air takes up
_MOST = 0.9  # of a turn's views: all, but for a few odd ones
_BRIGHTER = 0.03  # the share of a band, or of the views, that is more than a few odd ones
_WITNESSES = 96  # views out of the three turns' worth with the least in them, against which a conveyor is checked
_HOLLOW = 0.95  # of the deepest mean shadow. One that is as deep at the axis is a thing's that lies in the tunnel


class Profiles(NamedTuple):
    """Line integrals as (view, band of rows, column), with their noise. A cell that is not measured is NaN."""

    depths: np.ndarray
    noise: np.ndarray
    angles: np.ndarray

    @classmethod
    def of(cls, scan: ScanData) -> "Profiles":
        data, rows = Measurements.of(scan), band_rows(scan)
        with beside(data.counts):
            counts, blank = data.read(np.arange(scan.geometry.views))
            blank = np.broadcast_to(blank, counts.shape)
            if data.background is not None:
                blank = (blank + data.background_of(np.arange(len(blank)))) * (blank > 0)
            counts = on_host(summed(counts * module_of(counts).asarray(blank > 0), 1, rows))
        blank = np.where((blank := summed(blank, 1, rows)) > 0, blank, np.nan)
        passed = np.maximum(counts / blank, DARKEST)
        noise = np.sqrt(np.float32(photon_in(data)) / (blank * passed))
        return cls(-np.log(passed), np.minimum(noise, 0.2), view_angles(scan.geometry))

    def part(self, views: slice | np.ndarray) -> "Profiles":
        return Profiles(*(values[views] for values in self))

    @property
    def doubt(self) -> np.ndarray:
        """How far a cell of empty belt may lie from its expected value."""
        return _SURE * self.noise + _FAINTEST


def band_rows(scan: ScanData) -> int:
    return -(-scan.geometry.detector_shape[0] // _BANDS)


def air_levels(depths: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The line integral of each view's brightest plateau, NaN where it has none; and the noise of that."""
    cells = evenly(depths[0].size, _CELLS)
    depths, noise = (values.reshape(len(values), -1)[:, cells] for values in (depths, noise))
    window, all_weights = 3 * noise + 1e-4, 1 / np.nan_to_num(noise * noise, nan=1)
    known = np.isfinite(depths).sum(axis=1)
    levels = np.sort(depths, axis=1)[np.arange(len(depths)), (known * _PLATEAU / 2).astype(int)]
    for _ in range(4):
        near = np.abs(depths - levels[:, None]) < window
        weights = near * all_weights
        total = np.maximum(weights.sum(axis=1), 1e-30)
        levels = (np.where(near, depths, 0) * weights).sum(axis=1) / total
    return np.where(near.sum(axis=1) > np.maximum(_PLATEAU * known, 2), levels, np.nan), total**-0.5


@dataclass(frozen=True, eq=False)
class Conveyor:
    """Line integrals as (angle, column), at ascending `angles`. Bare belt has zeros at one angle."""

    angles: np.ndarray
    depths: np.ndarray

    @classmethod
    def bare(cls, columns: int) -> "Conveyor":
        return cls(np.zeros(1), np.zeros((1, columns), np.float32))

    @classmethod
    def mean_of(cls, angles: np.ndarray, depths: np.ndarray, noise: np.ndarray) -> "Conveyor":
        """From profiles of empty belt. Those whose shadows lie within a fraction of a pixel are averaged."""
        angles = (angles + 1e-3) % (2 * np.pi) - 1e-3
        _, labels, members = np.unique(np.rint(angles * 4 * depths.shape[1]), return_inverse=True, return_counts=True)
        known, sums = np.isfinite(depths), np.zeros((3, len(members), depths.shape[1]))
        for total, values in zip(sums, (depths, noise**2, known), strict=True):
            np.add.at(total, labels, np.where(known, values, 0))
        means, errors = sums[0] / np.maximum(sums[2], 1), np.sqrt(sums[1]) / np.maximum(sums[2], 1)
        shaded = maximum_filter1d(means > 4 * errors + 1e-4, 3)  # elsewhere it would only add its noise to the air
        return cls(np.bincount(labels, angles) / members, (means * shaded).astype(np.float32))

    def at(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The likely shadow as (view, 1, column), and the least and the most that it can be between known angles."""
        known = np.concatenate([self.angles[-1:] - 2 * np.pi, self.angles, self.angles[:1] + 2 * np.pi])
        angles = (angles - self.angles[0]) % (2 * np.pi) + self.angles[0]
        after = np.minimum(np.searchsorted(known, angles, side="right"), len(known) - 1)
        before, behind = (self.depths[(after - back) % len(self.angles)] for back in (2, 1))
        past, ahead = angles - known[after - 1], known[after] - angles
        likely = before + (past / (past + ahead)).astype(np.float32)[:, None] * (behind - before)
        least, most, columns = likely.copy(), likely.copy(), likely.shape[1]
        for view in np.flatnonzero(np.minimum(past, ahead) * 4 * columns > 1) if self.depths.any() else ():
            width = 2 * math.ceil(min(past[view], ahead[view]) * columns * 0.75) + 1  # as far as an edge can move
            least[view] = minimum_filter1d(np.minimum(before[view], behind[view]), width)
            most[view] = maximum_filter1d(np.maximum(before[view], behind[view]), width)
            most[view] += most[view] - least[view]  # a sheet seen edge on is deeper than from either side
        return likely[:, None], least[:, None], most[:, None]

    def excess(self, profiles: Profiles) -> tuple[np.ndarray, np.ndarray]:
        """The line integrals beyond what it can explain, which are negative where it shades too much; and its own."""
        if not self.depths.any():
            return profiles.depths, self.depths
        likely, least, most = self.at(profiles.angles)
        levels = np.nan_to_num(air_levels(profiles.depths - likely, profiles.noise)[0])[:, None, None]
        own = np.clip(profiles.depths - levels, least, most)
        return profiles.depths - own, own

    def beyond_air(self, profiles: Profiles) -> np.ndarray:
        excess = self.excess(profiles)[0]
        return excess - np.nan_to_num(air_levels(excess, profiles.noise)[0])[:, None, None]

    @property
    def leaves_room(self) -> bool:
        """For bags at the axis. Seen from all sides, what lies off the axis casts its deepest shadow off the middle."""
        mean = self.depths.mean(axis=0)
        return bool(mean[(len(mean) - 1) // 2 : len(mean) // 2 + 1].mean() < _HOLLOW * mean.max())


def too_bright(excess: np.ndarray, profiles: Profiles) -> np.ndarray:
    """The views that lack a part of the conveyor's shadow. Nothing on a belt takes a shadow away."""
    return (excess < -2 * profiles.doubt).mean(axis=2).max(axis=1) > _BRIGHTER


def whole_turns(angles: np.ndarray) -> tuple[int, np.ndarray]:
    """After how many views an angle comes again, and the views at which such a turn begins with none of it lost."""

    def apart(some: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.abs(np.angle(np.exp(1j * (some - others))))

    if len(angles) < 3 or not (step := float(np.median(apart(angles[1:], angles[:-1])))):
        return 0, np.zeros(0, int)
    turn, close = round(2 * np.pi / step), step
    if step > np.radians(WIDEST_STEP):  # as in a ring of sources, which fire far apart
        again = [np.flatnonzero(apart(angles[at + 1 :], angles[at]) < 0.01) for at in evenly(len(angles) // 2, 9)]
        turn, close = int(np.median([own[0] + 1 for own in again if len(own)] or [len(angles)])), 0.01
    return turn, np.flatnonzero(apart(angles[turn:], angles[: max(len(angles) - turn, 0)]) < close)


def lightest_turn(profiles: Profiles, turn: int, starts: np.ndarray) -> tuple[Conveyor | None, int, int]:
    """The conveyor as the turn with the least in it shows it, the turns that agree, and in how many stretches.

    None if other views are brighter than that allows.
    """
    count, _, columns = profiles.depths.shape
    levels = air_levels(profiles.depths, profiles.noise)[0]
    own = profiles.depths - np.nan_to_num(levels)[:, None, None]
    masses = np.nansum(own, axis=2) + np.where(np.isnan(own).mean(axis=2) > 0.5, columns, 0)
    bands, sums = masses.argmin(axis=1), np.cumsum([0, *masses.min(axis=1)])
    views = np.arange(turn) + starts[np.argmin(sums[starts + turn] - sums[starts])]
    flat = ~(np.abs(own) > profiles.doubt).any(axis=2) & np.isfinite(levels)[:, None]
    if flat[views].any(axis=1).mean() >= _MOST:
        return Conveyor.bare(columns), count // turn, 0
    # From some sides a conveyor may cover the whole detector, and pass for dim air.
    steady = median_filter(np.nan_to_num(levels), turn, mode="reflect")[:, None, None]
    depths, noise = profiles.depths - steady, profiles.noise
    first = Conveyor.mean_of(profiles.angles[views], depths[views, bands[views]], noise[views, bands[views]])
    lightest = profiles.part(np.argsort(masses.min(axis=1))[:: max(3 * turn // _WITNESSES, 1)][:_WITNESSES])
    if too_bright(first.beyond_air(lightest), lightest).mean() > _BRIGHTER:
        return None, 0, 0
    agree = ~(np.abs(first.beyond_air(profiles)) > 1.5 * profiles.doubt).any(axis=2)
    agree[views, bands[views]] = True
    agreeing = np.flatnonzero(agree.any(axis=1))
    runs = [
        run for run in np.split(agreeing, np.flatnonzero(np.diff(agreeing) > turn / 4) + 1) if len(run) >= _MOST * turn
    ]
    views, bands = np.nonzero(agree)
    found = Conveyor.mean_of(profiles.angles[views], depths[views, bands], noise[views, bands])
    return found, len(agreeing) // turn, len(runs)
