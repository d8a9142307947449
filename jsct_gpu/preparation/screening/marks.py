"""Readings at the top of a detector's range: a mark for a gap, or saturation."""

import numpy as np

from ...physics.sample import quantile
from ...support.errors import warn
from ...support.sampling import evenly


def marked_pixels(readings: np.ndarray, flat: np.ndarray | None) -> np.ndarray:
    """The pixels that hold the greatest number of their type in all of some raw frames, to mark a gap.

    There are none if the beam itself takes the detector that far, which gives a warning.
    """
    nothing, top = np.zeros(readings.shape[1:], bool), float(np.max(readings, where=readings < np.inf, initial=0))
    brightest_flat = 0.0 if flat is None else float(np.max(flat, where=flat < np.inf, initial=0))
    if not _is_full_scale(top := max(top, brightest_flat) if _is_full_scale(brightest_flat) else top):
        return nothing
    full = readings >= top - 1
    always, rows = full.all(axis=0), evenly(readings.shape[1], 16)
    others = np.where(full[:, rows], np.nan, readings[:, rows])
    near = quantile(others, 0.995) / top
    clipped = (
        (near > 0.9 and np.mean(full & ~always) > 0.005)
        or (near > 0.7 and np.mean(full[..., [0, -1]], axis=(0, 1)).max() > 0.5 and full.mean() > 0.02)
        or (flat is not None and flat.size > 1 and np.mean((flat >= top - 1) & ~always) > 0.005)
        or (flat is not None and quantile(flat, 0.5) >= top - 1 and full.mean() > 0.005)
    )
    if not clipped:
        return np.asarray(always) if len(readings) > 1 and always.mean() < 0.5 else nothing
    # Photons leave a roughness that no object does. A simulation without them may just fill its range.
    roughness = np.abs(np.diff(others, 4)) / np.sqrt(70 * np.abs(others[..., 2:-2]))
    if near < 0.7 or not quantile(roughness, 0.15) < 0.03:
        of_flat = "" if flat is None or flat.size == 1 else f" and {np.mean(flat >= top - 1):.0%} of the flat"
        warn(
            f"the detector is saturated: {full.mean():.0%} of the rays{of_flat} read {top:.0f}, the most that it "
            "holds. Thin parts are lost and attenuation is too low. Scan with a shorter exposure, or give the "
            "reading that air would have with --blank"
        )
    return nothing


def _is_full_scale(value: float) -> bool:
    """Whether it is the greatest number of 8 bits or more, perhaps shifted left within 16."""
    return any(2.0**bits - (16 if bits == 16 else 1) <= value <= np.float32(2.0**bits - 1) for bits in range(8, 65))
