"""From a recording's frames to counts, I0 and a mask, a few views at a time and without a logarithm."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model import checks
from ..model.errors import InputError, warn
from ..model.scan import LINE_INTEGRAL_DOSE, check_line_integrals, refuse_line_integrals
from ..readers.frames import Frames
from ..readers.recording import Recording
from . import references
from .air import measure_air
from .selection import Selection

log = logging.getLogger("jsct_gpu")
_RAYS_AT_ONCE = 1 << 22
_AIR_MISMATCH = 0.05


@dataclass
class Rays:
    """`blank` and `mask` broadcast to `counts`. A count is NaN where it was unreadable."""

    counts: np.ndarray
    blank: np.ndarray
    mask: np.ndarray | None
    origin: str  # of the blank


def require_room(recording: Recording, part: Selection) -> None:
    varies = len(recording.flats) > 1 or (recording.blank is not None and len(recording.blank) > 1)
    frame = part.window[0] * recording.projections.frame_shape[1]
    size = math.prod(part.shape) * (7 + 6 * varies) + 400 * len(recording.projections) + 48 * frame
    what = f"{recording.projections.name}, of shape {recording.projections.shape},"
    checks.require_host_memory(what, size, "Read less of it with --bin, --views or --rows.")


def calibrate(recording: Recording, part: Selection, blank: Any, line_integrals: bool) -> Rays:
    """`blank` is None, "air", or the reading of a ray through air."""
    name, number = recording.projections.name, blank if isinstance(blank, float) else None
    if line_integrals:
        rays = _read(recording, part, None, _Beam.uniform(number or LINE_INTEGRAL_DOSE, "line integrals"))
        return _match_air(rays, name) if blank == "air" else rays
    dark = references.mean_dark(recording.darks, part)
    if number is not None:
        beam = _Beam(np.zeros(1), (number - dark)[None], "as given")
        if not np.any(beam.means > 0):
            raise InputError(f"blank is {number:g}, no more than the darks; expected the reading of a ray through air")
    elif recording.blank is not None:
        beam = _Beam(np.zeros(0), np.zeros(0), "from the file", recording.blank)
    elif recording.flats:
        beam = _Beam(*references.mean_flats(recording.flats, dark, recording.projections, part), "from the flats")
    else:
        beam = _Beam.uniform(1.0, "")
    rays = _read(recording, part, dark, beam)
    if recording.blank is not None and blank is None:
        return rays
    if not np.any(rays.counts > 0):
        fix = "Are flats and darks swapped?" if recording.darks else "Export it again"
        raise InputError(f"{name} has no count above {'the dark' if recording.darks else '0'}. {fix}")
    refuse_line_integrals(rays.counts, rays.blank if beam.origin else None, math.prod(part.bins))
    if blank == "air" or not beam.origin:
        return _match_air(rays, name, asked=blank == "air")
    air = measure_air(rays.counts, rays.blank, rays.mask)
    if air.level > 1 + 2 * _AIR_MISMATCH or (air.certain and abs(air.level - 1) > _AIR_MISMATCH):
        warn(
            f"the brightest rays pass {air.level:.3g} of the blank ({beam.origin}), where air passes 1. If they are "
            "air, scale the blank to them with --blank air"
        )
    return rays


def _match_air(rays: Rays, name: str, *, asked: bool = True) -> Rays:
    air = measure_air(rays.counts, rays.blank, rays.mask)
    if not air.level > 0 or not (air.certain or asked):
        raise InputError(
            f"I0 is not known for {name}: it has no flats, and shows no air beside the object. Give --flats, or the "
            "count through air with --blank; or --line-integrals if that is what the values are"
        )
    if not air.certain:
        warn("the scan shows no clear air, so the blank is matched to its brightest rays. Attenuation may be too low")
    if rays.origin:
        rays.origin += f", times {air.level:.4g} to match the air in the scan"
        log.info("the blank is scaled by %.4g to match the air in the scan", air.level)
    else:
        rays.origin = f"{air.level:.5g}, from the air in the scan"
        (log.info if asked else warn)(f"there are no flats, so I0 is taken as {rays.origin} (--flats, --blank)")
    with np.errstate(over="ignore"):
        rays.blank *= np.float32(air.level)
    return rays


@dataclass
class _Beam:
    """I0 of the unbinned pixels. Between sets of flats it is interpolated."""

    positions: np.ndarray
    means: np.ndarray
    origin: str
    stored: Frames | None = None

    @classmethod
    def uniform(cls, level: float, origin: str) -> "_Beam":
        return cls(np.zeros(1), np.full((1, 1, 1), level, np.float32), origin)

    @property
    def varies(self) -> bool:
        return len(self.means if self.stored is None else self.stored) > 1

    def at(self, views: np.ndarray, part: Selection) -> np.ndarray:
        if self.stored is not None:
            return _broadcast_part(self.stored, views, part)
        if not self.varies:
            return self.means
        place = np.interp(views, self.positions, np.arange(len(self.positions)))
        before = np.minimum(place.astype(np.int64), len(self.positions) - 2)
        share = (place - before).astype(np.float32)[:, None, None]
        first, second = self.means[before], self.means[before + 1]
        return np.where((first > 0) & (second > 0), first + share * (second - first), np.fmax(first, second))


def _broadcast_part(frames: Frames, views: np.ndarray, part: Selection) -> np.ndarray:
    """An axis of length 1 holds for all."""
    count, rows, columns = frames.shape
    values = frames.read(views if count > 1 else np.zeros(1, np.int64), part.rows if rows > 1 else slice(None))
    return values[..., part.columns] if columns > 1 else values


def _read(recording: Recording, part: Selection, dark: np.ndarray | None, beam: _Beam) -> Rays:
    """Without a `dark`, the frames are line integrals."""
    counts = np.empty(part.shape, np.float32)
    blanks: list[np.ndarray] = []
    masks: list[np.ndarray] = []
    mask_varies = any(len(mask) > 1 for mask in recording.masks)
    step = max(_RAYS_AT_ONCE // (part.window[0] * recording.projections.frame_shape[1]), 1)
    with np.errstate(all="ignore"):
        for start in range(0, len(counts), step):
            views = part.views[start : start + step]
            block, blank = references.read(recording.projections, views, part), beam.at(views, part)
            if dark is None:
                check_line_integrals(block)
            block = blank * np.exp(-block) if dark is None else block - dark
            mask = None
            for frames in recording.masks:
                chosen = _broadcast_part(frames, views, part) != 0
                mask = chosen if mask is None else mask | chosen
            if part.bins != (1, 1):
                block, blank, mask = _binned(block, blank, mask, part)
            counts[start : start + step] = block
            if beam.varies or not blanks:
                blanks.append(blank)
            if mask is not None and (mask_varies or not masks):
                masks.append(mask)
    return Rays(counts, np.concatenate(blanks), np.concatenate(masks) if masks else None, beam.origin)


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
