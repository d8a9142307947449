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

_RAYS_AT_ONCE = 1 << 20
_SAMPLED_VIEWS = 9


@dataclass(frozen=True)
class Reading:
    """What the caller says about the stored values."""

    blank: Any  # None, "air", or the reading of a ray through air
    line_integrals: bool
    scale: float
    find_bad_rays: bool


def varies(recording: Recording) -> bool:
    """Whether each view has a blank of its own."""
    stored = recording.blank is not None and len(recording.blank) > 1
    return stored or len(recording.flats) > 1 or recording.levels is not None


def bytes_to_read(recording: Recording, part: Selection) -> int:
    frame = part.window[0] * recording.projections.frame_shape[1]
    return math.prod(part.shape) * (7 + 6 * varies(recording)) + 400 * len(recording.projections) + 96 * frame


def require_room(recording: Recording, part: Selection) -> None:
    what = f"{recording.projections.name}, of shape {recording.projections.shape},"
    checks.require_host_memory(what, bytes_to_read(recording, part), "Read less of it with --bin, --views or --rows.")


def counter_for(
    recording: Recording, part: Selection, reading: Reading, axis: Callable[[], float], *, screened: bool = True
) -> "Counter":
    """`axis` gives the stored column about which silhouettes move, or NaN.

    Unless the rays will be `screened` as they are counted, it finds bad pixels and hits itself.
    """
    number = reading.blank if isinstance(reading.blank, float) else None
    dark = None if reading.line_integrals else references.mean_dark(recording.darks, part)
    if dark is None:
        beam = _Beam.uniform(number or LINE_INTEGRAL_DOSE, "line integrals")
    elif number is not None:
        beam = _Beam(np.zeros(1), (number - dark)[None], "as given")
        if not np.any(beam.means > 0):
            raise InputError(f"blank is {number:g}, no more than the darks; expected the reading of a ray through air")
    elif recording.blank is not None:
        beam = _Beam(np.zeros(0), np.zeros(0), "from the file", True)
    elif recording.flats:
        beam = _Beam(*references.mean_flats(recording.flats, dark, recording.projections, part), "from the flats")
    else:
        beam = _Beam.uniform(1.0, "")
    if recording.levels is not None and dark is not None and not beam.stored:
        beam = beam.following(recording.levels, recording.flat_levels)
    saved = recording.screened and recording.blank is not None and dark is not None
    counter = Counter(part, reading, "saved" if saved else "line integrals" if dark is None else "counts", dark, beam)
    if not saved:
        with np.errstate(all="ignore"):
            counter.inspect(recording, axis, thoroughly=part.bins != (1, 1) or not screened)
    return counter


