"""From counts to the filtered rows that are backprojected."""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft
from scipy.ndimage import distance_transform_edt, gaussian_filter1d

from ...coverage import resolution
from ...model.detector import pixel_size
from ...model.grid import Grid
from ...physics.attenuation import DARKEST
from .orbit import Orbit

# Of the frequency, in cycles a column.
_WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda frequency: np.cos(np.pi * frequency),
    "hamming": lambda frequency: 0.54 + 0.46 * np.cos(2 * np.pi * frequency),
    "hann": lambda frequency: 0.5 + 0.5 * np.cos(2 * np.pi * frequency),
}


class RowFilter:
    """Its rows have a `margin` of columns to each side. Voxels that are larger than the pixels get their mean."""

    def __init__(self, orbit: Orbit, grid: Grid, name: str) -> None:
        columns, (height, width) = orbit.geometry.detector_shape[1], resolution(orbit.geometry)
        self._orbit, self.margin, self._taper = orbit, orbit.missing_columns + 2, columns // 4
        self._length = length = scipy.fft.next_fast_len(2 * (columns + self.margin + self._taper), real=True)
        n, frequencies = np.minimum(np.arange(length), length - np.arange(length)), scipy.fft.rfftfreq(length)
        apart = np.sin(np.minimum(n * orbit.bend, np.pi / 2)) / orbit.bend if orbit.bend else n
        taps = np.where(n % 2, -1 / (np.pi * np.maximum(apart, 0.5)) ** 2, 0.25 * (n == 0))
        wider = math.sqrt(max(math.prod(grid.voxel_size[1:]) / width**2 - 1, 0))
        window = _WINDOWS[name](frequencies) * np.sinc(np.minimum(frequencies * wider, 1))
        self._response = np.float32(scipy.fft.rfft(taps).real * window / (orbit.bend or pixel_size(orbit.geometry)[1]))
        self._blur = math.sqrt(max((grid.voxel_size[0] / height) ** 2 - 1, 0) / 12)

    def __call__(self, views: np.ndarray, counts: np.ndarray, blank: np.ndarray) -> np.ndarray:
        values, columns = (
            _integrals(counts, np.broadcast_to(blank, counts.shape)) * self._orbit.weights(views),
            counts.shape[2],
        )
        if self._blur > 0.2:
            values = gaussian_filter1d(values, self._blur, axis=1, mode="nearest")
        # Rows that end inside the object are continued by a taper, since a step would ring.
        fading = np.cos(np.linspace(0, np.pi / 2, self._taper + 2, dtype=np.float32)[1:-1]) ** 2
        rows = np.zeros((*values.shape[:2], self._length), np.float32)
        first = self.margin + self._taper
        rows[..., self.margin : first + columns + self._taper] = np.concatenate(
            [values[..., :1] * fading[::-1], values, values[..., -1:] * fading], axis=2
        )
        rows = scipy.fft.irfft(scipy.fft.rfft(rows) * self._response, self._length)
        return np.ascontiguousarray(rows[..., self._taper : first + columns + self.margin])


def _integrals(counts: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """A ray with no counts takes half the least count of its view. One that is left out is interpolated."""
    least = np.min(counts, axis=(1, 2), keepdims=True, where=counts > 0, initial=np.finfo(np.float32).max)
    passed = np.divide(np.where(counts > 0, counts, least / 2), blank, out=np.ones_like(counts), where=blank > 0)
    values = -np.log(np.where(counts > 0, passed, np.clip(passed, DARKEST, 1)))
    for frame, lit in zip(values, blank > 0, strict=True):
        known, columns = lit.any(axis=1), np.arange(lit.shape[1])
        for row in np.flatnonzero(known & ~lit.all(axis=1)):
            frame[row] = np.interp(columns, columns[lit[row]], frame[row, lit[row]])
        if known.any() and not known.all():
            frame[...] = frame[*distance_transform_edt(~known, return_distances=False, return_indices=True)]
    return values
