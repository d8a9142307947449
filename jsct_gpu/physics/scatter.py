"""Scatter that follows the object, from a scan's own counts. docs/calibration.md has the model."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

KINDS = ("single_scatter", "multiple_scatter")
# Of the detector's width. What a wide object scatters falls all over it, but for Rayleigh's narrow cone.
_WIDE, _NARROW = 0.2, 0.04
_RAYLEIGH = 0.35  # of the single scatter that meets a detector, in photon transport through baggage at 80 to 140 kV


def scatter(passed: np.ndarray, blank: np.ndarray, aspect: float, shares: Mapping[str, float]) -> np.ndarray:
    """In counts, as (view, row, column). `aspect` is a pixel's width over its height.

    Of a ray's photons, the share `p exp(-p)` interacts once; those that do so more often add the rest.
    """
    passed, (rows, columns) = np.clip(passed, 1e-9, 1), passed.shape[1:]
    once, (single, multiple) = passed * -np.log(passed), (shares.get(name, 0.0) for name in KINDS)
    sources = {
        _WIDE: single * (1 - _RAYLEIGH) * once + multiple * (1 - passed - once),
        _NARROW: single * _RAYLEIGH * once,
    }
    total = np.zeros_like(passed)
    for width, source in sources.items():
        # The object goes on past a few rows, but not past the fan.
        along_rows = (blank * source).reshape(-1, columns) @ _spread(columns, width * columns, "constant")
        total += _spread(rows, min(width * columns * aspect, 2 * rows), "reflect").T @ along_rows.reshape(passed.shape)
    return np.maximum(total, 0)


@lru_cache(8)
def _spread(pixels: int, sigma: float, mode: str) -> np.ndarray:
    return gaussian_filter1d(np.eye(pixels, dtype=np.float32), sigma, mode=mode)
