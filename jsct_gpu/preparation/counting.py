"""From a recording's frames to counts, I0 and a mask, a few views at a time and without a logarithm."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..physics.sample import Sample
from ..readers.frames import Frames
from ..readers.recording import STEADY, Recording
from ..support import checks
from ..support.errors import InputError, warn
from ..support.sampling import evenly
from . import references
from .scan import LINE_INTEGRAL_DOSE, checked_background
from .screening import forms, marks, pixels, rays, sweeps
from .screening.runs import LEAST_VIEWS
from .screening.screen import Rays
from .selection import Selection

_RAYS_AT_ONCE = 1 << 22
_SAMPLED_VIEWS = 9


@dataclass(frozen=True)
class Reading:
    """What the caller says about the stored values."""

    blank: Any  # None, "air", or the reading of a ray through air
    line_integrals: bool
    scale: float
    find_bad_rays: bool


def require_room(recording: Recording, part: Selection) -> None:
    varies = len(recording.flats) > 1 or (recording.blank is not None and len(recording.blank) > 1)
    varies |= recording.levels is not None
    frame = part.window[0] * recording.projections.frame_shape[1]
    size = math.prod(part.shape) * (7 + 6 * varies) + 400 * len(recording.projections) + 96 * frame
    what = f"{recording.projections.name}, of shape {recording.projections.shape},"
    checks.require_host_memory(what, size, "Read less of it with --bin, --views or --rows.")


def count_rays(recording: Recording, part: Selection, reading: Reading, axis: Callable[[], float]) -> Rays:
    """The rays, yet to be screened. `axis` gives the stored column about which silhouettes move, or NaN."""
    name, number = recording.projections.name, reading.blank if isinstance(reading.blank, float) else None
    dark = None if reading.line_integrals else references.mean_dark(recording.darks, part)
    if dark is None:
        beam = _Beam.uniform(number or LINE_INTEGRAL_DOSE, "line integrals")
    elif number is not None:
        beam = _Beam(np.zeros(1), (number - dark)[None], "as given")
        if not np.any(beam.means > 0):
            raise InputError(f"blank is {number:g}, no more than the darks; expected the reading of a ray through air")
    elif recording.blank is not None:
        beam = _Beam(np.zeros(0), np.zeros(0), "from the file", recording.blank)
    elif recording.flats:
        beam = _Beam(*references.mean_flats(recording.flats, dark, recording.projections, part), "from the flats")
    else:
        beam = _Beam.uniform(1.0, "")
    if recording.levels is not None and dark is not None and beam.stored is None:
        beam = beam.following(recording.levels, recording.flat_levels)
    saved = recording.screened and recording.blank is not None and dark is not None
    with np.errstate(all="ignore"):
        counter = _Counter(recording, part, dark, beam, reading.scale)
        if not saved:
            counter.inspect(reading, axis)
        found = _read(recording, part, counter)
    found.form = "saved" if saved else "line integrals" if dark is None else "counts"
    if found.form == "counts" and not any(np.any(frame > 0) for frame in found.counts):
        fix = "Are flats and darks swapped?" if recording.darks else "If it is stored with an offset, give --darks"
        raise InputError(f"{name} has no count above {'the dark' if recording.darks else '0'}. {fix}")
    if recording.background is not None:
        found.background = _background(recording.background, part, reading)
    return found


def _background(frames: Frames, part: Selection, reading: Reading) -> np.ndarray | None:
    if reading.line_integrals:
        raise InputError("a background is given for line integrals. Give counts, or leave it out")
    values = part.read(frames, part.views)
    if part.bins != (1, 1):
        values = part.binned(np.broadcast_to(values, (len(values), *part.window)))
    return checked_background(values, part.shape)


@dataclass
class _Beam:
    """I0 of the unbinned pixels. Between sets of flats it is interpolated."""

    positions: np.ndarray
    means: np.ndarray
    origin: str
    stored: Frames | None = None
    levels: np.ndarray | None = None  # of each view. The means are then those at a level of 1

    @classmethod
    def uniform(cls, level: float, origin: str) -> "_Beam":
        return cls(np.zeros(1), np.full((1, 1, 1), level, np.float32), origin)

    def following(self, levels: np.ndarray, of_flats: dict[float, float]) -> "_Beam":
        """Flats whose level is not known, and a blank that is given, have that of the views beside them."""
        beside = np.interp(self.positions, np.arange(len(levels)), levels)
        own = np.array([of_flats.get(position, level) for position, level in zip(self.positions, beside, strict=True)])
        means = self.means * (levels[0] / own).astype(np.float32)[:, None, None]
        levels = (levels / levels[0]).astype(np.float32)
        return replace(self, means=means, levels=levels if np.ptp(levels) > STEADY else None)

    @property
    def varies(self) -> bool:
        return self.levels is not None or len(self.means if self.stored is None else self.stored) > 1

    def at(self, views: np.ndarray, part: Selection) -> np.ndarray:
        if self.stored is not None:
            return part.read(self.stored, views)
        means = self._between_sets(views)
        return means if self.levels is None else means * self.levels[views, None, None]

    def _between_sets(self, views: np.ndarray) -> np.ndarray:
        if len(self.means) == 1:
            return self.means
        place = np.interp(views, self.positions, np.arange(len(self.positions)))
        before = np.minimum(place.astype(np.int64), len(self.positions) - 2)
        share = (place - before).astype(np.float32)[:, None, None]
        first, second = self.means[before], self.means[before + 1]
        return np.where((first > 0) & (second > 0), first + share * (second - first), np.fmax(first, second))


@dataclass
class _Counter:
    """Turns stored frames into counts. Without a `dark`, they are line integrals."""

    recording: Recording
    part: Selection
    dark: np.ndarray | None
    beam: _Beam
    scale: float
    faulty: np.ndarray | None = None  # pixels
    limit: Callable[[np.ndarray], np.ndarray] | None = None  # of a count, for its blank
    hits: int = 0

    def inspect(self, reading: Reading, axis: Callable[[], float]) -> None:
        """Looks in a few frames for what subtracting the dark or binning would hide."""
        views = self.part.views[evenly(len(self.part.views), _SAMPLED_VIEWS)]
        stored, blank = self.part.read(self.recording.projections, views), self.beam.at(views, self.part)
        faulty = np.zeros(self.part.window, bool)
        if self.dark is None:
            forms.check_line_integrals(stored * self.scale, blank, any_air=reading.blank == "air")
        else:
            faulty = marks.marked_pixels(stored, blank[0] + self.dark if self.beam.origin else None)
        if not reading.find_bad_rays:
            return
        if self.part.bins != (1, 1):
            counts = self._counts(stored, blank)
            sample = Sample(counts, blank, faulty[None])
            if self.dark is not None:
                forms.check_counts(sample, blank_known=bool(self.beam.origin))
            if len(views) >= LEAST_VIEWS:
                faulty |= pixels.faulty_pixels(counts, np.fmax.reduce(counts), blank[0], sample, axis)
            self.limit = rays.brightest_possible(Sample(counts, blank, faulty[None]), logarithmic=self.dark is None)
        faulty &= blank[0] > 0
        for frames in self.recording.masks:
            if len(frames) == 1:
                faulty &= self.part.read(frames, views)[0] == 0
        if count := np.count_nonzero(faulty):
            self.faulty = faulty[None]
            warn(
                f"{count * len(self.part.views)} of {faulty.size * len(self.part.views)} rays are left out, of pixels "
                f"that are dead, stuck or marked as gaps ({rays.places(faulty, self.part.rows.start)})"
            )

    def read(self, views: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The counts, the blank and the mask, before binning."""
        blank, mask = self.beam.at(views, self.part), self.faulty
        for frames in self.recording.masks:
            chosen = self.part.read(frames, views) != 0
            mask = chosen if mask is None else mask | chosen
        counts = self._counts(self.part.read(self.recording.projections, views), blank)
        if self.limit is not None:
            found = (np.abs(counts) > self.limit(blank)) & (blank > 0)
            found = rays.hits_among(counts, found if mask is None else found & ~mask)
            counts[found] = np.nan
            self.hits += int(np.count_nonzero(found))
        return counts, blank, mask

    def _counts(self, stored: np.ndarray, blank: np.ndarray) -> np.ndarray:
        return sweeps.counts_from(stored * self.scale, blank) if self.dark is None else stored - self.dark