def count_rays(recording: Recording, counter: "Counter") -> Rays:
    """The rays, yet to be screened."""
    found = counter.rays(recording)
    if found.form == "counts" and not any(np.any(frame > 0) for frame in found.counts):
        fix = "Are flats and darks swapped?" if recording.darks else "If it is stored with an offset, give --darks"
        name = recording.projections.name
        raise InputError(f"{name} has no count above {'the dark' if recording.darks else '0'}. {fix}")
    if counter.hits:
        warn(f"{counter.hits} rays are left out of their bins: {rays.HITS}")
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
    stored: bool = False  # the recording has it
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

    def at(self, recording: Recording, views: np.ndarray, part: Selection) -> np.ndarray:
        if self.stored and recording.blank is not None:
            return part.read(recording.blank, views)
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
class Counter:
    """Turns stored frames into counts. Without a `dark`, they are line integrals. It holds no file open."""

    part: Selection
    reading: Reading
    form: Any  # of the rays
    dark: np.ndarray | None
    beam: _Beam
    faulty: np.ndarray | None = None  # pixels
    limit: Callable[[np.ndarray], np.ndarray] | None = None  # of a count, for its blank
    hits: int = 0

    def within(self, part: Selection) -> "Counter":
        """For some of its rays."""
        inner = zip((part.rows, part.columns), (self.part.rows, self.part.columns), strict=True)
        rows, columns = (slice(own.start - whole.start, own.stop - whole.start) for own, whole in inner)

        def cut(frames: Any) -> Any:
            return frames if frames is None or frames.shape[-2:] != self.part.window else frames[..., rows, columns]

        beam = replace(self.beam, means=cut(self.beam.means))
        return replace(self, part=part, dark=cut(self.dark), beam=beam, faulty=cut(self.faulty), hits=0)

    def rays(self, recording: Recording) -> Rays:
        part, blanks, masks = self.part, list[np.ndarray](), list[np.ndarray]()
        counts, step = np.empty(part.shape, np.float32), max(_RAYS_AT_ONCE // math.prod(part.window), 1)
        mask_varies = any(len(mask) > 1 for mask in recording.masks)
        for start in range(0, len(counts), step):
            with np.errstate(all="ignore"):
                block, blank, mask = self._read(recording, views := part.views[start : start + step])
                if part.bins != (1, 1):
                    block, blank, mask = _binned(block, blank, mask, part)
            counts[start : start + step] = block
            if not blanks or self._varies(recording):
                blanks.append(
                    np.broadcast_to(blank, (len(views), *blank.shape[1:])) if self._varies(recording) else blank
                )
            if mask is not None and (mask_varies or not masks):
                masks.append(mask)
        mask = np.concatenate(masks) if masks else None
        found = Rays(counts, np.concatenate(blanks), mask, self.beam.origin, self.form, math.prod(part.bins))
        if recording.background is not None:
            found.background = _background(recording.background, part, self.reading)
        return found

    def inspect(self, recording: Recording, axis: Callable[[], float], *, thoroughly: bool) -> None:
        """Looks in a few frames for what subtracting the dark would hide; or `thoroughly`, binning too."""
        views, reading = self.part.views[evenly(len(self.part.views), _SAMPLED_VIEWS)], self.reading
        stored, blank = self.part.read(recording.projections, views), self.beam.at(recording, views, self.part)
        faulty = np.zeros(self.part.window, bool)
        if self.dark is None:
            forms.check_line_integrals(stored * self.reading.scale, blank, any_air=reading.blank == "air")
        else:
            faulty = marks.marked_pixels(stored, blank[0] + self.dark if self.beam.origin else None)
        if not reading.find_bad_rays:
            return
        if thoroughly:
            counts = self._counts(stored, blank)
            sample = Sample(counts, blank, faulty[None])
            if self.dark is not None:
                forms.check_counts(sample, blank_known=bool(self.beam.origin))
            if len(views) >= LEAST_VIEWS:
                faulty |= pixels.faulty_pixels(counts, np.fmax.reduce(counts), blank[0], sample, axis)
            self.limit = rays.brightest_possible(Sample(counts, blank, faulty[None]), logarithmic=self.dark is None)
        faulty &= blank[0] > 0
        for frames in recording.masks:
            if len(frames) == 1:
                faulty &= self.part.read(frames, views)[0] == 0
        if count := np.count_nonzero(faulty):
            self.faulty = faulty[None]
            warn(
                f"{count * len(self.part.views)} of {faulty.size * len(self.part.views)} rays are left out, of pixels "
                f"that are dead, stuck or marked as gaps ({rays.places(faulty, self.part.rows.start)})"
            )

    def _varies(self, recording: Recording) -> bool:
        beam = self.beam
        return beam.levels is not None or len(recording.blank if beam.stored and recording.blank else beam.means) > 1

    def _read(self, recording: Recording, views: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The counts, the blank and the mask, before binning."""
        blank, mask = self.beam.at(recording, views, self.part), self.faulty
        for frames in recording.masks:
            chosen = self.part.read(frames, views) != 0
            mask = chosen if mask is None else mask | chosen
        counts = self._counts(self.part.read(recording.projections, views), blank)
        if self.limit is not None:
            found = (np.abs(counts) > self.limit(blank)) & (blank > 0)
            found = rays.hits_among(counts, found if mask is None else found & ~mask)
            counts[found] = np.nan
            self.hits += int(np.count_nonzero(found))
        return counts, blank, mask

    def _counts(self, stored: np.ndarray, blank: np.ndarray) -> np.ndarray:
        return sweeps.counts_from(stored * self.reading.scale, blank) if self.dark is None else stored - self.dark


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
