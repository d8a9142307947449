"""A spectrum with another voltage and more or less aluminium, and the bowtie that a blank shows."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d, median_filter

from ..model.beam.materials import HIGHEST_KEV, material
from ..model.beam.spectrum import Spectrum
from ..model.geometry import Geometry, inward_normals, pixel_rays, select_views
from .sample import median

_LOW_END = 0.02  # of the signal lies below it
_SHALLOWEST = 0.7  # of the brightest columns, over a sixth of all. A panel's heel and vignetting dim less
_KNOTS, _THICKEST = 64, 200.0  # of a bowtie's profile; in millimetres
_SAME_BEAM = 0.02  # of the mean energy, between columns: what a longer way through a flat filter makes


def filtration_of(spectrum: Spectrum) -> float:
    """The millimetres of aluminium that would shape a tube's beam about so."""
    weights = np.atleast_2d(spectrum.weights).mean(axis=0)
    if np.count_nonzero(used := weights > 0) < 3:
        return 0.0
    mu, depths = (
        material("Al").attenuation(spectrum.energies_kev[used]),
        np.log(_unfiltered(spectrum)) - np.log(weights[used]),
    )
    # Of the softer half, where the filters show, and the K lines do not.
    softer = weights[used] * (np.cumsum(weights[used]) - weights[used] < 0.5)
    covariance = np.cov(mu, depths, aweights=softer, ddof=0)
    return max(float(covariance[0, 1] / (covariance[0, 0] or np.inf)), 0.0)


def adjusted(spectrum: Spectrum, voltage: float, kept: float, aluminium: ArrayLike) -> Spectrum:
    """With that share more of voltage, the share `kept` of its own filters, and these millimetres more.

    Those are one number, or one for each column. Taking aluminium out instead would not undo a copper filter.
    """
    used = np.atleast_2d(spectrum.weights).any(axis=0)
    energies, weights = spectrum.energies_kev[used], spectrum.weights[..., used]
    logs = kept * np.log(np.maximum(weights, 1e-300)) + (1 - kept) * np.log(_unfiltered(spectrum))
    logs = np.where(weights > 0, logs, -np.inf) - np.multiply.outer(aluminium, material("Al").attenuation(energies))
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    # The voltage moves the spectrum's upper end, and the filters hold the lower one.
    sums, top = np.cumsum(np.atleast_2d(weights).mean(axis=0)), energies[-1]
    low = energies[np.searchsorted(sums, _LOW_END * sums[-1])]
    stretch = max(top * voltage / ((top - low) or np.inf), -0.5)
    return Spectrum(np.minimum(energies + stretch * np.maximum(energies - low, 0), HIGHEST_KEV), weights)


def _unfiltered(spectrum: Spectrum) -> np.ndarray:
    """Kramers' law, at the energies that the spectrum has."""
    energies = spectrum.energies_kev[np.atleast_2d(spectrum.weights).any(axis=0)]
    return energies[-1] - energies + (np.diff(energies[-2:]).sum() / 2 or 1.0)


def has_bowtie(spectrum: Spectrum) -> bool:
    means = np.atleast_2d(spectrum.weights) @ spectrum.energies_kev
    return bool(np.ptp(means) > _SAME_BEAM * means.min())


def bowtie_in(blank: np.ndarray, geometry: Geometry, spectrum: Spectrum) -> np.ndarray:
    """As much aluminium as dims the spectrum to the blank, at even steps across the detector. Empty if it is flat."""
    rows, columns = geometry.detector_shape
    lines = blank[:: len(blank) // 16 + 1, :: rows // 16 + 1].reshape(-1, blank.shape[2])
    profile = median(np.where(lines > 0, lines, np.nan)) / _falloff(geometry)
    known = np.flatnonzero(np.isfinite(profile))
    logs = median_filter(
        np.interp(np.arange(columns), known, np.log(profile[known])), columns // _KNOTS * 2 + 1, mode="nearest"
    )
    logs = across(gaussian_filter1d(logs, columns / _KNOTS / 2, mode="nearest"), min(_KNOTS, columns))
    if np.quantile(logs - logs.max(), 1 / 6) > np.log(_SHALLOWEST):
        return np.zeros(0)
    lengths = _THICKEST * np.linspace(0, 1, 200) ** 3
    passing = np.exp(-np.outer(lengths, material("Al").attenuation(spectrum.energies_kev)))
    depths = -np.log(np.maximum(passing @ np.atleast_2d(spectrum.weights).mean(axis=0), 1e-300))
    return np.interp(logs.max() - logs, depths, lengths)


def across(profile: np.ndarray, count: int) -> np.ndarray:
    """At so many even steps over the same width."""
    return np.interp((np.arange(count) + 0.5) / count, (np.arange(len(profile)) + 0.5) / len(profile), profile)


def _falloff(geometry: Geometry) -> np.ndarray:
    """The outer pixels of a flat detector lie further from the source, and aslant."""
    view, (rows, columns) = select_views(geometry, slice(1)), geometry.detector_shape
    if geometry.beam == "parallel" or geometry.detector_radius:
        return np.ones(columns)
    rays = pixel_rays(view, (rows - 1) / 2, np.arange(columns))[1][0, 0]
    return np.abs(rays @ inward_normals(view)[0] / np.linalg.norm(rays, axis=1)) ** 3
