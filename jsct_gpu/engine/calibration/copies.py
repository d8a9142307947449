"""A binned copy of a scan, on which calibrations are tried."""

import math

from ...coverage import resolution, views_of_a_voxel
from ...model.calibration import CalibrationData
from ...model.scan import ScanData
from ...model.window import Window
from ...preparation.calibration import applied
from ...support import checks
from ...support.sampling import one_of_each_run
from ..parts.scans import binned

COARSE, FINE = 64, 128  # columns
_FEWEST_ROWS = 4  # that binning leaves, since a tilt shows between them
_ARRAYS = 32  # of its size that a fit holds on the host at most: a trial's own, and a slope for each parameter


class Copy:
    """It has about so many `columns`, and for each of those about so many `views` of a voxel."""

    def __init__(self, scan: ScanData, columns: int, views: float, known: CalibrationData | None = None) -> None:
        geometry, (height, width) = scan.geometry, resolution(scan.geometry)
        across = max(round(geometry.detector_shape[1] / columns), 1)
        self.bins = max(min(round(across * width / height), geometry.detector_shape[0] // _FEWEST_ROWS), 1), across
        step = max(views_of_a_voxel(geometry) / (views * columns), 1)
        self.views, self._count = one_of_each_run(geometry.views, step * (step > 1.5) or 1), geometry.views
        rays = len(self.views) * math.prod(geometry.detector_shape) // math.prod(self.bins)
        checks.require_host_memory("calibrating", 4 * _ARRAYS * rays, "Calibrate on fewer views or rows.")
        self.scan = binned(
            scan, Window.of_rows(geometry, self.views), self.bins, known=known if self.bins != (1, 1) else None
        )

    def under(self, calibration: CalibrationData) -> ScanData:
        return applied(calibration, self.scan, self.views, self._count)
