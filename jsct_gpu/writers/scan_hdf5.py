"""Our own scan files: Data Exchange, with a geometry added."""

import numpy as np

from ..files.atomic import atomic_path
from ..files.hdf5_writing import create, fixed_text, set_attributes, write_array
from ..files.text import PathLike
from ..model.detector import gantry_angles
from ..model.scan import ScanData
from ..support import checks


def save_scan(scan: ScanData, path: PathLike, *, overwrite: bool = False) -> None:
    """Writes `scan` as Data Exchange with its geometry, whole or not at all."""
    geometry = checks.instance("scan", scan, ScanData).geometry
    frame = (1, *geometry.detector_shape)
    with atomic_path(path, overwrite=overwrite) as temporary, create(temporary, "scan") as file:
        file["implements"] = fixed_text("exchange:geometry:rays")
        write_array(file, "exchange/data", scan.counts, units="counts", axes="theta:y:x")
        # These three are for other programs. They cannot hold a helix, or a blank that changes with the view.
        white = np.broadcast_to(scan.blank.mean(axis=0, dtype=np.float64).astype(np.float32), frame)
        write_array(file, "exchange/data_white", white, units="counts", axes="theta_white:y:x")
        write_array(file, "exchange/data_dark", np.zeros(frame, np.float32), units="counts", axes="theta_dark:y:x")
        write_array(file, "exchange/theta", gantry_angles(geometry), units="degrees")
        write_array(file, "geometry/vectors", geometry.vectors, units="mm")
        set_attributes(file["geometry"], beam=geometry.beam)
        if geometry.detector_radius is not None:
            set_attributes(file["geometry"], detector_radius_mm=geometry.detector_radius)
        write_array(file, "rays/blank", scan.blank, units="counts")
        if scan.mask is not None:
            write_array(file, "rays/mask", scan.mask.view(np.uint8))
        if scan.background is not None:
            write_array(file, "rays/background", scan.background, units="counts")
        if scan.spectrum is not None:
            write_array(file, "spectrum/energies_kev", scan.spectrum.energies_kev, units="keV")
            write_array(file, "spectrum/weights", scan.spectrum.weights)