def _read(recording: Recording, part: Selection, counter: _Counter) -> Rays:
    counts = np.empty(part.shape, np.float32)
    blanks: list[np.ndarray] = []
    masks: list[np.ndarray] = []
    mask_varies = any(len(mask) > 1 for mask in recording.masks)
    step = max(_RAYS_AT_ONCE // (part.window[0] * recording.projections.frame_shape[1]), 1)
    for start in range(0, len(counts), step):
        block, blank, mask = counter.read(part.views[start : start + step])
        if part.bins != (1, 1):
            block, blank, mask = _binned(block, blank, mask, part)
        counts[start : start + step] = block
        if counter.beam.varies or not blanks:
            blanks.append(blank)
        if mask is not None and (mask_varies or not masks):
            masks.append(mask)
    if counter.hits:
        warn(f"{counter.hits} rays are left out of their bins: {rays.HITS}")
    mask = np.concatenate(masks) if masks else None
    return Rays(counts, np.concatenate(blanks), mask, counter.beam.origin, pixels=math.prod(part.bins))


def _binned(
    counts: np.ndarray, blank: np.ndarray, mask: np.ndarray | None, part: Selection
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Sums the sound pixels of each bin. One that fails in a single view is filled in from the rest of its bin."""
    blank = np.broadcast_to(blank, (len(blank), *part.window))
    live = np.isfinite(blank) & (blank > 0)
    if mask is not None:
        mask = np.broadcast_to(mask, (len(mask), *part.window))
    blank = np.where(live, blank, 0)
    sound = live & np.isfinite(counts) & (True if mask is None else ~mask)
    whole = part.binned(blank)
    sums = part.binned(np.where(sound, counts, 0)) * (whole / part.binned(blank * sound))
    return sums, whole, None if mask is None else part.binned(~mask) == 0
