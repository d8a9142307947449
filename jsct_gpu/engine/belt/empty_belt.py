"""What a view would read with no bag in it: the beam as it is now, behind the conveyor. That becomes its blank."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...coverage import resolution, view_heights
from ...model.scan import ScanData, changed
from ...support.errors import InputError
from ..parts.scans import part_of
from .conveyor import Conveyor, Profiles, air_levels, lightest_turn, too_bright, whole_turns
from .views import LONGEST_WAIT_MM, Loss, Views

_log = logging.getLogger("jsct_gpu")
_DARK = 4.0  # the line integral of a view's brightest rays, beyond which there is no beam: under 2% of it
_STEP = 0.25  # the most that air dims from view to view, unless the belt is empty. More is a thing that covers it all
_STEADY = 5e-4  # air that has changed by less than this stays as it was
_BESIDE_A_BAG = 0.005, 0.03  # likewise, dimmer and brighter, where faint edges and scatter lie on the air
_MOST_VIEWS = 1 << 15  # that wait, which bounds the memory while the belt stands
_WRONG_VIEWS = 16  # that are brighter than the conveyor allows, and are no flash


def conveyor_in(scan: ScanData) -> Conveyor:
    """From a scan of empty belt."""
    profiles = Profiles.of(scan)
    if np.diff(np.sort(profiles.angles), append=profiles.angles.min() + 2 * np.pi).max() > np.pi / 4:
        raise InputError("the scan of the empty belt leaves out some directions; expected a whole turn or more")
    bands, columns = profiles.depths.shape[1:]
    depths = profiles.depths - np.median(np.nan_to_num(air_levels(profiles.depths, profiles.noise)[0]))
    return Conveyor.mean_of(
        profiles.angles.repeat(bands), depths.reshape(-1, columns), profiles.noise.reshape(-1, columns)
    )


class EmptyBelt:
    """Until the `conveyor` is known the views wait; if `prompt`, only while they look like a conveyor's."""

    def __init__(self, conveyor: Conveyor | None, air: float = 0.0, *, prompt: bool) -> None:
        self.conveyor, self._prompt = conveyor, prompt
        self._waiting: list[tuple[Views, Profiles | None]] = []
        self._recent: list[tuple[Profiles, np.ndarray]] = []  # to learn from, with each view's z
        self._waits, self._unseen = conveyor is None, 0
        self._level, self._was_empty = air, True  # the line integral of air
        self._too_bright, self._height = 0.0, 0.0

    def add(self, arrived: list[Views], *, last: bool = False) -> list[Views]:
        for views in arrived:
            for part, profiles in self._lit(views):
                self._waiting.append((part, profiles))
                if profiles and part.scan and self.conveyor is None:
                    self._recent.append((profiles, view_heights(part.scan.geometry)))
                    self._unseen += part.count
                    self._height = resolution(part.scan.geometry)[0] * part.scan.geometry.detector_shape[0]
        if self.conveyor is None and self._recent:
            self._learn(last)
        if self._waits and not last:
            return []
        waiting, self._waiting = self._waiting, []
        return [views if profiles is None else self._corrected(views, profiles) for views, profiles in waiting]

    def _lit(self, views: Views) -> Iterator[tuple[Views, Profiles | None]]:
        """In runs with the beam on, and with it off."""
        if (scan := views.scan) is None:
            yield views, None
            return
        profiles = Profiles.of(scan)
        if self.conveyor is not None and self.conveyor.depths.shape[1] != (columns := profiles.depths.shape[2]):
            raise InputError(
                f"the scan of the empty belt has {self.conveyor.depths.shape[1]} columns, and the belt's {columns}"
            )
        lit = np.mean(profiles.depths < _DARK, axis=(1, 2)) > 0.02
        for run in np.split(np.arange(views.count), np.flatnonzero(np.diff(lit)) + 1):
            part = replace(views, count=len(run), number=views.number + int(run[0]), losses=[])
            part.position = None if run[0] else views.position
            if lit[run[0]]:
                yield replace(part, scan=scan if lit.all() else part_of(scan, run)), profiles.part(run)
            else:  # nothing passes unseen while the belt stands
                moved = np.ptp(view_heights(scan.geometry)[max(run[0] - 1, 0) : run[-1] + 2]) > 1e-6 or views.count < 2
                yield replace(part, scan=None, reason="the beam was off or blocked" * bool(moved)), None

    def _learn(self, last: bool) -> None:
        """A conveyor is what is seen alike before and after something, or for longer than any bag is long."""
        count = sum(len(z) for _, z in self._recent)
        if self._unseen < count // 4 and not last:  # so that the work stays in proportion to the views
            return
        profiles = Profiles(*map(np.concatenate, zip(*(own for own, _ in self._recent), strict=True)))
        steps, self._unseen = np.abs(np.diff(np.concatenate([z for _, z in self._recent]))), 0
        travel = float(steps[steps < self._height].sum())
        long = travel > LONGEST_WAIT_MM or count > _MOST_VIEWS
        found, (turn, starts) = None, whole_turns(profiles.angles)
        if len(starts):
            found, turns, stretches = lightest_turn(profiles, turn, starts)
            steady = (long or last) and turns > 1 and travel > 2 * self._height and turns >= 0.9 * (count // turn)
            if found and (not found.depths.any() or (found.leaves_room and (stretches > 1 or steady))):
                self.conveyor, self._recent, self._waits = found, [], False
                if found.depths.any():
                    _log.info("something never changes along the belt. It is taken for the conveyor, and left out")
                return
        if self._prompt and travel > 2 * self._height and not (found and found.leaves_room):
            self._waits = False
        if travel > 2 * LONGEST_WAIT_MM or count > _MOST_VIEWS:
            self._waits, self._recent = False, self._recent[len(self._recent) // 2 + 1 :]

    def _corrected(self, views: Views, profiles: Profiles) -> Views:
        assert views.scan is not None
        scan, conveyor = views.scan, self.conveyor or Conveyor.bare(profiles.depths.shape[2])
        (excess, own), views.air = conveyor.excess(profiles), float(self._level)
        found, errors = air_levels(excess, profiles.noise)
        doubt = profiles.doubt * (1.5 if conveyor.depths.any() else 1)
        empty = ~(np.abs(excess - found[:, None, None]) > doubt).any(axis=(1, 2)) & np.isfinite(found)
        blur = np.nan_to_num(np.fmin.reduce(profiles.noise, axis=(1, 2)))
        levels = np.array(list(map(self._followed, found, errors, blur, empty)), np.float32)[:, None, None]
        excess = np.nan_to_num(excess - levels)
        views.shadows, views.masses = np.where(excess > doubt, excess, 0).max(axis=2), excess.mean(axis=(1, 2))
        dimming = levels if np.ptp(levels) else levels[:1]
        if conveyor.depths.any():
            self._check(views, too_bright(excess, profiles), conveyor)
            likely, least, most = conveyor.at(profiles.angles)
            # Between known angles, a view of empty belt tells best where the conveyor's edges lie.
            clear = (views.shadows == 0)[..., None] & np.isfinite(own)
            told = np.where(clear, own, 0).sum(axis=1, keepdims=True) / np.maximum(clear.sum(axis=1, keepdims=True), 1)
            dimming = levels + np.where(clear.any(axis=1, keepdims=True) & (most > least), told, likely)
        if dimming.any():
            views.scan = changed(scan, blank=np.ascontiguousarray(scan.blank * np.exp(-dimming), np.float32))
        return views

    def _followed(self, level: float, error: float, noise: float, empty: bool) -> float:
        """The air's line integral in the next view, which shows a plateau at `level`.

        Beside a bag, edges that are fainter than one cell's `noise` pass for air.
        """
        dimmer, brighter = 4 * error + (np.full(2, _STEADY) if empty else np.add(_BESIDE_A_BAG, noise))
        is_air = level < self._level + _STEP or (empty and self._was_empty)
        if is_air and not -brighter < level - self._level < dimmer:
            self._level = level * (abs(level) > 4 * error + _STEADY)
        self._was_empty = empty and is_air
        return self._level

    def _check(self, views: Views, brighter: np.ndarray, conveyor: Conveyor) -> None:
        """If the conveyor's shadow goes, it was none, or it has moved."""
        for bright in brighter:
            self._too_bright = max(self._too_bright + (1 if bright else -0.25), 0)
        if self._too_bright > _WRONG_VIEWS and self.conveyor is conveyor:
            reason = "what was taken for the conveyor has changed, so it is learnt anew. Earlier bags may be wrong"
            views.losses.append(Loss(reason, views.number))
            self.conveyor, self._waits, self._too_bright = None, True, 0
