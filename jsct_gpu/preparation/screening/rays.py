"""The search for rays that cannot be data, and its account of them."""

import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ...coverage import view_angles, view_heights
from ...model.detector import axis_column
from ...model.geometry import Geometry, select_views
from ...physics.sample import Patches, Sample, quantile
from ...support.arrays import gathered
from ...support.sampling import evenly
from . import pixels, sweeps
from .runs import LEAST_VIEWS
from .views import blocked_views, partly_blocked_views

HITS = "far brighter than air or as far below 0, as direct hits and marks are"
_OF_A_VIEW = 0.2


class LeftOut:
    """A mask that grows, as small as its shape allows, and how many rays each cause added to it."""

    def __init__(self, shape: tuple[int, ...], mask: np.ndarray | None) -> None:
        self.shape, self.mask = shape, mask
        self.causes: dict[str, int] = defaultdict(int)

    @property
    def count(self) -> int:
        mask = self.mask
        return 0 if mask is None else int(np.count_nonzero(mask)) * (math.prod(self.shape) // mask.size)

    def add(self, cause: str, found: np.ndarray) -> None:
        if found.any():
            before, mask = self.count, self._widened(found.shape)
            mask |= found
            self.causes[cause] += self.count - before

    def add_rays(self, cause: str, views: slice, found: np.ndarray) -> None:
        if new := np.count_nonzero(found if self.mask is None else found & ~sweeps.part(self.mask, views)):
            self._widened(self.shape)[views] |= found
            self.causes[cause] += int(new)

    def account(self) -> str:
        return "; ".join(f"{count} {cause}" for cause, count in self.causes.items() if count)

    def _widened(self, shape: tuple[int, ...]) -> np.ndarray:
        if self.mask is None:
            self.mask = np.zeros(shape, bool)
        elif (wide := np.broadcast_shapes(self.mask.shape, shape)) != self.mask.shape:
            self.mask = np.broadcast_to(self.mask, wide).copy()
        return self.mask


def turns_in_place(geometry: Geometry) -> bool:
    heights = view_heights(select_views(geometry, evenly(geometry.views, 64)))
    return bool(np.ptp(heights) <= 0.5 * np.linalg.norm(geometry.vectors[0, 9:]))


def turning_order(geometry: Geometry) -> np.ndarray:
    """The views in an order in which neighbours look alike: by angle, unless the scan also moves along z."""
    if not turns_in_place(geometry):
        return np.arange(geometry.views)
    angles = view_angles(geometry)
    steps = np.diff(np.unwrap(angles))
    in_turn = np.all(np.abs(steps) < 0.5) or np.ptp(angles) < 1e-3
    return np.arange(geometry.views) if in_turn else np.argsort(angles, kind="stable")


def turning_column(geometry: Geometry) -> float:
    """The column about which silhouettes move; NaN if the scanner turns too little about z to move them all."""
    few = select_views(geometry, evenly(geometry.views, 61))
    columns = few.vectors[:, 6:9] / np.linalg.norm(few.vectors[:, 6:9], axis=1, keepdims=True)
    turns = np.abs(columns[:, 2]).max() < 0.3 and np.abs(np.mean(np.exp(2j * view_angles(few)))) < 0.5
    return axis_column(few) if turns else np.nan


def brightest_possible(sample: Sample, *, logarithmic: bool = False) -> Callable[[np.ndarray], np.ndarray]:
    """For a blank, the count that neither noise nor refraction lifts a ray to. With `logarithmic` noise, far more."""
    passed = sample.passed
    pairs = np.minimum(passed[..., 1:], passed[..., :-1]) if passed.shape[2] > 1 else passed
    level, gain = float(np.fmax(quantile(pairs, 0.95), 1)), sample.gain
    usual = level * quantile(sample.blank, 0.5)
    factor = max(1.5, math.exp(min(9 * math.sqrt(gain / usual), 50)) if logarithmic and usual > 0 else 0) * level
    # A dim pixel has the electronic noise of the others.
    return lambda blank: factor * blank + (10 * np.sqrt(gain * np.maximum(level * blank, usual)) + 12 * gain)


def hits_among(counts: np.ndarray, bright: np.ndarray) -> np.ndarray:
    """Many bright rays in one view are a change of the beam, unless the view holds one number all over."""
    beam = (bright.mean(axis=(1, 2)) > _OF_A_VIEW) & (counts.min(axis=(1, 2)) < counts.max(axis=(1, 2)))
    return bright & ~beam[:, None, None]


def search(
    counts: np.ndarray,
    blank: np.ndarray,
    geometry: Geometry,
    patches: Patches,
    left_out: LeftOut,
    unreadable: sweeps.Mark,
    *,
    logarithmic: bool,
) -> bool:
    """Adds blocked views, faulty pixels and direct hits to `left_out`. Says whether any count is negative."""
    sample, before = Sample(counts, blank, left_out.mask), left_out.count
    blocked = blocked_views(patches, sample, turning_order(geometry), counts)
    if turns_in_place(geometry):
        blocked |= partly_blocked_views(patches, counts, blank, blocked, sample.gain)
    views = np.flatnonzero(blocked)
    left_out.add(f"in lost or blocked views ({listed(views)})", blocked[:, None, None])
    least, most = sweeps.extremes(counts, blocked, unreadable)
    if len(views := np.flatnonzero(~blocked)) >= LEAST_VIEWS:
        views = views[evenly(len(views), 9)]
        frames = gathered(counts, views)
        if left_out.mask is not None and len(left_out.mask) > 1:
            frames = np.where(left_out.mask[views], np.nan, frames)
        faulty = pixels.faulty_pixels(frames, most, blank[0], sample, lambda: turning_column(geometry))
        left_out.add(f"of dead or stuck pixels ({places(faulty)})", faulty[None])
    if left_out.count > before:
        sample = Sample(counts, blank, left_out.mask)
    limit = brightest_possible(sample, logarithmic=logarithmic)

    def hit(views: slice, found: np.ndarray) -> None:
        if left_out.mask is not None:
            found &= ~sweeps.part(left_out.mask, views)
        left_out.add_rays(HITS, views, hits_among(gathered(counts, views), found))

    suspects = np.maximum(most, -least) > limit(blank.min(axis=0))
    if left_out.mask is not None and len(left_out.mask) == 1:
        suspects &= ~left_out.mask[0]
    if suspects.any():
        sweeps.beyond(counts, blank, limit, hit)
    return bool(least.min() < 0 or blocked.any())


def listed(numbers: np.ndarray, most: int = 4) -> str:
    """Ascending whole numbers as a few ranges."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1) if len(numbers) else []
    words = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs[:most]]
    return ", ".join(words) + ", ..." * (len(runs) > most)


def places(found: np.ndarray, first_row: int = 0) -> str:
    rows, columns = (np.flatnonzero(found.any(axis=axis)) for axis in (1, 0))
    return f"rows {listed(rows + first_row)} and columns {listed(columns)}"
