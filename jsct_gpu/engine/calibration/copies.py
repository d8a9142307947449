"""A binned copy of a scan, on which calibrations are tried."""

import math

import numpy as np

from ...coverage import resolution, views_of_a_voxel
from ...devices.rays import Measurements
from ...model.beam.spectrum import Spectrum
from ...model.calibration import CalibrationData
from ...model.detector import window
from ...model.geometry import select_views
from ...model.scan import ScanData
from ...physics.model_error import photon_in
from ...preparation.calibration import applied, scatter_in, scatter_model
from ...support import checks
from ...support.arrays import on_host, views_at_once
from ...support.sampling import one_of_each_run

COARSE, FINE = 64, 128  # columns
_FEWEST_ROWS = 4  # that binning leaves, since a tilt shows between them
_ARRAYS = 32  # of its size that a fit holds on the host at most: a trial's own, and a slope for each parameter


class Copy:
    """It has about so many `columns`, and for each of those about so many `views` of a voxel.

    The scatter that is `known` leaves the pixels before they are binned, and comes back after. Beside metal, a
    binned ray would otherwise seem to hold more of it.
    """

    def __init__(self, scan: ScanData, columns: int, views: float, known: CalibrationData | None = None) -> None:
        geometry, (height, width) = scan.geometry, resolution(scan.geometry)
        across = max(round(geometry.detector_shape[1] / columns), 1)
        self.bins = max(min(round(across * width / height), geometry.detector_shape[0] // _FEWEST_ROWS), 1), across
        step = max(views_of_a_voxel(geometry) / (views * columns), 1)
        self.views, self._count = one_of_each_run(geometry.views, step * (step > 1.5) or 1), geometry.views
        rays = len(self.views) * math.prod(geometry.detector_shape) // math.prod(self.bins)
        checks.require_host_memory("calibrating", 4 * _ARRAYS * rays, "Calibrate on fewer views or rows.")
        self.scan = _binned(scan, self.views, self.bins, known if self.bins != (1, 1) else None)

    def under(self, calibration: CalibrationData) -> ScanData:
        return applied(calibration, self.scan, self.views, self._count)


def _binned(scan: ScanData, views: np.ndarray, bins: tuple[int, int], known: CalibrationData | None) -> ScanData:
    """Line integrals are averaged, and not counts, or every edge would seem hardened."""
    (rows, columns), data = (
        (n // size for n, size in zip(scan.geometry.detector_shape, bins, strict=True)),
        Measurements.of(scan),
    )
    photon, parts = photon_in(data), []
    middle = (rows * bins[0] - 1) / 2, (columns * bins[1] - 1) / 2
    geometry, spectrum = window(select_views(scan.geometry, views), middle, (rows, columns), bins), scan.spectrum

    def summed(values: np.ndarray) -> np.ndarray:
        whole = values[:, : rows * bins[0], : columns * bins[1]]
        return whole.reshape(len(whole), rows, bins[0], columns, bins[1]).sum(axis=(2, 4))

    for some in np.array_split(views, math.ceil(len(views) / views_at_once(data.counts))):
        counts, blank = data.read(some)
        counts = np.float32(on_host(counts)) - data.background_of(some)
        if model := known and scatter_model(known, scan.geometry):
            counts -= scatter_in(model, np.divide(counts, blank, out=np.ones_like(counts), where=blank > 0), blank)
        integrals = np.log(np.maximum(blank, photon) / np.maximum(counts, np.float32(photon / 2)))
        whole = np.broadcast_to(summed(blank) * (summed(blank > 0) == math.prod(bins)), (len(some), rows, columns))
        passed = np.exp(-summed(integrals) / np.float32(math.prod(bins)))
        model = known and scatter_model(known, geometry)
        parts.append((whole * passed + (model(np.where(whole > 0, passed, 1), whole) if model else 0), whole))
    counts, blank = (np.concatenate(each, dtype=np.float32) for each in zip(*parts, strict=True))
    if spectrum is not None and spectrum.weights.ndim > 1 and len(spectrum.weights) > 1:
        spectrum = Spectrum(spectrum.energies_kev, spectrum.weights[bins[1] // 2 :: bins[1]][:columns])
    blank = blank if data.blank_varies else blank[:1].copy()
    return ScanData(counts, blank, geometry, None if blank.all() else blank == 0, None, spectrum, None)
