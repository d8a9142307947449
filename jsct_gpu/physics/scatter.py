"""Scatter that follows the object, from a scan's own counts. docs/calibration.md has the model."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..model.detector import pixel_size
from ..model.geometry import Geometry

_SPREAD = 0.2  # of the detector's width: what an object that fills the field scatters falls all over it


def scatter(passed: np.ndarray, blank: np.ndarray, geometry: Geometry, single: float, multiple: float) -> np.ndarray:
    """In counts. Of a ray's photons, the share `p exp(-p)` interacts once; those that do so more often add the rest."""
    passed = np.clip(passed, 1e-9, 1)
    once = passed * -np.log(passed)
    source = blank * (np.float32(single) * once + np.float32(multiple) * (1 - passed - once))
    (rows, columns), (height, width) = geometry.detector_shape, pixel_size(geometry)
    # The object goes on past a few rows, but not past the fan.
    along_rows = gaussian_filter1d(np.eye(columns, dtype=np.float32), _SPREAD * columns, mode="constant")
    sigma = min(_SPREAD * columns * width / height, 2 * rows)
    along_columns = gaussian_filter1d(np.eye(rows, dtype=np.float32), sigma, axis=0, mode="reflect")
    return np.maximum(along_columns @ (source @ along_rows), 0)
