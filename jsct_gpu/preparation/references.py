"""The mean of flats or of darks, without the frames and pixels that are spoiled."""

from collections.abc import Iterator

import numpy as np

from ..physics.sample import median
from ..readers.frames import Frames
from ..readers.recording import FlatSet
from ..support import checks
from ..support.errors import InputError, warn
from ..support.sampling import evenly
from .selection import Selection

_SAMPLED = 9  # frames whose median judges each pixel of the others
_WITHIN_A_SET, _BETWEEN_SETS = 0.1, 0.4  # how far the beam may differ before a flat counts as spoiled


def mean_dark(darks: list[Frames], part: Selection) -> np.ndarray:
    if not darks:
        return np.zeros(part.window, np.float32)
    with np.errstate(all="ignore"):
        return _mean(np.array([_robust_mean(frames, part) for frames in darks]))


def mean_flats(
    flats: list[FlatSet], dark: np.ndarray, projections: Frames, part: Selection
) -> tuple[np.ndarray, np.ndarray]:
    """Each sound set's position among the views, and its mean above the dark as (set, row, column)."""
    size = 4 * dark.size * (4 * _SAMPLED + 3 * len(flats))
    checks.require_host_memory(f"averaging the flats of {projections.name}", size, "Read fewer rows.")
    with np.errstate(all="ignore"):
        sampled = projections.pick(evenly(len(projections), _SAMPLED))
        brightest = np.fmax.reduce([_thumbnail(frame - dark) for frame in _each(sampled, part)], axis=0)
        positions, means, sizes = [], [], []
        for flat in flats:
            thumbnails = np.array([_thumbnail(frame - dark) for frame in _each(flat.frames, part)])
            if (sound := _sound(thumbnails, brightest, _WITHIN_A_SET)).size:
                positions.append(flat.position)
                means.append(_robust_mean(flat.frames.pick(sound), part) - dark)
                sizes.append(len(sound))
        if not means:
            raise InputError(
                f"the flats ({flats[0].frames.name}) are no brighter than the darks; expected frames with the beam on "
                "and nothing in it. Are flats and darks swapped? Give them with --flats and --darks, or give --blank"
            )
        sound = _sound(np.array([_thumbnail(mean) for mean in means]), brightest, _BETWEEN_SETS)
    total = sum(len(flat.frames) for flat in flats)
    if spoiled := total - sum(sizes[index] for index in sound):
        warn(f"{spoiled} of {total} flats {'is' if spoiled == 1 else 'are'} spoiled (unlike the others) and left out")
    return np.array(positions)[sound], np.array(means)[sound]


def _mean(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Like `median`, this passes over NaN without NumPy's warning, which cannot be silenced safely in a thread."""
    return np.nansum(values, axis) / np.count_nonzero(~np.isnan(values), axis).astype(values.dtype)


def _each(frames: Frames, part: Selection) -> Iterator[np.ndarray]:
    step = max((1 << 22) // (part.window[0] * frames.frame_shape[1]), 1)
    for start in range(0, len(frames), step):
        block = part.read(frames, np.arange(start, min(start + step, len(frames))))
        block[~np.isfinite(block)] = np.nan
        yield from block


def _thumbnail(frame: np.ndarray) -> np.ndarray:
    """The means of up to 8 x 16 blocks of pixels."""
    known = np.isfinite(frame)
    sums = np.stack([np.where(known, frame, 0), known]).astype(np.float64)
    for axis, most in ((1, 8), (2, 16)):
        blocks = int(np.clip(sums.shape[axis] // 4, 1, most))
        sums = np.add.reduceat(sums, np.arange(blocks) * sums.shape[axis] // blocks, axis=axis)
    return (sums[0] / sums[1]).ravel()


def _sound(thumbnails: np.ndarray, brightest: np.ndarray, tolerance: float) -> np.ndarray:
    """The flats that are lit and agree with the others. Of two that differ, the scan's brightest rays decide."""
    levels = _mean(thumbnails, axis=1)
    lit = np.flatnonzero(levels > max(0, 0.02 * np.nan_to_num(_mean(brightest))))
    if len(lit) < 2:
        return lit
    flats = thumbnails[lit]
    usual = median(flats, axis=0)
    in_beam = usual > 0.1 * np.fmax.reduce(usual)
    if len(lit) == 2:
        misfit = np.abs(
            np.log(np.fmax.reduce((brightest / np.maximum(flats, 1e-30))[:, in_beam], axis=1, initial=1e-30))
        )
        usual = flats[np.argmin(misfit)]
    errors = (flats / usual - 1)[:, in_beam]
    noise = median(np.abs(errors - median(errors, axis=1)[:, None]), axis=1)
    noise = np.nan_to_num(median(noise) if len(lit) > 2 else min(noise.max(), 0.02))
    agree = ~np.any(np.abs(errors) > tolerance + 8 * noise, axis=1)
    return lit[agree] if 2 * agree.sum() >= len(lit) else lit


def _robust_mean(frames: Frames, part: Selection) -> np.ndarray:
    """Leaves out values far from a pixel's median, such as the hits of stray photons."""
    middle, reach = np.zeros(1, np.float32), np.full(1, np.inf)
    if len(frames) > 2:
        sample = np.array(list(_each(frames.pick(evenly(len(frames), _SAMPLED)), part)))
        middle = median(sample, axis=0)
        spread = median(np.abs(sample - middle), axis=0)
        one_count = float(not np.any(sample % 1 > 0))
        reach = 9 * np.maximum(spread, max(float(median(spread.ravel())), one_count / 2))
    total, count = np.zeros(part.window), np.zeros(part.window, np.int32)
    for frame in _each(frames, part):
        near = np.abs(frame - middle) <= reach
        np.add(total, frame, out=total, where=near)
        count += near
    return (total / count).astype(np.float32)
