"""The rays through one plane across the axis, as a coarse parallel sinogram. It costs the same for any scan."""

from typing import Any

import numpy as np
import scipy.fft

from ..coverage import nearest_to_axis
from ..model.geometry import Geometry, pixel_rays, select_views
from ..support.arrays import on_host
from ..support.sampling import evenly
from .evidence import Needs

_DISAGREEING = 0.4  # of the inconsistent part must be the beam's. The voxels' errors mimic up to a third of it
_UNEVEN_FLAT, _SOME_HARDENING = 6e-5, 3e-4  # its RMS from those; a scan with no spectrum is expected to have the second
_PLANES = 6
_MOST_CHANGE = 0.5  # of a slice's mass, to its two neighbours together
_VIEWS, _COLUMNS, _ANGLES = 64, 64, 32  # at most; at least, if there are so many; and of the sinogram, in half a turn
_WIDEST_GAP = np.radians(30)  # between directions. With a wider one, interpolating would invent the sinogram
_ORDERS, _HARMONICS = 6, 10  # beyond these, walls that are seen edge on outweigh what a beam does


class Plane:
    """In each of `views`, one of `rows` passes through it at the axis. `bin` columns are taken together."""

    def __init__(self, geometry: Geometry, views: np.ndarray, rows: np.ndarray) -> None:
        height, width = geometry.detector_shape
        self.views, self.rows, self.bin = views, rows, max(width // _COLUMNS, 1)
        self._count = count = width // self.bin
        self._mean = np.full(self.bin, 1 / self.bin, np.float32)
        middles = (np.arange(count) + 0.5) * self.bin - 0.5
        pixels, rays = (
            part[:, 0, :, 0] + 1j * part[:, 0, :, 1]
            for part in pixel_rays(select_views(geometry, views), (height - 1) / 2, middles)
        )
        offsets = (pixels * np.conj(rays) / np.abs(rays)).imag
        self._offsets = np.linspace(-1, 1, count) * np.median(np.abs(offsets).max(axis=1))
        # First along each row, to even offsets; then through the views and their opposites, to even angles.
        sense, columns = 1 if offsets[0, -1] > offsets[0, 0] else -1, np.arange(count)
        places = np.array([np.interp(sense * self._offsets, sense * own, columns, np.nan, np.nan) for own in offsets])
        view, column = np.nonzero(np.isfinite(places))
        self._along = _between(view * count + places[view, column], len(views) * count)
        angles = np.angle(_taken(rays.ravel(), self._along))
        turns, columns = np.append(angles, angles + np.pi) / (2 * np.pi) % 1, np.append(column, count - 1 - column)
        keys = (4 * columns + turns + np.arange(-1, 2)[:, None]).ravel()
        order, wanted = np.argsort(keys), np.arange(_ANGLES)[:, None] / (2 * _ANGLES) + 4 * np.arange(count)
        self._order = order % len(angles)
        self._across = _between(np.interp(wanted, keys[order], np.arange(len(keys))), len(keys))
        gaps = np.diff(np.sort(turns[columns == count // 2]), prepend=0, append=1)
        self.is_whole = bool(2 * np.pi * gaps.max() < _WIDEST_GAP)

    def binned(self, lines: np.ndarray) -> np.ndarray:
        """From (..., view, column)."""
        return lines[..., : self._count * self.bin].reshape(*lines.shape[:-1], -1, self.bin) @ self._mean

    def parallel(self, binned: np.ndarray) -> np.ndarray:
        """As (..., angle, offset)."""
        return _taken(_taken(binned.reshape(*binned.shape[:-2], -1), self._along)[..., self._order], self._across)

    def filtered_backprojection(self, parallel: np.ndarray, points: np.ndarray) -> np.ndarray:
        """At the points x + iy."""
        length, spacing = 2 * self._count, self._offsets[1] - self._offsets[0]
        n = np.minimum(np.arange(length), length - np.arange(length))
        ramp = scipy.fft.rfft(np.where(n % 2, -1 / (np.pi * np.maximum(n, 1)) ** 2, 0.25 * (n == 0))).real
        response = ramp * np.cos(np.pi * scipy.fft.rfftfreq(length)) ** 2 * np.pi / spacing
        filtered = scipy.fft.irfft(scipy.fft.rfft(parallel, length) * response, length)
        angles = np.arange(_ANGLES)[:, None]
        places = ((points * np.exp(-1j * np.pi / _ANGLES * angles)).imag - self._offsets[0]) / spacing
        places = _between(np.clip(places, 0, self._count - 1) + length * angles, _ANGLES * length)
        return _taken(filtered.reshape(*filtered.shape[:-2], -1), places).mean(axis=-2)


def telling_planes(geometry: Geometry, z: np.ndarray, volume: Any, among: slice) -> dict[int, Plane]:
    """Some of the slices, each for as much mass. In them little changes along z, since a row sees more than a plane.

    `volume` may be on a GPU, and `z` has its slices' heights.
    """
    sample = on_host(volume[:, :: volume.shape[1] // 48 + 1, :: volume.shape[2] // 48 + 1])
    sample = np.pad(sample, ((1, 1), (0, 0), (0, 0)), mode="edge").reshape(len(z) + 2, -1)
    masses, steps = sample[1:-1].sum(axis=1, dtype=np.float64), np.abs(np.diff(sample, axis=0)).sum(axis=1)
    changes = steps[:-1] + steps[1:]
    if not (sums := np.cumsum((masses * (changes < _MOST_CHANGE * masses))[among])).any():
        return {}
    chosen = np.arange(len(z))[among][np.searchsorted(sums, (np.arange(_PLANES) + 0.5) / _PLANES * sums[-1])]
    (rows, columns), planes = geometry.detector_shape, {}
    first, last = nearest_to_axis(geometry, np.array([-0.5, rows - 0.5]), (columns - 1) / 2)[:, :, 0, 2].T
    for index in np.unique(chosen).tolist():
        places = np.divide(z[index] - first, last - first, out=np.full_like(first, -1), where=last != first)
        views = np.flatnonzero((places >= 0) & (places < 1))
        if min(len(views := views[evenly(len(views), _VIEWS)]), columns) > 8:
            planes[index] = Plane(geometry, views, (places[views] * rows).astype(int))
    return {index: plane for index, plane in planes.items() if plane.is_whole}


def disagreeing(has_spectrum: bool) -> Needs:
    return Needs(_DISAGREEING, _UNEVEN_FLAT if has_spectrum else _SOME_HARDENING)


def trust_in(of_predictions: np.ndarray) -> np.ndarray:
    """For each plane, from the `inconsistent` part of its prediction, which shows how much its rows see of others."""
    squares = np.sum(np.square(of_predictions, dtype=np.float64), axis=-1, keepdims=True) + 1e-30
    return 1 / (1 + squares / np.median(squares))


def inconsistent(parallel: np.ndarray) -> np.ndarray:
    """Coefficients that are 0 for the sinogram of any object: its moment of order n has no harmonic above n."""
    whole = np.concatenate([parallel, parallel[..., ::-1]], axis=-2)
    angles = np.arccos(np.linspace(-1, 1, parallel.shape[-1] + 2)[1:-1])
    orders, harmonics = np.arange(_ORDERS), np.arange(_HARMONICS + 1)[:, None]
    chebyshev = np.sin(np.outer(angles, orders + 1)) / np.sin(angles)[:, None]
    found = scipy.fft.rfft(whole @ chebyshev, axis=-2, norm="forward")[..., : _HARMONICS + 1, :] / len(angles)
    found = found[..., (harmonics > orders) & ((harmonics - orders) % 2 == 0)]
    return np.concatenate([found.real, found.imag], axis=-1)


def _between(places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    before = np.minimum(places.astype(int), count - 2)
    return before, (places - before).astype(np.float32)


def _taken(values: np.ndarray, between: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Interpolated along the last axis."""
    first = values.take(between[0], axis=-1)
    return first + between[1] * (values.take(between[0] + 1, axis=-1) - first)
